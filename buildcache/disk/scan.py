"""Hashing files, symlinks and whole directories where they lie, without changing them."""

from __future__ import annotations

import errno
import os
import stat

from buildcache.disk import files, hashing, limits, seal, temp, trees
from buildcache.disk.hashing import SYMLINK, TREE, VALUE
from buildcache.disk.nodes import Node
from buildcache.errors import Miss, UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Mapping


class ScannedFile:
    __slots__ = ("node", "path", "status")

    def __init__(self, path: str, node: Node, status: os.stat_result) -> None:
        self.path = path
        self.node = node
        self.status = status

    def hash(self) -> None:
        descriptor = os.open(self.path, files.READ)
        try:
            self.node.digest = hashing.hash_open_file(self.node.kind, descriptor, self.node.size)
        finally:
            os.close(descriptor)

    def confirm(self) -> os.stat_result:
        """The file's status now, or a Miss if it no longer has the content that was hashed."""
        status = os.lstat(self.path)
        touched = files.version_of(status) != files.version_of(self.status)
        if touched and not seal.hashes_right(self.path, self.node):
            raise Miss("error", f"{self.path!r} changed while it was being stored")
        return status


class Scan:
    """Content on its way into a store: its top nodes, and the files and values that they consist of."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.files: list[ScannedFile] = []
        self.values: list[tuple[Node, bytes]] = []

    def below(self, tree: Node) -> list[tuple[str, Node]]:
        """Every node of one of the scanned trees, with its path."""
        listings = {node.digest: trees.decode(data) for node, data in self.values}
        return list(trees.walk(listings, tree))


def of_value(data: bytes) -> Scan:
    if len(data) > limits.VALUE_BYTES:
        raise limits.exceeded("the value's size in bytes", limits.VALUE_BYTES)
    scan = Scan()
    scan.nodes = [Node.of("value", VALUE, data)]
    scan.values = [(scan.nodes[0], data)]
    return scan


def of_paths(paths: Mapping[str, str], ignore: Callable[[str], bool] | None = None) -> Scan:
    """Hash the path of each name. Inside directories, paths for which `ignore` is true are left out."""
    walk = _Walk(ignore)
    scan = walk.scan
    scan.nodes = [walk.visit(name, path, 0) for name, path in paths.items()]
    hashing.on_all_cores(ScannedFile.hash, walk.large)
    for tree, children in walk.folders:
        data = trees.encode(children)
        tree.digest, tree.size = hashing.hash_bytes(TREE, data), len(data)
        scan.values.append((tree, data))
    return scan


class _Walk:
    """Hashes small files as it meets them. Large files and then folders get their hashes afterwards."""

    def __init__(self, ignore: Callable[[str], bool] | None) -> None:
        self.scan = Scan()
        self.large: list[ScannedFile] = []
        self.folders: list[tuple[Node, list[Node]]] = []  # Each after the folders that it holds.
        self._ignore = ignore
        self._count = 0

    def visit(self, name: str, path: str, depth: int) -> Node:
        self._count += 1
        if self._count > limits.FILES:
            raise limits.exceeded("the number of files", limits.FILES)
        try:
            descriptor = os.open(path, files.READ)
        except OSError as error:
            if error.errno == errno.ELOOP:
                return Node.of(name, SYMLINK, os.readlink(os.fsencode(path)))
            if error.errno in (errno.ENOENT, errno.ENOTDIR):
                raise UsageError(f"{path!r} does not exist") from None
            if error.errno == errno.ENXIO:
                raise _special(path) from None
            raise
        try:
            status = os.fstat(descriptor)
            if stat.S_ISREG(status.st_mode):
                return self._file(name, path, descriptor, status)
        finally:
            os.close(descriptor)
        if not stat.S_ISDIR(status.st_mode):
            raise _special(path)
        return self._folder(name, path, depth + 1)

    def _file(self, name: str, path: str, descriptor: int, status: os.stat_result) -> Node:
        node = Node(name, hashing.file_kind(status.st_mode), "", status.st_size)
        file = ScannedFile(path, node, status)
        if node.size < hashing.LARGE:
            node.digest = hashing.hash_open_file(node.kind, descriptor, node.size)
        else:
            self.large.append(file)
        self.scan.files.append(file)
        return node

    def _folder(self, name: str, path: str, depth: int) -> Node:
        if depth > limits.DEPTH:
            raise limits.exceeded("the depth of directories", limits.DEPTH)
        children = []
        for child in os.listdir(path):
            below = f"{path}/{child}"
            if child.startswith(temp.PREFIX):
                if temp.is_abandoned(child):
                    temp.discard(below)
            elif not (self._ignore and self._ignore(below)):
                children.append(self.visit(child, below, depth))
        tree = Node(name, TREE, "", 0)
        self.folders.append((tree, children))
        return tree


def _special(path: str) -> UsageError:
    return UsageError(
        f"{path!r} is a FIFO, socket or device: only files, symlinks and directories are cached"
    )
