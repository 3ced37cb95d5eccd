"""The seal, with which one stat(2) shows that a stored file is unchanged.

Read-only bits stop neither root nor chmod, but any write sets the mtime. So the sub-second part of a
stored file's mtime is a check value of its hash, its mtime seconds and the boot id. A broken seal
proves nothing: it means "hash it again". The boot id is there because a power cut can lose a file's
data and keep its mtime.
"""

from __future__ import annotations

import os
import stat
from time import time_ns
from zlib import crc32

from buildcache.disk import files, system
from buildcache.disk.hashing import file_kind, hash_open_file
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.nodes import Node

_SECOND = 10**9
_BOOT = crc32(system.BOOT_ID)
MODES = (stat.S_IFREG | 0o444, stat.S_IFREG | 0o555)  # By kind: plain, executable.


def _sealed_time(digest: str, seconds: int) -> int:
    # Odd, so that a file system with coarser timestamps never shows a seal by rounding to it.
    return seconds * _SECOND + (crc32(digest.encode(), _BOOT) + seconds * 0x9E3779B1) % _SECOND | 1


def apply(file: str | int, node: Node, status: os.stat_result) -> None:
    """Make a file, given by path or descriptor, read-only and seal it. The caller has just hashed it."""
    mtime = _sealed_time(node.digest, (written := status.st_mtime_ns) // _SECOND)
    if mtime > time_ns() >= written:  # To make, a future time hides the next edit.
        mtime = _sealed_time(node.digest, written // _SECOND - 1)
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
    return (
        (mtime := status.st_mtime_ns) == _sealed_time(node.digest, mtime // _SECOND)
        and status.st_size == node.size  # A forced shutdown leaves files short with their mtime intact.
        and status.st_mode == MODES[node.kind]
    )


def hashes_right(path: str, node: Node) -> bool:
    descriptor = os.open(path, files.READ)
    try:
        status = os.fstat(descriptor)
        return (
            stat.S_ISREG(status.st_mode)
            and status.st_size == node.size
            and file_kind(status.st_mode) == node.kind
            and hash_open_file(node.kind, descriptor, node.size) == node.digest
        )
    finally:
        os.close(descriptor)


def recheck(path: str, node: Node, status: os.stat_result) -> bool:
    """Hash a file whose seal is broken or not trusted, and seal it again if it is right."""
    if not stat.S_ISREG(status.st_mode) or not hashes_right(path, node):
        return False
    if is_intact(node, status):
        return True
    try:
        apply(path, node, status)
    except OSError:
        return True  # Another user's file, or a read-only cache: it is hashed every time.
    # An edit through a hard link may have landed after the hash, and would now be under the seal.
    if is_intact(node, os.lstat(path)) and not hashes_right(path, node):
        os.utime(path)
        return False
    return True
