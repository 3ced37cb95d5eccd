"""Starting a command under the tracer. If that cannot be done, it runs without."""

from __future__ import annotations

import os
import stat
import sys

from buildcache.disk.files import find_program
from buildcache.step.refusals import Untraceable
from buildcache.trace.listener import Listener
from buildcache.trace.syscalls import TABLES, Table
from buildcache.trace.tracer import Tracer

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.trace.events import Event

_OLDEST_KERNEL = (5, 8)  # It says when the last traced process has gone.


class Launch:
    """`problem` says why the `events` do not explain the command."""

    def __init__(self) -> None:
        self.problem = ""
        self.events: list[Event] = []
        self._listener: Listener | None = None

    def spawn(self, words: list[str], cwd: str, environment: dict[str, str], given: dict[int, int]) -> int:
        try:
            program = find_program(words[0], cwd)
            if program and os.geteuid() and os.stat(program).st_mode & (stat.S_ISUID | stat.S_ISGID):
                raise Untraceable(f"{program!r} could not gain its privileges under a trace")
            tracer = Tracer(calls := _table())
            listener = Listener(calls, tracer.handle)
            process = listener.spawn(words, cwd, environment, given)
        except Untraceable as refusal:
            self.problem = str(refusal)
            return 0
        self._listener, self.events = listener, tracer.events
        return process

    def finish(self, seconds: float) -> bool | None:
        if self._listener is None:
            return None
        has_ended, self.problem = self._listener.close(seconds), self._listener.problem
        return has_ended


def _table() -> Table:
    system = os.uname()
    if system.sysname != "Linux" or system.machine not in TABLES or sys.maxsize < 2**32:
        raise Untraceable("tracing needs Linux on x86-64 or aarch64")
    if tuple(int(part) for part in system.release.split(".")[:2] if part.isdigit()) < _OLDEST_KERNEL:
        raise Untraceable("tracing needs Linux 5.8 or later")
    return TABLES[system.machine]
