"""Reads and writes a traced process's memory."""

import ctypes
import errno
import os
import struct

from buildcache.step.refusals import Untraceable

_PAGE = 4096
_MOST_ARGS = 256  # Later arguments are not read: a program's own options come long before.

libc = ctypes.CDLL(None, use_errno=True)


class Memory:
    """Reads the memory that a traced call's arguments point to. Use one instance per thread of ours."""

    def __init__(self) -> None:
        self._buffer = ctypes.create_string_buffer(_PAGE)
        self._bytes = memoryview(self._buffer)
        self._local = (ctypes.c_size_t * 2)(ctypes.addressof(self._buffer), _PAGE)
        self._remote = (ctypes.c_size_t * 2)()
        self._read = libc.process_vm_readv

    def bytes_at(self, thread: int, address: int, size: int) -> bytes:
        """Read up to `size` bytes from a thread. Return b"" for a bad address, which fails its call too."""
        self._remote[0], self._remote[1] = address, size
        if (count := self._read(thread, self._local, 1, self._remote, 1, 0)) >= 0:
            return bytes(self._bytes[:count])
        if (code := ctypes.get_errno()) in (errno.EFAULT, errno.ESRCH):
            return b""
        if code == errno.EPERM:
            reason = ", which takes CAP_SYS_PTRACE once it has changed its user or sealed itself"
        else:
            reason = f": {os.strerror(code)}"
        raise Untraceable(f"the memory of process {thread} cannot be read{reason}")

    def text_at(self, thread: int, address: int) -> str | None:
        data = b""
        while len(data) <= _PAGE:
            if not (chunk := self.bytes_at(thread, address, min(256, _PAGE - address % _PAGE))):
                break
            if (end := chunk.find(0)) >= 0:
                return os.fsdecode(data + chunk[:end]) if end or data else ""
            data, address = data + chunk, address + len(chunk)
        return None

    def argv_at(self, thread: int, address: int) -> list[str]:
        argv: list[str] = []
        while len(argv) < _MOST_ARGS and any(pointer := self.bytes_at(thread, address + 8 * len(argv), 8)):
            argv.append(self.text_at(thread, int.from_bytes(pointer, "little")) or "")
        return argv

    def write(self, thread: int, address: int, value: int) -> bool:
        struct.pack_into("=Q", self._buffer, 0, value)
        self._remote[0], self._remote[1] = address, 8
        return bool(libc.process_vm_writev(thread, self._local, 1, self._remote, 1, 0) == 8)
