"""Reading a traced process's memory."""

from __future__ import annotations

import ctypes
import errno
import os

from buildcache.step.refusals import Untraceable
from buildcache.trace.listener import libc

_PAGE = 4096


class Memory:
    """Reads what a call's arguments point to."""

    def __init__(self) -> None:
        self._buffer = ctypes.create_string_buffer(_PAGE)
        self._view = memoryview(self._buffer)
        self._local = (ctypes.c_size_t * 2)(ctypes.addressof(self._buffer), _PAGE)
        self._remote = (ctypes.c_size_t * 2)()
        self._read = libc.process_vm_readv

    def bytes_at(self, thread: int, address: int, size: int) -> bytes:
        """Nothing for a bad address, which fails the call too."""
        self._remote[0], self._remote[1] = address, size
        if (count := self._read(thread, self._local, 1, self._remote, 1, 0)) >= 0:
            return bytes(self._view[:count])
        if (code := ctypes.get_errno()) in (errno.EFAULT, errno.ESRCH):
            return b""
        raise Untraceable(f"the memory of process {thread} cannot be read: {os.strerror(code)}")

    def text_at(self, thread: int, address: int) -> str | None:
        data = b""
        while len(data) <= _PAGE:
            if not (chunk := self.bytes_at(thread, address, min(256, _PAGE - address % _PAGE))):
                break
            if (end := chunk.find(0)) >= 0:
                return os.fsdecode(data + chunk[:end])
            data, address = data + chunk, address + len(chunk)
        return None
