"""`buildcache go-cache` without typer, since Go starts it for every `go` command."""

from __future__ import annotations

import sys

from buildcache.errors import UsageError
from buildcache.system import os

_GLOBAL = ("--root", "--mode", "--remote")


def parse(arguments: list[str]) -> dict[str, str] | None:
    """Return the global options of a `go-cache` command line, by name, or None to leave the line to typer."""
    if arguments[-1:] != ["go-cache"]:
        return None
    options, words = {}, iter(arguments[:-1])
    for word in words:
        option, equals, value = word.partition("=")
        if option not in _GLOBAL or (given := value if equals else next(words, None)) is None:
            return None
        options[option.removeprefix("--")] = given
    return options


def execute(root: str | None = None, mode: str | None = None, remote: str | None = None) -> int:
    from buildcache import go
    from buildcache.cache import Cache, session_of

    if not sys.stdin or not sys.stdout or sys.stdin.isatty():
        raise UsageError('go-cache is for Go to start: set GOCACHEPROG="buildcache go-cache"')
    # Go tells us where its own cache is. It takes a file from anywhere else for a temporary one, and
    # `go build -o lib.a` would then change its mode and move it away.
    if not (parent := os.getenv("GOCACHE")):
        from tempfile import gettempdir

        parent = gettempdir()
    with (
        Cache(root, mode, remote=remote) as cache,
        open(sys.stdin.fileno(), "rb", closefd=False) as requests,
        open(sys.stdout.fileno(), "wb", closefd=False) as responses,
    ):
        go.serve(cache, requests, responses, parent, session_of(cache).settings.max_size)
    return 0
