"""The command line: parse, call, print."""

from __future__ import annotations

import sys

from buildcache.errors import CacheError, DamagedError, NotFoundError, UsageError, describe
from buildcache.units import printable

DONE, MISS, USAGE, FAILURE = range(4)
_INTERRUPTED, _BROKEN_PIPE = 130, 141  # As a shell reports those signals.


def start(arguments: list[str]) -> int:
    """Run a command line and return its exit status. Every error becomes one line."""
    from buildcache.cli import wrapper

    try:
        # Importing typer takes several times as long as a whole hit.
        if (request := wrapper.parse(arguments)) is not None:
            return wrapper.execute(request)
        from buildcache.cli.app import dispatch

        status = dispatch(arguments)
        if sys.stdout:
            sys.stdout.flush()
        return status
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        return _BROKEN_PIPE
    except (CacheError, OSError) as error:
        complain(describe(error))
        if isinstance(error, UsageError):
            return USAGE
        return MISS if isinstance(error, NotFoundError | DamagedError) else FAILURE


def complain(message: str) -> None:
    print(f"buildcache: {printable(message)}", file=sys.stderr)
