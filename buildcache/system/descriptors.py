"""Questions about the files, pipes and terminal that this process has open, which a command inherits."""

from __future__ import annotations

import fcntl
import os
import select
import stat

from buildcache.errors import suppress

TERMINAL = "/dev/tty"  # Where a prompt for a password reads.


def inherited() -> list[int]:
    """The descriptors above the standard streams that a child would get, except those for /dev/null."""
    found = []
    for each in map(int, _names_in("/proc/self/fd") or _names_in("/dev/fd")):
        with suppress(OSError):
            if each > 2 and os.get_inheritable(each) and not is_null(os.fstat(each)):
                found.append(each)
    return found


def _names_in(folder: str) -> list[str]:
    with suppress(FileNotFoundError, NotADirectoryError):
        return os.listdir(folder)
    return []


def path_of(descriptor: int) -> str:
    """A path by which the open file can be watched."""
    return f"/proc/self/fd/{descriptor}"


def is_read_only(descriptor: int) -> bool:
    return fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY


def has_terminal() -> bool:
    """Whether a command could open `TERMINAL`."""
    with suppress(OSError):
        os.close(os.open(TERMINAL, os.O_RDONLY | os.O_NONBLOCK))
        return True
    return False


def is_null(status: os.stat_result) -> bool:
    return stat.S_ISCHR(status.st_mode) and status.st_rdev == os.stat(os.devnull).st_rdev


def is_drained(descriptor: int) -> bool:
    """Whether it is a pipe or socket that is empty, and whose writers have all gone."""
    poller = select.poll()
    poller.register(descriptor, select.POLLIN)
    if not poller.poll(0) or stat.S_ISCHR(os.fstat(descriptor).st_mode):
        return False
    import termios

    try:
        return not any(fcntl.ioctl(descriptor, termios.FIONREAD, bytes(4)))
    except OSError:
        return False
