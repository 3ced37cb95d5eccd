"""Running the command: its output streams through, and our signals reach it."""

from __future__ import annotations

import errno
import os
import selectors
import signal
import subprocess
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from buildcache.run.transcript import LIMIT, STDERR, STDOUT, Transcript, emit

_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)
_LINGER = 0.25  # Seconds of waiting after the command's exit, before we leave its pipes to its children.


class Process:
    def __init__(self, command: list[str], cwd: str) -> None:
        self._command = command
        self._cwd = cwd
        self._child: subprocess.Popen[bytes] | None = None
        self.transcript = Transcript()
        self.interruption = 0  # The last signal that came while the command ran.
        self.output_error: OSError | None = None
        self.incomplete = ""  # Why the transcript is not all that the command printed.

    def run(self, *, stdin: bool, record: bool) -> int:
        """Returns the exit status: negative for a signal, and as a shell has it if nothing could start."""
        with self._forwarding():
            try:
                self._child = child = self._start(stdin, record)
            except OSError as error:
                emit(STDERR, f"buildcache: cannot run {self._command[0]!r}: {error.strerror}\n".encode())
                return 127 if isinstance(error, FileNotFoundError) else 126
            with child:
                if self.interruption:
                    child.send_signal(self.interruption)
                if record:
                    self._relay(child)
            return child.returncode

    def _start(self, stdin: bool, record: bool) -> subprocess.Popen[bytes]:
        def start(command: list[str]) -> subprocess.Popen[bytes]:
            pipe, source = subprocess.PIPE if record else None, None if stdin else subprocess.DEVNULL
            # Descriptors that we inherited stay open, since make passes its job server that way.
            return subprocess.Popen(
                command, cwd=self._cwd, stdin=source, stdout=pipe, stderr=pipe, close_fds=False
            )

        try:
            return start(self._command)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
        return start(["/bin/sh", "-c", 'exec "$0" "$@"', *self._command])  # A script with no `#!` line.

    def _relay(self, child: subprocess.Popen[bytes]) -> None:
        size, linger = 0, _LINGER
        pipes = {STDOUT: child.stdout, STDERR: child.stderr}
        with selectors.DefaultSelector() as selector:
            for stream, pipe in pipes.items():
                selector.register(pipe or -1, selectors.EVENT_READ, stream)
            while selector.get_map():
                if linger <= 0:
                    self.incomplete = "the command left a process running that still has its output open"
                    return
                exited, waiting_since = child.poll() is not None, time.monotonic()
                ready = selector.select(_LINGER)
                # Time spent on a slow reader does not count, and a busy machine gets a few tries.
                linger -= exited * min(max(time.monotonic() - waiting_since, _LINGER / 100), _LINGER / 3)
                for key, _ in ready:
                    if not (data := self._pass_on(key.fd, key.data)):
                        selector.unregister(key.fd)
                        if pipe := pipes[key.data]:
                            pipe.close()
                    elif (size := size + len(data)) > LIMIT:
                        self.incomplete = f"the command printed more than {LIMIT:,} bytes"
                    else:
                        self.transcript.chunks.append((key.data, data))

    def _pass_on(self, pipe: int, stream: int) -> bytes:
        """Returns nothing at the pipe's end, or if nobody can take more, which the command then finds too."""
        data = os.read(pipe, 65536)
        try:
            emit(stream, data)
        except OSError as error:
            self.incomplete = "the command's output could not be passed on"
            if not isinstance(error, BrokenPipeError):
                self.output_error = error
            return b""
        return data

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


def _in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
