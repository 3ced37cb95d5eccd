"""Reading what keeps data in the vault: named pools, processes, and unbound data in its grace period."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, field

from buildcache.disk import locks, pool_files
from buildcache.disk.locks import Lock
from buildcache.disk.root import Root
from buildcache.errors import Miss, describe
from buildcache.format.hashing import is_hex
from buildcache.format.pool_records import DATA, ENTRY, HEADER, LAPSED, OWNER, PoolRecord
from buildcache.fs import files
from buildcache.reports import Hold, PoolInfo
from buildcache.system import os

_WORTH_LISTING = 100  # For more entries than this, listing each pool is faster than a stat for each.


@dataclass
class Holder:
    """Something that keeps data in the vault, with its pool records.

    `kind` is "pool", "lapsed" (a pool whose owners are all gone), "process", "dead" (a process that has
    ended) or "released" (data whose name was unbound, and which stays for the grace period).
    """

    kind: str
    name: str
    folder: str
    holds: dict[str, PoolRecord] = field(default_factory=dict)  # The records by path, oldest first.
    owners: list[str] = field(default_factory=list)
    unused_since: int = 0  # When a gc first found it unused, in nanoseconds; 0 if none has.
    unreadable: dict[str, str] = field(default_factory=dict)  # The error for each unreadable record's path.

    def info(self) -> PoolInfo:
        held = self.holds.values()
        return PoolInfo(
            name=self.name,
            owners=self.owners,
            lapsed=self.kind == "lapsed",
            names=[record.name for record in held if record.node],
            keys=list(dict.fromkeys(record.name for record in held if not record.node)),
        )

    def describe(self, paths: list[str], size: int, grace: float, name: str | None = None) -> Hold:
        hold = Hold(kind=self.kind, holder=self.name, name=name, bytes=size)
        if self.kind != "released":
            statuses = filter(None, map(files.status_of, paths))
            hold.last_used = max((status.st_mtime for status in statuses), default=None)
        if self.kind in ("lapsed", "released"):
            hold.grace_left = self.grace_left(grace)
        return hold

    def grace_left(self, grace: float) -> float:
        waited = time.time() - self.unused_since / 1e9 if self.unused_since else 0
        return max(0.0, grace - max(0.0, waited))


def read_folder(kind: str, folder: str) -> Holder:
    holder = Holder(kind, os.path.basename(folder), folder)
    holds = []
    for name in files.names_in(folder):
        if not (name.startswith((DATA, ENTRY, OWNER)) or name in (HEADER, LAPSED)):
            continue
        path = f"{folder}/{name}"
        try:
            record = pool_files.read(path)
        except (Miss, OSError) as error:
            holder.unreadable[path] = describe(error)
            continue
        if record is None:
            continue
        if name == HEADER:
            holder.name = record.name
        elif name == LAPSED:
            holder.unused_since = record.time_ns
        elif name.startswith(OWNER):
            holder.owners.append(record.name)
        else:
            holds.append((path, record))
    holder.holds = dict(sorted(holds, key=lambda hold: (hold[1].time_ns, hold[0])))
    holder.owners.sort()
    if holder.owners and not holder.unreadable and not any(map(_may_exist, holder.owners)):
        holder.kind = "lapsed"
    return holder


def _may_exist(path: str) -> bool:
    try:
        os.stat(path)
    except (FileNotFoundError, NotADirectoryError):
        return False
    except (OSError, ValueError):
        pass  # A folder that we may not enter, or a server that is down, says nothing about the owner.
    return True


def folders_in(parent: str) -> list[str]:
    names = [name for name in files.names_in(parent) if is_hex(name.replace("-", ""))]
    return [f"{parent}/{name}" for name in sorted(names) if not os.path.islink(f"{parent}/{name}")]


def named(root: Root) -> list[Holder]:
    pools = [read_folder("pool", folder) for folder in folders_in(root.layout.named_pools)]
    return sorted(pools, key=lambda pool: pool.name)


def everyone(root: Root) -> list[Holder]:
    return [*named(root), *processes(root), *_released(root)]


def processes(root: Root) -> Iterator[Holder]:
    for folder in folders_in(root.layout.process_pools):
        process = os.path.basename(folder).partition("-")[0]
        try:
            with Lock(root, f"{folder}/lock", shared=True, wait=False):
                pass
        except (locks.Busy, OSError):
            holder = read_folder("process", folder)
            holder.name = process
            yield holder
        else:
            yield Holder("dead", process, folder)


def _released(root: Root) -> Iterator[Holder]:
    """Yield a holder for each record of unbound data, since each has its own grace period."""
    everything = read_folder("released", root.layout.released)
    for path, record in everything.holds.items():
        yield Holder("released", record.name, path, {path: record}, unused_since=record.time_ns)
    for path, reason in everything.unreadable.items():
        yield Holder("released", os.path.basename(path), path, unreadable={path: reason})


def held_entry(path: str) -> str | None:
    """Return the id of the entry that the pool record at `path` holds, or None if it holds no entry."""
    name = os.path.basename(path)
    return name.removeprefix(ENTRY) if name.startswith(ENTRY) else None


def held_entries(root: Root) -> set[str]:
    names = (name for pool in folders_in(root.layout.named_pools) for name in files.names_in(pool))
    return set(filter(None, map(held_entry, names)))


def held_among(root: Root, ids: list[str]) -> set[str]:
    """Return those of the entry `ids` that any pool holds."""
    if len(ids) > _WORTH_LISTING:
        return held_entries(root).intersection(ids)
    pools = folders_in(root.layout.named_pools)
    return {each for each in ids if any(files.status_of(f"{pool}/{ENTRY}{each}") for pool in pools)}
