"""Reading and writing the pools' records. Each is one small atomic file, never a line in a shared log."""

import time

from buildcache.disk.layout import NAMED_POOLS
from buildcache.disk.root import Root
from buildcache.format.pool_records import DATA, PoolRecord, decode, encode, id_of
from buildcache.fs import files
from buildcache.system import os

_latest = 0


def next_time() -> int:
    """Return the time in nanoseconds, later than any earlier answer even if the clock steps back."""
    global _latest
    _latest = max(time.time_ns(), _latest + 1)
    return _latest


def pool_folder(root: Root, pool: str) -> str:
    return f"{root.layout.named_pools}/{id_of(pool)}"


def binding_name(pool: str, name: str) -> str:
    """Return the path, below a root or a remote, of the record that binds `name` to data in `pool`."""
    return f"{NAMED_POOLS}/{id_of(pool)}/{DATA}{id_of(name)}"


def read(path: str) -> PoolRecord | None:
    try:
        return decode(files.read(path), path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def write(root: Root, path: str, record: PoolRecord, *, replace: bool = True) -> bool:
    """Write a record so that it survives a power cut."""
    written = root.write(path, encode(record, path), replace=replace, durable=True)
    root.sync([os.path.dirname(path)])
    return written


def release(root: Root, record: PoolRecord) -> None:
    """Record that a name no longer holds its data. The grace period starts when gc finds the data unused."""
    released = PoolRecord(record.name, 0, record.node, folder=record.folder)
    write(root, f"{root.layout.released}/{DATA}{record.content_id}", released)
