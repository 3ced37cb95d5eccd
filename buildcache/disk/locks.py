"""Advisory locks for trim, gc, pools and `run`. The kernel drops one when its holder dies.

A plain store or restore never takes one. These are flock(2) locks, as release 1.0 takes through portalocker.
Importing that library took twice as long as all the rest of a `run` miss.
"""

from __future__ import annotations

import errno
import fcntl
import os
from contextlib import contextmanager

from buildcache.disk import files, temp

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.disk.root import Root


class Busy(Exception):
    """Another process or thread has the lock."""


def acquire(root: Root, path: str, *, shared: bool = False, wait: bool = True) -> int:
    """Lock `path`, creating it if need be, and return the descriptor that holds the lock."""
    flags = (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB)
    while True:
        descriptor = root.open(path, os.O_RDWR | os.O_CREAT)
        try:
            fcntl.flock(descriptor, flags)
            status = files.status_of(path)
        except BaseException as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise Busy from None
            if isinstance(error, OSError):
                raise OSError(errno.ENOLCK, f"cannot lock ({error.strerror})", path) from None
            raise
        # The holder before us may have deleted the file, and a lock on a nameless file excludes nobody.
        if status and os.path.samestat(status, os.fstat(descriptor)):
            return descriptor
        os.close(descriptor)


def release(descriptor: int) -> None:
    # Closing alone would leave the lock with any child that was forked while we held it.
    try:
        fcntl.flock(descriptor, fcntl.LOCK_UN)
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
