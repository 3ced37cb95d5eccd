"""Best-effort counters. They grow in memory, and reach the disk as one appended line per process."""

import atexit
from collections import defaultdict
from collections.abc import Mapping

from buildcache import system
from buildcache.disk.root import Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files, temp
from buildcache.system import os

_COMPACT_AT = 64 * 1024

_pending: dict[str, tuple[Root, defaultdict[str, float]]] = {}


def of(root: Root) -> defaultdict[str, float]:
    """Return this process's unwritten counts for a root, by name. The caller may add to them."""
    return _pending.setdefault(root.path, (root, defaultdict(float)))[1]


def flush(root: Root) -> None:
    pending = of(root)
    counts = {name: pending.pop(name, 0) for name in list(pending)}
    if counts and os.path.isdir(root.path):  # Counting is no reason to bring a deleted root back.
        add(root, root.layout.counters, counts)


def add(root: Root, path: str, counts: Mapping[str, float]) -> None:
    line = " ".join(f"{name}={count!r}" for name, count in counts.items())
    with suppress(OSError):
        if root.append(path, f"{line}\n".encode()) > _COMPACT_AT:
            taken = root.temp_name()
            os.rename(path, taken)
            totals = read(taken)
            temp.discard(taken)
            add(root, path, dict(list(totals.items())[:100]))


def zero(root: Root) -> None:
    of(root).clear()
    temp.remove(root.layout.counters)
    temp.remove(root.layout.last_remote_fault)


def note_fault(root: Root, reason: str) -> None:
    with suppress(OSError):
        if os.path.isdir(root.path):
            root.write(root.layout.last_remote_fault, reason.encode(errors="replace"), replace=True)


def last_fault(root: Root) -> tuple[str | None, float | None]:
    """Return the reason and the time of the remote's last fault, or two Nones."""
    with suppress(OSError, Miss):
        path = root.layout.last_remote_fault
        return files.read(path, limit=4096).decode(errors="replace"), os.lstat(path).st_mtime
    return None, None


def read(path: str) -> defaultdict[str, float]:
    totals: defaultdict[str, float] = defaultdict(float)
    with suppress(OSError, Miss):
        for pair in files.read(path).decode(errors="replace").split():
            name, _, count = pair.partition("=")
            with suppress(ValueError):
                if len(name) < 64 and 0 <= float(count) < 2**63:
                    totals[name] += float(count)
    return totals


@atexit.register
def flush_all() -> None:
    for root, _ in list(_pending.values()):
        flush(root)


def _forget_parents_counts() -> None:
    for _, counts in _pending.values():
        counts.clear()


system.at_fork(after_in_child=_forget_parents_counts)
