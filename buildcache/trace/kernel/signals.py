"""Keeps signals from breaking a traced command.

A signal interrupts a call that waits for the tracer. Unless its handler restarts calls, the call then fails
with EINTR, which no program expects of `stat`. Setting SA_RESTART for the command would also restart the
`read` that it means to interrupt. So we "hold" a process with such a handler: we attach with ptrace until its
next `execve`, and at each signal tell the kernel to restart the interrupted call only if it cannot block.
"""

from __future__ import annotations

import _signal as signal  # type: ignore[import-not-found]
import ctypes
import os
import stat
import struct
import time
from _thread import allocate_lock, start_new_thread
from collections.abc import Callable

from buildcache.errors import suppress
from buildcache.fs import files
from buildcache.step.refusals import Untraceable, WouldBreak
from buildcache.system.posix import descendants
from buildcache.trace.kernel import syscalls
from buildcache.trace.kernel.memory import Memory, libc
from buildcache.trace.kernel.programs import status_of

_CONTINUE = 7
_GET_REGISTERS = 12
_SET_REGISTERS = 13
_ATTACH = 16
_DETACH = 17
_SET_OPTIONS = 0x4200
_SEIZE = 0x4206
_SECCOMP_EVENTS = 0x80
_LISTEN = 0x4208
_FORKS_THREADS_AND_EXEC, _EXEC_EVENT, _STOP_EVENT = 0x2 | 0x8 | 0x10, 4, 128
_OF_THIS_THREAD = os.WEXITED | os.WSTOPPED | 0x40000000 | 0x20000000  # With __WALL and __WNOTHREAD.
_RESULT, _SECOND, _CALL, _REGISTERS = 10, 13, 15, 27  # Indexes in x86-64's `user_regs_struct`.
_RESTART_IF_ASKED, _RESTART_ALWAYS = -512, -513
_SA_RESTART = 0x10000000

# The signals that come with no `kill` that we could see, from children and timers.
_UNANNOUNCED = {signal.SIGCHLD, signal.SIGALRM, signal.SIGVTALRM, signal.SIGPROF, signal.SIGIO}
_UNANNOUNCED.update(range(34, 65))  # The real-time signals.
_MAY_BLOCK = ("connect", "sendto", "sendmsg", "sendmmsg")


def _ptrace(request: int, thread: int, data: object = 0) -> bool:
    return not libc.ptrace(request, thread, None, ctypes.c_long(data) if isinstance(data, int) else data)


def _cannot_hold(number: int) -> WouldBreak:
    return WouldBreak(f"signal {number} could make its calls fail, since ptrace cannot be used here")


class Signals:
    """Handles the calls that catch or send signals, and uses ptrace where a signal could make a call fail.

    `child` is the process that we started, whose exit our caller collects. `mark` identifies its descendants.
    """

    child = 0
    mark: int | None = None

    def __init__(self, table: syscalls.Table, memory: Memory) -> None:
        self._memory = memory
        watched = set(syscalls.WATCHED.split())
        self._names = {number: name for number, name in table.names.items() if name in watched}
        # A SIGCHLD handler in this process might collect the stops that we wait for.
        self._can_hold = os.uname().machine == "x86_64" and signal.getsignal(signal.SIGCHLD) == signal.SIG_DFL
        self._interrupting: set[int] = set()  # The signals that any process catches without SA_RESTART.
        self._holders: list[_Holder] = []
        self.handlers: dict[str, Callable[..., None]] = {
            "rt_sigaction": self._set_handler,
            **dict.fromkeys(("kill", "tkill", "rt_sigqueueinfo"), self._send),
            **dict.fromkeys(("tgkill", "rt_tgsigqueueinfo"), lambda by, _, *rest: self._send(by, *rest)),
            "pidfd_send_signal": self._send_by_descriptor,
            "ptrace": self._make_way,
        }

    def _set_handler(self, thread: int, number: int, address: int, *_: int) -> None:
        if len(data := self._memory.bytes_at(thread, address, 16)) < 16:
            return
        handler, flags = struct.unpack("=QQ", data)
        if handler <= 1 or flags & _SA_RESTART:
            return
        self._interrupting.add(number)
        if number == signal.SIGWINCH and os.path.exists("/proc/self/fd/0") and os.isatty(0):
            self._hold(thread)
        # If ptrace cannot hold the process, setting SA_RESTART on SIGCHLD is enough for a shell.
        elif number in _UNANNOUNCED and not (
            self._hold(thread)
            or (number == signal.SIGCHLD and self._memory.write(thread, address + 8, flags | _SA_RESTART))
        ):
            raise _cannot_hold(number)

    def _send(self, thread: int, target: int, number: int, *_: int) -> None:
        target, number = ctypes.c_int(target).value, ctypes.c_int(number).value
        if not number or target == thread or self.mark is None:
            return
        if target > 0:
            targets = [target]
        else:
            group = -target or os.getpgid(thread)
            targets = [each for each, fields in descendants.living(self.mark) if group in (1, int(fields[2]))]
        for each in targets:
            if descendants.mark_of(each) != self.mark and os.path.exists(f"/proc/{each}"):
                raise Untraceable(f"it sent a signal to process {each}, which it had not started")
            is_caught = (
                number in self._interrupting and int(status_of(each, "SigCgt") or "0", 16) >> number - 1 & 1
            )
            if is_caught and not self._hold(each) and status_of(each, "State") not in ("", "Z"):
                raise _cannot_hold(number)

    def _send_by_descriptor(self, thread: int, descriptor: int, number: int, *_: int) -> None:
        with suppress(OSError, IndexError), open(f"/proc/{thread}/fdinfo/{descriptor}", "rb") as file:
            if (target := int(file.read().partition(b"\nPid:")[2].split()[0])) > 0:
                self._send(thread, target, number)

    def _make_way(self, thread: int, request: int, target: int, _: int, options: int, *__: int) -> None:
        """Give up the trace if the command's use of ptrace would clash with ours or our seccomp filter."""
        wanted = {0: thread, _ATTACH: target, _SEIZE: target}.get(request)
        if holder := wanted and self._holder_of(wanted):
            holder.release(but=thread)
            raise WouldBreak("it uses ptrace on a process that the trace needs it for")
        if request in (_SEIZE, _SET_OPTIONS) and options & _SECCOMP_EVENTS:
            raise WouldBreak("it watches system calls with seccomp, and the trace hides those from it")

    def _holder_of(self, thread: int) -> _Holder | None:
        self._holders = [each for each in self._holders if each.working.locked()]
        debugger = status_of(thread, "TracerPid") if self._holders else ""
        return next((each for each in self._holders if str(each.identity) == debugger), None)

    def _hold(self, thread: int) -> bool:
        if self._holder_of(thread):
            return True
        if self._can_hold:
            self._holders.append(holder := _Holder(thread, self.child, self._names))
            return bool(holder.threads)
        return False

    def close(self) -> None:
        for holder in self._holders:
            holder.release()


class _Holder:
    """A thread of ours that holds one process and its forks with ptrace. Ending the thread detaches them."""

    def __init__(self, process: int, child: int, names: dict[int, str]) -> None:
        self._child, self._names, self._memory, self._must_end = child, names, Memory(), False
        self.threads: set[int] = set()
        self.identity, self.working, seizing = 0, allocate_lock(), allocate_lock()
        self.working.acquire()
        seizing.acquire()
        start_new_thread(self._work, (process, seizing.release))
        seizing.acquire()

    def _work(self, process: int, on_seized: Callable[[], None]) -> None:
        self.identity = int(os.readlink("/proc/thread-self").rpartition("/")[2])
        tried: set[str] = set()
        with suppress(OSError):
            while fresh := set(files.names_in(f"/proc/{process}/task")) - tried:
                self.threads |= {
                    int(each) for each in fresh if _ptrace(_SEIZE, int(each), _FORKS_THREADS_AND_EXEC)
                }
                tried |= fresh
        on_seized()
        try:
            while not self._must_end and (change := os.waitid(os.P_ALL, 0, _OF_THIS_THREAD | os.WNOWAIT)):
                self._collect(change)
        except ChildProcessError:  # No held process is left.
            pass
        finally:
            self.working.release()

    def _collect(self, change: os.waitid_result) -> None:
        thread, (event, number) = change.si_pid, divmod(change.si_status, 256)
        if change.si_code != os.CLD_TRAPPED:
            self.threads.discard(thread)
            if thread == self._child:
                return time.sleep(0.0002)
            with suppress(ChildProcessError):
                os.waitid(os.P_PID, thread, _OF_THIS_THREAD | os.WNOHANG)
        elif event == _EXEC_EVENT:
            self.threads.discard(thread)
            _ptrace(_DETACH, thread)
        elif event:
            self.threads.add(thread)
            _ptrace(_LISTEN if event == _STOP_EVENT and number != signal.SIGTRAP else _CONTINUE, thread)
        else:
            self._restart_withdrawn_call(thread)
            _ptrace(_CONTINUE, thread, number)
        return None

    def _restart_withdrawn_call(self, thread: int) -> None:
        registers = (ctypes.c_long * _REGISTERS)()
        if _ptrace(_GET_REGISTERS, thread, registers) and registers[_RESULT] == _RESTART_IF_ASKED:
            name = self._names.get(registers[_CALL], "")
            may_block = not name or name in _MAY_BLOCK
            if not (may_block or self._opens_a_pipe(thread, name, *registers[_SECOND:_CALL])):
                registers[_RESULT] = _RESTART_ALWAYS
                _ptrace(_SET_REGISTERS, thread, registers)

    def _opens_a_pipe(self, thread: int, name: str, second: int, first: int) -> bool:
        if not name.startswith(("open", "creat")):
            return False
        at, address = (ctypes.c_int(first).value, second) if name.startswith("openat") else (-1, first)
        with suppress(OSError, Untraceable):
            start = f"/proc/{thread}/{'cwd' if at < 0 else f'fd/{at}'}"
            path = os.path.join(start, self._memory.text_at(thread, address) or "")
            return stat.S_ISFIFO(os.stat(path).st_mode)
        return False

    def release(self, but: int = 0) -> None:
        """End the ptrace thread. It wakes only when one of its processes stops, so send a harmless SIGURG."""
        self._must_end = True
        if self.working.locked():
            for thread in self.threads - {but}:
                with suppress(OSError):
                    os.kill(thread, signal.SIGURG)
        if self.working.acquire(timeout=1):
            self.working.release()
        deadline, task = time.monotonic() + 1, f"/proc/self/task/{self.identity}"
        while self.threads and os.path.exists(task) and time.monotonic() < deadline:
            time.sleep(0.0002)
