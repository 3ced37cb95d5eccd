"""The descriptors and the terminal that a command inherits, on Linux and macOS."""

import fcntl
import os
import select
import stat
import sys
import time

from buildcache.errors import suppress

TERMINAL = "/dev/tty"  # Where a prompt for a password reads.

_STALE_NS = 10 * 10**9  # Linux moves a terminal's atime only if it is eight seconds old.


def inherited() -> list[int]:
    """Return the descriptors above 2 that a child would inherit, except those for /dev/null."""
    found = []
    for each in map(int, _names_in("/proc/self/fd") or _names_in("/dev/fd")):
        with suppress(OSError):
            if each > 2 and os.get_inheritable(each) and not is_null(each):
                found.append(each)
    return found


def _names_in(folder: str) -> list[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.listdir(folder)
    return []


def path_of(descriptor: int) -> str:
    """Return a path by which the open file can be watched."""
    return f"/proc/self/fd/{descriptor}"


def is_read_only(descriptor: int) -> bool:
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY


def has_terminal() -> bool:
    """Whether a command could open `TERMINAL`."""
    with suppress(OSError):
        os.close(os.open(TERMINAL, os.O_RDONLY | os.O_NONBLOCK))
        return True
    return False


def is_null(descriptor: int) -> bool:
    status = os.fstat(descriptor)
    return stat.S_ISCHR(status.st_mode) and status.st_rdev == os.stat(os.devnull).st_rdev


def is_drained(descriptor: int) -> bool:
    """Whether the descriptor is a pipe or socket that is empty, and whose writers have all gone."""
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    if not poller.poll(0) or stat.S_ISCHR(os.fstat(descriptor).st_mode):
        return False
    with suppress(OSError):
        return not waiting_in(descriptor)
    return False


def waiting_in(descriptor: int) -> int:
    """Return how many bytes could be read from the descriptor without waiting."""
    import termios

    return int.from_bytes(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)), sys.byteorder)


class TerminalMark:
    """Tells whether the terminal was read, without inotify, by seeing whether its atime has moved.

    Linux updates a terminal's atime only once it is eight seconds old, so a recent one is first set back.
    """

    def __init__(self) -> None:
        self._atimes: dict[int | str, int | None] = {}
        for terminal in (*([0] if os.isatty(0) else ()), *([TERMINAL] if has_terminal() else ())):
            self._atimes[terminal] = None
            with suppress(OSError):
                status, now = os.stat(terminal), time.time_ns()
                if status.st_atime_ns > now - _STALE_NS:
                    os.utime(terminal, ns=(now - 6 * _STALE_NS, status.st_mtime_ns))
                self._atimes[terminal] = os.stat(terminal).st_atime_ns

    def may_have_been_read(self) -> bool:
        with suppress(OSError):
            return any(os.stat(terminal).st_atime_ns != atime for terminal, atime in self._atimes.items())
        return True
