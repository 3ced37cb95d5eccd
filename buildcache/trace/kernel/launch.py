"""Starts a command under the tracer, or leaves it to run untraced if a trace would fail or break it."""

import os
import sys

from buildcache import system
from buildcache.step.refusals import Untraceable
from buildcache.system import find_program
from buildcache.system.posix import descendants
from buildcache.trace.kernel import programs, syscalls
from buildcache.trace.kernel.listener import Listener
from buildcache.trace.kernel.tracer import Tracer
from buildcache.trace.tools import Row

OLDEST_KERNEL = (5, 9)  # From this version, the listener learns when the last traced process has gone.

_ENDS_A_COMMAND = str.maketrans(";&|(`", "\n" * 5)


class Launch:
    """One attempt to trace a command. Given an `obstacle` (a reason not to trace), it runs untraced."""

    def __init__(self, base: str, rows: list[Row], obstacle: str = "") -> None:
        self._base, self._rows, self._obstacle = base, rows, obstacle
        self._started: tuple[Listener, Tracer] | None = None
        self.seconds = 0.0  # The tracer's CPU time.

    def spawn(self, argv: list[str], cwd: str, environment: dict[str, str], given: dict[int, int]) -> int:
        try:
            if self._obstacle:
                raise Untraceable(self._obstacle)
            tracer = Tracer(table := _table(), self._base, self._rows)
            if tracer.loses_privileges:
                for name in _programs_named_in(argv):
                    if (path := find_program(name, cwd)) and programs.gains_privileges(path):
                        raise Untraceable(f"{path!r} could not gain its privileges under a trace")

            def on_fork(child: int) -> None:
                tracer.signals.child = child
                tracer.signals.mark = descendants.mark_of(child) if descendants.is_marked(child) else None

            listener = Listener(table, tracer.handle)
            process = listener.spawn(argv, cwd, environment, given, on_fork)
        except Untraceable as refusal:
            self._obstacle = str(refusal)
            return 0
        self._started = listener, tracer
        return process

    def finish(self, seconds: float) -> bool | None:
        if self._started is None:
            return None
        listener, tracer = self._started
        has_ended, self.seconds = listener.close(seconds), listener.seconds
        tracer.signals.close()
        return has_ended

    def tracer(self) -> Tracer:
        """Return the tracer with its recording. Raises Untraceable if there is none that can be trusted."""
        if self._started is None:
            raise Untraceable(self._obstacle or "the command did not start")
        if problem := self._started[1].problem:
            raise problem
        return self._started[1]


def _programs_named_in(argv: list[str]) -> set[str]:
    """Return the programs that a command line names: its own, and those in a shell's `-c` script."""
    script = argv[argv.index("-c") + 1] if "-c" in argv[:-1] else ""
    commands = (line.split() for line in script.translate(_ENDS_A_COMMAND).split("\n")[:100])
    return {argv[0], *(command[0] for command in commands if command)}


def _table() -> syscalls.Table:
    machine = os.uname()
    if machine.sysname != "Linux" or machine.machine not in syscalls.MACHINES or sys.maxsize < 2**32:
        raise Untraceable("tracing needs Linux on x86-64 or aarch64")
    if tuple(int(part) for part in machine.release.split(".")[:2] if part.isdigit()) < OLDEST_KERNEL:
        raise Untraceable("tracing needs Linux {}.{} or later".format(*OLDEST_KERNEL))
    if not system.has_own_proc():
        raise Untraceable(
            "tracing needs a /proc of this PID namespace: mount one, as `unshare --mount-proc` does"
        )
    return syscalls.Table(machine.machine)
