"""The descriptors that a traced command inherits.

Data can pass through them with no call that names a path.
"""

from __future__ import annotations

import os
import re
import select
import stat
from contextlib import suppress

from buildcache.disk import files, system


class Inherited:
    """All but standard input and output, and make's job server. Make one before the command starts."""

    def __init__(self) -> None:
        flags = " ".join(os.environ.get(name, "") for name in ("MAKEFLAGS", "CARGO_MAKEFLAGS"))
        tokens = {
            int(number) for pair in re.findall(r"--jobserver-\w+=(\d+),(\d+)", flags) for number in pair
        }
        self.job_server = [
            os.path.realpath(path) for path in re.findall(r"--jobserver-auth=fifo:(\S+)", flags)
        ]
        self.pipes: dict[str, int] = {}  # By the name that /proc gives each.
        self._files: dict[int, tuple[int, ...]] = {}
        for descriptor in map(int, files.names_in("/proc/self/fd")):
            with suppress(OSError):
                if descriptor > 2 and descriptor not in tokens and os.get_inheritable(descriptor):
                    if stat.S_ISREG(os.fstat(descriptor).st_mode):
                        self._files[descriptor] = _position(descriptor)
                    else:
                        self.pipes[os.readlink(f"/proc/self/fd/{descriptor}")] = descriptor
        self._watcher = (
            system.watch_reads([f"/proc/self/fd/{each}" for each in self.pipes.values()])
            if self.pipes
            else None
        )

    def used(self) -> str:
        """Once the command has ended: a few words on one that it has used, if there is any."""
        moved = [descriptor for descriptor, before in self._files.items() if _position(descriptor) != before]
        if self._watcher is not None:
            moved += self.pipes.values() if select.select([self._watcher], [], [], 0)[0] else ()
            os.close(self._watcher)
        return f"it used the inherited descriptor {moved[0]}: give it a path instead" if moved else ""


def _position(descriptor: int) -> tuple[int, ...]:
    with suppress(OSError):
        return os.lseek(descriptor, 0, os.SEEK_CUR), os.fstat(descriptor).st_size
    return ()
