"""Defines `Row`, which holds the tracing rules for one tool, and matches rows to programs and paths.

The built-in rows are in `tool_table.py`, and `buildcache.toml` adds more.
"""

from __future__ import annotations

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from buildcache.step.patterns import Matcher

_DEFAULTS = {"TMPDIR": "/tmp", "XDG_CACHE_HOME": "~/.cache", "XDG_CONFIG_HOME": "~/.config"}
_INTERPRETERS = ("python", "pypy", "node", "sh", "bash", "dash", "env")
_ENDS_AN_OPTION = str.maketrans("=\"',[]", " " * 6)
_SUFFIXES = (".js", ".cjs", ".mjs", ".py")


class Row:
    """What a trace needs to know about one tool, whose name is `program`.

    caches          patterns for the tool's own caches, which are neither inputs nor outputs
    unless          arguments that turn these rules off. `^clean` means `clean` as the first argument only
    by_time         the tool trusts its cache for a source whose size and time it has seen before
    overlooks       with a warm cache it skips some sources, so the cache files that it read are inputs
    compares_times  it may decide what to do by which of two files is newer, whatever its flags
    reads_times     it may print a file's time or compare it with a date, whatever its flags
    clean           a command that runs the tool is treated as if it had `--clean`

    A pattern starts from the checkout, from `~` or from a `$VARIABLE`.
    """

    def __init__(
        self,
        program: str,
        caches: Sequence[str] = (),
        *,
        unless: Sequence[str] = (),
        by_time: bool = False,
        overlooks: bool = False,
        compares_times: bool = False,
        reads_times: bool = False,
        clean: bool = False,
    ) -> None:
        self.program, self.caches, self.unless, self.by_time = program, caches, unless, by_time
        self.overlooks, self.reads_times = overlooks, reads_times
        self.compares_times, self.clean = compares_times, clean

    def is_disabled_by(self, argv: list[str]) -> bool:
        given = [word.partition("=")[0] for word in argv] if self.unless else []
        return any(word in self.unless for word in (*given, *(f"^{first}" for first in given[1:2])))

    def is_disabled_in(self, text: str) -> bool:
        """Whether the text of a variable or a settings file has one of the long options in `unless`."""
        options = [option for option in self.unless if option.startswith("--") and option in text]
        return bool(options) and not {*options}.isdisjoint(text.translate(_ENDS_AN_OPTION).split())


def names_of(paths: list[str], argv: list[str]) -> set[str]:
    """Return the tool names that a program may go by: those of `paths`, `argv[0]`, and its script."""
    names = {_plain(path) for path in (*paths, *argv[:1])}
    if argv and _plain(argv[0]) in _INTERPRETERS:
        script = next((word for word in argv[1:] if not word.startswith("-") or word in ("-c", "-e")), "")
        names.add(_plain(script))
    return names | {os.path.basename(path) for path in (*paths, *argv[:1])}


def _plain(path: str) -> str:
    """Return a program's name without folder, version or suffix: `python3.11` gives `python`."""
    name = path.rpartition("/")[2]
    return (name.rpartition(".")[0] if name.endswith(_SUFFIXES) else name).rstrip("0123456789.-")


def matcher(patterns: Iterable[str], top: str, cwd: str, environment: dict[str, str]) -> Matcher:
    """Build a matcher for a tool's cache patterns, leaving out any that would cover the working directory."""
    from buildcache.step.patterns import Matcher

    if (whole := Matcher(places := _expand(patterns, cwd, environment), top)).covers(cwd):
        return Matcher([place for place in places if not Matcher([place], top).covers(cwd)], top)
    return whole


def _expand(patterns: Iterable[str], cwd: str, environment: dict[str, str]) -> list[str]:
    """Expand `~` and `$VARIABLE` in patterns. Each result is absolute, or relative to the checkout's top."""
    places = []
    for pattern in patterns:
        start, slash, rest = pattern.partition("/")
        if start.startswith("$"):
            start = environment.get(start[1:]) or _DEFAULTS.get(start[1:], "")
            if not start:
                continue
        if start == "~" or start.startswith("~/"):
            start = (environment.get("HOME") or os.path.expanduser("~")) + start[1:]
        if pattern[0] in "~$":
            places.append(os.path.realpath(os.path.join(cwd, start)) + slash + rest)
        else:
            places += [pattern] if pattern.startswith(("/", "**")) else [pattern, os.path.join(cwd, pattern)]
    return places
