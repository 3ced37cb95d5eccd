"""Hashing files, symlinks and whole directories where they lie."""

from __future__ import annotations

from itertools import chain, islice
from stat import S_IRGRP, S_IROTH, S_ISDIR, S_ISLNK, S_ISREG, S_IXUSR

from buildcache import system
from buildcache.base import limits
from buildcache.disk import seal
from buildcache.errors import Miss, UsageError
from buildcache.format import hashing, trees
from buildcache.format.hashing import EXECUTABLE, FILE, LARGE, SYMLINK, TREE, VALUE, hash_and_count
from buildcache.format.nodes import Node, check_encoded_size
from buildcache.fs import files, parallel, temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Mapping
    from typing import Protocol

    # A file's path, the full name of its folder, its node, and its status if that is known.
    Unhashed = tuple[str, str, Node, os.stat_result | None]
    Sealed = tuple[str, Node, os.stat_result]  # A file's path, node, and status before the seal.

    class Taker(Protocol):
        def seal(self, node: Node, before: os.stat_result, descriptor: int) -> bool: ...
        def link(self, sealed: list[Sealed]) -> list[tuple[Sealed, OSError]]: ...


_BATCH = 128  # Files that are hashed, and then linked, in one go.
_READABLE = S_IRGRP | S_IROTH


class ScannedFile:
    __slots__ = ("is_private", "node", "path", "status")

    def __init__(self, path: str, node: Node, status: os.stat_result, is_private: bool = False) -> None:
        self.is_private = is_private
        self.path = path
        self.node = node
        self.status = status  # From before it was hashed.

    def confirm(self) -> os.stat_result:
        """Return the file's current status. Raises Miss if its content has changed since it was hashed."""
        status = os.lstat(self.path)
        touched = files.version_of(status) != files.version_of(self.status)
        if touched and not seal.hashes_right(self.path, self.node):
            raise Miss("error", f"{self.path!r} changed while it was being stored")
        return status


class Scan:
    """The outputs of one store, before they enter a storage: their nodes, and their files and values.

    `add` lists them and `hash` reads them, so a FIFO or an oversized tree is refused before any hashing.
    """

    half_swapped = ""  # A folder that a killed restore left as a mix of two results.
    _umask: int | None = None
    _count = 0

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.files: list[ScannedFile] = []
        self.values: list[tuple[Node, bytes]] = []
        self.streams: list[tuple[Node, Callable[[], Iterable[bytes]]]] = []  # Values too long for memory.
        self.private: dict[str, int] = {}  # The group's and others' permissions of private outputs, by name.
        self._top: list[Unhashed] = []
        # Each folder's path, full name, node and children. A subfolder comes before its parent.
        self._folders: list[tuple[str, str, Node, list[Node]]] = []

    def add(
        self,
        paths: Mapping[str, str],
        ignore: Callable[[str], bool] | None = None,
        statuses: Mapping[str, os.stat_result] | None = None,
    ) -> Scan:
        """Add a node for each name in `paths`, from the file, link or directory at its path.

        Inside a directory, paths for which `ignore` is true are left out. `statuses` has any results of
        `lstat` that the caller already holds, by path.
        """
        self._count += len(paths)
        if self._count > limits.FILES:
            raise limits.exceeded("the number of files", limits.FILES)
        for name, path in paths.items():
            try:
                status = (statuses and statuses.get(path)) or os.lstat(path)
            except (FileNotFoundError, NotADirectoryError):
                raise UsageError(f"{path!r} does not exist") from None
            if S_ISREG(status.st_mode):
                self.nodes.append(node := Node(name, FILE, "", 0))
                self._top.append((path, "", node, status))
            else:
                self.nodes.append(self._list(name, path, status.st_mode, ignore))
        return self

    def _list(
        self,
        name: str,
        path: str,
        mode: int,
        ignore: Callable[[str], bool] | None,
        above: str = "",
        depth: int = 1,
    ) -> Node:
        if S_ISLNK(mode):
            return Node.of(name, SYMLINK, os.readlink(os.fsencode(path)))
        if not S_ISDIR(mode):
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
                    elif child.name == temp.HALF_SWAPPED and not _is_rewritten(path):
                        self.half_swapped = path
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
        check_encoded_size(children)
        tree = Node(name, TREE, "", 0)
        self._folders.append((path, f"{above}{name}/", tree, children))
        return tree

    def hash(self, taker: Taker | None = None) -> Scan:
        """Hash the listed files. `taker`, an `Intake`, seals and links what it can. The rest go in `files`.

        Large files are hashed on all cores. Threads slow the hashing of small ones down, so where there are
        many, two threads take turns: one hashes a batch while the other links the previous batch.
        """
        large: list[Unhashed] = []
        if taker and self._count > 4 * _BATCH:
            parallel.pipeline(
                lambda batch: self._hash(batch, taker, large),
                lambda sealed: self._link(sealed, taker),
                self._batches(),
            )
        else:
            self._link(self._hash(self.unhashed(), taker, large), taker)
        if large:
            parallel.for_each(lambda file: self._link(self._hash([file], taker, None), taker), large)
        return self.finish()

    def _hash(
        self, listed: Iterable[Unhashed], taker: Taker | None, large: list[Unhashed] | None
    ) -> list[Sealed]:
        """Hash files, and return those that `taker` sealed. Large ones go unhashed into `large`, if given."""
        sealed = []
        for path, above, node, status in listed:
            descriptor = system.open_to_read(path)
            try:
                status = status or os.fstat(descriptor)
                if not S_ISREG(mode := status.st_mode):
                    raise _special(path)
                if (size := status.st_size) >= LARGE and large is not None:
                    large.append((path, above, node, status))
                    continue
                node.kind = kind = EXECUTABLE if mode & S_IXUSR else FILE
                node.digest, node.size = hash_and_count(kind, descriptor, size)
                is_private = mode & _READABLE != _READABLE and self._note_if_private(above + node.name, mode)
                if taker and not is_private and taker.seal(node, status, descriptor):
                    sealed.append((path, node, status))
                else:
                    self.files.append(ScannedFile(path, node, status, is_private))
            finally:
                os.close(descriptor)
        return sealed

    def _link(self, sealed: list[Sealed], taker: Taker | None) -> None:
        if taker and (failed := taker.link(sealed)):
            self.files += (ScannedFile(*file) for file, _ in failed)

    def note_folders(self, paths: Mapping[str, str]) -> None:
        """Record which parent folders of these outputs are private, for a restore that has to make them."""
        seen = set()
        if "/" in "".join(paths):
            for name, path in paths.items():
                while "/" in name and (name := name.rpartition("/")[0]) not in seen:
                    seen.add(name)
                    self._note_if_private(name, os.stat((path := os.path.dirname(path)) or ".").st_mode)

    def _note_if_private(self, name: str, mode: int) -> bool:
        """Record an output as private if fewer may read it than the umask allows. Returns whether it is."""
        if self._umask is None and ~mode & _READABLE:
            self._umask = system.umask()
        if is_private := bool(~mode & ~(self._umask or 0) & _READABLE):
            self.private[name] = mode & 0o077
        return is_private

    def unhashed(self) -> Iterable[Unhashed]:
        """Return the files that are listed but not hashed, for a caller that fills in their nodes itself."""
        return chain.from_iterable(self._batches()) if self._folders else self._top

    def _batches(self) -> Iterator[list[Unhashed]]:
        below = (
            (f"{folder}/{node.name}", above, node, None)
            for folder, above, _, children in self._folders
            for node in children
            if node.kind == FILE
        )
        listed = chain(self._top, below)
        while batch := list(islice(listed, _BATCH)):
            yield batch

    def finish(self) -> Scan:
        """Make the folders' listings and hashes. Every file must have its hash by then."""
        for _, _, tree, children in self._folders:
            data = trees.encode(children)
            tree.digest, tree.size = hashing.hash_bytes(TREE, data), len(data)
            self.values.append((tree, data))
        self._top, self._folders = [], []
        return self

    def below(self, tree: Node) -> list[tuple[str, Node]]:
        """Return every node in one of the scanned trees, with its path."""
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


def of_paths(paths: Mapping[str, str], ignore: Callable[[str], bool] | None = None) -> Scan:
    return Scan().add(paths, ignore).hash()


def _is_rewritten(folder: str) -> bool:
    """Whether every file in `folder` is newer than the HALF_SWAPPED marker left by a killed restore."""
    marked = files.status_of(f"{folder}/{temp.HALF_SWAPPED}")
    times = [status.st_mtime_ns for _, status in files.leaves([folder])]
    return marked is not None and min(times, default=0) > marked.st_mtime_ns


def _special(path: str) -> UsageError:
    return UsageError(
        f"{path!r} is a FIFO, socket or device: only files, symlinks and directories are cached"
    )
