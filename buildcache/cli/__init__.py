"""The command line. Each command parses its arguments, calls the library, and prints the result."""

import sys

from buildcache.base.units import printable

MISS, USAGE, FAILURE = 1, 2, 3  # Exit statuses.


def complain(message: str) -> None:
    print(f"buildcache: {printable(message)}", file=sys.stderr)
