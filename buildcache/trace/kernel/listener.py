"""Starts a command under a seccomp filter, and receives its system calls by seccomp user notification.

The kernel stops each watched call until we answer. This needs no privilege, and sees static programs too.
"""

import _signal as signal  # type: ignore[import-not-found]
import ctypes
import errno
import fcntl
import mmap
import os
import select
import struct
import sys
import time
from _socket import (
    AF_UNIX,
    CMSG_SPACE,
    MSG_CMSG_CLOEXEC,
    SCM_RIGHTS,
    SOCK_STREAM,
    SOL_SOCKET,
    socket,
    socketpair,
)
from _thread import allocate_lock, start_new_thread
from collections.abc import Callable

from buildcache.errors import suppress
from buildcache.fs import files
from buildcache.step.refusals import Untraceable
from buildcache.trace.kernel import deputy
from buildcache.trace.kernel.memory import libc
from buildcache.trace.kernel.syscalls import HANDING_OVER, Table

# A handler is given the call's thread, number, architecture and arguments.
Handler = Callable[[int, int, int, list[int]], None]

_NOTICE = struct.Struct("=QIxxxxiI8x6Q")
_SET_MODE_FILTER, _SET_NO_NEW_PRIVILEGES = 1, 38
_NEW_LISTENER, _SPECULATION_ALLOWED, _WAIT_KILLABLY = 8, 4, 32
_SET_FLAGS, _SYNC_WAKE_UP = 0x40082104, 1
_LISTENING, _NO_FILTER, _NOT_STARTED = b"L", b"F", b"S"  # The child sends one of these, then an errno.
_BUSY = "this process is being traced already, or WSL has the only listener for its mirrored networking"
# This shell waits, and then runs `deputy.py` unless we write "done". So it takes over if we die too.
_DEPUTY = 'cd /; read word; [ "$word" = done ] || exec "$@"'


class Listener:
    """Starts one command, and answers its calls on a thread. `seconds` is that thread's CPU time."""

    def __init__(self, calls: Table, handle: Handler) -> None:
        self.seconds = 0.0
        self._handle, self._seccomp = handle, calls.numbers["seccomp"]
        self._program = ctypes.create_string_buffer(program := calls.filter())
        self._header = struct.pack("HP", len(program) // 8, ctypes.addressof(self._program))
        self._open: list[int] = []
        self._serving, self._has_ended = allocate_lock(), False
        self._deputy = self._to_deputy = self._waker = 0

    def spawn(
        self,
        argv: list[str],
        cwd: str,
        environment: dict[str, str],
        given: dict[int, int],
        on_fork: Callable[[int], None],
    ) -> int:
        """Start the command and return its pid.

        Raises Untraceable if tracing cannot start, and OSError if the command cannot start at all.
        """
        ours, theirs = socketpair(AF_UNIX, SOCK_STREAM)
        folders = [""] if "/" in argv[0] else environment.get("PATH", os.defpath).split(":")
        programs = [os.path.join(folder, argv[0]) for folder in folders]
        try:
            if not (child := os.fork()):
                try:
                    ours.close()
                    self._become(programs, argv, cwd, environment, given, theirs)
                finally:
                    os._exit(127)
            theirs.close()
            on_fork(child)
            said, passed, _, _ = ours.recvmsg(2, CMSG_SPACE(4), MSG_CMSG_CLOEXEC)
            if passed:
                self._start_serving(struct.unpack("i", passed[0][2])[0])
                if not (said := ours.recv(2)):
                    return child
        finally:
            ours.close()
            theirs.close()
        with suppress(ChildProcessError):
            os.waitpid(child, 0)
        self.close(1)
        code = said[1] if said else errno.EPERM
        if said[:1] == _NOT_STARTED:
            raise OSError(code, os.strerror(code))
        reason = _BUSY if code == errno.EBUSY else os.strerror(code)
        raise Untraceable(f"tracing cannot start: {reason}")

    def _become(
        self,
        programs: list[str],
        argv: list[str],
        cwd: str,
        environment: dict[str, str],
        given: dict[int, int],
        parent: socket,
    ) -> None:
        """In the child, install the filter and execute the command.

        The child closes its copy of the listener, so if we are killed its `execve` fails and cannot hang.
        """
        stage, code = _NOT_STARTED, errno.ENOENT
        try:
            for theirs, ours in given.items():
                os.dup2(ours, theirs)
            os.chdir(cwd)
            for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them.
                signal.signal(number, signal.SIG_DFL)
            stage = _NO_FILTER
            listener = self._install()
            rights = SOL_SOCKET, SCM_RIGHTS, struct.pack("i", listener)
            parent.sendmsg([_LISTENING + b"\0"], [rights], HANDING_OVER)
            os.close(listener)
            stage = _NOT_STARTED
            for program in programs:
                try:
                    os.execve(program, argv, environment)
                except PermissionError:
                    code = errno.EACCES
                except (FileNotFoundError, NotADirectoryError):
                    pass
        except OSError as error:
            code = error.errno or code
        parent.send(stage + bytes([code]))

    def _install(self) -> int:
        flags = _NEW_LISTENER | _SPECULATION_ALLOWED | _WAIT_KILLABLY
        while (listener := libc.syscall(self._seccomp, _SET_MODE_FILTER, flags, self._header)) < 0:
            code = ctypes.get_errno()
            if code == errno.EINVAL and flags & _WAIT_KILLABLY:  # That flag needs Linux 5.19.
                flags &= ~_WAIT_KILLABLY
            elif (
                code != errno.EACCES  # Without CAP_SYS_ADMIN, a filter needs no_new_privs.
                or libc.prctl(_SET_NO_NEW_PRIVILEGES + 1, 0, 0, 0, 0)
                or libc.prctl(_SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0)
            ):
                raise OSError(code, os.strerror(code))
        return int(listener)

    def _start_serving(self, listener: int) -> None:
        notices = os.memfd_create("buildcache notice")  # `deputy.py` finds our last call here.
        wake, self._waker = os.pipe()
        self._open += [listener, notices, wake, self._waker]
        os.ftruncate(notices, deputy.NOTICE_BYTES)
        with suppress(OSError):
            self._start_deputy(listener, notices)
        self._serving.acquire()
        start_new_thread(self._serve, (listener, notices, wake))

    def _start_deputy(self, listener: int, notices: int) -> None:
        reading, self._to_deputy = os.pipe()
        self._open += [reading, self._to_deputy]
        high = max(self._open) + 1
        actions: list[tuple[object, ...]] = []
        for descriptor in map(int, files.names_in("/proc/self/fd")):
            with suppress(OSError):
                if os.get_inheritable(descriptor):
                    actions.append((os.POSIX_SPAWN_CLOSE, descriptor))
        for ours, theirs in ((listener, high), (notices, high + 1), (reading, 0)):
            actions.append((os.POSIX_SPAWN_DUP2, ours, theirs))
        actions += [(os.POSIX_SPAWN_OPEN, stream, os.devnull, os.O_WRONLY, 0) for stream in (1, 2)]
        script = [sys.executable, "-I", "-S", deputy.__file__, str(high), str(high + 1)]
        argv = ["sh", "-c", _DEPUTY, "sh", *script]
        self._deputy = os.posix_spawn("/bin/sh", argv, os.environ, file_actions=actions, setsid=True)

    def _serve(self, listener: int, notices: int, wake: int) -> None:
        with suppress(OSError):  # Synchronous wake-ups speed up each call, but need Linux 6.6.
            fcntl.ioctl(listener, _SET_FLAGS, _SYNC_WAKE_UP)
        poller, is_waiting, empty = select.poll(), [(listener, select.POLLIN)], bytes(deputy.NOTICE_BYTES)
        poller.register(listener, select.POLLIN)
        poller.register(wake, select.POLLIN)
        with mmap.mmap(notices, deputy.NOTICE_BYTES) as notice:
            # Receive straight into shared memory. `fcntl.ioctl` uses a copy, which is lost if we are killed.
            address = ctypes.c_void_p(ctypes.addressof(ctypes.c_char.from_buffer(notice)))
            receive = ctypes.c_ulong(deputy.RECEIVE)
            while (ready := poller.poll()) == is_waiting:
                notice[:] = empty
                if libc.ioctl(listener, receive, address) < 0:
                    continue
                identity, thread, number, architecture, *arguments = _NOTICE.unpack(notice)
                self._handle(thread, number, architecture, arguments)
                deputy.let_through(listener, identity)
        self.seconds = time.thread_time()
        self._has_ended = any(events & select.POLLHUP for file, events in ready if file == listener)
        self._serving.release()

    def close(self, seconds: float) -> bool:
        """Wait up to `seconds` for the last traced process, and stop serving. Return whether it has ended."""
        if not (has_stopped := self._serving.acquire(timeout=seconds)):
            os.write(self._waker, b"!")
            has_stopped = self._serving.acquire(timeout=1)
        if self._deputy:
            with suppress(OSError):
                os.write(self._to_deputy, b"done\n" if self._has_ended else b"answer\n")
                os.waitpid(self._deputy, 0)
        while has_stopped and self._open:  # A thread stuck on an interrupted call still uses these.
            os.close(self._open.pop())
        return self._has_ended
