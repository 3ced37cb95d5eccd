"""Trim and gc that run by themselves: rarely, one at a time, and off the caller's thread."""

from __future__ import annotations

import os
import threading
import time
from contextlib import suppress

from buildcache import events
from buildcache.disk import counters, files
from buildcache.errors import Miss, describe
from buildcache.units import DAY

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable

    from buildcache.disk.root import Root
    from buildcache.pools.keeper import Keeper

# A trim reads the whole cache, so it runs once per tenth of `max_size` stored, and leaves that much room.
_SLACK = 0.1
_REPORT_EVERY = 0.01


class Caretaker:
    def __init__(self, root: Root, max_size: int | None, grace: float, keeper: Callable[[], Keeper]) -> None:
        self._root = root
        self._max_size = max_size
        self._grace = grace
        self._keeper = keeper
        self.after_fork()

    def after_fork(self) -> None:
        self._unreported = 0
        self._grown = False
        self._next_look = 0.0
        self._thread: threading.Thread | None = None

    def grew(self, added: int) -> None:
        """Note bytes that a store has added, and start whatever is due."""
        self.note(added)
        trim_due = self._max_size is not None and self._unreported > self._max_size * _REPORT_EVERY
        if self._thread and self._thread.is_alive():
            return
        if (trim_due and self._is_trim_due()) or self._is_gc_due():
            self._thread = threading.Thread(target=self._work, name="buildcache upkeep")
            with suppress(RuntimeError):  # No thread starts while the interpreter exits, but `close` follows.
                self._thread.start()

    def note(self, added: int) -> None:
        """Note bytes that a restore has fetched. Nothing starts on its path."""
        self._unreported += added
        self._grown = self._grown or added > 0

    def close(self) -> None:
        if self._thread and self._thread.is_alive():
            self._thread.join()
        if self._grown and self._is_trim_due():
            self._work()
        self._grown = False

    def _is_trim_due(self) -> bool:
        if self._max_size is None:
            return False
        added, self._unreported = self._unreported, 0
        if added:
            counters.add(self._root, "growth", {"bytes": added})
        growth = counters.read(self._root, "growth")
        trimmed_to = growth.get("limit")
        return trimmed_to is None or trimmed_to > self._max_size or growth["bytes"] > self._max_size * _SLACK

    def _is_gc_due(self) -> bool:
        if time.monotonic() < self._next_look:
            return False
        self._next_look = time.monotonic() + 3600
        return self._pools_are_stale()

    def _pools_are_stale(self) -> bool:
        if not os.path.isdir(f"{self._root.pools}/vault"):
            return False
        with suppress(OSError):
            stamp = files.status_of(f"{self._root.state}/collected") or os.stat(f"{self._root.path}/pools")
            return abs(time.time() - stamp.st_mtime) > DAY
        return False

    def _work(self) -> None:
        from buildcache.disk import locks
        from buildcache.upkeep import gc, trim

        root = self._root
        try:
            if self._max_size is not None and self._is_trim_due():
                with suppress(locks.Busy), locks.held(root, "trim", wait=False):
                    root.write(f"{root.state}/growth", b"limit=%d\n" % self._max_size, replace=True)
                    goal = int(self._max_size * (1 - _SLACK))
                    freed = trim.trim(root, trim.Wanted(goal=goal), events.no_progress).freed_bytes
                    events.debug("trimmed to max_size: freed %d bytes", freed)
            if self._pools_are_stale():
                with suppress(locks.Busy):
                    freed = gc.collect_pools(self._keeper(), self._grace, wait=False).freed_bytes
                    events.debug("collected garbage: freed %d bytes", freed)
        except (OSError, Miss) as error:
            root.warnings.once("upkeep", f"cannot look after the cache: {describe(error)}")
