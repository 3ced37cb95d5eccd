"""The locks of trim, gc and pools, which are taken through portalocker.

It calls flock(2), so they exclude those of every release. No store, restore or `run` may import this module.
"""

from __future__ import annotations

import errno
from io import FileIO

import portalocker

from buildcache.disk import locks
from buildcache.disk.root import Root

_UNWRITABLE = (errno.EROFS, errno.EACCES, errno.ENOSPC, errno.EDQUOT)


class UpkeepLock(locks.Lock):
    def _lock(self, file: FileIO) -> None:
        kind = portalocker.LOCK_SH if self._shared else portalocker.LOCK_EX
        try:
            portalocker.lock(file, kind if self._wait else kind | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            raise locks.Busy from None
        except portalocker.LockException as error:
            raise OSError(errno.ENOLCK, str(error)) from None

    def _unlock(self, file: FileIO) -> None:
        try:
            portalocker.unlock(file)
        except portalocker.LockException as error:
            raise OSError(errno.ENOLCK, str(error)) from None


def trim(root: Root, *, wait: bool = True) -> UpkeepLock:
    """This lock only saves work, so on a disk that is too full for it a trim goes without."""
    return UpkeepLock(root, locks.path_of(root, "trim"), wait=wait, excused=errno.errorcode)


def pools(root: Root, *, shared: bool, wait: bool = True) -> UpkeepLock:
    return UpkeepLock(root, locks.path_of(root, "pools"), shared=shared, wait=wait)


def if_writable(root: Root, name: str, *, shared: bool) -> UpkeepLock:
    """Its `with` block gets False if the cache is read-only to us."""
    return UpkeepLock(root, locks.path_of(root, name), shared=shared, keep=shared, excused=_UNWRITABLE)
