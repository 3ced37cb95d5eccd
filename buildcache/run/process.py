"""Running the command: its output streams through, and our signals reach it."""

from __future__ import annotations

import os
import selectors
import signal
import subprocess
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from buildcache.run.transcript import LIMIT, STDERR, STDOUT, Transcript, emit

_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)
_LINGER = 0.25  # Seconds of silence after the command's exit, before we leave its pipes to its children.


class Process:
    def __init__(self, command: list[str], cwd: str) -> None:
        self._command = command
        self._cwd = cwd
        self._child: subprocess.Popen[bytes] | None = None
        self.transcript = Transcript()
        self.interruption = 0  # The last signal that came while the command ran.
        self.incomplete = ""  # Why the transcript is not all that the command printed.

    def run(self, *, stdin: bool, record: bool) -> int:
        """Returns the exit status: negative for a signal, and as a shell has it if nothing could start."""
        pipe = subprocess.PIPE if record else None
        with self._forwarding():
            try:
                # Descriptors that we inherited stay open, since make passes its job server that way.
                self._child = child = subprocess.Popen(
                    self._command,
                    cwd=self._cwd,
                    stdin=None if stdin else subprocess.DEVNULL,
                    stdout=pipe,
                    stderr=pipe,
                    close_fds=False,
                )
            except OSError as error:
                emit(
                    STDERR,
                    f"buildcache: cannot run {self._command[0]!r}: {error.strerror}\n".encode(),
                )
                return 127 if isinstance(error, FileNotFoundError) else 126
            with child:
                if self.interruption:
                    child.send_signal(self.interruption)
                if record:
                    self._relay(child)
            return child.returncode

    def _relay(self, child: subprocess.Popen[bytes]) -> None:
        size = 0
        with selectors.DefaultSelector() as selector:
            pipes = {STDOUT: child.stdout, STDERR: child.stderr}
            for stream, pipe in pipes.items():
                selector.register(pipe or -1, selectors.EVENT_READ, stream)
            while selector.get_map():
                exited = child.poll() is not None
                ready = selector.select(_LINGER)
                if exited and not ready:
                    self.incomplete = "the command left a process running that still has its output open"
                    return
                for key, _ in ready:
                    data = os.read(key.fd, 65536)
                    try:
                        emit(key.data, data)
                    except OSError:  # Nobody is listening, and the command should find that out too.
                        self.incomplete, data = "the command's output could not be passed on", b""
                    if not data:
                        selector.unregister(key.fd)
                        if pipe := pipes[key.data]:
                            pipe.close()
                    elif (size := size + len(data)) > LIMIT:
                        self.incomplete = f"the command printed more than {LIMIT:,} bytes"
                    else:
                        self.transcript.chunks.append((key.data, data))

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
