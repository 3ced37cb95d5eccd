"""Finding a command's inputs and outputs by watching its system calls, on Linux.

    listener -> tracer -> paths -> judge -> findings       a miss: calls, histories, a verdict, and facts
    view                                                   a look-up: the same facts, of the files as they are

`discovery` joins both to the pipeline. `tool_table` has what is known of single programs.
"""
