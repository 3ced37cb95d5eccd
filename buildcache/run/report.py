"""What a run tells its caller: the result, what the command printed, and the lines of `--explain`."""

import sys
import time

from buildcache.base.units import printable
from buildcache.format.step_records import STDERR, STDOUT
from buildcache.fs import files


class RunResult:
    """What `run` returns. `returncode` is negative for a signal.

    `reproducible` is True or False after a recheck, False if the outputs contradict a stored result, and
    otherwise None. `explanation` has the reasons that `explain` prints. `stdout` and `stderr` have what the
    command printed, but are empty if it ran uncached with `echo` on.
    """

    def __init__(self) -> None:
        self.returncode = 0
        self.hit = False
        self.stored = False
        self.reproducible: bool | None = None
        self.key: str | None = None
        self.stdout = b""
        self.stderr = b""
        self.explanation: list[str] = []

    def __repr__(self) -> str:
        return f"RunResult(returncode={self.returncode}, hit={self.hit}, stored={self.stored})"


class Report:
    """Collects a run's result. `echo` passes on what the command prints, and `capture` keeps it.

    `interruption` is the last signal that came while the command ran. The time since `began`, less
    `command_seconds`, is buildcache's overhead.
    """

    def __init__(self, *, explain: bool, echo: bool = True, capture: bool = False) -> None:
        self.result = RunResult()
        self.is_explaining, self.echo = explain, echo
        self.interruption = 0
        self.began, self.command_seconds, self.seconds_saved = time.monotonic(), 0.0, 0.0
        self._captured = {STDOUT: bytearray(), STDERR: bytearray()} if capture else None

    def print(self, stream: int, data: bytes) -> None:
        """Echo or capture a chunk of the command's output. Raises OSError if it cannot be passed on."""
        if self.echo:
            emit(stream, data)
        if self._captured:
            self._captured[stream] += data

    def explain(self, *lines: str) -> None:
        if self.is_explaining:
            for line in lines:
                self.result.explanation.append(line)
                self._say(line)

    def set_key(self, key: str) -> None:
        self.result.key = key
        if self.is_explaining:
            self._say(f"key {key}")

    def finish(self) -> None:
        if self._captured:
            self.result.stdout = bytes(self._captured.pop(STDOUT))
            self.result.stderr = bytes(self._captured.pop(STDERR))

    def _say(self, line: str) -> None:
        if self.echo:
            emit(STDERR, f"buildcache: {printable(line)}\n".encode())


def emit(stream: int, data: bytes) -> None:
    target, original = (sys.stdout, sys.__stdout__) if stream == STDOUT else (sys.stderr, sys.__stderr__)
    if target is None:
        return
    target.flush()
    if not hasattr(target, "buffer"):
        target.write(data.decode(errors="replace"))
    elif target is original:
        files.write_all(stream, data)  # Python's own stream drops what a full pipe does not take.
    else:
        target.buffer.write(data)
    target.flush()
