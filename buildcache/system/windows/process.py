"""Running a command on Windows. Ctrl-C reaches it from the console, so no signal is passed on."""

from __future__ import annotations

import _winapi
import ctypes
import errno
import msvcrt
import os
import signal
import subprocess
import sys
import time
from struct import Struct

from buildcache.errors import suppress
from buildcache.system import windows
from buildcache.system.windows import api, path
from buildcache.system.windows.descriptors import waiting_in
from buildcache.system.windows.spelling import usual_spelling

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    Sink = Callable[[int, bytes], None]

STDOUT, STDERR = 1, 2
LINGER = 0.25

_PIPE_BYTES = 2**20
_GLANCE = 0.005  # Seconds. Windows cannot wait for an anonymous pipe, so we look this often.
_MAY_JOIN_A_JOB = 0x101
_ACCOUNTING = Struct("<40xI4x")  # How many processes a job has now.
_PERCENT = "BUILDCACHE_PERCENT"
_NEEDS_QUOTES = frozenset(' \t"&|<>^(),;=%!')
_COPY = "import os\nwhile data := os.read(0, 65536): os.write(1, data)"


class Process:
    def __init__(
        self,
        argv: list[str],
        cwd: str,
        environment: dict[str, str],
        mark: int | None = None,
        launcher: object = None,
    ) -> None:
        self._argv, self._cwd, self._environment = argv, cwd, environment
        self.interruption = 0
        self.start_error: OSError | None = None
        self.output_error: OSError | None = None
        self.left_running = self.is_status_lost = False

    def run(
        self, sink: Sink | None, *, stdin: bool = True, relayed: Iterable[int] = (), echo: bool = False
    ) -> int:
        previous, pipes, given = self._take_signals(), {}, {}
        try:
            try:
                for stream in (STDOUT, STDERR) if sink else ():
                    ends = _winapi.CreatePipe(None, _PIPE_BYTES)
                    reading, given[stream] = (msvcrt.open_osfhandle(end, os.O_NOINHERIT) for end in ends)
                    pipes[reading] = stream
                child = self._start(None if stdin else subprocess.DEVNULL, given)
            except OSError as error:
                self.start_error = error
                return 127 if isinstance(error, FileNotFoundError) else 126
            finally:
                for descriptor in given.values():
                    os.close(descriptor)
            with _job_of(child) as job:
                self._relay(child, pipes, sink)
                self.left_running = bool(pipes) or (sink is not None and _outlives(job))
            for pipe, stream in pipes.items():
                _keep_reading(pipe, stream if echo else subprocess.DEVNULL)
            return child.wait()
        finally:
            for descriptor in pipes:
                os.close(descriptor)
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _start(self, stdin: int | None, given: dict[int, int]) -> subprocess.Popen[bytes]:
        """Start the program that the step's key hashed. Windows' own search could find a different one."""
        if not (found := windows.find_program(self._argv[0], self._cwd)):
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT))
        program, environment = usual_spelling(found), self._environment
        if program.lower().endswith(windows.BATCH_FILES):
            line = _batch_line(program, self._argv[1:])
            program = os.environ.get("COMSPEC") or f"{os.environ['SYSTEMROOT']}\\System32\\cmd.exe"
            environment = environment | ({_PERCENT: "%"} if _PERCENT in line else {})
        elif windows.program_name(program) == "cmd" and self._argv[-2:-1] in (["/c"], ["/C"]):
            # As after `sh -c`, the last word is a line for the shell, which has its own rules for quotes.
            line = f'{subprocess.list2cmdline([program, *self._argv[1:-2]])} /s /c "{self._argv[-1]}"'
        else:
            line = subprocess.list2cmdline([usual_spelling(self._argv[0]), *self._argv[1:]])
        # Our own directory is inherited as it is spelled. Its real path may be a share, which cmd refuses.
        cwd = None if path.realpath(".") == self._cwd else usual_spelling(self._cwd)
        streams = stdin, given.get(STDOUT), given.get(STDERR)
        return subprocess.Popen(line, -1, program, *streams, cwd=cwd, env=environment)

    def _relay(self, child: subprocess.Popen[bytes], pipes: dict[int, int], sink: Sink | None) -> None:
        linger = LINGER
        while (is_running := child.poll() is None) or (pipes and linger > 0):
            is_busy = sink and any([self._pass_on(pipe, pipes, sink) for pipe in list(pipes)])  # noqa: C419
            if not is_running:
                linger -= _GLANCE
            if not is_busy and (is_running or pipes):
                time.sleep(_GLANCE)

    def _pass_on(self, pipe: int, pipes: dict[int, int], sink: Sink) -> bool:
        """Copy what waits in a pipe to `sink`, and say whether anything did. Close a pipe that has ended."""
        with suppress(BrokenPipeError):
            if not (count := waiting_in(pipe)):
                return False
            data = os.read(pipe, count)
            try:
                sink(pipes[pipe], data)
                return True
            except OSError as error:
                self.output_error = error
        del pipes[pipe]
        os.close(pipe)
        return False

    def _take_signals(self) -> dict[int, Any]:
        """Catch Ctrl-C, so that we stay while the command tidies up. Return the old handlers."""
        previous: dict[int, Any] = {}
        with suppress(ValueError):  # This is not the main thread.
            for number in (signal.SIGINT, signal.SIGBREAK):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    previous[number] = signal.signal(number, self._note)
        return previous

    def _note(self, number: int, frame: object) -> None:
        self.interruption = number


def _job_of(child: subprocess.Popen[bytes]) -> api.Handle:
    """Put a process in a new Windows job object, which its descendants join too, and return the job."""
    job = api.Handle(api.kernel32.CreateJobObjectW(None, None))
    with api.Handle(api.kernel32.OpenProcess(_MAY_JOIN_A_JOB, False, child.pid)) as process:
        api.kernel32.AssignProcessToJobObject(job, process)
    return job


def _outlives(job: api.Handle) -> bool:
    """Whether any process of the job still runs after a moment."""
    deadline, answer = time.monotonic() + LINGER, ctypes.create_string_buffer(_ACCOUNTING.size)
    while api.kernel32.QueryInformationJobObject(job, 1, answer, len(answer), None):
        if not any(_ACCOUNTING.unpack(answer.raw)):
            break
        if time.monotonic() > deadline:
            return True
        time.sleep(_GLANCE)
    return False


def _batch_line(script: str, arguments: list[str]) -> str:
    """Return the cmd line that runs a batch file, quoted so that no argument is run or expanded."""

    def quoted(word: str) -> str:
        if "\n" in word or "\r" in word:
            raise OSError(errno.EINVAL, "a batch file cannot take an argument that has a line break")
        if word and _NEEDS_QUOTES.isdisjoint(word):
            return word
        # No quoting stops cmd from expanding a variable, but it does not look at what one expands to.
        parts = word.replace("%", f"%{_PERCENT}%").split('"')
        return "".join('"' + part + "\\" * (len(part) - len(part.rstrip("\\"))) + '"' for part in parts)

    return f'cmd.exe /d /v:off /s /c "{" ".join(map(quoted, [script, *arguments]))}"'


def _keep_reading(pipe: int, target: int) -> None:
    """Start a process that copies `pipe` to `target` until it ends, so that its writers can outlive us."""
    if not hasattr(sys, "frozen"):
        with suppress(OSError):
            command, quiet = [sys.executable, "-I", "-c", _COPY], subprocess.DEVNULL
            subprocess.Popen(command, stdin=pipe, stdout=target, stderr=quiet, cwd="\\").returncode = 0


# Windows has no way to mark a command's processes, so none is ever seen to be at work.


def new_mark() -> int:
    return 0


def are_we_marked() -> bool:
    return False


def cpu_seconds(mark: int) -> float:
    return 0.0
