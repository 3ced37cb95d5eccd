"""Making files, symlinks and directories from stored content, as links or as copies."""

from __future__ import annotations

import stat
from collections.abc import Callable

from buildcache import system
from buildcache.disk import seal, staging
from buildcache.disk.storage import Storage
from buildcache.engine import names
from buildcache.errors import Miss
from buildcache.format import trees
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.fs import files, parallel
from buildcache.system import os

_ATTEMPTS = 3
_FILES_PER_THREAD = 256  # Starting a thread costs as much as some tens of links.
_MOST_THREADS = 4  # Each needs the interpreter between its system calls.


class OutputWriter:
    """Creates outputs from stored content. It checks the files in trees, and the caller checks the others."""

    __slots__ = ("_listings", "_mode", "_private", "_storage")

    def __init__(self, storage: Storage, mode: str, nodes: list[Node], private: dict[str, int]) -> None:
        self._private = private
        self._storage = storage
        self._mode = mode
        has_trees = TREE in [node.kind for node in nodes]
        self._listings = trees.load(storage.read_listing, nodes) if has_trees else {}

    def check_names(self, nodes: list[Node], path_of: Callable[[str], str]) -> None:
        if len(nodes) > 1 or self._listings or system.RESTRICTS_NAMES:
            names.check(
                nodes, self._listings, path_of, lambda path: staging.temp_beside(self._storage.root, path)
            )

    def links(self, name: str) -> bool:
        """Whether the output of that name in the entry should be a hard link, and not a copy."""
        return self._mode != "copy" and name not in self._private and system.may_link(name)

    def permissions(self, kind: int, name: str) -> int:
        """Return the mode to create an output with, before the umask is applied."""
        return (0o666 if kind == FILE else 0o777) & (0o700 | self._private.get(name, 0o077))

    def create_at_once(self, node: Node, source: str, path: str) -> bool:
        """Link or copy `source` to a free `path` atomically. Returns whether that worked."""
        try:
            if self.links(node.name):
                os.link(source, path)
                return True
            mode = self.permissions(node.kind, node.name)
            descriptor = system.open_unnamed(path.rpartition("/")[0], mode)
            try:
                if not seal.is_intact(node, files.copy_into(descriptor, source)):
                    return False
                system.link_unnamed(descriptor, path)
            finally:
                os.close(descriptor)
        except OSError:
            return False
        if node.kind == EXECUTABLE:
            files.make_runnable(path, mode)
        return True

    def create(self, node: Node, path: str, name: str) -> None:
        """Create `node`, and all below it, at a free temporary `path`. `name` is its path in the entry."""
        if node.kind == TREE:
            self._create_tree(node, path, name)
        elif node.kind == SYMLINK:
            os.symlink(node.target, path)
        elif not node.size:
            os.close(os.open(path, os.O_RDONLY | os.O_CREAT | os.O_EXCL, self.permissions(node.kind, name)))
        else:
            for _ in range(_ATTEMPTS):
                try:
                    self._link_or_copy(node, path, name)
                    return
                except FileNotFoundError:
                    # A trim took it after the check. That is a miss, unless a store has put it back.
                    self._storage.check_file(node)
            raise Miss("evicted", f"{node.name!r} or its folder vanished during the restore")

    def _create_tree(self, tree: Node, path: str, name: str) -> None:
        """Create a tree. Each thread fills whole folders, since links into different ones do not contend.

        The threads do little but wait for the kernel. If they checked seals too, they would spend more time
        handing the interpreter to one another than they save.
        """
        folders = [(tree, path, name)]
        for node, folder, above in folders:
            os.mkdir(folder, self.permissions(node.kind, above))
            below = (child for child in self._listings[node.digest] if child.kind == TREE)
            folders += [(child, f"{folder}/{child.name}", f"{above}/{child.name}") for child in below]
        count = sum(len(self._listings[node.digest]) for node, _, _ in folders)
        linking = self._mode != "copy" and not self._private and system.LINKS_ARE_HARMLESS

        def fill(each: tuple[Node, str, str]) -> None:
            parent, folder, above = each
            with system.Folder(folder) as target:
                for node, source in zip(self._listings[parent.digest], sources[parent.digest], strict=True):
                    if linking and source:
                        try:
                            stored.link(source, target, node.name)
                            continue
                        except OSError:
                            pass
                    if node.kind != TREE:
                        self.create(node, f"{folder}/{node.name}", f"{above}/{node.name}")

        with self._storage.open_files() as stored:
            digests = {node.digest for node, _, _ in folders}
            sources = {each: self._storage.check_files(self._listings[each], stored) for each in digests}
            parallel.for_each(fill, folders, min(count // _FILES_PER_THREAD, _MOST_THREADS))

    def _link_or_copy(self, node: Node, path: str, name: str) -> None:
        if self.links(name):
            try:
                os.link(self._storage.path(node), path)
                return
            except OSError as error:
                self._storage.root.fall_back_to_copy(error, self._mode)
        source = files.copy(self._storage.path(node), path, self.permissions(node.kind, name))
        # A build that links the cached file may have written to it while we were reading.
        if not seal.is_intact(node, source) and not seal.hashes_right(path, node):
            raise Miss("damaged", f"the content of {node.name!r} changed while it was being copied")

    def is_in_place(self, node: Node, path: str, status: os.stat_result) -> bool:
        """Whether `path` already matches `node` and links to its stored files. Damage raises Miss."""
        if self._mode == "copy" or self._private:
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
                    self.is_in_place(child, below := f"{path}/{child.name}", os.lstat(below))
                    for child in children
                )
            )
        if not node.size:
            bits = stat.S_IFMT(status.st_mode) | status.st_mode & stat.S_IXUSR
            return not status.st_size and bits == stat.S_IFREG | (stat.S_IXUSR if node.kind else 0)
        cached = files.status_of(self._storage.path(node))
        if cached is None or not os.path.samestat(status, cached):
            return False
        if self._storage.paranoid or not seal.is_intact(node, status):
            self._storage.check_file(node)
        return True
