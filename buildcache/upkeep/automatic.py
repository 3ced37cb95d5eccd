"""Trim and gc that run by themselves: rarely, one at a time, and off the caller's thread."""

from __future__ import annotations

import os
import time
from _thread import allocate_lock

from buildcache import events
from buildcache.disk import counters, files
from buildcache.errors import Miss, describe, suppress
from buildcache.units import DAY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from threading import Thread

    from buildcache.config import Settings
    from buildcache.disk.root import Root
    from buildcache.pools.vault import Vault

# A trim reads the whole cache, so it runs once per tenth of `max_size` stored, and leaves that much room.
_SLACK = 0.1
_REPORT_EVERY = 0.01
# What builds link and pools hold is read too, though it does not count toward `max_size`. So the next trim
# also waits until this many bytes have been stored for each file that the last one read: a tenth of a block.
_BYTES_PER_FILE_READ = 400


class AutoUpkeep:
    def __init__(self, root: Root, settings: Settings, vault: Callable[[], Vault]) -> None:
        self._root = root
        self._max_size = settings.max_size
        self._grace = settings.grace
        self._vault = vault
        self.after_fork()

    def after_fork(self) -> None:
        self._has_grown = self._has_spared = False
        self._next_look = 0.0
        self._deciding = allocate_lock()
        self._thread: Thread | None = None

    def start_if_due(self) -> None:
        if not self._deciding.acquire(blocking=False):  # Another thread's store is seeing to it.
            return
        try:
            if self._thread and self._thread.is_alive():
                return
            worth_a_look = self._max_size is not None and self._root.grown > self._max_size * _REPORT_EVERY
            if (worth_a_look and self._is_trim_due()) or self._is_gc_due():
                from threading import Thread

                self._thread = Thread(target=self._work, name="buildcache upkeep")
                with suppress(RuntimeError):  # None starts during exit. `close` then trims, and gc waits.
                    self._thread.start()
        finally:
            self._deciding.release()

    def close(self) -> None:
        if self._thread and self._thread.is_alive():
            self._thread.join()
        if self._has_spared and self._max_size is not None:  # The uploads are over, so now that can go too.
            counters.add(self._root, "growth", {"bytes": self._max_size})
        if (self._has_grown or self._root.grown) and self._is_trim_due():
            self._work()
        self._has_grown = False

    def _is_trim_due(self) -> bool:
        if self._max_size is None or not os.path.isdir(self._root.path):
            return False
        if added := self._root.grown:
            self._root.grown -= added
            self._has_grown = True
            counters.add(self._root, "growth", {"bytes": added})
        growth = counters.read(self._root, "growth")
        trimmed_to = growth.get("limit")
        allowed = max(self._max_size * _SLACK, growth["read"] * _BYTES_PER_FILE_READ)
        return trimmed_to is None or trimmed_to > self._max_size or growth["bytes"] > allowed

    def _is_gc_due(self) -> bool:
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + 3600
        return self._pools_are_stale()

    def _pools_are_stale(self) -> bool:
        with suppress(OSError):
            stamp = files.status_of(f"{self._root.state}/collected") or os.stat(f"{self._root.path}/pools")
            return abs(time.time() - stamp.st_mtime) > DAY
        return False

    def _work(self) -> None:
        from buildcache.disk import locks, upkeep_locks
        from buildcache.upkeep import gc

        try:
            if self._max_size is not None and self._is_trim_due():
                with suppress(locks.Busy), upkeep_locks.trim(self._root, wait=False):
                    self._trim(self._max_size)
            if self._pools_are_stale():
                with suppress(locks.Busy):
                    freed = gc.collect_pools(self._vault(), self._grace, wait=False).freed_bytes
                    events.debug("collected garbage: freed %d bytes", freed)
        except (OSError, Miss) as error:
            self._root.warnings.once("upkeep", f"cannot look after the cache: {describe(error)}")

    def _trim(self, max_size: int) -> None:
        from buildcache.upkeep import trim
        from buildcache.upkeep.graph import ENTRY, FILE, LISTING, VALUE

        root = self._root
        root.write(f"{root.state}/growth", b"limit=%d\n" % max_size, replace=True)
        wanted = trim.Wanted(max_size=int(max_size * (1 - _SLACK)), spares_uploads=True)
        deleter = trim.trim(root, wanted, events.no_progress)
        left = sum(1 for _ in deleter.survey.present(FILE, VALUE, LISTING, ENTRY))
        counters.add(root, "growth", {"read": left + len(deleter.survey.held)})
        self._has_spared = deleter.survey.has_spared
        events.debug("trimmed to max_size: freed %d bytes", deleter.report.freed_bytes)
