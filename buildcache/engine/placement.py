"""Putting outputs into a build directory so that the change can be undone."""

from __future__ import annotations

import errno
import os
import stat

from buildcache.disk import files, leftovers, system
from buildcache.disk.hashing import TREE
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.nodes import Node
    from buildcache.disk.storage import Storage
    from buildcache.engine.outputs import OutputWriter


class Placement:
    """One restore's changes to a build directory. `created` lists the paths that were free before it.

    A file whose name is free appears there in one step. Any other output is built under a temporary name,
    and swapped in only when all are ready. What it displaces is kept until the last swap has succeeded.
    """

    __slots__ = ("_created", "_entered", "_outputs", "_staged", "_storage", "only_linked")

    def __init__(self, storage: Storage, outputs: OutputWriter, created: list[str]) -> None:
        self._storage = storage
        self._outputs = outputs
        self._created = created
        self._entered: set[str] = set()
        self._staged: list[tuple[str, str]] = []
        self.only_linked = True

    def add(self, node: Node, source: str, build_dir: str, declared: dict[str, str] | None) -> None:
        """`source` is the checked file that the node stands for, if it is one."""
        path = self._locate(node.name, build_dir, declared)
        if source and self._outputs.create_at_once(node, source, path):
            self._created.append(path)
            self.only_linked &= self._outputs.links(node.name)
            return
        self.only_linked = False
        old = files.status_of(path)
        if old is None:
            if not os.path.isdir(folder := os.path.dirname(path) or "."):
                status = self._make_folder(folder, os.path.dirname(node.name))
                if not os.path.isdir(folder):
                    raise _blocked(folder, status)
        elif node.kind == TREE and stat.S_ISLNK(old.st_mode):
            raise _blocked(path, old)
        elif stat.S_ISDIR(old.st_mode) and contains_cache(path, self._storage):
            raise Miss("blocked", f"{path!r} holds the cache itself")
        staged = self._storage.root.temp_beside(path)  # Also the moment to sweep up after a killed restore.
        if old is None or not self._outputs.is_in_place(node, path, old):
            if old and node.kind == TREE and stat.S_ISDIR(old.st_mode) and _is_fixed(path, staged):
                staged = self._storage.root.temp_beside(f"{path}/")
            self._staged.append((staged, path))
            self._outputs.create(node, staged, node.name)

    def _locate(self, name: str, build_dir: str, declared: dict[str, str] | None) -> str:
        """An output's path, with real folders leading to it. The caller vouches for paths that it gave."""
        if declared is None:
            base, below = build_dir, name
        elif name in declared:
            return declared[name]
        else:  # A slice of a declared directory.
            top = next(parent for parent in parents(name) if parent in declared)
            base, last = os.path.split(declared[top])
            below = last + name.removeprefix(top)
        for parent in parents(below) if "/" in below else ():
            if (folder := f"{base}/{parent}") not in self._entered:
                status = files.status_of(folder) or self._make_folder(folder, parent)
                if not stat.S_ISDIR(status.st_mode):
                    raise _blocked(folder, status)
                self._entered.add(folder)
        return f"{base}/{below}"

    def _make_folder(self, path: str, name: str) -> os.stat_result:
        parent = os.path.dirname(path)
        if parent and not os.path.isdir(parent):
            self._make_folder(parent, os.path.dirname(name))
        with suppress(FileExistsError):  # Another rule's restore may want the same folder.
            os.mkdir(path, self._outputs.permissions(TREE, name))
            self._created.append(path)
        return os.lstat(path)

    def commit(self) -> None:
        swapped: list[tuple[str, str]] = []
        emptied: list[str] = []
        queue = list(self._staged)
        try:
            for staged, path in queue:
                if staged == queue[-1][0] and _replace_file(staged, path):
                    break  # The last step never has to be undone.
                if os.path.dirname(staged) != path and self._swap(staged, path):
                    swapped.append((staged, path))
                    continue
                # A folder that cannot be renamed stays, and what is in it is swapped instead.
                if not os.path.lexists(staged):
                    os.mkdir(staged)
                    emptied.append(path)
                names = {*os.listdir(staged), *os.listdir(path)} - {"lost+found", os.path.basename(staged)}
                queue += [(f"{staged}/{name}", f"{path}/{name}") for name in sorted(names)]
        except BaseException:
            for staged, path in reversed(swapped):
                try:
                    self._swap(path, staged)
                except OSError:  # It holds an old output, so it must stay.
                    self._staged = [
                        each for each in self._staged if not f"{staged}/".startswith(f"{each[0]}/")
                    ]
            raise
        self._created.clear()
        for path in (*reversed(emptied), *(staged for staged, _ in self._staged)):
            leftovers.discard(self._storage.root, path)

    def roll_back(self) -> None:
        for staged, _ in self._staged:
            leftovers.discard(self._storage.root, staged)
        for path in reversed(self._created):
            with suppress(OSError):  # A folder that another rule has put files in stays.
                (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)

    def _swap(self, source: str, target: str) -> bool:
        """Exchange what the two names have, where either may have nothing.

        False for a folder that cannot move.
        """
        try:
            if not os.path.lexists(source):
                os.rename(target, source)
            elif os.path.lexists(target) or not _move(source, target):
                self._exchange(source, target)
        except OSError as error:
            # A mount point, or a folder in a lower layer of an overlay.
            fits = os.path.isdir(target) and (not os.path.lexists(source) or _is_folder(source))
            if error.errno not in (errno.EBUSY, errno.EXDEV) or not fits:
                raise
            return False
        return True

    def _exchange(self, source: str, target: str) -> None:
        if not system.exchange(source, target):
            aside = self._storage.root.temp_beside(target)
            os.rename(target, aside)
            try:
                os.rename(source, target)
            except OSError:
                os.rename(aside, target)
                raise
            with suppress(OSError):
                os.rename(aside, source)


def _move(source: str, target: str) -> bool:
    """False if another restore has just put a folder there."""
    try:
        os.rename(source, target)
    except OSError as error:
        if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
            raise
        return False
    return True


def _replace_file(source: str, target: str) -> bool:
    """A plain rename, which unlike a swap needs no ctypes. False unless it is of one file over another."""
    if not os.path.isfile(source):
        return False
    try:
        os.rename(source, target)
    except IsADirectoryError:
        return False
    return True


def _is_folder(path: str) -> bool:
    return stat.S_ISDIR(os.lstat(path).st_mode)


def _is_fixed(folder: str, beside: str) -> bool:
    """Whether nothing beside the folder could take its place: it is a volume, or its parent is read-only."""
    try:  # rename(2) reports EXDEV before ENOENT, so renaming a missing name detects a mount point.
        os.rename(f"{folder}/{os.path.basename(beside)}", beside)
    except OSError as error:
        if error.errno == errno.EXDEV:
            return True
    return not os.access(os.path.dirname(beside), os.W_OK)


def contains_cache(path: str, storage: Storage) -> bool:
    """Whether the directory at `path` is the cache's root or lies above it."""
    return f"{os.path.realpath(storage.root.path)}/".startswith(f"{os.path.realpath(path).rstrip('/')}/")


def _blocked(path: str, status: os.stat_result) -> Miss:
    what = "a symlink" if stat.S_ISLNK(status.st_mode) else "a file"
    return Miss("blocked", f"{path!r} is {what} where the entry needs a folder")
