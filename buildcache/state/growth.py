"""How much the cache has grown since it was last trimmed to `max_size`, and so whether a trim is due.

Workers get killed, so growth goes to disk as it happens, and only a trim that has finished clears it.
The tally is a file with one byte for each block of growth: one append adds to it, and its size is the sum.
"""

from buildcache import system
from buildcache.disk.root import Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.system import os

# A trim reads the whole cache, so it runs once per tenth of `max_size` stored, and leaves that much room.
SLACK = 0.1
# What builds link and pools hold is read too, though it does not count toward `max_size`. So the next trim
# also waits until this many bytes have been stored for each file that the last one read: a tenth of a block.
_BYTES_PER_FILE_READ = 400
_BLOCK = 4096


def record(root: Root) -> int:
    """Add this process's growth to the tally file, making it if need be. Return its total in bytes."""
    blocks = max(0, root.grown) // _BLOCK  # Two threads may both have taken the same growth off.
    root.grown -= blocks * _BLOCK
    return root.append(root.layout.growth, bytes(blocks)) * _BLOCK


def record_if_bounded(root: Root) -> None:
    """Record this process's growth only if the tally file exists, which shows that a `max_size` is used.

    This is for callers that do not know the settings.
    """
    if root.grown and os.access(root.layout.growth, os.F_OK):
        record(root)


def total(root: Root) -> int:
    with suppress(OSError):
        return os.lstat(root.layout.growth).st_size * _BLOCK
    return 0


def allowance(root: Root, max_size: int) -> float:
    """Return the bytes of growth past which a trim is due."""
    limit, read, spared = last_trim(root) or (max_size + 1, 0, 0)
    if limit > max_size:
        return 0
    if spared:
        with suppress(OSError):  # Bytes that were spared for uploads count as growth once none is pending.
            if files.names_in(root.layout.pending_uploads):
                spared = 0
    return max(max_size * SLACK, read * _BYTES_PER_FILE_READ) - spared


def is_trim_due(root: Root, max_size: int) -> bool:
    return total(root) > allowance(root, max_size)


def last_trim(root: Root) -> tuple[int, int, int] | None:
    """Return the last automatic trim's `max_size`, count of files left, and bytes spared for uploads."""
    with suppress(OSError, Miss, ValueError):
        text = files.read(root.layout.last_automatic_trim, limit=64, expected=64)
        limit, read, spared = map(int, text.split())
        return limit, read, spared
    return None


def settle(root: Root, seen: int, max_size: int, read: int, spared: int) -> None:
    """Record a finished trim, and take `seen`, the bytes of growth at its start, off the tally file."""
    root.write(root.layout.last_automatic_trim, b"%d %d %d\n" % (max_size, read, spared), replace=True)
    descriptor = root.open(root.layout.growth, os.O_WRONLY | os.O_CREAT | system.NO_WAIT)
    try:
        os.ftruncate(descriptor, max(0, os.fstat(descriptor).st_size - seen // _BLOCK))
    finally:
        os.close(descriptor)
