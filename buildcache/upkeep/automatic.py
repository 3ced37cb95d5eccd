"""Trim and gc that run by themselves: rarely, one at a time, and off the caller's thread."""

from __future__ import annotations

import time
from _thread import allocate_lock
from collections.abc import Callable

from buildcache.base import events
from buildcache.base.config import Settings
from buildcache.base.units import DAY
from buildcache.disk.root import Root
from buildcache.errors import Miss, describe, suppress
from buildcache.fs import files
from buildcache.state import growth
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from threading import Thread

    from buildcache.vault.vault import Vault

_PATIENCE = 1.0  # Seconds for which stores leave the trim to another process, or to a later try.


class _Stopped(Exception):
    """Ctrl-C came while `close` waited for the thread."""


class AutoUpkeep:
    def __init__(self, root: Root, settings: Settings, vault: Callable[[], Vault]) -> None:
        self._root = root
        self._max_size = settings.max_size
        self._grace = settings.grace
        self._vault = vault
        self.after_fork()

    def after_fork(self) -> None:
        self._allowance = -1.0  # The last value read from `growth.allowance`.
        self._next_trim = self._next_gc = 0.0
        self._deciding, self._working = allocate_lock(), allocate_lock()
        self._thread: Thread | None = None
        self._must_stop = False

    def start_if_due(self) -> bool:
        """Start a trim or gc thread if one is due. Return whether `close` must later wait for it, or trim."""
        grown = growth.record(self._root) if self._max_size is not None and self._root.grown else 0
        if not self._deciding.acquire(blocking=False):  # Another thread's store is seeing to it.
            return True
        try:
            if self._thread and self._thread.is_alive():
                return True
            if not (self._is_trim_due(grown) or self._is_gc_due()):
                return self._max_size is not None and grown > self._allowance
            from threading import Thread

            self._thread = Thread(target=self._work, name="buildcache upkeep")
            with suppress(RuntimeError):  # No thread starts at exit. `close` then trims, and gc waits.
                self._thread.start()
            return True
        finally:
            self._deciding.release()

    def close(self) -> None:
        self._finish_thread()
        if self._max_size is None or not os.path.isdir(self._root.path):
            return
        if self._root.grown:
            growth.record(self._root)
        if growth.is_trim_due(self._root, self._max_size):
            self._work()

    def _finish_thread(self) -> None:
        thread = self._thread  # Another thread's store may start a new one meanwhile.
        if not (thread and thread.is_alive()):
            return
        try:
            with self._working:  # Python takes a thread for finished once Ctrl-C has interrupted its `join`.
                pass
        except BaseException:
            self._must_stop = True
            raise
        finally:
            thread.join()
            self._must_stop = False

    def _is_trim_due(self, grown: int) -> bool:
        if self._max_size is None or grown <= self._allowance or time.monotonic() < self._next_trim:
            return False
        self._allowance = growth.allowance(self._root, self._max_size)
        return grown > self._allowance

    def _is_gc_due(self) -> bool:
        if time.monotonic() < self._next_gc:
            return False
        self._next_gc = time.monotonic() + 3600
        return self._pools_are_stale()

    def _pools_are_stale(self) -> bool:
        with suppress(OSError):
            stamp = files.status_of(self._root.layout.last_gc) or os.stat(self._root.layout.all_pools)
            return abs(time.time() - stamp.st_mtime) > DAY
        return False

    def _work(self) -> None:
        try:
            with self._working:
                self._trim_and_collect()
        except (OSError, Miss) as error:  # Even an import needs a descriptor.
            self._root.warnings.once("upkeep", f"cannot look after the cache: {describe(error)}")

    def _trim_and_collect(self) -> None:
        from buildcache.disk import locks
        from buildcache.upkeep import size_limit

        with suppress(locks.Busy, _Stopped):
            if self._max_size is not None:
                self._allowance, self._next_trim = -1.0, time.monotonic() + _PATIENCE
                if size_limit.enforce(self._root, self._max_size, self._check_stop):
                    self._next_trim = 0
            if self._pools_are_stale():
                from buildcache.upkeep import gc

                freed = gc.collect_pools(self._vault(), self._grace, wait=False).freed_bytes
                events.debug("collected garbage: freed %d bytes", freed)

    def _check_stop(self, task: str, done: int, total: int) -> None:
        if self._must_stop:
            raise _Stopped
