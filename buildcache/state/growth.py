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
    """Move this process's growth to the tally, which is made if need be. Returns the sum of all growth."""
    blocks = max(0, root.grown) // _BLOCK  # Two threads may both have taken the same growth off.
    root.grown -= blocks * _BLOCK
    return root.append(root.layout.growth, bytes(blocks)) * _BLOCK


def record_if_bounded(root: Root) -> None:
    """For work that does not know the settings. There is a tally only if somebody uses a `max_size`."""
    if root.grown and os.access(root.layout.growth, os.F_OK):
        record(root)


def total(root: Root) -> int:
    with suppress(OSError):
        return os.lstat(root.layout.growth).st_size * _BLOCK
    return 0


def allowance(root: Root, max_size: int) -> float:
    """The growth past which a trim is due."""
    limit, read, spared = last_trim(root) or (max_size + 1, 0, 0)
    if limit > max_size:
        return 0
    if spared:
        with suppress(OSError):  # What waited to be uploaded counts once no upload does.
            if files.names_in(root.layout.pending_uploads):
                spared = 0
    return max(max_size * SLACK, read * _BYTES_PER_FILE_READ) - spared


def is_trim_due(root: Root, max_size: int) -> bool:
    return total(root) > allowance(root, max_size)


def last_trim(root: Root) -> tuple[int, int, int] | None:
    """Its `max_size`, the files that it left, and the bytes that it spared for uploads."""
    with suppress(OSError, Miss, ValueError):
        text = files.read(root.layout.last_automatic_trim, limit=64, expected=64)
        limit, read, spared = map(int, text.split())
        return limit, read, spared
    return None


def settle(root: Root, seen: int, max_size: int, read: int, spared: int) -> None:
    """Note a trim that has finished. It has dealt with the `total` that it had `seen` before it began."""
    root.write(root.layout.last_automatic_trim, b"%d %d %d\n" % (max_size, read, spared), replace=True)
    descriptor = root.open(root.layout.growth, os.O_WRONLY | os.O_CREAT | system.NO_WAIT)
    try:
        os.ftruncate(descriptor, max(0, os.fstat(descriptor).st_size - seen // _BLOCK))
    finally:
        os.close(descriptor)
