"""Getting a build's files into a storage, by link or by copy, without ever changing their bytes.

A link makes the build's file read-only, and changes its mtime.
"""

from __future__ import annotations

import errno
import os
from stat import S_IWUSR

from buildcache.disk import files, seal, temp
from buildcache.disk.files import version_of
from buildcache.disk.root import BLOCK

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.nodes import Node
    from buildcache.disk.scan import Scan, ScannedFile, Sealed
    from buildcache.disk.storage import Storage

_ATTEMPTS = 3  # At sharing an inode. Each further one means that a trim or another store raced us.


class Intake:
    """One store's files. `added` counts the bytes that the storage did not have."""

    __slots__ = ("_links_work", "_mode", "_storage", "added")

    def __init__(self, storage: Storage, mode: str) -> None:
        self._storage = storage
        self._mode = mode
        self._links_work = True
        self.added = 0

    def seal(self, node: Node, before: os.stat_result, descriptor: int) -> bool:
        """Seal a file while it is open from being hashed. Anything unusual leaves it to `put`."""
        status = os.fstat(descriptor)
        if status.st_nlink == 1 and status.st_mode & S_IWUSR and node.size and self._links_work:
            try:
                if version_of(status) == version_of(before):
                    seal.apply(descriptor, node, status)
                    return True
            except OSError:
                pass
        return False

    def link(self, sealed: list[Sealed]) -> list[tuple[Sealed, OSError]]:
        """Link sealed files in. Returns those that it could not link, which are as they were before."""
        storage, failed, added = self._storage, [], 0
        for file in sealed:
            path, node, unsealed = file
            digest = node.digest
            try:
                try:
                    os.link(path, f"{storage.files}/{digest[:2]}/{digest}")
                except FileNotFoundError:
                    storage.root.into_new_folder(os.link, path, storage.path(node))
                added += -(-node.size // BLOCK) * BLOCK
            except OSError as error:
                seal.undo(path, unsealed)
                self._links_work = error.errno == errno.EEXIST
                failed.append((file, error))
        storage.grew(added)
        self.added += added
        return failed

    def put(self, content: Scan) -> None:
        for file in content.files:
            self._put_file(file)
        for node, data in content.values:
            if self._storage.add_value(node, data):
                self.added += node.size
        for node, chunks in content.streams:
            self._storage.add_stream(node, chunks())

    def _put_file(self, file: ScannedFile) -> None:
        storage, status = self._storage, file.confirm()
        if not file.node.size:
            return
        linking = self._may_link(file, status)
        for _attempt in range(_ATTEMPTS):
            try:
                # No seal is trusted here: the cached file is about to stand in for bytes that are right.
                if storage.has(file.node, rehash=True):
                    if linking:
                        _deduplicate(storage, file)
                    return
                if linking:
                    seal.apply(file.path, file.node, status)
                    for _, failure in self.link([(file.path, file.node, status)]):
                        raise failure
                    return
            except (FileExistsError, FileNotFoundError):
                continue
            except OSError as error:
                storage.root.fall_back_to_copy(error, self._mode)
            break
        storage.add_copy(file.node, file.path)
        self.added += file.node.size

    def _may_link(self, file: ScannedFile, status: os.stat_result) -> bool:
        # An output that already has another hard link is copied, because making it read-only would change
        # that other file too. So is a private one, because a linked file is readable by all.
        if self._mode == "copy" or file.is_private or status.st_nlink != 1:
            return False
        if status.st_mode not in seal.MODES or self._storage.is_vault:
            return True
        # It may be the vault's own file, reached through `Pool.path`. No build may link that.
        pooled = files.status_of(self._storage.vault.path(file.node))
        return pooled is None or not os.path.samestat(pooled, status)


def _deduplicate(storage: Storage, file: ScannedFile) -> None:
    """Replace the build's file with a link to the cached one. If that cannot be done, it stays as it is."""
    staged = temp.name_in(storage.root.temp)
    try:
        storage.root.in_folder(os.link, storage.path(file.node), staged)
        os.rename(staged, file.path)
    except FileNotFoundError:
        raise
    except OSError:
        pass
    finally:
        temp.discard(staged)
