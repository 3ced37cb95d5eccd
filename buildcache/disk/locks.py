"""Advisory locks for trim, gc, pools and `run`. The kernel drops one when its holder dies.

A plain store or restore never takes a lock, and so never pays for importing portalocker.
"""

from __future__ import annotations

import errno
import os
from contextlib import contextmanager

import portalocker

from buildcache.disk import files, temp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.disk.root import Root


class Busy(Exception):
    """Another process or thread has the lock."""


def acquire(root: Root, path: str, *, shared: bool = False, wait: bool = True) -> int:
    """Lock `path`, creating it if need be, and return the descriptor that holds the lock."""
    flags = portalocker.LOCK_SH if shared else portalocker.LOCK_EX
    while True:
        descriptor = root.open(path, os.O_RDWR | os.O_CREAT)
        try:
            portalocker.lock(descriptor, flags if wait else flags | portalocker.LOCK_NB)
            status = files.status_of(path)
        except BaseException as error:
            os.close(descriptor)
            if isinstance(error, portalocker.AlreadyLocked):
                raise Busy from None
            if isinstance(error, portalocker.LockException):
                raise OSError(errno.ENOLCK, f"cannot lock ({error})", path) from None
            raise
        # The holder before us may have deleted the file, and a lock on a nameless file excludes nobody.
        if status and os.path.samestat(status, os.fstat(descriptor)):
            return descriptor
        os.close(descriptor)


def release(descriptor: int) -> None:
    # Closing alone would leave the lock with any child that was forked while we held it.
    try:
        portalocker.unlock(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def held(
    root: Root, name: str, *, shared: bool = False, wait: bool = True, keep: bool = True
) -> Iterator[None]:
    """Hold the root's lock of that name. Without `keep`, its file goes when the lock does."""
    path = f"{root.state}/locks/{name}"
    descriptor = acquire(root, path, shared=shared, wait=wait)
    try:
        yield
    finally:
        if not keep:
            temp.discard(path)
        release(descriptor)
