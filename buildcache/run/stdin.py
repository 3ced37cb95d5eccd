"""Standard input, which is an input like any other but which nobody declares.

A file is hashed into the key. A terminal, /dev/null or a drained pipe is replaced by /dev/null. An open
pipe or another device is passed on, and the run is stored only if nothing read it.
"""

from __future__ import annotations

import os
import stat

from buildcache.disk import hashing, system

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.run.job import Facts


class Stdin:
    def __init__(self) -> None:
        try:
            status = os.fstat(0)
        except OSError:
            status = os.stat(os.devnull)
        mode = status.st_mode
        if stat.S_ISCHR(mode):
            self.is_stream = not os.isatty(0) and status.st_rdev != os.stat(os.devnull).st_rdev
        else:
            self.is_stream = not stat.S_ISREG(mode) and not _is_drained()
        self._start = os.lseek(0, 0, os.SEEK_CUR) if stat.S_ISREG(mode) else None
        self.is_passed_on = self.is_stream or self._start is not None
        self.facts: Facts = {} if self._start is None else {"standard input": _hash_from(self._start)}
        self._watcher: int | None = None

    def taken(self) -> int:
        return 0 if self._start is None else max(0, os.lseek(0, 0, os.SEEK_CUR) - self._start)

    def skip(self, taken: int) -> None:
        """Leave a file where the command would have, for whoever reads it next."""
        if self._start is not None and 0 < taken < 2**62:
            os.lseek(0, self._start + taken, os.SEEK_SET)

    def watch(self) -> None:
        if self.is_stream:
            self._watcher = system.watch_reads(0)

    def went_unread(self) -> bool:
        """After `watch` and the command: whether it is certain that the command did not read an open pipe."""
        if self._watcher is None:
            return False
        was_read = _is_readable(self._watcher)
        os.close(self._watcher)
        self._watcher = None
        return not was_read and not _is_drained()


def _is_readable(descriptor: int) -> bool:
    import select

    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    return bool(poller.poll(0))


def _is_drained() -> bool:
    if not _is_readable(0):
        return False
    import fcntl
    import termios

    try:
        return not any(fcntl.ioctl(0, termios.FIONREAD, bytes(4)))
    except OSError:
        return False


def _hash_from(offset: int) -> str:
    state = hashing.hasher(hashing.FILE)
    try:
        while chunk := os.pread(0, 2**20, offset):
            state.update(chunk)
            offset += len(chunk)
    except OSError:  # Opened for writing only, as nohup leaves it.
        return "unreadable"
    return state.hexdigest()
