"""Standard input, which is an input like any other but which nobody declares.

a file                                    is hashed into the key
a terminal, /dev/null or a drained pipe   is replaced by /dev/null
an open pipe                              is passed on, and the run is stored only if nothing read it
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
            mode = os.fstat(0).st_mode
        except OSError:
            mode = 0
        self.is_file = stat.S_ISREG(mode)
        self.is_open_pipe = (stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)) and not _is_drained()
        self.facts: Facts = {"standard input": _hash_rest()} if self.is_file else {}
        self._watcher: int | None = None

    def watch(self) -> None:
        if self.is_open_pipe:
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


def _hash_rest() -> str:
    state, offset = hashing.hasher(hashing.FILE), os.lseek(0, 0, os.SEEK_CUR)
    try:
        while chunk := os.pread(0, 2**20, offset):
            state.update(chunk)
            offset += len(chunk)
    except OSError:  # Opened for writing only, as nohup leaves it.
        return "unreadable"
    return state.hexdigest()
