"""Finding the processes that a command has left running, on Linux.

They are marked with a value of RLIMIT_LOCKS, which the kernel has ignored since 2.4.25. Unlike a variable or
a descriptor it survives `env -i` and `close_fds`, and no program acts on it.
"""

from __future__ import annotations

import os
import resource
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from buildcache.disk import system

_RLIMIT_LOCKS = 10

_one_at_a_time = threading.Lock()
os.register_at_fork(after_in_child=_one_at_a_time._at_fork_reinit)  # type: ignore[attr-defined]


@contextmanager
def marking() -> Iterator[int | None]:
    """Yields the mark that processes started in this block will carry, or None if they cannot be found."""
    if not system.LINUX or not os.path.exists("/proc/self/stat"):
        yield None
        return
    with _one_at_a_time:
        before, mark = resource.getrlimit(_RLIMIT_LOCKS), 2**40 + int.from_bytes(os.urandom(5))
        if before[1] != resource.RLIM_INFINITY:
            yield None
            return
        resource.setrlimit(_RLIMIT_LOCKS, (mark, before[1]))
        try:
            yield mark
        finally:
            resource.setrlimit(_RLIMIT_LOCKS, before)


def any_in_our_session(mark: int) -> bool:
    ours = os.getsid(0)
    for process in map(int, filter(str.isdigit, os.listdir("/proc"))):
        with suppress(OSError):
            if os.getsid(process) == ours and resource.prlimit(process, _RLIMIT_LOCKS)[0] == mark:
                with open(f"/proc/{process}/stat", "rb") as file:
                    if file.read().rpartition(b") ")[2][:1] not in b"ZX":  # A zombie has finished.
                        return True
    return False
