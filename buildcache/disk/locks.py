"""Advisory locks between processes. The kernel drops one when its holder dies.

A plain store or restore never takes one.
"""

import errno
from collections.abc import Container
from io import FileIO

from buildcache import system
from buildcache.disk.root import Root
from buildcache.errors import suppress
from buildcache.fs import files, temp
from buildcache.system import os
from buildcache.system.locks import lock, unlock

_OPEN = os.O_RDWR | os.O_CREAT | system.NO_FOLLOW
_UNWRITABLE = (errno.EROFS, errno.EACCES, errno.ENOSPC, errno.EDQUOT)


class Busy(Exception):
    """Another process or thread has the lock."""


class Lock:
    """An advisory lock on a file, which is created if need be. Without `keep`, releasing deletes the file.

    If locking fails with an errno in `excused`, a `with` block gets False and runs unlocked. On POSIX,
    `direct` calls flock(2) itself and not through portalocker. The lock is the same, but a short process
    such as `run` would spend longer on importing portalocker than on its work.
    """

    _opened: list[FileIO] = []  # noqa: RUF012 - for `__del__`, if Ctrl-C comes before `__init__`

    def __init__(
        self,
        root: Root,
        path: str,
        *,
        shared: bool = False,
        wait: bool = True,
        keep: bool = True,
        direct: bool = False,
        excused: Container[int | None] = (),
    ) -> None:
        self._opened = []
        self._root, self._path, self._process = root, path, os.getpid()
        self._shared, self._wait, self._keep, self._excused = shared, wait, keep, excused
        self._direct, self._removes_file = direct, False

    def acquire(self) -> bool:
        try:
            while not self._take():
                self.release()
        except BaseException as error:
            self.release()
            if isinstance(error, OSError) and error.errno in self._excused:
                return False
            raise
        return True

    def release(self, *exception: object) -> None:
        try:
            self._let_go()
        except BaseException:  # Ctrl-C came in the middle of it.
            self._let_go()
            raise

    __enter__ = acquire
    __exit__ = release
    __del__ = release  # Ctrl-C may also come before the first line of `release`.

    def _take(self) -> bool:
        try:
            file = self._open()
        except FileNotFoundError:
            self._root.make_folder(os.path.dirname(self._path))
            file = self._open()
        try:
            if not lock(file, shared=self._shared, wait=self._wait, direct=self._direct):
                raise Busy
        except OSError as error:
            raise OSError(errno.ENOLCK, f"cannot lock ({error.strerror})", self._path) from None
        # The holder before us may have deleted the file, and a lock on a nameless file excludes nobody.
        status = files.status_of(self._path)
        is_named = status is not None and os.path.samestat(status, os.fstat(file.fileno()))
        self._removes_file = is_named and not self._keep
        return is_named

    def _open(self) -> FileIO:
        # No Python runs between the open and the list, so Ctrl-C never finds the descriptor without an owner.
        self._opened.extend(map(FileIO, map(os.open, [self._path], [_OPEN], [0o666])))
        file = self._opened[0]
        self._root.set_permissions(file.fileno(), 0o666)
        return file

    def _let_go(self) -> None:
        """Unlock and close the file, and delete it unless it is kept. This is safe to repeat at any point."""
        for file in self._opened:
            if not file.closed and self._process == os.getpid():  # A forked child leaves it to its parent.
                if self._removes_file:
                    self._removes_file = False
                    temp.discard(self._path)
                with suppress(OSError):  # Closing alone would leave the lock with such a child.
                    unlock(file)
            file.close()
        self._opened.clear()


def trim(root: Root, *, wait: bool = True) -> Lock:
    """Return the lock that a trim holds. It only avoids duplicate work, so on an OSError the trim goes on."""
    return Lock(root, root.layout.lock("trim"), wait=wait, excused=errno.errorcode)


def check_no_trim(root: Root) -> None:
    """Raise Busy if a trim is running."""
    with suppress(OSError), Lock(root, root.layout.lock("trim"), shared=True, wait=False, direct=True):
        pass


def pools(root: Root, *, shared: bool, wait: bool = True) -> Lock:
    """Return the pools' lock, which whoever changes a pool holds shared, and a gc holds alone."""
    return Lock(root, root.layout.lock("pools"), shared=shared, wait=wait)


def if_writable(root: Root, name: str, *, shared: bool) -> Lock:
    """Return the lock `name`. In an unwritable cache, its `with` block gets False and runs unlocked."""
    return Lock(root, root.layout.lock(name), shared=shared, keep=shared, excused=_UNWRITABLE)
