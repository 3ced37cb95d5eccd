"""Getting a build's files into a storage, by link or by copy, without ever changing their bytes.

A link makes the build's file read-only, and moves its mtime by up to a tenth of a second. A file is linked
only where neither its own build nor a later one could come to harm by that, and is copied otherwise.
"""

from __future__ import annotations

import errno
from stat import S_IWUSR

from buildcache import system
from buildcache.disk import seal
from buildcache.disk.root import BLOCK
from buildcache.disk.storage import is_pooled
from buildcache.fs import files, temp
from buildcache.fs.files import version_of
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.storage import Storage
    from buildcache.engine.scan import Scan, ScannedFile, Sealed
    from buildcache.format.nodes import Node

_ATTEMPTS = 3  # Tries at linking a file. Each retry means that a trim or another store raced us.


class Intake:
    """Links or copies the files of one entry into a storage. `added` counts the bytes that were new to it."""

    __slots__ = ("_links_work", "_mode", "_storage", "added")

    def __init__(self, storage: Storage, mode: str) -> None:
        self._storage = storage
        self._mode = mode
        self._links_work = system.LINKS_ARE_HARMLESS  # Otherwise `put` looks at each file's name first.
        self.added = 0

    def seal(self, node: Node, before: os.stat_result, descriptor: int) -> bool:
        """Seal a file that is still open from hashing. Return False to leave it to the slower `put`."""
        if not self._links_work or system.has_writers(descriptor, is_closing=True):
            return False
        status = os.fstat(descriptor)
        if (
            version_of(status) == version_of(before)
            and status.st_mode & S_IWUSR
            and _is_linkable(node, status)
        ):
            try:
                seal.apply(descriptor, node, status)
                return True
            except OSError:
                pass
        return False

    def link(self, sealed: list[Sealed]) -> list[tuple[Sealed, OSError]]:
        """Hard-link sealed files into the storage. Unseal any that fail, and return each with its error."""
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
                self._links_work &= error.errno == errno.EEXIST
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
                    if not seal.has_plausible_date(os.lstat(storage.path(file.node))):
                        storage.add_copy(file.node, file.path, replace=True)  # An earlier release linked it.
                    elif linking and _are_interchangeable(storage.path(file.node), file.path):
                        _deduplicate(storage, file)
                    return
                if linking:
                    seal.apply(file.path, file.node, status)
                    if failures := self.link([(file.path, file.node, status)]):
                        raise failures[0][1]
                    return
            except (FileExistsError, FileNotFoundError):
                continue
            except OSError as error:
                storage.root.fall_back_to_copy(error, self._mode)
            break
        storage.add_copy(file.node, file.path)
        self.added += file.node.size

    def _may_link(self, file: ScannedFile, status: os.stat_result) -> bool:
        # A linked file is readable by all, so a private one is copied.
        if self._mode == "copy" or file.is_private or not _is_linkable(file.node, status):
            return False
        if not system.may_link(file.path):
            return False
        # Pooled data can be reached through `Pool.path`, and no edit in a build directory may ever touch it.
        if status.st_mode in seal.MODES and is_pooled(os.path.realpath(file.path)):
            return False
        with files.opened(file.path) as opened:
            return files.wait_for_writers(file.path, opened.fileno(), 0)


def _is_linkable(node: Node, status: os.stat_result) -> bool:
    """Whether a file may be sealed and linked. One with a second hard link may not: both would change."""
    return status.st_nlink == 1 and 0 < node.size == status.st_size and seal.has_plausible_date(status)


def _are_interchangeable(cached: str, built: str) -> bool:
    """Whether a link to `cached` can replace `built`: it has no writer, and the same owner and attributes."""
    with files.opened(cached) as theirs, files.opened(built) as ours:
        is_closed = files.wait_for_writers(cached, theirs.fileno(), 0)
        return is_closed and _owner_and_attributes(theirs.fileno()) == _owner_and_attributes(ours.fileno())


def _owner_and_attributes(descriptor: int) -> tuple[int, int, dict[str, bytes]]:
    status = os.fstat(descriptor)
    return status.st_uid, status.st_gid, system.attributes(descriptor)


def _deduplicate(storage: Storage, file: ScannedFile) -> None:
    """Replace the build's file with a link to the cached one. If that cannot be done, it stays as it is."""
    staged = temp.name_in(storage.root.layout.temp)
    try:
        storage.root.in_folder(os.link, storage.path(file.node), staged)
        os.rename(staged, file.path)
    except FileNotFoundError:
        raise
    except OSError:
        pass
    finally:
        temp.discard(staged)
