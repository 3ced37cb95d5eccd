"""The seal, with which one stat(2) shows that a stored file is unchanged.

Read-only bits stop neither root nor chmod, but any write sets the mtime. So the last eight digits of a
stored file's mtime, in nanoseconds, are a check value of its hash, its whole second and the boot id. A broken
seal proves nothing: it means "hash it again". The boot id is there because a power cut can lose a file's
data and keep its mtime.

Builds see this mtime through their links, and Python trusts bytecode whose source has the same size and the
same whole second. So sealing never changes the second.
"""

from __future__ import annotations

import stat
from time import time
from zlib import crc32

from buildcache import system
from buildcache.errors import suppress
from buildcache.format.hashing import file_kind, hash_open_file
from buildcache.format.nodes import Node
from buildcache.system import os

_SECOND, _TENTH, _MILLISECOND = 10**9, 10**8, 10**6
_COARSE_TICK = 100  # Nanoseconds. NTFS and SMB keep no finer time.
_BOOT = crc32(system.BOOT_ID)
MODES = (stat.S_IFREG | 0o444, stat.S_IFREG | 0o444 | system.EXECUTABLE_BITS)  # By kind: plain, executable.

_ABOUT_A_MONTH = 2**21  # Seconds.
_YEAR_1981 = 347_155_200  # A zip file cannot hold a date before 1980, in any time zone.
_CLOCK_SKEW = 60  # Seconds by which a file server's clock may be ahead of ours.


def _check_value(digest: str, second: int) -> int:
    value = (crc32(digest.encode(), _BOOT) + second * 0x9E3779B1) % _TENTH
    # Make it an odd number of 100 ns ticks, so that a still coarser clock never rounds to a valid seal.
    return value if value // _COARSE_TICK % 2 else value + _COARSE_TICK


def _sealed_time(digest: str, written: int) -> int:
    """Return the latest mtime that carries the seal and is no later than `written`, within its second.

    Moving an output's mtime forward could hide the next edit of its input from make. Each tenth of a second
    has one sealed time. If `written` precedes them all, the result lies in the second's first millisecond.
    """
    second, fraction = divmod(written, _SECOND)
    check = _check_value(digest, second)
    return second * _SECOND + (
        fraction - (fraction - check) % _TENTH if fraction >= check else check % _MILLISECOND
    )


def date_for(digest: str) -> int:
    """Return an mtime in the last month, derived from the hash, for a file that the cache itself wrote.

    With the current time, two versions of a module could share a second, and Python would reuse old bytecode.
    """
    now = int(time())
    return (now - 1 - (now - int(digest[:8], 16)) % _ABOUT_A_MONTH) * _SECOND


def has_plausible_date(status: os.stat_result) -> bool:
    """Whether a file's mtime is fit to give to other builds. Tools fail on one from 1970 or the future."""
    return _YEAR_1981 < status.st_mtime < time() + _CLOCK_SKEW


def apply(file: str | int, node: Node, status: os.stat_result, date: int | None = None) -> None:
    """Make a file, given by path or descriptor, read-only and seal it. The caller has just hashed it.

    The file keeps its own whole second, unless it is given a `date`.
    """
    mtime = _sealed_time(node.digest, date or status.st_mtime_ns)
    try:
        if status.st_mode != (mode := MODES[node.kind]):
            os.chmod(file, mode & 0o777)
        os.utime(file, ns=(status.st_atime_ns, mtime))
    except OSError:
        undo(file, status)
        raise


def undo(file: str | int, status: os.stat_result) -> None:
    """Give a file back the mode and times that it had before `apply`."""
    with suppress(OSError):
        os.chmod(file, stat.S_IMODE(status.st_mode))
        os.utime(file, ns=(status.st_atime_ns, status.st_mtime_ns))


def is_intact(node: Node, status: os.stat_result) -> bool:
    second, fraction = divmod(status.st_mtime_ns, _SECOND)
    check = _check_value(node.digest, second)
    if fraction < _MILLISECOND:
        check %= _MILLISECOND
    return (
        fraction % _TENTH in (check, check - check % _COARSE_TICK)
        and status.st_size == node.size  # A forced shutdown leaves files short with their mtime intact.
        and status.st_mode == MODES[node.kind]
    )


def has_kind(node: Node, status: os.stat_result) -> bool:
    """Whether a file's executable bit matches `node`. Always true on a system that has no such bit."""
    return file_kind(status.st_mode) == node.kind or not system.EXECUTABLE_BITS


def hashes_right(path: str, node: Node, *, any_mode: bool = False) -> bool:
    """Whether the file has the bytes of `node` and, unless `any_mode` will do, its executable bit."""
    descriptor = os.open(path, system.READ)
    try:
        status = os.fstat(descriptor)
        return (
            stat.S_ISREG(status.st_mode)
            and status.st_size == node.size
            and (any_mode or has_kind(node, status))
            and hash_open_file(node.kind, descriptor, node.size) == node.digest
        )
    finally:
        os.close(descriptor)


def recheck(path: str, node: Node, status: os.stat_result, *, mend_mode: bool) -> bool:
    """Hash a file whose seal is broken or not trusted. Return whether it is right, and if so seal it again.

    With `mend_mode`, a wrong executable bit is put right too. That is for files that no build links.
    """
    if not stat.S_ISREG(status.st_mode) or not hashes_right(path, node, any_mode=mend_mode):
        return False
    if is_intact(node, status):
        return True
    try:
        apply(path, node, status)
    except OSError:  # Another user's file, or a read-only cache: it is hashed every time.
        return has_kind(node, status)
    # An edit through a hard link may have landed after the hash, and would now be under the seal.
    if is_intact(node, os.lstat(path)) and not hashes_right(path, node):
        os.utime(path)
        return False
    return True
