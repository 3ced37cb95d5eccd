"""Finds a command's inputs and outputs by tracing its system calls, on Linux.

    kernel/       records what the command does to each path, as a `history.PathHistory`
    analysis/     judges that recording: it finds the inputs and outputs, or refuses to store the result
    probes.py     checks a stored run's probes, such as `input a.c`, against the files, to decide on a hit

`discovery.py` joins these to a step's pipeline. `tool_table.py` holds what is known about particular tools.
"""
