"""Replacing outputs that are hard links to the cache with copies, for tools that rewrite them in place."""

from __future__ import annotations

import stat
from collections.abc import Iterable

from buildcache.base import events
from buildcache.disk import seal, staging
from buildcache.disk.storage import Storage, is_pooled
from buildcache.engine import scan
from buildcache.errors import describe
from buildcache.fs import files, temp
from buildcache.system import os


def unshare_all(storage: Storage, paths: Iterable[str]) -> None:
    """Make each file that came from the cache, at or below `paths`, a writable file of its own."""
    for top in paths:
        try:
            for path, status in files.leaves([top]):
                if _is_from_the_cache(storage, path, status):
                    _unshare(storage, path, status)
        except OSError as error:
            events.warn(f"cannot replace a linked output with a copy: {describe(error)}")


def _is_from_the_cache(storage: Storage, path: str, status: os.stat_result) -> bool:
    """Whether an unpooled file links to the cache, or has a stored file's mode, which outlasts a `clear`."""
    if status.st_mode in seal.MODES:
        return not is_pooled(os.path.realpath(path))
    if not stat.S_ISREG(status.st_mode) or status.st_nlink == 1:
        return False
    node = scan.of_paths({"": path}).nodes[0]  # The build may have made its link writable.
    cached = files.status_of(storage.path(node))
    return cached is not None and os.path.samestat(cached, status)


def _unshare(storage: Storage, path: str, status: os.stat_result) -> None:
    mode = stat.S_IMODE(status.st_mode) | stat.S_IWUSR
    if status.st_nlink == 1:
        os.chmod(path, mode)
        return
    private = staging.temp_beside(storage.root, path)
    try:
        files.copy(path, private, mode)
        os.utime(private, ns=(status.st_atime_ns, status.st_mtime_ns))
        os.rename(private, path)
    finally:
        temp.discard(private)
