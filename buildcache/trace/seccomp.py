"""Seccomp user notification: the kernel stops each watched call, and lets it go on once we have answered.

It needs no privilege, and sees static programs too. We only ever let a call through unchanged.
"""

from __future__ import annotations

import ctypes
import errno
import fcntl
import mmap
import os
import select
import struct
import subprocess
import sys
import threading
from _socket import AF_UNIX, CMSG_SPACE, MSG_CMSG_CLOEXEC, SCM_RIGHTS, SOCK_STREAM, SOL_SOCKET, socketpair
from collections.abc import Callable
from contextlib import suppress

from buildcache.trace import answer
from buildcache.trace.events import Refusal
from buildcache.trace.syscalls import TABLES, Table

# Is given the call's thread, number, architecture and arguments.
Handler = Callable[[int, int, int, tuple[int, ...]], None]

_NOTICE = struct.Struct("=QIxxxxiI8x6Q")
_SET_MODE_FILTER, _SET_NO_NEW_PRIVILEGES = 1, 38
_NEW_LISTENER, _SPECULATION_ALLOWED, _WAIT_KILLABLY = 8, 4, 32
_SET_FLAGS, _SYNC_WAKE_UP = 0x40082104, 1
_OLDEST_KERNEL = (5, 8)  # It says when the last traced process has gone.
_PAGE = 4096

_libc = ctypes.CDLL(None, use_errno=True)


def table() -> Table:
    """Raises Refusal on a machine that cannot trace."""
    system = os.uname()
    if system.sysname != "Linux" or system.machine not in TABLES or sys.maxsize < 2**32:
        raise Refusal("tracing needs Linux on x86-64 or aarch64")
    if tuple(int(part) for part in system.release.split(".")[:2] if part.isdigit()) < _OLDEST_KERNEL:
        raise Refusal("tracing needs Linux 5.8 or later")
    return TABLES[system.machine]


class Listener:
    """Serves one command's calls on a thread. `install` is that command's `preexec_fn`."""

    def __init__(self, calls: Table, handle: Handler) -> None:
        self._handle = handle
        self._program = ctypes.create_string_buffer(program := calls.filter())
        self._header = struct.pack("HP", len(program) // 8, ctypes.addressof(self._program))
        self._seccomp = calls.numbers["seccomp"]
        self._ours, self._theirs = socketpair(AF_UNIX, SOCK_STREAM)
        self._wake, self._waker = os.pipe()
        self._notice_file = os.memfd_create("buildcache notice")  # Whoever takes over needs the last one.
        os.ftruncate(self._notice_file, answer.NOTICE_BYTES)
        self._listener: int | None = None
        self._deputy: subprocess.Popen[bytes] | None = None
        self._has_ended = False
        self.problem = ""
        self._thread = threading.Thread(target=self._serve, name="buildcache tracer", daemon=True)
        self._thread.start()

    def install(self) -> None:
        """In the child. An error here ends it before the command has started."""
        flags = _NEW_LISTENER | _SPECULATION_ALLOWED | _WAIT_KILLABLY
        while (listener := _libc.syscall(self._seccomp, _SET_MODE_FILTER, flags, self._header)) < 0:
            code = ctypes.get_errno()
            if code == errno.EINVAL and flags & _WAIT_KILLABLY:  # It came with Linux 5.19.
                flags &= ~_WAIT_KILLABLY
            elif code != errno.EACCES or _libc.prctl(_SET_NO_NEW_PRIVILEGES + 1, 0, 0, 0, 0):
                self._theirs.send(bytes([code]))
                raise OSError(code, os.strerror(code))
            elif _libc.prctl(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0):  # Root needs no such promise.
                raise OSError(code, os.strerror(code))
        self._theirs.sendmsg([b"\0"], [(SOL_SOCKET, SCM_RIGHTS, struct.pack("i", listener))])

    def _serve(self) -> None:
        code, passed, _, _ = self._ours.recvmsg(1, CMSG_SPACE(4), MSG_CMSG_CLOEXEC)
        if not passed:
            busy = "this process is being traced already" if code == bytes([errno.EBUSY]) else ""
            self.problem = f"tracing cannot start: {busy or os.strerror(code[0] if code else errno.EPERM)}"
            return
        self._listener = listener = struct.unpack("i", passed[0][2])[0]
        with suppress(OSError):  # From Linux 6.6. It makes each call several times as fast.
            fcntl.ioctl(listener, _SET_FLAGS, _SYNC_WAKE_UP)
        poller, is_waiting = select.poll(), [(listener, select.POLLIN)]
        poller.register(listener, select.POLLIN)
        poller.register(self._wake, select.POLLIN)
        with mmap.mmap(self._notice_file, answer.NOTICE_BYTES) as notice:
            while (ready := poller.poll()) == is_waiting:
                notice[:] = bytes(answer.NOTICE_BYTES)
                try:
                    fcntl.ioctl(listener, answer.RECEIVE, notice)
                except OSError:
                    continue
                identity, thread, number, architecture, *arguments = _NOTICE.unpack(notice)
                try:
                    if not self.problem:
                        self._handle(thread, number, architecture, tuple(arguments))
                except Refusal as refusal:
                    self.problem = str(refusal)
                except Exception as error:
                    self.problem = f"the tracer lost track: {error!r}"
                answer.let_through(listener, identity)
        self._has_ended = any(events & select.POLLHUP for file, events in ready if file == listener)

    def start_fallback_responder(self) -> None:
        """Start a shell that runs `answer.py` if we die, or do not tell it that there is no need."""
        if self._listener is not None:
            script = 'read word; [ "$word" = done ] || exec "$@"'
            files = self._listener, self._notice_file
            command = [
                "/bin/sh",
                "-c",
                script,
                "sh",
                sys.executable,
                "-I",
                "-S",
                answer.__file__,
                *map(str, files),
            ]
            quiet = subprocess.DEVNULL
            with suppress(OSError):
                self._deputy = subprocess.Popen(
                    command,
                    stdin=subprocess.PIPE,
                    stdout=quiet,
                    stderr=quiet,
                    cwd="/",
                    pass_fds=files,
                    start_new_session=True,
                )

    def close(self, seconds: float) -> bool:
        """Wait that long for the last traced process. Returns whether it has ended."""
        self._theirs.close()
        self._thread.join(seconds)
        os.write(self._waker, b"!")
        self._thread.join(1)
        if self._deputy:
            self._deputy.communicate(b"done\n" if self._has_ended else b"answer\n")
        if not self._thread.is_alive():  # If it is, it waits for a call that a signal withdrew.
            self._ours.close()
            for file in filter(None, (self._listener, self._wake, self._waker, self._notice_file)):
                os.close(file)
        return self._has_ended or self._listener is None


class Memory:
    """Reads what a call's arguments point to."""

    def __init__(self) -> None:
        self._buffer = ctypes.create_string_buffer(_PAGE)
        self._view = memoryview(self._buffer)
        self._local = (ctypes.c_size_t * 2)(ctypes.addressof(self._buffer), _PAGE)
        self._remote = (ctypes.c_size_t * 2)()
        self._read = _libc.process_vm_readv

    def bytes_at(self, thread: int, address: int, size: int) -> bytes:
        """Nothing for a bad address, which fails the call too."""
        self._remote[0], self._remote[1] = address, size
        if (count := self._read(thread, self._local, 1, self._remote, 1, 0)) >= 0:
            return bytes(self._view[:count])
        if (code := ctypes.get_errno()) in (errno.EFAULT, errno.ESRCH):
            return b""
        raise Refusal(f"the memory of process {thread} cannot be read: {os.strerror(code)}")

    def text_at(self, thread: int, address: int) -> str | None:
        data = b""
        while len(data) <= _PAGE:
            if not (chunk := self.bytes_at(thread, address, min(256, _PAGE - address % _PAGE))):
                break
            if (end := chunk.find(0)) >= 0:
                return os.fsdecode(data + chunk[:end])
            data, address = data + chunk, address + len(chunk)
        return None
