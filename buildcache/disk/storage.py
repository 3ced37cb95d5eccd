"""A storage: entries and content in `meta/`, `files/` and `values/`, with the checks on reading them.

A root has two. The ordinary one is linked into build directories and trimmed. Behind it lies the
vault, which holds the pools' data and shares no inode with any build.
"""

from __future__ import annotations

import errno
from io import BytesIO

from buildcache import system
from buildcache.base import limits
from buildcache.disk import layout, seal
from buildcache.errors import Miss, suppress
from buildcache.format import entries, trees
from buildcache.format.hashing import EXECUTABLE, hash_bytes, hash_open_file, hasher
from buildcache.format.nodes import most_bytes
from buildcache.fs import files, temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import IO

    from buildcache.disk.root import Root
    from buildcache.format.entries import Entry
    from buildcache.format.nodes import Node

CURRENT = "v1"

# The entry decoder of every format version that trim, gc, verify and stats look after.
FORMATS: dict[str, Callable[[str, bytes], Entry]] = {CURRENT: entries.decode}

_HOLE = 2**16  # This many zeros in a row are not written.
_IN_MEMORY = 2**20  # A longer value is read in pieces where that is possible.
_NOT_A_FILE = (errno.EISDIR, errno.ELOOP, errno.ENXIO, errno.EAGAIN)


def entry_name(entry_id: str) -> str:
    """Return an entry's path relative to the base of a storage or of a remote."""
    return f"meta/{CURRENT}/{entry_id[:2]}/{entry_id}"


def content_name(node: Node) -> str:
    return f"{'files' if node.is_file else 'values'}/{CURRENT}/{node.digest[:2]}/{node.digest}"


def is_pooled(real_path: str) -> bool:
    """Whether a path, with its symlinks resolved, lies among the pooled data of this root or any other."""
    return any(f"/pools/{CURRENT}/{folder}/" in real_path for folder in ("vault", "trees"))


class Storage:
    def __init__(
        self,
        root: Root,
        *,
        version: str = CURRENT,
        is_vault: bool = False,
        paranoid: bool = False,
        keep_damaged: bool = False,
    ) -> None:
        self.root = root
        self.base = root.layout.vault if is_vault else root.path
        self.meta = layout.area(self.base, "meta", version)
        self.files = layout.area(self.base, "files", version)
        self.values = layout.area(self.base, "values", version)
        self.is_vault = is_vault
        self.paranoid = paranoid  # Hash every file, whatever its seal says.
        # A damaged copy of the only data there is may still be worth something.
        self._keep_damaged = keep_damaged or is_vault
        self.decode = FORMATS[version]
        # Large entries just found complete, by fingerprint: when that expires, and the last trim's time.
        self.recently_whole: dict[str, tuple[float, int]] = {}
        self.vault: Storage = self if is_vault else Storage(root, is_vault=True, paranoid=paranoid)

    @property
    def tiers(self) -> tuple[Storage, ...]:
        """The storages to search for an entry, in order: this one, and then the vault."""
        return (self,) if self.is_vault else (self, self.vault)

    def grew(self, size: int) -> None:
        if not self.is_vault:
            self.root.grew(size)

    def entry_path(self, entry_id: str) -> str:
        return f"{self.meta}/{entry_id[:2]}/{entry_id}"

    def has_entry(self, entry_id: str) -> bool:
        return os.access(f"{self.meta}/{entry_id[:2]}/{entry_id}", os.F_OK)

    def has_anywhere(self, entry_id: str) -> bool:
        """Whether this storage or the vault has a file for the entry."""
        return self.has_entry(entry_id) or self.vault.has_entry(entry_id)

    def find_entry(self, entry_id: str, touch: bool = False) -> Entry | None:
        """Read an entry, or return None if there is none. Raises Miss if it is damaged.

        With `touch`, it also records a use through the open descriptor, which saves a look-up of the path.
        """
        path = f"{self.meta}/{entry_id[:2]}/{entry_id}"
        try:
            descriptor = os.open(path, system.READ)
            try:
                data = os.read(descriptor, files.FIRST_READ + 1)
                if len(data) > files.FIRST_READ:
                    data = files.read_whole(descriptor, path)
                if touch:
                    _touch(descriptor)
                mtime = 0 if touch else os.fstat(descriptor).st_mtime_ns
            finally:
                os.close(descriptor)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except OSError as error:
            if error.errno in _NOT_A_FILE:
                raise Miss("damaged", "the entry is damaged: it is not a file") from None
            error.filename = path
            raise
        entry = self.decode(entry_id, data)
        entry.mtime = mtime
        return entry

    def read_entry(self, entry_id: str) -> Entry:
        if entry := self.find_entry(entry_id):
            return entry
        raise Miss("absent", "no entry has this key")

    def write_entry(self, entry: Entry, *, replace: bool) -> bool:
        data = entries.encode(entry)
        self.grew(len(data))
        return self.root.write(self.entry_path(entry.id), data, replace=replace, durable=self.is_vault)

    def touch_entry(self, entry_id: str) -> None:
        """Record a use of an entry by setting its mtime to now. Anyone who can write the cache may do so."""
        _touch(self.entry_path(entry_id))

    def path(self, node: Node) -> str:
        digest = node.digest
        return f"{self.files if node.kind <= EXECUTABLE else self.values}/{digest[:2]}/{digest}"

    def open_files(self) -> system.Folder:
        """Open the folder of stored files. Keep it for one call only, since the root may be moved."""
        try:
            return system.Folder(self.files)
        except FileNotFoundError:  # No file is found from the base either, which is the right answer.
            return system.Folder(self.base)

    def check_files(self, nodes: list[Node], folder: system.Folder | None = None) -> list[str]:
        """Check the stored files of `nodes`, or raise Miss. Return their paths, or "" where a node has none.

        Given the `folder` from `open_files`, paths may be relative to it, which is quicker for many files.
        """
        paths, base = [], f"{self.files}/" if folder is None else ""
        status_of = os.lstat if folder is None else folder.status
        for node in nodes:
            path, digest = "", node.digest
            if node.kind <= EXECUTABLE and node.size:
                path = f"{base}{digest[:2]}/{digest}"
                try:
                    is_sealed = seal.is_intact(node, status_of(path))
                except OSError:
                    is_sealed = False
                if not is_sealed or self.paranoid:
                    self.check_file(node)
                    path = self.path(node)
            paths.append(path)
        return paths

    def is_linked(self, node: Node, status: os.stat_result) -> bool:
        """Whether `status` is of a hard link to the node's stored file, with its seal intact."""
        if node.kind > EXECUTABLE or self.paranoid or not seal.is_intact(node, status):
            return False
        try:
            stored = os.lstat(f"{self.files}/{node.digest[:2]}/{node.digest}")
        except OSError:
            return False
        return stored.st_ino == status.st_ino and stored.st_dev == status.st_dev

    def check_file(self, node: Node, *, rehash: bool = False) -> None:
        """Raise Miss unless the stored file has the right bytes and executable bit."""
        path = self.path(node)
        try:
            status = os.lstat(path)
            if seal.is_intact(node, status) and not (rehash or self.paranoid):
                return
            if seal.recheck(path, node, status, mend_mode=self.is_vault):
                return
        except (FileNotFoundError, NotADirectoryError):
            raise self._evicted(node) from None
        raise self._damaged(node)

    def read_value(self, node: Node) -> bytes:
        """Return a value's or a listing's bytes, or raise Miss. Every read checks their hash."""
        if node.size > (limit := most_bytes(node.kind)):
            raise limits.exceeded(f"the size of {node.name!r}", limit)
        try:
            data = files.read(self.path(node), limit=node.size, expected=min(node.size, 2**20))
        except (FileNotFoundError, NotADirectoryError):
            raise self._evicted(node) from None
        except (Miss, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _NOT_A_FILE:
                raise
            raise self._damaged(node) from None
        if len(data) != node.size or hash_bytes(node.kind, data) != node.digest:
            raise self._damaged(node)
        return data

    def open_value(self, node: Node) -> IO[bytes]:
        """Open a value after checking its hash, or raise Miss. A large one is not read into memory."""
        if node.size <= _IN_MEMORY or node.size > most_bytes(node.kind):
            return BytesIO(self.read_value(node))
        try:
            file = open(os.open(self.path(node), system.READ), "rb")  # noqa: SIM115 - the caller's to close
        except (FileNotFoundError, NotADirectoryError):
            raise self._evicted(node) from None
        except OSError as error:
            raise self._damaged(node) if error.errno in _NOT_A_FILE else error from None
        size = os.fstat(file.fileno()).st_size
        if size != node.size or hash_open_file(node.kind, file.fileno(), size) != node.digest:
            file.close()
            raise self._damaged(node)
        os.lseek(file.fileno(), 0, os.SEEK_SET)
        return file

    def read_listing(self, tree: Node) -> list[Node]:
        return trees.decode(self.read_value(tree))

    def pieces(self, nodes: list[Node]) -> list[Node]:
        return trees.pieces(self.read_listing, nodes)

    def check(self, node: Node, *, rehash: bool = False) -> None:
        if node.is_file:
            self.check_file(node, rehash=rehash)
        else:
            self.open_value(node).close()

    def has(self, node: Node, *, rehash: bool = False) -> bool:
        """Whether the node's file, value or listing is in this storage and undamaged."""
        if not os.access(self.path(node), os.F_OK, follow_symlinks=False):
            return False
        try:
            self.check(node, rehash=rehash)
        except (Miss, OSError):
            return False
        return True

    def _evicted(self, node: Node) -> Miss:
        self.recently_whole.clear()
        return Miss("evicted", f"the content of {node.name!r} is no longer in the cache")

    def _damaged(self, node: Node) -> Miss:
        self.recently_whole.clear()
        path = self.path(node)
        if not self._keep_damaged:
            temp.discard(path)
        return Miss("damaged", f"the content of {node.name!r} is damaged: {path!r} does not match its hash")

    def add_value(self, node: Node, data: bytes) -> bool:
        """Store a value or a listing. Returns False if a sound copy was here already."""
        path = self.path(node)
        if os.access(path, os.F_OK) or not self.root.write(path, data, mode=0o444):
            if self.has(node):
                return False
            self.root.write(path, data, mode=0o444, replace=True)
        self.grew(node.size)
        return True

    def add_copy(self, node: Node, source: str, *, replace: bool = False) -> None:
        """Store a private clone or copy of a file, if the copy turns out to have the hash of `node`."""
        staged = self.root.temp_name()
        try:
            files.copy(source, staged, 0o555 if node.kind == EXECUTABLE else 0o444)
            if not seal.hashes_right(staged, node):
                raise Miss("damaged", f"{source!r} changed while it was being copied")
            self._publish(staged, node, replace=replace)
        finally:
            temp.discard(staged)

    def add_from(self, origin: Storage, node: Node) -> None:
        """Copy a node's content from another storage, or raise Miss if it is gone or damaged there."""
        try:
            if node.is_file:
                self.add_copy(node, origin.path(node))
            else:
                with origin.open_value(node) as file:
                    self.add_stream(node, iter(lambda: file.read(_IN_MEMORY), b""))
        except FileNotFoundError:
            raise self._evicted(node) from None

    def add_stream(self, node: Node, chunks: Iterable[bytes]) -> None:
        """Store content from an untrusted source, reading no further than its recorded size."""
        staged = temp.name_in(self.root.layout.temp)
        state, size = hasher(node.kind), 0
        try:
            descriptor = self.root.open(staged, files.CREATE, 0o555 if node.kind == EXECUTABLE else 0o444)
            try:
                for chunk in chunks:
                    if (size := size + len(chunk)) > node.size:
                        break
                    state.update(chunk)
                    if len(chunk) >= _HOLE and not chunk[0] and chunk.count(0) == len(chunk):
                        os.ftruncate(descriptor, os.lseek(descriptor, size, os.SEEK_SET))
                    else:
                        files.write_all(descriptor, chunk)
            finally:
                os.close(descriptor)
            if size != node.size or state.hexdigest() != node.digest:
                raise Miss("damaged", f"the content received for {node.name!r} does not match its hash")
            if node.kind == EXECUTABLE:
                files.make_runnable(staged, 0o555)
            self._publish(staged, node)
        finally:
            temp.discard(staged)

    def _publish(self, staged: str, node: Node, *, replace: bool = False) -> None:
        self.root.hand_over(staged)
        self.grew(node.size)
        if node.is_file:
            with suppress(OSError):  # A file that cannot be sealed is hashed on every hit.
                seal.apply(staged, node, os.lstat(staged), seal.date_for(node.digest))
        # A sound file that got here first stays, since builds may be sharing it.
        if replace or not (self.root.publish(staged, self.path(node)) or self.has(node, rehash=True)):
            self.root.publish(staged, self.path(node), replace=True)


def _touch(file: int | str) -> None:
    try:  # noqa: SIM105 - on the path of a hit
        os.utime(file)
    except OSError:
        pass
