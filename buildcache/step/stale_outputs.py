"""Telling the outputs that a step wrote from those that an earlier build left."""

import stat
from collections.abc import Iterator

from buildcache.errors import suppress
from buildcache.fs import files, temp
from buildcache.step.spec import Spec
from buildcache.system import os


class Marks:
    """What lay in the outputs before a step ran.

    `paths` are the files, symlinks and empty folders, and `folders` the folders above them. `times` maps each
    inode and marked mtime to the original mtime.
    """

    def __init__(self) -> None:
        self.paths: set[str] = set()
        self.folders: set[str] = set()
        self.times: dict[tuple[int, int], int] = {}


def mark(spec: Spec) -> Marks:
    """Mark each old output by setting its mtime back a nanosecond, so that `unmark` can detect a write.

    Only a write or a new file removes the mark. Unmarked times would mislead: chmod moves the ctime, and `cp
    -p` gives a new file the old one's mtime and often its inode.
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
    """Undo the marks. Returns the old outputs that the step did not write, and the folders it left empty."""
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
    """Yield the outputs' files, symlinks and empty folders, except folders that are declared by name."""
    named = set(spec.outputs.named.values())
    for path in (ahead := list(spec.outputs.present().values())):
        if (status := files.status_of(path)) and stat.S_ISDIR(status.st_mode):
            with suppress(PermissionError):  # Storing the outputs will report it.
                names = [name for name in os.listdir(path) if not name.startswith(temp.PREFIX)]
                ahead += [f"{path}/{name}" for name in names]
                if not names and path not in named and not path.endswith("/lost+found"):
                    yield path, status
        elif status:
            yield path, status
