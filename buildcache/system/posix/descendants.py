"""Finding a command's processes, on Linux.

They are marked with a value of RLIMIT_LOCKS, which the kernel has ignored since 2.4.25. Unlike a variable or
a descriptor it survives `env -i` and `close_fds`, and no program acts on it.
"""

import os
import resource
import sys
import time
from _thread import allocate_lock
from collections.abc import Iterator

from buildcache import system
from buildcache.errors import suppress

_RLIMIT_LOCKS = 10
_LEAST_MARK = 2**40

_one_at_a_time = allocate_lock()


def _after_fork() -> None:
    global _one_at_a_time
    _one_at_a_time = allocate_lock()  # The thread that held the old one does not exist in the child.


os.register_at_fork(after_in_child=_after_fork)


def new_mark() -> int:
    return _LEAST_MARK + int.from_bytes(os.urandom(5))


def are_we_marked() -> bool:
    with _one_at_a_time:
        return sys.platform == "linux" and resource.getrlimit(_RLIMIT_LOCKS)[0] >= _LEAST_MARK


class Marking:
    """A `with` block in which new processes get `mark`. Entering it returns whether marking works."""

    def __init__(self, mark: int | None) -> None:
        self._mark = mark if system.has_own_proc() else None
        self._before = 0, 0

    def __enter__(self) -> bool:
        if self._mark is None or resource.getrlimit(_RLIMIT_LOCKS)[1] != resource.RLIM_INFINITY:
            self._mark = None
            return False
        _one_at_a_time.acquire()
        self._before = resource.getrlimit(_RLIMIT_LOCKS)
        resource.setrlimit(_RLIMIT_LOCKS, (self._mark, self._before[1]))
        return True

    def __exit__(self, *exception: object) -> None:
        if self._mark is not None:
            resource.setrlimit(_RLIMIT_LOCKS, self._before)
            _one_at_a_time.release()


def mark_of(process: int) -> int | None:
    """Return a process's RLIMIT_LOCKS, which holds its mark, or None if it is gone or another user's."""
    with suppress(OSError):
        if sys.platform == "linux":
            return resource.prlimit(process, _RLIMIT_LOCKS)[0]
    return None


def is_marked(process: int) -> bool:
    return (mark_of(process) or 0) >= _LEAST_MARK


def living(mark: int) -> Iterator[tuple[int, list[bytes]]]:
    """Yield each non-zombie process that has `mark`, with its /proc/PID/stat fields from the state on."""
    for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
        if mark_of(process) == mark:
            with suppress(OSError), open(f"/proc/{process}/stat", "rb", buffering=0) as file:
                if (fields := file.read().rpartition(b") ")[2].split()) and fields[0] not in b"ZX":
                    yield process, fields


def outlive(mark: int, seconds: float) -> bool:
    """Whether a process with `mark` is still in our POSIX session after a wait of up to `seconds`."""
    deadline, ours = time.monotonic() + seconds, os.getsid(0)
    while any(int(fields[3]) == ours for _, fields in living(mark)):
        if time.monotonic() >= deadline:
            return True
        time.sleep(0.01)
    return False


def cpu_seconds(mark: int) -> float:
    """Return the CPU seconds of the live processes with `mark`, and of the children they waited for."""
    return sum(int(ticks) for _, fields in living(mark) for ticks in fields[11:15]) / os.sysconf("SC_CLK_TCK")
