"""Finding a step's input files, and what the key says of each."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, limits, nodes, temp
from buildcache.errors import UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable

    from buildcache.disk.hashes import RememberedHashes

_BATCH = 1024  # Files whose status is in memory at once.


class Inputs:
    """One look at some paths. `found` has, by name, each file's hash, or a few words for anything else."""

    def __init__(self, hashes: RememberedHashes, cwd: str, left_out: Collection[str] = ()) -> None:
        self.found: dict[str, str] = {}
        self.versions: dict[str, int] = {}  # Any write changes one, even if it is undone.
        self.met: set[str] = set()  # Which of the paths to leave out were there.
        self._hashes = hashes
        self._cwd = cwd
        self._visited: dict[tuple[int, int], str] = {}  # The name of each folder, by device and inode.
        self._names: list[str] = []
        self._statuses: list[os.stat_result] = []
        self.leave_out(left_out)

    def leave_out(self, paths: Collection[str]) -> None:
        self._left_out = tuple(f"{path}/" for path in paths)
        self._above = {parent for path in paths for parent in nodes.parents(path)}

    def add(self, name: str) -> os.stat_result | None:
        """Take in what a path leads to. Of a folder, only that it is one; its status is then returned."""
        path = os.path.join(self._cwd, name)
        try:
            status = os.stat(path)
        except OSError as error:
            if os.path.islink(path):
                self.found[name] = f"a link to {os.readlink(path)}"
            elif isinstance(error, FileNotFoundError | NotADirectoryError):
                self.found[name] = "missing"
            else:
                raise
            return None
        if stat.S_ISREG(status.st_mode):
            self._names.append(name)
            self._statuses.append(status)
            if len(self._names) >= _BATCH:
                self.finish()
            return None
        is_folder = stat.S_ISDIR(status.st_mode)
        self.found[name] = "a directory" if is_folder else "a special file"
        return status if is_folder else None

    def walk(self, names: Iterable[str]) -> None:
        """Take in `names` and all below them, through symlinks.

        Each folder is entered once. Symlinks wait until the rest is done, so it goes by its real name.
        """
        ahead = sorted(names, reverse=True)
        while ahead:
            links: list[str] = []
            while ahead:
                self._enter(ahead.pop(), ahead, links)
            ahead = sorted(links, reverse=True)

    def _enter(self, name: str, folders: list[str], links: list[str]) -> None:
        path = os.path.join(self._cwd, name)
        plain = os.path.normpath(path)
        if f"{plain}/".startswith(self._left_out):
            self.met.update(out[:-1] for out in self._left_out if f"{plain}/".startswith(out))
            return
        if not (status := self.add(name)):
            return
        if plain in self._above:  # The command may be about to create that folder.
            del self.found[name]
        if (first := self._visited.get(key := (status.st_dev, status.st_ino))) is not None:
            if first != name:
                self.found[name] = (
                    f"the same directory as {os.path.relpath(os.path.join(self._cwd, first), plain)}"
                )
            return
        self._visited[key] = name
        prefix, careful = "" if name == "." else f"{name.rstrip('/')}/", plain in self._above
        below: list[str] = []
        with files.OpenFolder(path) as descriptor:
            for child in os.listdir(descriptor):
                if child[0] == "." and child.startswith(temp.PREFIX):
                    continue
                try:
                    status = os.lstat(child, dir_fd=descriptor)
                except FileNotFoundError:
                    continue
                if stat.S_ISREG(status.st_mode) and not careful:
                    self._names.append(prefix + child)
                    self._statuses.append(status)
                    if len(self._names) >= _BATCH:
                        self.finish()
                else:
                    (links if stat.S_ISLNK(status.st_mode) else below).append(prefix + child)
        folders += sorted(below, reverse=True)

    def finish(self) -> dict[str, str]:
        """Hash the files that wait, and return `found`."""
        names, statuses = self._names, self._statuses
        self.found.update(zip(names, self._hashes.hash(names, statuses, self._cwd), strict=True))
        self.versions.update(
            zip(names, [status.st_mtime_ns ^ status.st_ino for status in statuses], strict=True)
        )
        if len(self.found) > limits.FILES:
            raise UsageError(f"the inputs hold more than {limits.FILES:,} files")
        self._names, self._statuses = [], []
        return self.found
