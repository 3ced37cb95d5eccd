"""Putting outputs into a build directory so that the change can be undone.

Ctrl-C can come between any two steps. So each change is noted before it is made, and the undoing looks at
what is there to see whether it was made.
"""

from __future__ import annotations

import errno
import stat

from buildcache import system
from buildcache.disk import staging
from buildcache.disk.storage import Storage, is_pooled
from buildcache.engine.output_writer import OutputWriter
from buildcache.errors import Miss, suppress
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import Node, parents
from buildcache.fs import files, temp
from buildcache.system import os


class Placement:
    """One restore's changes to a build directory.

    A file whose name is free appears there in one step. Any other output is built under a temporary name,
    and swapped in only when all are ready. What it displaces is kept until the last swap has succeeded.
    """

    def __init__(self, storage: Storage, outputs: OutputWriter) -> None:
        self._storage = storage
        self._outputs = outputs
        self._entered: set[str] = set()
        self._real_folders: dict[str, str] = {}
        self._created: list[str] = []  # Names that were free.
        self._staged: list[tuple[str, str]] = []  # Each temporary name, and the name that it is for.
        self._swaps: list[tuple[str, str, int | None]] = []  # Temporary name, final name, staged inode.
        self._temporary: list[str] = []  # Paths to delete at the end, whatever happens.
        self._obsolete: list[str] = []  # Paths to delete only if the restore succeeds.
        self._last_rename = ""
        self._is_whole = False
        self.only_linked = True

    def add(self, node: Node, source: str, build_dir: str, declared: dict[str, str] | None) -> None:
        """Put one output in place, or stage it for `commit`. `source` is its checked stored file, or ""."""
        path = self._locate(node.name, build_dir, declared)
        if path.endswith("/"):
            if node.kind != TREE:
                raise Miss("blocked", f"{path!r} names a folder, but the entry does not hold one")
            path = os.path.realpath(path)
        if source and not os.access(path, os.F_OK, follow_symlinks=False):
            self._created.append(path)
            if self._outputs.create_at_once(node, source, path):
                self.only_linked &= self._outputs.links(node.name)
                return
            self._created.pop()
        self.only_linked = False
        old = files.status_of(path)
        if old is None:
            if not os.path.isdir(folder := os.path.dirname(path) or "."):
                status = self._make_folder(folder, os.path.dirname(node.name))
                if not os.path.isdir(folder):
                    raise _blocked(folder, status)
        elif node.kind == TREE and stat.S_ISLNK(old.st_mode):
            raise _blocked(path, old)
        # Asking for this name also sweeps up after a killed restore.
        staged = staging.temp_beside(self._storage.root, path)
        if old is None or not self._outputs.is_in_place(node, path, old):
            if old:
                self._check_replaceable(node, path, old)
            if old and node.kind == TREE and stat.S_ISDIR(old.st_mode) and _is_fixed(path, staged):
                staged = staging.temp_beside(self._storage.root, f"{path}/")
            self._temporary.append(staged)
            self._staged.append((staged, path))
            self._outputs.create(node, staged, node.name)

    def _check_replaceable(self, node: Node, path: str, old: os.stat_result) -> None:
        """Raise Miss if `path` must not be replaced: it is a special file, or it overlaps the cache."""
        if stat.S_ISDIR(old.st_mode) and contains_cache(path, self._storage):
            raise Miss("blocked", f"{path!r} holds the cache itself")
        if _is_special(old) or (
            node.kind != SYMLINK and stat.S_ISLNK(old.st_mode) and _leads_to_a_stream(path)
        ):
            raise Miss("blocked", f"{path!r} is a FIFO, socket or device")
        folder, name = os.path.split(path)
        if folder not in self._real_folders:
            self._real_folders[folder] = os.path.realpath(folder)
        real_path = os.path.normpath(f"{self._real_folders[folder]}/{name}")
        if self._storage.root.is_own_part(real_path) or is_pooled(real_path):
            raise Miss("blocked", f"{path!r} is a part of the cache itself")

    def _locate(self, name: str, build_dir: str, declared: dict[str, str] | None) -> str:
        """Return an output's path. Unless it is `declared`, make its parents, and refuse a symlink as one."""
        if declared is None:
            base, below = build_dir, name
        elif name in declared:
            return declared[name]
        else:  # A slice of a declared directory.
            top = next(parent for parent in parents(name) if parent in declared)
            base, last = os.path.split(declared[top])
            below = last + name.removeprefix(top)
        if "/" in below and f"{base}/{below.rpartition('/')[0]}" not in self._entered:
            for parent in parents(below):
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
        if not os.path.lexists(path):
            self._created.append(f"{path}/")
            try:
                os.mkdir(path, self._outputs.permissions(TREE, name))
            except FileExistsError:  # Another rule's restore wanted the same folder.
                self._created.pop()
        return os.lstat(path)

    def commit(self) -> None:
        for staged, path in self._staged:
            if staged == self._staged[-1][0] and os.path.isfile(staged) and not _is_folder(path):
                # The last step never has to be undone, and a plain rename, unlike a swap, needs no ctypes.
                self._last_rename = staged
                os.rename(staged, path)
            elif os.path.dirname(staged) == path or not self._swap(staged, path):
                self._swap_inside(staged, path)
        self._is_whole = True
        self._clean_up()

    def roll_back(self) -> bool:
        """Undo every change and return True. If the restore had finished, keep it and return False."""
        if self._is_whole or (self._last_rename and not os.path.lexists(self._last_rename)):
            self._clean_up()
            return False
        for staged, path, inode in reversed(self._swaps):
            try:
                if _inode(staged) != inode:
                    _exchange(path, staged)
            except OSError:  # The temporary name still holds an old output, so it must not be deleted.
                self._temporary = [
                    each for each in self._temporary if not f"{staged}/".startswith(f"{each}/")
                ]
        self._obsolete.clear()
        self._clean_up()
        for path in reversed(self._created):
            with suppress(OSError):  # A folder that another rule has put files in stays.
                (os.rmdir if path.endswith("/") else os.unlink)(path)
        return True

    def _clean_up(self) -> None:
        for path in (*reversed(self._obsolete), *self._temporary):
            staging.discard(self._storage.root, path)

    def _swap(self, staged: str, path: str) -> bool:
        """Exchange what lies at `staged` and at `path`, either of which may be absent.

        Returns False for a folder that cannot move: a mount point, or one in a lower layer of an overlay.
        """
        self._swaps.append((staged, path, _inode(staged)))
        try:
            if _exchange(staged, path):
                return True
        except OSError as error:
            fits = _is_folder(path) and (not os.path.lexists(staged) or _is_folder(staged))
            if error.errno not in (errno.EBUSY, errno.EXDEV) or not fits:
                raise
            self._swaps.pop()
            return False
        self._swaps.pop()  # The file system cannot do it in one step, so the old output moves aside first.
        self._temporary.append(aside := staging.temp_beside(self._storage.root, path))
        return self._swap(aside, path) and self._swap(staged, path)

    def _swap_inside(self, staged: str, folder: str) -> None:
        """Queue a swap for each child of a folder that cannot move, and mark it as half swapped meanwhile."""
        if not os.path.lexists(staged):
            os.mkdir(staged)
            self._obsolete.append(folder)
        if not os.path.lexists(mark := f"{folder}/{temp.HALF_SWAPPED}"):
            self._created.append(mark)
        os.close(os.open(mark, os.O_WRONLY | os.O_CREAT | os.O_TRUNC | system.NO_FOLLOW, 0o666))
        self._obsolete.append(mark)
        names = {*os.listdir(staged), *os.listdir(folder)}
        names -= {"lost+found", temp.HALF_SWAPPED, os.path.basename(staged)}
        self._staged += [(f"{staged}/{name}", f"{folder}/{name}") for name in sorted(names)]


def _exchange(first: str, second: str) -> bool:
    """Swap two paths, one of which may be absent. False if both exist and cannot be swapped atomically."""
    if _inode(first) is None:
        os.rename(second, first)
        return True
    if _inode(second) is None:
        try:
            os.rename(first, second)
            return True
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):  # Another restore has put a folder there.
                raise
    return system.exchange(first, second)


def _inode(path: str) -> int | None:
    return status.st_ino if (status := files.status_of(path)) else None


def _is_folder(path: str) -> bool:
    return bool((status := files.status_of(path)) and stat.S_ISDIR(status.st_mode))


def _is_special(status: os.stat_result) -> bool:
    return stat.S_IFMT(status.st_mode) not in (stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK)


def _leads_to_a_stream(link: str) -> bool:
    """Whether a symlink leads to a device or FIFO, or is like /dev/stdout, even redirected to a file."""
    with suppress(OSError):
        return system.leads_to_a_descriptor(link) or _is_special(os.stat(link))
    return False


def _is_fixed(folder: str, beside: str) -> bool:
    """Whether a folder cannot be replaced by a rename: it is a mount point, or its parent is read-only."""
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
