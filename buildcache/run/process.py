"""Running the command: its output streams through, and our signals reach it."""

from __future__ import annotations

import errno
import os
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO

from buildcache.disk import descendants
from buildcache.run.recorder import Recorder
from buildcache.run.transcript import STDERR, STDOUT, emit

_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)
LINGER = 0.25  # Seconds of waiting after the command's exit, before we leave its children to themselves.


class Process:
    """`interruption` is the last signal that came while it ran.

    `left_running` says that a child of it still runs, and has not detached from our session as a daemon does.
    """

    def __init__(self, command: list[str], cwd: str, environment: dict[str, str]) -> None:
        self.command = command
        self.cwd = cwd
        self.environment = environment
        self.interruption = 0
        self.output_error: OSError | None = None
        self.left_running = False
        self._child: subprocess.Popen[bytes] | None = None

    def run(self, recorder: Recorder | None, *, stdin: bool = True) -> int:
        """Returns the exit status: negative for a signal, and as a shell has it if nothing could start."""
        with self._forwarding():
            try:
                with descendants.marking() as mark:
                    self._child = child = self._start(stdin, recorder is not None)
            except OSError as error:
                emit(STDERR, f"buildcache: cannot run {self.command[0]!r}: {error.strerror}\n".encode())
                return 127 if isinstance(error, FileNotFoundError) else 126
            with child:
                if self.interruption:
                    child.send_signal(self.interruption)
                still_open = self._relay(child, recorder) if recorder else {}
                child.wait()
                if recorder:
                    recorder.flush()
                    self.finish(mark, still_open)
            return child.returncode

    def _start(self, stdin: bool, record: bool) -> subprocess.Popen[bytes]:
        pipe, source = subprocess.PIPE if record else None, None if stdin else subprocess.DEVNULL
        try:
            return self.spawn(self.command, source, pipe)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
        return self.spawn(["/bin/sh", "-c", 'exec "$0" "$@"', *self.command], source, pipe)  # It has no `#!`.

    def spawn(
        self,
        command: list[str],
        source: int | None,
        pipe: int | None,
        prepare: Callable[[], None] | None = None,
    ) -> subprocess.Popen[bytes]:
        # Descriptors that we inherited stay open, since make passes its job server that way.
        return subprocess.Popen(
            command,
            cwd=self.cwd,
            env=self.environment,
            stdin=source,
            stdout=pipe,
            stderr=pipe,
            close_fds=False,
            preexec_fn=prepare,
        )

    def finish(self, mark: int | None, pipes: dict[int, IO[bytes]]) -> None:
        """Deal with what the command has left running, which still has `pipes` open."""
        self.left_running = _outlives(mark, 0 if pipes else LINGER, unknown=bool(pipes))
        # A daemon would die of its next line, unless something went on reading.
        for pipe in () if self.left_running else pipes.values():
            keep_reading(pipe, subprocess.DEVNULL)

    def _relay(self, child: subprocess.Popen[bytes], recorder: Recorder) -> dict[int, IO[bytes]]:
        """Returns the pipes that some process still has open, well after the command's exit."""
        assert child.stdout and child.stderr
        pipes, linger = {STDOUT: child.stdout, STDERR: child.stderr}, LINGER
        with selectors.DefaultSelector() as selector:
            for stream, pipe in pipes.items():
                selector.register(pipe, selectors.EVENT_READ, stream)
            while pipes and linger > 0:
                exited, waiting_since = child.poll() is not None, time.monotonic()
                ready = selector.select(LINGER)
                # Time spent on a slow reader does not count, and a busy machine gets a few tries.
                linger -= exited * min(max(time.monotonic() - waiting_since, LINGER / 100), LINGER / 3)
                for key, _ in ready:
                    if not self._pass_on(key.fd, key.data, recorder):
                        selector.unregister(key.fd)
                        pipes.pop(key.data).close()
        return pipes

    def _pass_on(self, pipe: int, stream: int, recorder: Recorder) -> bool:
        """False at the pipe's end, or if nobody can take more, which the command then finds too."""
        if data := os.read(pipe, 65536):
            try:
                recorder.add(stream, data)
            except OSError as error:
                self.output_error = error
                return False
        return bool(data)

    @contextmanager
    def _forwarding(self) -> Iterator[None]:
        in_main = threading.current_thread() is threading.main_thread()
        numbers = [
            number
            for number in _FORWARDED
            if in_main and signal.getsignal(number) not in (signal.SIG_IGN, None)
        ]
        previous = {number: signal.signal(number, self._forward) for number in numbers}
        try:
            yield
        finally:
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _forward(self, number: int, frame: object) -> None:
        self.interruption = number
        # A terminal sends Ctrl-C to the command itself, and a second one stops many tools tidying up.
        if self._child and not (number in _FROM_KEYBOARD and _in_foreground()):
            self._child.send_signal(number)


def _outlives(mark: int | None, seconds: float, *, unknown: bool) -> bool:
    if mark is None:
        return unknown
    deadline = time.monotonic() + seconds
    while descendants.any_in_our_session(mark):
        if time.monotonic() >= deadline:
            return True
        time.sleep(0.01)
    return False


def keep_reading(pipe: IO[bytes], target: int) -> None:
    """Start a `cat` that belongs to nobody, and ends when the pipe does."""
    with suppress(OSError):
        quiet = subprocess.DEVNULL
        script = ["/bin/sh", "-c", "exec 3<&0; cat <&3 &"]
        subprocess.run(script, stdin=pipe, stdout=target, stderr=quiet, cwd="/", start_new_session=True)


def _in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
