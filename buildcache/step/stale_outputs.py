"""Telling the outputs that a step wrote from those that an earlier build left."""

from __future__ import annotations

import os
import stat

from buildcache.errors import suppress
from buildcache.fs import files, temp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.step.spec import Spec


class Marks:
    """What lay in the outputs before a step ran.

    `paths` are the files, symlinks and empty folders, and `folders` those that were not empty. `times` has
    each true mtime, by inode and marked mtime.
    """

    def __init__(self) -> None:
        self.paths: set[str] = set()
        self.folders: set[str] = set()
        self.times: dict[tuple[int, int], int] = {}


def mark(spec: Spec) -> Marks:
    """Set each old output's mtime back by the least amount.

    Only a write or a new file can undo that, whereas chmod moves the ctime, and `cp -p` gives a new file the
    old one's mtime and often its inode.
    """
    marks = Marks()
    for path, status in _ends(spec):
        with suppress(OSError):
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - 1), follow_symlinks=False)
        marks.paths.add(path)
        marks.times[status.st_ino, os.lstat(path).st_mtime_ns] = status.st_mtime_ns
        while (path := os.path.dirname(path)) not in marks.folders:
            marks.folders.add(path)
    return marks


def unmark(spec: Spec, marks: Marks, started: int) -> list[str]:
    """Returns the old outputs that the step did not write, and the old folders that it only emptied."""
    untouched = []
    with suppress(OSError):
        for path, status in _ends(spec):
            if (old := marks.times.get((status.st_ino, status.st_mtime_ns))) is not None:
                with suppress(OSError):
                    os.utime(path, ns=(status.st_atime_ns, old), follow_symlinks=False)
            is_emptied = path in marks.folders and stat.S_ISDIR(status.st_mode)
            if old is not None or is_emptied or status.st_ctime_ns <= started:
                untouched.append(path)
    return untouched


def _ends(spec: Spec) -> Iterator[tuple[str, os.stat_result]]:
    """The files, symlinks and empty folders of the outputs. A folder that is declared by name is expected."""
    named = set(spec.outputs.named.values())
    for path in (ahead := list(spec.outputs.present().values())):
        if (status := files.status_of(path)) and stat.S_ISDIR(status.st_mode):
            with suppress(PermissionError):  # A store will say so.
                names = [name for name in os.listdir(path) if not name.startswith(temp.PREFIX)]
                ahead += [f"{path}/{name}" for name in names]
                if not names and path not in named and not path.endswith("/lost+found"):
                    yield path, status
        elif status:
            yield path, status
