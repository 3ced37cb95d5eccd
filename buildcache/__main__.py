"""The `buildcache` command."""

import atexit
import os
import sys

from buildcache.cli import start


def main() -> None:
    status = start(sys.argv[1:])
    atexit._run_exitfuncs()
    for stream in (sys.stdout, sys.stderr):
        try:  # noqa: SIM105
            stream.flush()
        except (OSError, AttributeError):  # That has been reported, or the stream is closed.
            pass
    os._exit(status)  # Taking the interpreter apart would add a tenth to a hit.


if __name__ == "__main__":
    main()
