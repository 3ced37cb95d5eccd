"""The console, which is Windows' terminal."""

import ctypes
import os
from ctypes import wintypes
from struct import Struct

from buildcache.errors import suppress
from buildcache.system.windows import api, status

_EVENT = Struct("<H2xI12x")  # An INPUT_RECORD: its type, and a menu event's number.
_MENU_EVENT = 8
_MOST_EVENTS = 2048


def is_console(descriptor: int) -> bool:
    with suppress(OSError):
        return bool(api.kernel32.GetConsoleMode(status.handle_of(descriptor), ctypes.byref(wintypes.DWORD())))
    return False


def _open_input() -> api.Handle:
    return api.open_file("CONIN$", api.READ_DATA | api.WRITE_DATA, 0)


def _waiting(console: api.Handle) -> bytes:
    events, count = ctypes.create_string_buffer(_MOST_EVENTS * _EVENT.size), wintypes.DWORD()
    api.call("PeekConsoleInputW", console, events, _MOST_EVENTS, ctypes.byref(count))
    return events.raw[: count.value * _EVENT.size]


class TerminalMark:
    """Tells whether the console was read, by queueing an event that programs ignore but any read removes.

    Concurrent commands share one event. It has a random id, so that a later event is not mistaken for it.
    """

    def __init__(self) -> None:
        self._before: bytes | None = b""
        try:
            console = _open_input()
        except OSError:  # There is no console to read.
            return
        self._before = None
        with console, suppress(OSError):
            if not _waiting(console):
                event = _EVENT.pack(_MENU_EVENT, int.from_bytes(os.urandom(4)))
                api.call("WriteConsoleInputW", console, event, 1, ctypes.byref(wintypes.DWORD()))
            self._before = _waiting(console) or None

    def may_have_been_read(self) -> bool:
        if not self._before:
            return self._before is None
        with suppress(OSError), _open_input() as console:
            return not _waiting(console).startswith(self._before)
        return True
