"""The descriptors and the terminal that a command inherits on Windows: only the three standard streams."""

import ctypes
import stat
from ctypes import wintypes

from buildcache.system.windows import api, status
from buildcache.system.windows.console import TerminalMark as TerminalMark
from buildcache.system.windows.console import is_console

TERMINAL = "CONIN$"


def inherited() -> list[int]:
    return []


def path_of(descriptor: int) -> str:
    return f"descriptor {descriptor}"


def is_read_only(descriptor: int) -> bool:
    return not descriptor


def has_terminal() -> bool:
    return False  # Nothing can watch the console, and `TerminalMark` opens it by itself.


def is_null(descriptor: int) -> bool:
    return stat.S_ISCHR(status.fstat(descriptor).st_mode) and not is_console(descriptor)


def waiting_in(descriptor: int) -> int:
    """Return how many bytes wait in a pipe. Raise BrokenPipeError if it is empty and has no writers."""
    count = wintypes.DWORD()
    api.call("PeekNamedPipe", status.handle_of(descriptor), None, 0, None, ctypes.byref(count), None)
    return count.value


def is_drained(descriptor: int) -> bool:
    try:
        waiting_in(descriptor)
    except OSError as error:
        return isinstance(error, BrokenPipeError)
    return False
