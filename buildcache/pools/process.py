"""The process pool: what this process has loaded stays while it holds a lock.

A lock, unlike a process id, cannot be mistaken for another process's, in a container or after reuse.
"""

from __future__ import annotations

import os
import threading
from contextlib import suppress

from buildcache.disk import locks, temp
from buildcache.disk.root import Root
from buildcache.pools import records
from buildcache.pools.records import DATA, Record


class ProcessPool:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._folder = ""
        self._lock: int | None = None
        self._guard = threading.Lock()

    def hold(self, record: Record) -> None:
        """The caller has the pools' lock, so no gc sees the folder before it is locked."""
        with self._guard:
            if self._lock is None:
                self._folder = f"{self._root.pools}/processes/{os.getpid()}-{os.urandom(8).hex()}"
                self._lock = locks.acquire(self._root, f"{self._folder}/lock")
            path = f"{self._folder}/{DATA}{record.content_id}"
            try:
                os.utime(path)
            except FileNotFoundError:
                held = Record(record.name, records.next_time(), record.node, folder=record.folder)
                self._root.write(path, records.encode(held, path))  # No power cut leaves a process running.

    def close(self) -> None:
        with self._guard, suppress(OSError):
            if (lock := self._lock) is not None:
                self._lock = None
                temp.discard(self._folder)
                locks.release(lock)

    def after_fork(self) -> None:
        """The child starts a pool of its own, and must leave the parent's alone when it closes."""
        self._lock = None
        self._guard = threading.Lock()
