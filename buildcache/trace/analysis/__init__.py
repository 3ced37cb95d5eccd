"""The part of the tracer that judges. It turns a recording into inputs and outputs, or refuses it."""
