"""Storing and restoring the metadata of copied outputs: permissions, order of mtimes, and hard links.

They go in the `notes` field of a result's record. A mode that is just the umask's default is not stored.
"""

from __future__ import annotations

import stat

from buildcache import system
from buildcache.disk import seal, staging
from buildcache.errors import Miss, suppress
from buildcache.format.hashing import FILE, SYMLINK
from buildcache.fs import files, temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Mapping

    from buildcache.disk.root import Root
    from buildcache.format.nodes import Node
    from buildcache.format.step_records import Notes
    from buildcache.step.model import Result

    Found = dict[str, tuple[str, os.stat_result]]  # Each path and its status, by its full name in the entry.

_PERMISSIONS = 0o1777
_TICK_NS = 1000  # The gap between restored mtimes, wide enough to survive conversion to a float.
_INHERITED = "inherited modes"


def find(outputs: Mapping[str, str], folders: Mapping[str, str] | None = None) -> Found:
    """Map names to (path, status) for `outputs` and all below them, and for `folders` without contents."""
    found = {
        name + path[len(top) :]: (path, status)
        for name, top in outputs.items()
        for path, status in files.walk([top])
    }
    return found | {name: (path, os.lstat(path)) for name, path in (folders or {}).items()}


def usual_bits(mode: int, umask: int) -> int:
    """Return the permissions that the umask gives a new file, or a new executable or folder."""
    return (0o777 if mode & stat.S_IXUSR else 0o666) & ~umask


def unusual_modes(found: Found) -> dict[str, int]:
    umask = system.umask()
    return {
        name: status.st_mode & _PERMISSIONS
        for name, (_, status) in found.items()
        if not stat.S_ISLNK(status.st_mode)
        and status.st_mode & _PERMISSIONS != usual_bits(status.st_mode, umask)
    }


def notes_of(
    found: Found,
    started: int,
    input_times: Collection[int],
    chmodded: Collection[str],
    before: dict[str, int],
) -> Notes:
    """Return the notes that record the modes, times and links of outputs that a step has just written.

    `chmodded` are the paths whose mode the step set. `before` has the old outputs' non-default modes. A file
    that is written in place keeps its mode, so one that still has such a mode is noted as inheriting it.
    """
    modes = unusual_modes(found)
    inherited = [name for name, bits in before.items() if modes.get(name) == bits]
    modes |= {
        name: status.st_mode & _PERMISSIONS for name, (path, status) in found.items() if path in chmodded
    }
    regular = {name: status for name, (_, status) in found.items() if stat.S_ISREG(status.st_mode)}
    notes = {
        "modes": [f"={bits:o} {name}" for name, bits in modes.items()],
        "times": _times(regular, started, input_times),
        "links": _links(regular),
        _INHERITED: inherited,
    }
    return {kind: sorted(rows) for kind, rows in notes.items() if rows}


def _times(regular: dict[str, os.stat_result], started: int, input_times: Collection[int]) -> list[str]:
    """Return a row per file: `=MTIME name` if the step backdated it, or else `-RANK name`, newest being 1."""
    newest_first = sorted({status.st_mtime_ns for status in regular.values()}, reverse=True)
    places = {time: place for place, time in enumerate(newest_first, start=1)}
    rows = []
    for name, status in regular.items():
        time = status.st_mtime_ns
        if 0 <= time < started and time not in input_times:  # An mtime copied from an input is not portable.
            rows.append(f"={time} {name}")
        elif len(places) > 1:
            rows.append(f"-{places[time]} {name}")
    return rows


def _links(regular: dict[str, os.stat_result]) -> list[str]:
    """Return a note for each group of outputs that are hard links to one file: their names, NUL-separated."""
    names: dict[tuple[int, int], list[str]] = {}
    for name, status in regular.items():
        if status.st_nlink > 1:
            names.setdefault((status.st_dev, status.st_ino), []).append(name)
    return ["\0".join(sorted(group)) for group in names.values() if len(group) > 1]


def check_old_modes(result: Result, nodes: Mapping[str, Node], old: Found) -> None:
    """Raise Miss if a run over the `old` outputs might leave other permissions than the result has."""
    notes, umask = result.record.notes if result.record else {}, system.umask()
    noted = {name: bits for _, bits, name in _rows(notes.get("modes", ()), 8)}
    inherited = set(notes.get(_INHERITED, ()))
    for name, (path, status) in old.items():
        if not (node := nodes.get(name)) or node.kind == SYMLINK or stat.S_ISLNK(status.st_mode):
            continue
        bits, usual = status.st_mode & _PERMISSIONS, (0o666 if node.kind == FILE else 0o777) & ~umask
        if bits == noted.get(name, usual & (0o700 | result.entry.private.get(name, 0o077))):
            inherited.discard(name)
        elif bits not in (usual, 0o666 & ~umask) and status.st_mode not in seal.MODES:
            raise Miss("blocked", f"the output {path!r} has the mode {bits:03o}, which a run might keep")
    if inherited:
        raise Miss("blocked", f"the stored run may have kept the mode that {min(inherited)!r} had before it")


def restore(root: Root, notes: Notes, found: Found) -> None:
    """Apply a record's links, mtimes and modes to the files that a hit has made, and to no others."""
    paths = {name: path for name, (path, status) in found.items() if not stat.S_ISLNK(status.st_mode)}
    for row in notes.get("links", ()):
        _link(root, list(filter(None, map(paths.get, row.split("\0")))))
    now = system.file_time()  # The file system's clock, so that a later edit never looks older.
    for sign, value, name in _rows(notes.get("times", ()), 10):
        with suppress(KeyError, OSError, OverflowError):
            os.utime(paths[name], ns=(now, value if sign == "=" else now - value * _TICK_NS))
    for _, bits, name in _rows(notes.get("modes", ()), 8):
        with suppress(KeyError, OSError):
            os.chmod(paths[name], bits & _PERMISSIONS | found[name][1].st_mode & stat.S_ISGID)


def _rows(rows: Iterable[str], base: int) -> list[tuple[str, int, str]]:
    """Parse notes such as "=644 name" into a sign, a number and a name. Skip malformed ones."""
    parsed = []
    for row in rows:
        number, _, name = row.partition(" ")
        with suppress(ValueError):
            parsed.append((number[:1], int(number[1:], base), name))
    return parsed


def _link(root: Root, paths: list[str]) -> None:
    """Replace every path after the first with a hard link to the first."""
    for path in paths[1:]:
        staged = staging.temp_beside(root, path)
        try:
            with suppress(OSError):  # If linking fails, the file stays a copy.
                os.link(paths[0], staged, follow_symlinks=False)
                os.rename(staged, path)
        finally:
            temp.discard(staged)
