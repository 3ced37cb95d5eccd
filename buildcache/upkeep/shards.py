"""Listing a storage's entries, files or values. Each lies at `ab/ab...`, and the folder `ab` is a shard."""

import stat
from collections.abc import Callable, Iterable, Iterator

from buildcache import system
from buildcache.format.entries import ACTION
from buildcache.format.hashing import is_hex
from buildcache.fs import files
from buildcache.system import os

IsOurs = Callable[[str], bool]  # Whether a name is the cache's own. It must treat all hex digits alike.
Shard = tuple[str, system.Folder, list[str]]  # Its name, its open folder, and our names in it.
Step = Callable[[int, int], None]  # Called with how many shards are done, and how many there are.

_TO_ZEROS = bytes.maketrans(b"123456789abcdef", b"0" * 15)


class Shards:
    def __init__(self, area: str, is_ours: IsOurs, failures: list[str], step: Step | None = None) -> None:
        self._area, self._is_ours, self._failures, self._step = area, is_ours, failures, step
        self.blocks = 0  # The bytes that the folders seen so far take on disk.

    def __iter__(self) -> Iterator[Shard]:
        shards = [name for name in files.names_in(self._area) if len(name) == 2 and is_hex(name)]
        for done, shard in enumerate(shards, start=1):
            folder = None
            try:
                folder = system.Folder(f"{self._area}/{shard}", follow_symlink=False)
                self.blocks += system.disk_usage(folder.status("."))
                names = self._ours(shard, folder.names())
            except (FileNotFoundError, NotADirectoryError):
                pass
            except OSError as error:
                self._failures.append(f"cannot list {self._area}/{shard}: {error.strerror}")
            else:
                yield shard, folder, names
            finally:
                if folder is not None:
                    folder.close()
            if self._step:
                self._step(done, len(shards))

    def _ours(self, shard: str, names: list[str]) -> list[str]:
        """Return the names of the cache's own shape. Zeroing their hex digits leaves few shapes to test."""
        joined = os.fsencode("/".join(names).replace(ACTION, "\0"))
        zeroed = set(joined.translate(_TO_ZEROS).split(b"/"))
        shapes = (os.fsdecode(shape).replace("\0", ACTION) for shape in zeroed)
        if all(map(self._is_ours, shapes)) and min(names)[:2] == shard == max(names)[:2]:
            return names
        return [name for name in names if name[:2] == shard and self._is_ours(name)]

    def names(self) -> Iterator[str]:
        return (name for _, _, names in self for name in names)

    def files(self) -> Iterator[tuple[str, os.stat_result]]:
        return (found for _, folder, names in self for found in self.statuses(folder, names))

    @staticmethod
    def statuses(folder: system.Folder, names: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
        for name in names:
            try:
                status = folder.status(name)
            except FileNotFoundError:
                continue
            if not stat.S_ISDIR(status.st_mode):
                yield name, status
