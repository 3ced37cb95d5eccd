"""Seeing what any process does to some files and folders, through inotify."""

import errno
import os
import sys
from _thread import start_new_thread
from struct import Struct

READ, WRITTEN, OPENED, MOVED_FROM, MOVED_TO = 0x1, 0x2, 0x20, 0x40, 0x80
NAMES = MOVED_FROM | MOVED_TO | 0x100 | 0x200  # The last two are for a name's creation and deletion.

_ADD, _OVERFLOW, _IS_FOLDER = 0x20000000, 0x4000, 0x40000000
_HEADER = Struct("iIII")


class Event:
    """One inotify event. `path` is the watched path, and `child` the path in it that the event is about."""

    __slots__ = ("child", "cookie", "is_folder", "mask", "path")

    def __init__(self, path: str, mask: int, cookie: int, name: str) -> None:
        self.path, self.mask, self.cookie = path, mask, cookie
        self.child, self.is_folder = os.path.join(path, name), bool(mask & _IS_FOLDER)


class Watch:
    """Watches each path in `masks` for its events. Raises OSError if inotify is missing or used up."""

    _descriptor = -1

    def __init__(self, masks: dict[str, int]) -> None:
        self._paths: dict[int, list[str]] = {}
        if sys.platform != "linux":
            raise OSError(errno.ENOSYS, "only Linux has inotify")
        from buildcache.system.posix import libc

        self._descriptor = libc.call("inotify_init1", os.O_CLOEXEC | os.O_NONBLOCK)
        for path, mask in masks.items():
            number = libc.call("inotify_add_watch", self._descriptor, os.fsencode(path), mask | _ADD)
            self._paths.setdefault(number, []).append(path)

    def finish(self) -> list[Event] | None:
        """Stop watching and return the events, or None if the kernel dropped some or reading failed."""
        data, events, offset = b"", [], 0
        try:
            while chunk := os.read(self._descriptor, 2**16):
                data += chunk
        except BlockingIOError:
            pass
        except OSError:
            return None
        finally:
            self.close()
        while offset < len(data):
            number, mask, cookie, size = _HEADER.unpack_from(data, offset)
            offset += _HEADER.size + size
            if mask & _OVERFLOW:
                return None
            name = os.fsdecode(data[offset - size : offset].rstrip(b"\0"))
            if mask & 0xFFF:
                events += [Event(path, mask, cookie, name) for path in self._paths.get(number, ())]
        return events

    def close(self) -> None:
        descriptor, self._descriptor = self._descriptor, -1
        try:
            if descriptor >= 0:
                start_new_thread(os.close, (descriptor,))  # Closing takes the kernel some milliseconds.
        except RuntimeError:
            os.close(descriptor)

    __del__ = close
