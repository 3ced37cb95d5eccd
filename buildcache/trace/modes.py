"""What a traced output has beside its bytes: its permissions, its time among the others, and its links.

A record's notes keep those. Permissions that only follow from the umask are left to each machine's own.
"""

from __future__ import annotations

import os
import stat

from buildcache.disk import system, temp
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Mapping

    from buildcache.disk.root import Root
    from buildcache.disk.step_records import Notes
    from buildcache.trace.history import PathHistory, PathState

_STEP_NS = 1000  # The least that a time in floating point can tell apart.

_umask = system.umask()


def refresh() -> str:
    """Read the umask again. Returns it, if it is one that would hide whether an output was made private."""
    global _umask
    _umask = system.umask()
    return f"{_umask:03o}" if _umask & ~0o022 else ""


def _full(mode: int) -> int:
    return 0o777 if mode & stat.S_IXUSR else 0o666


def describe(mode: int, is_installed: bool = False) -> str:
    """Nothing for the permissions that follow from the umask, or that installed files usually have."""
    bits, full = mode & (0o777 if stat.S_ISDIR(mode) else 0o7777), _full(mode)
    return "" if full ^ bits in (full & _umask, 0o022 if is_installed else -1) else f" with mode {bits:03o}"


def notes_of(
    outputs: Mapping[str, PathState],
    histories: Mapping[str, PathHistory],
    name_of: Callable[[str], str],
    started: int,
    copied: Collection[int],
) -> Notes:
    """`copied` are the times of the inputs. An output that has one of those has it in this checkout alone."""
    from buildcache.trace import refusals

    modes, times = [], []
    ranks = {
        time: rank
        for rank, time in enumerate(sorted({each.mtime for each in outputs.values() if each.is_file}))
    }
    for path, state in outputs.items():
        history, bits = histories[path], state.mode & 0o1777
        if history.was_updated and (what := _more_than_bytes(path, state)):
            raise refusals.left_more_than_bytes(path, what)
        if not state.is_link and (history.had_its_mode_set or bits != _full(bits) & ~_umask):
            modes.append(f"{'=' if history.had_its_mode_set else '&'}{bits:o} {name_of(path)}")
        if state.is_file and history.was_updated and 0 <= state.mtime < started and state.mtime not in copied:
            times.append(f"={state.mtime} {name_of(path)}")
        elif state.is_file and len(ranks) > 1:
            times.append(f"-{len(ranks) - ranks[state.mtime]} {name_of(path)}")
    notes = {"modes": modes, "times": times, "links": _links(outputs, name_of)}
    return {name: sorted(rows) for name, rows in notes.items() if rows}


def _links(outputs: Mapping[str, PathState], name_of: Callable[[str], str]) -> list[str]:
    """The names of each file that has several among the outputs, with NUL between them."""
    names: dict[object, list[str]] = {}
    for path, state in outputs.items():
        if state.is_file and state.links > 1:
            names.setdefault(state.version, []).append(name_of(path))
    return ["\0".join(sorted(group)) for group in names.values() if len(group) > 1]


def _more_than_bytes(path: str, state: PathState) -> str:
    if state.is_file and state.mode & (stat.S_ISUID | stat.S_ISGID):
        return "a set-id bit"
    if os.lstat(path).st_uid != os.geteuid():
        return "another owner"
    with suppress(OSError):
        if any(
            name.startswith(("user.", "security.capability"))
            for name in os.listxattr(path, follow_symlinks=False)
        ):
            return "an extended attribute"
    return ""


def restore(root: Root, notes: Notes, restored: Callable[[str], str | None]) -> None:
    """`restored` gives a name's path, if that is one which the hit has made."""
    for row in notes.get("links", ()):
        _link(root, list(filter(None, map(restored, filter(None, row.split("\0"))))))
    now = system.file_time()  # No later than that of an edit which follows.
    for kind, base in (("times", 10), ("modes", 8)):
        for row in notes.get(kind, ()):
            number, _, name = row.partition(" ")
            with suppress(OSError, ValueError, OverflowError):
                if not (name and (path := restored(name))) or stat.S_ISLNK(mode := os.lstat(path).st_mode):
                    continue
                value = int(number[1:], base)
                if kind == "times":
                    os.utime(path, ns=(now, value if number[0] == "=" else now - value * _STEP_NS))
                else:
                    os.chmod(
                        path, value & (0o1777 if number[0] == "=" else 0o1777 & ~_umask) | mode & stat.S_ISGID
                    )


def _link(root: Root, paths: list[str]) -> None:
    """Make all of them names of the first."""
    for path in paths[1:]:
        staged = root.temp_beside(path)
        try:
            with suppress(OSError):  # It stays a copy.
                os.link(paths[0], staged, follow_symlinks=False)
                os.rename(staged, path)
        finally:
            temp.discard(staged)
