"""Standard input, which is an input like any other but which nobody declares.

A file is hashed into the key. /dev/null and a drained pipe give the command nothing. A terminal, an open pipe
or another device is passed on, and the run is stored only if nothing read it.
"""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, hashing, system
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.steps import Facts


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
        self._version: tuple[int, ...] = ()
        self.read_terminal = False
        self._watcher: int | None = None

    def facts(self) -> Facts:
        if self._start is None:
            return {}
        self._version = files.version_of(os.fstat(0))
        return {"standard input": _hash_from(self._start)}

    def was_edited(self) -> bool:
        """Since `facts`, and even if the edit was undone."""
        return self._start is not None and files.version_of(os.fstat(0)) != self._version

    def taken(self) -> int:
        return 0 if self._start is None else max(0, os.lseek(0, 0, os.SEEK_CUR) - self._start)

    def skip(self, taken: int) -> None:
        """Leave a file where the command would have, for whoever reads it next."""
        if self._start is not None and 0 < taken < 2**62:
            os.lseek(0, self._start + taken, os.SEEK_SET)

    def watch(self) -> None:
        """Call this just before the command starts. A terminal that cannot be watched is not passed on."""
        watched = ["/proc/self/fd/0"] * (self.is_stream or os.isatty(0))
        with suppress(OSError):
            os.close(os.open("/dev/tty", os.O_RDONLY | os.O_NONBLOCK))
            watched.append("/dev/tty")  # Where a prompt for a password reads.
        self._watcher = system.watch_reads(watched) if watched else None
        self.is_passed_on |= os.isatty(0) and self._watcher is not None

    def went_unread(self) -> bool:
        """After `watch` and the command: whether it is certain that the command did not read an open pipe."""
        if self._watcher is None:
            return False
        was_read = _is_readable(self._watcher)
        os.close(self._watcher)
        self._watcher = None
        self.read_terminal = was_read and not self.is_stream
        return self.is_stream and not was_read and not _is_drained()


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
