"""What is known of single tools. `tool_table.py` has the built-in rows, and `buildcache.toml` adds more."""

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
    """What `program` keeps in its `caches` is neither input nor output, `unless` it gets one of those words.
    A word with `^` before it counts only as the first argument.

    With `by_time`, it trusts its cache for a source whose size and time it has seen before. One that
    `overlooks` some sources when it is warm gives a result that holds only with what it read of its cache.
    It `skims` some folders: it lists them, and ignores their names. It lists every folder above too if it
    `looks_for` names there. One that `compares_times` decides what to do by which file is newer, and one
    that `reads_times` can print a file's time or hold it against a date. Both do so whatever their flags.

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
        skims: Sequence[str] = (),
        looks_for: Sequence[str] = (),
        compares_times: bool = False,
        reads_times: bool = False,
        clean: bool = False,
    ) -> None:
        self.program, self.caches, self.unless, self.by_time = program, caches, unless, by_time
        self.overlooks, self.reads_times = overlooks, reads_times
        self.skims, self.looks_for, self.compares_times, self.clean = skims, looks_for, compares_times, clean

    def is_disabled_by(self, argv: list[str]) -> bool:
        given = [word.partition("=")[0] for word in argv] if self.unless else []
        return any(word in self.unless for word in (*given, *(f"^{first}" for first in given[1:2])))

    def is_disabled_in(self, text: str) -> bool:
        """Whether a variable or a file of settings has one of those long options."""
        options = [option for option in self.unless if option.startswith("--") and option in text]
        return bool(options) and not {*options}.isdisjoint(text.translate(_ENDS_AN_OPTION).split())


def names_of(paths: list[str], argv: list[str]) -> set[str]:
    """What a program may be called: by its files, its first word, and the script or module that it runs."""
    names = {_plain(path) for path in (*paths, *argv[:1])}
    if argv and _plain(argv[0]) in _INTERPRETERS:
        script = next((word for word in argv[1:] if not word.startswith("-") or word in ("-c", "-e")), "")
        names.add(_plain(script))
    return names | {os.path.basename(path) for path in (*paths, *argv[:1])}


def _plain(path: str) -> str:
    """`python3.11` is `python`, and `jest.js` is `jest`."""
    name = path.rpartition("/")[2]
    return (name.rpartition(".")[0] if name.endswith(_SUFFIXES) else name).rstrip("0123456789.-")


def matcher(patterns: Iterable[str], top: str, cwd: str, environment: dict[str, str]) -> Matcher:
    """A pattern that would cover the checkout covers nothing."""
    from buildcache.step.patterns import Matcher

    if (whole := Matcher(places := expand(patterns, cwd, environment), top)).covers(cwd):
        return Matcher([place for place in places if not Matcher([place], top).covers(cwd)], top)
    return whole


def expand(patterns: Iterable[str], cwd: str, environment: dict[str, str]) -> list[str]:
    """Each is absolute, or starts from the top of the checkout."""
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
