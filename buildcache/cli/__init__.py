"""The command line: parse, call, print."""

import sys

from buildcache.base.units import printable

MISS, USAGE, FAILURE = 1, 2, 3  # Exit statuses.


def complain(message: str) -> None:
    print(f"buildcache: {printable(message)}", file=sys.stderr)
