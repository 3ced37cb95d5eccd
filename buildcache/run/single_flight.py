"""Making identical commands that start together wait for the first, so that only one of them need run.

Waiting is only an optimisation, so a command skips it or gives up wherever it could cause a deadlock.
"""

from __future__ import annotations

import time

from buildcache import system
from buildcache.disk import locks
from buildcache.errors import Miss, suppress
from buildcache.format.entries import ACTION
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.system import os, process

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Self

    from buildcache.run.command import Command
    from buildcache.step.model import Snapshot, Step

IDLE_SECONDS = 5.0  # How long to wait for an idle command, which may itself be waiting for us.
MOST_SECONDS = 600.0

_BUSY = 0.1  # The share of a core below which a command counts as idle.
_FITS_IN_A_PIPE = 2**14


class SingleFlight:
    """The lock that identical commands wait on. `mark` tags the holder's processes, to see if it is busy."""

    def __init__(self, step: Step, command: Command, snapshot: Snapshot) -> None:
        self._step, self._key, root = step, snapshot.key, step.session.root
        # Until the inputs are discovered, the same command in another folder may be a different step.
        name = f"run-{action_hash([self._key, step.spec.cwd]) if step.discovery.discovers else self._key}"
        self._path = root.layout.lock(name)
        self._lock = locks.Lock(root, self._path, wait=False, keep=False, direct=True)
        self._is_alone = bool(command.descriptors.live) or process.are_we_marked()
        self._has_waited, self._printed = False, 0
        self.mark = process.new_mark()

    def __enter__(self) -> Self:
        with suppress(OSError, Miss):  # In a read-only cache there is nothing to wait for.
            if not self._is_alone and self._take():
                with open(os.open(self._path, os.O_WRONLY | system.NO_FOLLOW), "wb", buffering=0) as file:
                    file.write(b"%d" % self.mark)
        return self

    def __exit__(self, *exception: object) -> None:
        self._lock.release()

    def _take(self) -> bool:
        began = checked = time.monotonic()
        worked, pause = 0.0, 0.002
        while True:
            with suppress(locks.Busy):
                return self._lock.acquire()
            self._has_waited = True
            time.sleep(pause := min(2 * pause, 0.05))
            if (now := time.monotonic()) > checked + IDLE_SECONDS:
                before, worked, checked = worked, self._work_of_the_holder(), now
                if abs(worked - before) < _BUSY * IDLE_SECONDS or now > began + MOST_SECONDS:
                    return False

    def _work_of_the_holder(self) -> float:
        with suppress(OSError, Miss, ValueError):
            return process.cpu_seconds(int(files.read(self._path, 64, 64)))
        return 0.0

    def follows_another(self, since: int) -> bool:
        """Whether an identical command may have finished after `since`, so that a new look-up may hit."""
        key = self._key
        if self._step.discovery.discovers:
            from buildcache.step import manifests

            key = manifests.key_of(key)
        with suppress(OSError):
            stored = os.lstat(self._step.session.storage.entry_path(key + ACTION)).st_ctime_ns
            return self._has_waited or stored > since - 10**7
        return self._has_waited

    def will_print(self, size: int) -> None:
        """Release the lock before our output can fill a pipe, whose reader may be waiting for that lock."""
        self._printed += size
        if self._printed > _FITS_IN_A_PIPE and not all(map(_never_blocks, (1, 2))):
            self._lock.release()


def _never_blocks(stream: int) -> bool:
    with suppress(OSError):
        os.lseek(stream, 0, os.SEEK_CUR)
        return True
    return os.isatty(stream)
