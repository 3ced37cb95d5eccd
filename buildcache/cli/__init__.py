"""The command line: parse, call, print."""

from __future__ import annotations

import sys

from buildcache.base.units import printable

DONE, MISS, USAGE, FAILURE = range(4)


def complain(message: str) -> None:
    print(f"buildcache: {printable(message)}", file=sys.stderr)
