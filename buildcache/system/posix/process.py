"""Running a command as a child process: its output streams through us, and our signals reach it."""

from __future__ import annotations

import errno
import fcntl
import os
import select
import signal
import sys
import time

from buildcache.errors import suppress
from buildcache.system.posix import descendants

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import Any

    from buildcache.system.launcher import Launcher

    Sink = Callable[[int, bytes], None]

STDOUT, STDERR = 1, 2
LINGER = 0.25  # Seconds of waiting after the command's exit, before we leave its children to themselves.

_UNUSED, _ABOVE_A_SHELLS = 0, 10  # For the pipe that detects live children: its stream and least descriptor.
_FORWARDED = (signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2)
_FROM_KEYBOARD = (signal.SIGINT, signal.SIGQUIT)


class Process:
    """One run of a command. `interruption` is the last signal that came while it ran.

    `left_running` says that a child of it still runs, and has not left our POSIX session as a daemon does.
    """

    def __init__(
        self,
        argv: list[str],
        cwd: str,
        environment: dict[str, str],
        mark: int | None = None,
        launcher: Launcher | None = None,
    ) -> None:
        self._argv, self._cwd, self._environment = argv, cwd, environment
        self._mark, self._launcher = mark, launcher
        self.interruption = 0
        self.start_error: OSError | None = None
        self.output_error: OSError | None = None
        self.left_running = self.is_status_lost = False
        self._id = 0
        self._status: int | None = None

    def run(
        self, sink: Sink | None, *, stdin: bool = True, relayed: Iterable[int] = (), echo: bool = False
    ) -> int:
        """Run the command and return its status: negative for a signal, 126 or 127 if it cannot start."""
        previous, pipes, held = self._take_signals(), {}, list[int]()
        given = {} if stdin else {0: _high(os.open(os.devnull, os.O_RDONLY))}
        try:
            try:
                for stream in (STDOUT, STDERR, *relayed) if sink else ():
                    reading, given[stream] = map(_high, os.pipe())
                    pipes[reading] = stream
                with descendants.Marking(self._mark) as is_marked:
                    if sink and self._mark and not is_marked:
                        # Its children inherit this pipe, and so show whether they still run.
                        reading, writing = map(_high, os.pipe())
                        spare = fcntl.fcntl(writing, fcntl.F_DUPFD_CLOEXEC, _ABOVE_A_SHELLS)
                        pipes[reading], given[spare], held = _UNUSED, writing, [spare]
                    self._id = self._start(given)
            except OSError as error:
                self.start_error = error
                return 127 if isinstance(error, FileNotFoundError) else 126
            finally:
                for descriptor in (*given.values(), *held):
                    os.close(descriptor)
            if self.interruption:
                os.kill(self._id, self.interruption)
            self._relay(pipes, sink)
            self._leave(pipes, self._mark if is_marked else None, echo)
            return self._status or 0
        finally:
            for descriptor in pipes:
                os.close(descriptor)
            for number, handler in previous.items():
                signal.signal(number, handler)

    def _start(self, given: dict[int, int]) -> int:
        def start(argv: list[str]) -> int:
            arguments = argv, self._cwd, self._environment, given
            return (self._launcher and self._launcher.spawn(*arguments)) or spawn(*arguments)

        try:
            return start(self._argv)
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
        return start(["/bin/sh", "-c", 'exec "$0" "$@"', *self._argv])  # A script with no `#!`.

    def _relay(self, pipes: dict[int, int], sink: Sink | None) -> None:
        """Pass output to `sink` until the command ends. Pipes that its children hold open stay in `pipes`."""
        poller, linger, exit_notice = select.poll(), LINGER, None
        with suppress(OSError, AttributeError):
            if sys.platform == "linux":
                exit_notice = os.pidfd_open(self._id)
        for descriptor in (*pipes, *filter(None, [exit_notice])):
            poller.register(descriptor, select.POLLIN)
        try:
            while not (has_ended := self._has_ended()) or (pipes and linger > 0):
                waiting_since = time.monotonic()
                ready = poller.poll(1000 * LINGER if pipes or exit_notice else 1)
                # Time spent on a slow reader does not count, and a busy machine gets a few tries.
                if has_ended:
                    linger -= min(max(time.monotonic() - waiting_since, LINGER / 100), LINGER / 3)
                for descriptor, _ in ready:
                    if descriptor == exit_notice:
                        if self._has_ended():
                            poller.unregister(descriptor)
                    elif sink and not self._pass_on(descriptor, pipes[descriptor], sink):
                        poller.unregister(descriptor)
                        del pipes[descriptor]
                        os.close(descriptor)
        finally:
            if exit_notice is not None:
                os.close(exit_notice)

    def _has_ended(self) -> bool:
        try:
            if self._status is None and not (self._launcher and _is_alive(self._id)):
                has_ended, status = os.waitpid(self._id, os.WNOHANG)
                self._status = os.waitstatus_to_exitcode(status) if has_ended else None
        except ChildProcessError:  # The program that called us ignores SIGCHLD, or reaps every child.
            self._status, self.is_status_lost = 0, True
        return self._status is not None

    def _pass_on(self, pipe: int, stream: int, sink: Sink) -> bool:
        """Copy one chunk to `sink`. Return False if the pipe must close: it has ended, or `sink` failed."""
        if data := os.read(pipe, 65536):
            try:
                if stream != _UNUSED:
                    sink(stream, data)
            except OSError as error:
                self.output_error = error
                return False
        return bool(data)

    def _leave(self, pipes: dict[int, int], mark: int | None, echo: bool) -> None:
        """Set `left_running`, and keep draining open pipes so that their writers do not die of SIGPIPE."""
        seconds = 0 if pipes else LINGER
        if self._launcher and (has_ended := self._launcher.finish(seconds)) is not None:
            self.left_running = not has_ended
        else:
            self.left_running = descendants.outlive(mark, seconds) if mark else bool(pipes)
        for pipe, stream in pipes.items():
            _keep_reading(pipe, stream if echo and self.left_running else None)

    def _take_signals(self) -> dict[int, Any]:
        """Forward signals to the command, and return the old handlers. Off the main thread, do nothing."""
        previous: dict[int, Any] = {}
        with suppress(ValueError):
            for number in _FORWARDED:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    previous[number] = signal.signal(number, self._forward)
            if signal.getsignal(signal.SIGCHLD) == signal.SIG_IGN:  # The exit status would be lost.
                previous[signal.SIGCHLD] = signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        return previous

    def _forward(self, number: int, frame: object) -> None:
        self.interruption = number
        # A terminal sends Ctrl-C to the command itself, and a second one stops many tools tidying up.
        if self._id and self._status is None and not (number in _FROM_KEYBOARD and _in_foreground()):
            with suppress(ProcessLookupError):
                os.kill(self._id, number)


def spawn(argv: list[str], cwd: str, environment: dict[str, str], given: dict[int, int]) -> int:
    """Start a command and return its pid. `given` maps the child's descriptors to ours.

    Other inheritable descriptors stay open, for make's job server.
    """
    if _is_here(cwd):
        actions = [(os.POSIX_SPAWN_DUP2, ours, theirs) for theirs, ours in given.items()]
        ignored = signal.SIGPIPE, signal.SIGXFSZ  # Python ignores these, and the command must not.
        return os.posix_spawnp(argv[0], argv, environment, file_actions=actions, setsigdef=ignored)
    import subprocess

    def place_the_others() -> None:
        for theirs in others:
            os.dup2(given[theirs], theirs)

    others = [theirs for theirs in given if theirs > STDERR]
    child = subprocess.Popen(
        argv,
        cwd=cwd,
        env=environment,
        stdin=given.get(0),
        stdout=given.get(STDOUT),
        stderr=given.get(STDERR),
        close_fds=False,
        preexec_fn=place_the_others if others else None,
    )
    child.returncode = 0  # Otherwise `subprocess` would reap it.
    return child.pid


def _is_here(folder: str) -> bool:
    with suppress(OSError):
        return os.getcwd() == folder
    return False


def _high(descriptor: int) -> int:
    """Move a descriptor above 2, in case it was given the number of a closed stdin, stdout or stderr."""
    if descriptor > STDERR:
        return descriptor
    try:
        return fcntl.fcntl(descriptor, fcntl.F_DUPFD_CLOEXEC, STDERR + 1)
    finally:
        os.close(descriptor)


def _is_alive(process: int) -> bool:
    """Whether a child has yet to exit. Unlike `waitpid`, this takes no stop event from the tracer."""
    if sys.platform == "linux":  # There is no tracer elsewhere.
        change = os.waitid(os.P_PID, process, os.WEXITED | os.WNOHANG | os.WNOWAIT)
        return not change or change.si_code not in (os.CLD_EXITED, os.CLD_KILLED, os.CLD_DUMPED)
    return False


def _keep_reading(pipe: int, target: int | None) -> None:
    """Start a detached `cat` that copies `pipe` to `target`, or discards it, until the pipe ends."""
    import subprocess

    with suppress(OSError):
        quiet, script = subprocess.DEVNULL, ["/bin/sh", "-c", "exec 3<&0; cat <&3 &"]
        subprocess.run(
            script, stdin=pipe, stdout=target or quiet, stderr=quiet, cwd="/", start_new_session=True
        )


def _in_foreground() -> bool:
    with suppress(OSError), open("/dev/tty", "rb", buffering=0) as terminal:
        return os.tcgetpgrp(terminal.fileno()) == os.getpgrp()
    return False
