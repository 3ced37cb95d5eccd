"""Hashing files, symlinks and whole directories where they lie."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, hashing, limits, parallel, seal, system, temp, trees
from buildcache.disk.hashing import EXECUTABLE, FILE, SYMLINK, TREE, VALUE
from buildcache.disk.nodes import Node
from buildcache.errors import Miss, UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Mapping

    # Is offered each file just after it is hashed, with its descriptor. Returns whether it took the file.
    Taker = Callable[["ScannedFile", int], bool]


_READABLE = stat.S_IRGRP | stat.S_IROTH


class ScannedFile:
    __slots__ = ("is_private", "node", "path", "status")

    def __init__(self, path: str, node: Node, status: os.stat_result, is_private: bool = False) -> None:
        self.is_private = is_private
        self.path = path
        self.node = node
        self.status = status  # From before it was hashed.

    def confirm(self) -> os.stat_result:
        """The file's status now, or a Miss if it no longer has the content that was hashed."""
        status = os.lstat(self.path)
        touched = files.version_of(status) != files.version_of(self.status)
        if touched and not seal.hashes_right(self.path, self.node):
            raise Miss("error", f"{self.path!r} changed while it was being stored")
        return status


class Scan:
    """Content on its way into a storage: its top nodes, and the files and values that they consist of.

    It is listed first and hashed afterwards, so that whatever must be refused is refused at once.
    """

    __slots__ = (
        "_count",
        "_folders",
        "_large",
        "_top",
        "_umask",
        "files",
        "nodes",
        "private",
        "streams",
        "values",
    )

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.files: list[ScannedFile] = []
        self.values: list[tuple[Node, bytes]] = []
        self.streams: list[tuple[Node, Callable[[], Iterable[bytes]]]] = []  # Values too long for memory.
        self.private: dict[str, int] = {}  # As `Entry.private`.
        self._umask: int | None = None
        self._top: list[ScannedFile] = []
        # Each with its path and full name, children first.
        self._folders: list[tuple[str, str, Node, list[Node]]] = []
        self._large: list[tuple[str, str, Node, os.stat_result]] = []
        self._count = 0

    def add(self, name: str, path: str, ignore: Callable[[str], bool] | None = None) -> None:
        """List a path. Inside a directory, paths for which `ignore` is true are left out."""
        try:
            status = os.lstat(path)
        except (FileNotFoundError, NotADirectoryError):
            raise UsageError(f"{path!r} does not exist") from None
        self._count += 1
        if stat.S_ISREG(status.st_mode):
            node = Node(name, FILE, "", 0)
            self._top.append(ScannedFile(path, node, status))
        else:
            node = self._list(name, path, status.st_mode, ignore)
        self.nodes.append(node)

    def _list(
        self,
        name: str,
        path: str,
        mode: int,
        ignore: Callable[[str], bool] | None,
        above: str = "",
        depth: int = 1,
    ) -> Node:
        if stat.S_ISLNK(mode):
            return Node.of(name, SYMLINK, os.readlink(os.fsencode(path)))
        if not stat.S_ISDIR(mode):
            raise _special(path)
        if depth > limits.DEPTH:
            raise limits.exceeded("the depth of directories", limits.DEPTH)
        self._note_if_private(above + name, mode)
        children, others = [], []
        with os.scandir(path) as listing:
            for child in listing:
                if child.name.startswith(temp.PREFIX):
                    if temp.is_abandoned(child.name):
                        temp.discard(child.path)
                elif not (ignore and ignore(child.path)):
                    self._count += 1
                    if self._count > limits.FILES:
                        raise limits.exceeded("the number of files", limits.FILES)
                    if child.is_file(follow_symlinks=False):
                        children.append(Node(child.name, FILE, "", 0))
                    else:
                        others.append(child)
        for child in others:
            children.append(
                self._list(
                    child.name, child.path, os.lstat(child).st_mode, ignore, f"{above}{name}/", depth + 1
                )
            )
        tree = Node(name, TREE, "", 0)
        self._folders.append((path, f"{above}{name}/", tree, children))
        return tree

    def hash(self, take: Taker | None = None) -> Scan:
        """Hash what has been listed: small files as they come, since threads slow them down, and large ones
        on all cores. The files that `take` does not take end up in `files`.
        """
        for file in self._top:
            self._visit(file.path, "", file.node, file.status, take)
        for folder, above, _, children in self._folders:
            for node in children:
                if node.kind == FILE:
                    self._visit(f"{folder}/{node.name}", above, node, None, take)
        if self._large:
            parallel.for_each(lambda large: self._visit(*large, take, True), self._large)
        return self.finish()

    def _visit(
        self,
        path: str,
        above: str,
        node: Node,
        status: os.stat_result | None,
        take: Taker | None,
        even_if_large: bool = False,
    ) -> None:
        descriptor = os.open(path, files.READ)
        try:
            status = status or os.fstat(descriptor)
            if not stat.S_ISREG(mode := status.st_mode):
                raise _special(path)
            node.size = size = status.st_size
            if size >= hashing.LARGE and not even_if_large:
                self._large.append((path, above, node, status))
                return
            node.kind = kind = EXECUTABLE if mode & stat.S_IXUSR else FILE
            node.digest = hashing.hash_open_file(kind, descriptor, size)
            is_private = mode & _READABLE != _READABLE and self._note_if_private(above + node.name, mode)
            file = ScannedFile(path, node, status, is_private)
            if not (take and take(file, descriptor)):
                self.files.append(file)
        finally:
            os.close(descriptor)

    def note_folders(self, paths: Mapping[str, str]) -> None:
        """Note which folders in these names are private, for a restore that has to make them."""
        seen = {""}
        for name, path in paths.items():
            while (name := name.rpartition("/")[0]) not in seen:
                seen.add(name)
                self._note_if_private(name, os.stat((path := os.path.dirname(path)) or ".").st_mode)

    def _note_if_private(self, name: str, mode: int) -> bool:
        """Whether someone whom the umask would let read it may not."""
        if self._umask is None and ~mode & _READABLE:
            self._umask = system.umask()
        if is_private := bool(~mode & ~(self._umask or 0) & _READABLE):
            self.private[name] = mode & 0o077
        return is_private

    def unhashed(self) -> Iterator[tuple[str, Node, os.stat_result | None]]:
        """Each listed file, and its status if known, for a caller that fills in the nodes itself."""
        for file in self._top:
            yield file.path, file.node, file.status
        for folder, _, _, children in self._folders:
            for node in children:
                if node.kind == FILE:
                    yield f"{folder}/{node.name}", node, None

    def finish(self) -> Scan:
        """Make the listings, now that every file has its hash."""
        for _, _, tree, children in self._folders:
            data = trees.encode(children)
            tree.digest, tree.size = hashing.hash_bytes(TREE, data), len(data)
            self.values.append((tree, data))
        self._top, self._folders, self._large = [], [], []
        return self

    def below(self, tree: Node) -> list[tuple[str, Node]]:
        """Every node of one of the scanned trees, with its path."""
        listings = {node.digest: trees.decode(data) for node, data in self.values}
        return list(trees.walk(listings, tree))


def of_value(data: bytes | bytearray | memoryview) -> Scan:
    if (data.nbytes if isinstance(data, memoryview) else len(data)) > limits.VALUE_BYTES:
        raise limits.exceeded("the value's size in bytes", limits.VALUE_BYTES)
    scan, data = Scan(), bytes(data)
    scan.nodes.append(node := Node("value", VALUE, hashing.hash_bytes(VALUE, data), len(data)))
    scan.values.append((node, data))
    return scan


def of_stream(chunks: Callable[[], Iterable[bytes]]) -> Scan:
    scan, state, size = Scan(), hashing.hasher(VALUE), 0
    for chunk in chunks():
        state.update(chunk)
        size += len(chunk)
    scan.nodes.append(node := Node("value", VALUE, state.hexdigest(), size))
    scan.streams.append((node, chunks))
    return scan


def listed(paths: Mapping[str, str], ignore: Callable[[str], bool] | None = None) -> Scan:
    """The path of each name, listed but not yet hashed."""
    if len(paths) > limits.FILES:
        raise limits.exceeded("the number of files", limits.FILES)
    scan = Scan()
    for name, path in paths.items():
        scan.add(name, path, ignore)
    return scan


def of_paths(paths: Mapping[str, str], ignore: Callable[[str], bool] | None = None) -> Scan:
    return listed(paths, ignore).hash()


def _special(path: str) -> UsageError:
    return UsageError(
        f"{path!r} is a FIFO, socket or device: only files, symlinks and directories are cached"
    )
