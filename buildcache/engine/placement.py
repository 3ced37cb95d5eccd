"""Putting checked outputs into a build directory: all of them, or none."""

from __future__ import annotations

import errno
import os
import stat
from contextlib import suppress

from buildcache.disk import files, seal, system, temp, trees
from buildcache.disk.hashing import EXECUTABLE, SYMLINK, TREE
from buildcache.disk.nodes import parents
from buildcache.engine.intake import fall_back_to_copy
from buildcache.errors import Miss

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.nodes import Node
    from buildcache.disk.store import Store

_ATTEMPTS = 3


class Placement:
    """One restore's changes to a build directory.

    A file whose name is free is linked directly. Any other output is built under a temporary name, and
    swapped in only when all are ready. What it displaces is kept until the last swap has succeeded.
    """

    __slots__ = ("_created", "_listings", "_mode", "_staged", "_store", "only_linked")

    def __init__(self, store: Store, listings: trees.Listings, mode: str) -> None:
        self._store = store
        self._listings = listings
        self._mode = mode
        self._created: list[str] = []
        self._staged: list[tuple[str, str]] = []
        self.only_linked = True

    def place(self, nodes: list[Node], build_dir: str, declared: dict[str, str] | None) -> None:
        linking = self._mode != "copy"
        entered: set[str] = set()
        try:
            for node in nodes:
                if declared is None and "/" not in node.name:
                    path = f"{build_dir}/{node.name}"
                else:
                    path = self._locate(node.name, build_dir, declared, entered)
                if linking and node.kind <= EXECUTABLE and node.size:
                    try:
                        os.link(self._store.path(node), path)
                        self._created.append(path)
                        continue
                    except OSError:
                        pass  # Whatever is in the way, staging deals with it or reports it.
                self._stage(node, path)
            if self._staged:
                self._swap_in()
        except BaseException:
            self._roll_back()
            raise

    def _locate(self, name: str, build_dir: str, declared: dict[str, str] | None, entered: set[str]) -> str:
        """An output's path, with real folders leading to it. The caller vouches for paths that it gave."""
        if declared is None:
            base, below = build_dir, name
        elif name in declared:
            return declared[name]
        else:  # A slice of a declared directory.
            top = next(parent for parent in parents(name) if parent in declared)
            base, last = os.path.split(declared[top])
            below = last + name.removeprefix(top)
        for parent in parents(below):
            if (folder := f"{base}/{parent}") not in entered:
                status = files.status_of(folder) or self._make_folder(folder)
                if not stat.S_ISDIR(status.st_mode):
                    raise _blocked(folder, status)
                entered.add(folder)
        return f"{base}/{below}"

    def _make_folder(self, path: str) -> os.stat_result:
        parent = os.path.dirname(path)
        if parent and not os.path.isdir(parent):
            self._make_folder(parent)
        with suppress(FileExistsError):  # Another rule's restore may want the same folder.
            os.mkdir(path)
            self._created.append(path)
        return os.lstat(path)

    def _stage(self, node: Node, path: str) -> None:
        self.only_linked = False
        old = files.status_of(path)
        if old is None:
            if not os.path.isdir(folder := os.path.dirname(path) or "."):
                status = self._make_folder(folder)
                if not os.path.isdir(folder):
                    raise _blocked(folder, status)
        elif node.kind == TREE and stat.S_ISLNK(old.st_mode):
            raise _blocked(path, old)
        elif stat.S_ISDIR(old.st_mode) and contains_cache(path, self._store):
            raise Miss("blocked", f"{path!r} holds the cache itself")
        staged = temp.name_beside(path)
        if old is None or not self._is_in_place(node, path, old):
            self._staged.append((staged, path))
            self.create(node, staged)

    def _is_in_place(self, node: Node, path: str, status: os.stat_result) -> bool:
        """Whether `path` already consists of links to the very files that were checked."""
        if self._mode == "copy":
            return False
        if node.kind == SYMLINK:
            return stat.S_ISLNK(status.st_mode) and os.readlink(path) == node.target
        if node.kind == TREE:
            children = self._listings[node.digest]
            return (
                stat.S_ISDIR(status.st_mode)
                and os.access(path, os.R_OK | os.X_OK)
                and set(os.listdir(path)) == {child.name for child in children}
                and all(
                    self._is_in_place(child, below := f"{path}/{child.name}", os.lstat(below))
                    for child in children
                )
            )
        if not node.size:
            bits = stat.S_IFMT(status.st_mode) | status.st_mode & stat.S_IXUSR
            return not status.st_size and bits == stat.S_IFREG | (stat.S_IXUSR if node.kind else 0)
        cached = files.status_of(self._store.path(node))
        return cached is not None and os.path.samestat(status, cached)

    def create(self, node: Node, path: str) -> None:
        """Make `node`, and all below it, at a free name."""
        if node.kind == SYMLINK:
            os.symlink(node.target, path)
        elif node.kind == TREE:
            os.mkdir(path)
            for child in self._listings[node.digest]:
                self.create(child, f"{path}/{child.name}")
        elif not node.size:
            os.close(os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL, _fresh_mode(node)))
        else:
            for _ in range(_ATTEMPTS):
                try:
                    self._link_or_copy(node, path)
                    return
                except FileNotFoundError:
                    # A trim took it after the check. That is a miss, unless a store has put it back.
                    self._store.check_file(node)
            raise Miss("evicted", f"{node.name!r} or its folder vanished during the restore")

    def _link_or_copy(self, node: Node, path: str) -> None:
        if self._mode != "copy":
            try:
                os.link(self._store.path(node), path)
                return
            except OSError as error:
                fall_back_to_copy(self._store.root, error, self._mode)
        self._copy(node, path)

    def _copy(self, node: Node, path: str) -> None:
        source = files.copy(self._store.path(node), path, _fresh_mode(node))
        # A build that links the cached file may have written to it while we were reading.
        if not seal.is_intact(node, source) and not seal.hashes_right(path, node):
            raise Miss("damaged", f"the content of {node.name!r} changed while it was being copied")

    def _swap_in(self) -> None:
        swapped: list[tuple[str, str]] = []
        try:
            for staged, path in self._staged:
                _swap(staged, path)
                swapped.append((staged, path))
        except BaseException:
            for staged, path in reversed(swapped):
                try:
                    _swap(path, staged)
                except OSError:
                    self._staged.remove((staged, path))  # It holds the old output, so it must stay.
            raise
        self._created.clear()
        for staged, _ in self._staged:
            temp.discard(staged)

    def _roll_back(self) -> None:
        for staged, _ in self._staged:
            temp.discard(staged)
        for path in reversed(self._created):
            with suppress(OSError):  # A folder that another rule has put files in stays.
                (os.rmdir if stat.S_ISDIR(os.lstat(path).st_mode) else os.unlink)(path)


def _swap(source: str, target: str) -> None:
    """Move `source` to `target`, and what was at `target`, if anything, to `source`."""
    if not os.access(target, os.F_OK, follow_symlinks=False):
        try:
            os.rename(source, target)
            return
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):  # Another restore got there first.
                raise
    if not system.exchange(source, target):
        aside = temp.name_beside(target)
        os.rename(target, aside)
        try:
            os.rename(source, target)
        except OSError:
            os.rename(aside, target)
            raise
        with suppress(OSError):
            os.rename(aside, source)


def contains_cache(path: str, store: Store) -> bool:
    """Whether the directory at `path` is the cache's root or lies above it."""
    return f"{os.path.realpath(store.root.path)}/".startswith(f"{os.path.realpath(path).rstrip('/')}/")


def _fresh_mode(node: Node) -> int:
    return 0o777 if node.kind == EXECUTABLE else 0o666


def _blocked(path: str, status: os.stat_result) -> Miss:
    what = "a symlink" if stat.S_ISLNK(status.st_mode) else "a file"
    return Miss("blocked", f"{path!r} is {what} where the entry needs a folder")
