"""Keeping the pooled data that this process has loaded safe from gc, for as long as it holds a lock.

A lock, unlike a process id, cannot be mistaken for another process's, in a container or after reuse. All of
a process's caches on one root share the lock, so that caches which are never closed cost no descriptors.
"""

import threading
from collections import Counter
from collections.abc import Callable

from buildcache import system
from buildcache.disk import pool_files
from buildcache.disk.locks import Lock
from buildcache.disk.root import Root
from buildcache.format import pool_records
from buildcache.format.pool_records import DATA, PoolRecord
from buildcache.fs import temp
from buildcache.system import os


class _Folder:
    def __init__(self, root: Root) -> None:
        self.path = f"{root.layout.process_pools}/{os.getpid()}-{os.urandom(8).hex()}"
        self.lock = Lock(root, f"{self.path}/lock")
        self.loaders: Counter[str] = Counter()  # How many caches hold each record.


_folders: dict[str, _Folder] = {}  # This process's folder of records in each root, by the root's path.
_inherited: list[_Folder] = []  # The parent's folders. A forked child may outlive it, and still use its data.
_guard = threading.Lock()


class ProcessPool:
    """Protects from gc what one open cache has loaded. It calls `on_hold` to arrange a later `close`."""

    def __init__(self, root: Root, on_hold: Callable[[], None]) -> None:
        self._root = root
        self._on_hold = on_hold
        self._held: set[tuple[_Folder, str]] = set()

    def hold(self, record: PoolRecord) -> None:
        """Protect a record's data from gc. Hold the pools' lock, or gc may think this process is dead."""
        self._on_hold()
        with _guard:
            folder = _folders.get(self._root.path)
            if folder is None or not os.path.isdir(folder.path):  # The root may have been made again.
                (folder := _Folder(self._root)).lock.acquire()
                _folders[self._root.path] = folder
            path = f"{folder.path}/{DATA}{record.content_id}"
            if (folder, path) not in self._held:
                self._held.add((folder, path))
                folder.loaders[path] += 1
            try:
                os.utime(path)
            except FileNotFoundError:
                held = PoolRecord(record.name, pool_files.next_time(), record.node, folder=record.folder)
                self._root.write(path, pool_records.encode(held, path))  # No sync: a power cut ends the hold.

    def close(self) -> None:
        with _guard:
            while self._held:
                folder, path = self._held.pop()
                folder.loaders[path] -= 1
                if not folder.loaders[path]:
                    del folder.loaders[path]
                    temp.discard(path)
                if not folder.loaders:
                    if _folders.get(self._root.path) is folder:
                        del _folders[self._root.path]
                    temp.discard(folder.path)
                    folder.lock.release()

    def after_fork(self) -> None:
        """Forget the parent's records in a forked child, so that its `close` releases only its own."""
        self._held = set()


def _after_fork() -> None:
    global _guard
    _guard = threading.Lock()
    _inherited.extend(_folders.values())
    _folders.clear()


system.at_fork(after_in_child=_after_fork)
