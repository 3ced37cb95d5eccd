"""The part of the tracer that talks to Linux. It records what a command does to each path."""
