"""Getting a build's files into a store, by link or by copy, without ever changing their bytes."""

from __future__ import annotations

import errno
import os
import stat
from contextlib import suppress

from buildcache.disk import files, seal, temp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.root import Root
    from buildcache.disk.scan import Scan, ScannedFile
    from buildcache.disk.store import Store

_ATTEMPTS = 3  # At sharing an inode. Each further one means that a trim or another store raced us.


def put_content(store: Store, content: Scan, mode: str) -> int:
    """Returns the number of bytes that the store did not have."""
    added = 0
    for file in content.files:
        if _put_file(store, file, mode):
            added += file.node.size
    for node, data in content.values:
        if store.add_value(node, data):
            added += node.size
    return added


def _put_file(store: Store, file: ScannedFile, mode: str) -> bool:
    status = file.confirm()
    if not file.node.size:
        return False
    # Making an output read-only would do the same to any other name that it has, such as a source file.
    share = mode != "copy" and status.st_nlink == 1 and not _is_pooled(store, file, status)
    for _ in range(_ATTEMPTS):
        # No seal is trusted here: the cached file is about to stand in for bytes that are known to be right.
        present = store.has(file.node, rehash=True)
        try:
            if present:
                if share:
                    _deduplicate(store, file)
                return False
            if share and _link_in(store, file, status, mode):
                return True
            break
        except (FileExistsError, FileNotFoundError):
            continue
    store.add_copy(file.node, file.path)
    return True


def _is_pooled(store: Store, file: ScannedFile, status: os.stat_result) -> bool:
    """Whether the output is the vault's own file, reached through `Pool.path`. No build may link that."""
    if store.is_vault or status.st_mode not in seal.MODES:
        return False
    pooled = files.status_of(store.vault.path(file.node))
    return pooled is not None and os.path.samestat(pooled, status)


def _link_in(store: Store, file: ScannedFile, status: os.stat_result, mode: str) -> bool:
    try:
        seal.apply(file.path, file.node, status)
        store.root.link(file.path, store.path(file.node))
    except OSError as error:
        with suppress(OSError):
            os.chmod(file.path, stat.S_IMODE(status.st_mode))
            os.utime(file.path, ns=(status.st_atime_ns, status.st_mtime_ns))
        fall_back_to_copy(store.root, error, mode)
        return False
    return True


def _deduplicate(store: Store, file: ScannedFile) -> None:
    """Replace the build's file with a link to the cached one. If that cannot be done, it stays as it is."""
    staged = store.root.temp_name()
    try:
        os.link(store.path(file.node), staged)
        os.rename(staged, file.path)
    except FileNotFoundError:
        raise
    except OSError:
        pass
    finally:
        temp.discard(staged)


def fall_back_to_copy(root: Root, error: OSError, mode: str) -> None:
    """Raise the error of a failed link unless a copy is the right answer to it."""
    if error.errno == errno.EMLINK:
        return
    if mode == "hardlink" or error.errno not in (*files.CANNOT_LINK, errno.EROFS):
        raise error
    root.warnings.once(
        "copying", f"cannot link to the cache at {root.path!r} ({error.strerror}): copying instead"
    )
