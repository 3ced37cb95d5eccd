"""Making outputs private again, for tools that rewrite them in place."""

from __future__ import annotations

import os
import stat

from buildcache.base import events
from buildcache.disk import files, seal, temp
from buildcache.errors import describe

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.disk.root import Root


def unshare_all(root: Root, paths: Iterable[str]) -> None:
    for path in paths:
        try:
            unshare(root, path)
        except OSError as error:
            events.warn(f"cannot replace a linked output with a copy: {describe(error)}")


def unshare(root: Root, path: str) -> None:
    """Give each file at or below `path` an inode of its own, with the same bytes and mtime, and let it be
    written if it was the cache that made it read-only.
    """
    paths = [path]
    for current in paths:
        if (status := files.status_of(current)) is None:
            continue
        mode = stat.S_IMODE(status.st_mode) | stat.S_IWUSR
        if stat.S_ISDIR(status.st_mode):
            paths += [f"{current}/{name}" for name in os.listdir(current)]
        elif stat.S_ISREG(status.st_mode) and status.st_nlink > 1:
            private = root.temp_beside(current)
            try:
                files.copy(current, private, mode)
                os.utime(private, ns=(status.st_atime_ns, status.st_mtime_ns))
                os.rename(private, current)
            finally:
                temp.discard(private)
        elif status.st_mode in seal.MODES:
            os.chmod(current, mode)
