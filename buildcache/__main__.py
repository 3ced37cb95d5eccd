"""The `buildcache` command."""

import gc
import sys
from io import TextIOWrapper

from buildcache.cli import FAILURE, MISS, USAGE, complain, fast_run
from buildcache.errors import CacheError, DamagedError, NotFoundError, UsageError, describe
from buildcache.system import os

_INTERRUPTED, _BROKEN_PIPE = 130, 141  # As a shell reports those signals.


def start(arguments: list[str]) -> int:
    """Run a command line and return its exit status. Every error becomes one line."""
    try:
        # Importing typer takes several times as long as a whole hit.
        if (request := fast_run.parse(arguments)) is not None:
            return fast_run.execute(request)
        from buildcache.cli import go_cache

        if (options := go_cache.parse(arguments)) is not None:
            return go_cache.execute(**options)
        from buildcache.cli.app import dispatch

        if isinstance(sys.stdout, TextIOWrapper):  # A name may have letters that the terminal lacks.
            sys.stdout.reconfigure(errors="backslashreplace")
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


def main() -> None:
    gc.set_threshold(100_000)  # A hit is over before a collection could pay, and a scan makes no cycles.
    status = start(sys.argv[1:])
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:  # That has been reported. Python would try again as it exits, and change the status.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    gc.freeze()  # Nothing is worth collecting on the way out.
    sys.exit(status)


if __name__ == "__main__":
    main()
