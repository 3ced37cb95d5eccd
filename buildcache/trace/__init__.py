"""Watching a command's system calls, on Linux.

`listener` gets the calls, `tracer` turns them into `events`, and `judge` turns those into inputs and outputs.
"""
