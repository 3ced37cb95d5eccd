"""Patterns for paths and names, as people write them for a shell or Turborepo.

`*`, `?` and `[...]` match within one name, dotfiles included. `**` matches any number of folders, and `{a,b}`
either text. A name always matches itself, so `[id]` finds the folder of that name. Whatever lies below a
match is a match too.

A path is matched one name at a time, so that a walk can stop wherever nothing more could match.
"""

from collections.abc import Callable, Iterable

from buildcache import system
from buildcache.errors import UsageError
from buildcache.step.checkout import shared_start, split_top
from buildcache.system import os

# For each way in which a pattern may yet match, the parts that are left.
MatchState = frozenset[tuple[str, ...]]

EVERYTHING: MatchState = frozenset({()})
NOTHING: MatchState = frozenset()

_EXACT = "\0"  # Prefixes a part that must match literally.
_MOST_ALTERNATIVES = 1000

_compiled: dict[str, Callable[[str], bool]] = {}


def alternatives(pattern: str) -> list[str]:
    if "{" not in pattern:
        return [pattern]
    import bracex

    try:
        return bracex.expand(pattern, keep_escapes=True, limit=_MOST_ALTERNATIVES)
    except (bracex.ExpansionLimitException, RecursionError):
        raise UsageError(
            f"the braces in {pattern!r} stand for over {_MOST_ALTERNATIVES:,} patterns"
        ) from None


def matches(part: str, name: str) -> bool:
    """Whether one name fits a pattern that has no slash or braces."""
    if system.IGNORES_CASE:
        part, name = part.lower(), name.lower()
    if part == name or part[0] == _EXACT:
        return name in (part, part[1:])
    if part not in _compiled:
        _compiled[part] = _compile(part)
    return _compiled[part](name)


def _compile(part: str) -> Callable[[str], bool]:
    start, star, end = part.partition("*")
    if not any(char in start + end for char in "*?[\\"):  # Avoid wcmatch, which is slow to import.
        return lambda name: bool(star) and name.startswith(start) and name[len(start) :].endswith(end)
    from wcmatch import fnmatch

    return fnmatch.compile(part, flags=fnmatch.DOTMATCH | fnmatch.CASE).match


def split(pattern: str, cwd: str, *, cautiously: bool = False) -> list[tuple[str, MatchState]]:
    """Expand a pattern's `{a,b}`, and split each result into a literal start and the rest to match.

    With `cautiously`, a path component with no `*` or `?` is literal, so `[id].js` never matches `i.js`.
    """
    found = []
    shared = shared_start(pattern, cwd)
    below = pattern[len(shared) :]
    is_a_name = os.path.lexists(os.path.join(cwd, pattern))
    for text in [below] if is_a_name else _expand(below, shared or cwd, cautiously):
        top, parts = split_top(text)
        start = shared or top
        if cautiously:
            parts = [part if _is_wild(part) or part == ".." else _EXACT + part for part in parts]
        while parts and _is_plain(parts[0], os.path.join(cwd, start)):
            start = os.path.join(start, parts.pop(0).removeprefix(_EXACT))
        if ".." in parts:
            raise UsageError(f"the pattern {pattern!r} has `..` after a wildcard")
        found.append((start.rstrip("/") or start or ".", _settle({tuple(parts)})))
    return found


def _expand(pattern: str, cwd: str, cautiously: bool) -> list[str]:
    """Expand a pattern's braces, keeping the literal name too. A name that exists on disk is not expanded."""
    if "{" not in pattern:
        return [pattern]
    alternatives(pattern)  # Raises UsageError if there are too many.
    names: list[str] = []
    for name in pattern.split("/"):
        if names and names[-1].count("{") > names[-1].count("}"):  # A slash within braces.
            names[-1] += f"/{name}"
        else:
            names.append(name)
    texts = [""]
    for name in names:
        choices = [name] if cautiously and not _is_wild(name) else dict.fromkeys([*alternatives(name), name])
        texts = [
            f"{text}{choice}/"
            for text in texts
            for choice in ([name] if os.path.lexists(os.path.join(cwd, text + name)) else choices)
        ]
        if len(texts) > 8 * _MOST_ALTERNATIVES:
            return alternatives(pattern)
    return texts


def _is_wild(part: str) -> bool:
    return "*" in part or "?" in part


def _is_plain(part: str, folder: str) -> bool:
    if part[0] == _EXACT or _is_wild(part):
        return part[0] == _EXACT
    return not ("[" in part or "\\" in part) or os.path.lexists(os.path.join(folder, part))


def step(state: MatchState, name: str) -> MatchState:
    """Advance a match by one name: return the state of `name` in a folder that has `state`."""
    if not state or state is EVERYTHING:
        return state
    return _settle(
        {rest if rest[0] == "**" else rest[1:] for rest in state if rest[0] == "**" or matches(rest[0], name)}
    )


def _settle(ways: set[tuple[str, ...]]) -> MatchState:
    for rest in list(ways):
        while rest and rest[0] == "**":
            ways.add(rest := rest[1:])
    return EVERYTHING if () in ways else frozenset(ways)


class Matcher:
    """Tells whether absolute, normalised paths match any of some patterns."""

    def __init__(self, patterns: Iterable[str], cwd: str, *, cautiously: bool = False) -> None:
        self.starts: list[tuple[str, MatchState]] = []
        ways: set[tuple[str, ...]] = set()
        for pattern in patterns:
            for start, state in split(pattern, cwd, cautiously=cautiously):
                self.starts.append((start := os.path.normpath(os.path.join(cwd, start)), state))
                exact = tuple(_EXACT + part for part in start.split("/") if part)
                ways.update(exact + rest for rest in state)
        self._folders = {"": _settle(ways), "/": _settle(ways)}

    def state(self, folder: str) -> MatchState:
        if folder not in self._folders:
            parent, _, name = folder.rpartition("/")
            self._folders[folder] = step(self.state(parent), name)
        return self._folders[folder]

    def covers(self, path: str) -> bool:
        parent, _, name = path.rpartition("/")
        return step(self.state(parent), name) is EVERYTHING


class Exclusions(Matcher):
    """Matches excluded paths. A pattern that covers the checkout, as `/tmp` may, applies only outside it."""

    def __init__(self, patterns: list[str], cwd: str, top: str) -> None:
        super().__init__(patterns, cwd)
        self._spared = ""
        if super().covers(checkout := top if f"{cwd}/".startswith(f"{top}/") else cwd):
            within = [pattern for pattern in patterns if not Matcher([pattern], cwd).covers(checkout)]
            self._spared, self._folders[checkout] = checkout, Matcher(within, cwd).state(checkout)

    def covers(self, path: str) -> bool:
        return path != self._spared and super().covers(path)
