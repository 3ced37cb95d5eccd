"""The functions of linux.py for macOS and the other POSIX systems, but for those in fallbacks.py.

Where the system cannot answer, the answer is the cautious one. The calls into the C library follow Apple's
manual pages, and have not been run on a Mac.
"""

import fcntl
import os
import time
from collections.abc import Collection

from buildcache.errors import suppress
from buildcache.system import posix
from buildcache.system.posix import libc

_AT_FDCWD = -2
_CLOCK_TICK_NS = 10**7  # The clock from which files get their times may lag by this much.
_RENAME_SWAP, _RENAME_EXCL = 2, 4
_STATFS_BYTES, _TYPE_NAME = 2168, 72  # The size of a `struct statfs`, and where its `f_fstypename` lies.


# The machine


def _boot_id() -> bytes:
    with suppress(OSError, ImportError):
        import ctypes

        answer, size = ctypes.create_string_buffer(64), ctypes.c_size_t(64)
        name = b"kern.bootsessionuuid"
        libc.call("sysctlbyname", name, answer, ctypes.byref(size), None, ctypes.c_size_t(0))
        return answer.value
    return os.urandom(16)


BOOT_ID = _boot_id()
TRACKING_ADVICE = "use a local APFS volume"
_UMASK = posix.read_umask()  # Reading it later would spoil the files that other threads are making.


def process_space() -> bytes:
    return BOOT_ID


def cores() -> int:
    return os.cpu_count() or 1


def umask() -> int:
    return _UMASK


def file_time() -> int:
    return time.time_ns() - _CLOCK_TICK_NS


def time_fence() -> int:
    now = time.time_ns()
    time.sleep(_CLOCK_TICK_NS / 1e9)
    return now


# Naming files


def exchange(first: str, second: str) -> bool:
    return _rename(first, second, _RENAME_SWAP)


def rename_new(source: str, target: str) -> None:
    if not _rename(source, target, _RENAME_EXCL):
        posix.rename_unless_taken(source, target)


def _rename(source: str, target: str, flag: int) -> bool:
    return libc.call_if_supported("renamex_np", os.fsencode(source), os.fsencode(target), flag, path=target)


# Copying


def copy_bytes(source: int, target: int, status: os.stat_result) -> None:
    if posix.may_have_holes(status):
        posix.copy_with_holes(source, target)
    else:
        posix.copy_range(source, target, 0, status.st_size)


def clone_as(source: int, target: str, mode: int) -> bool:
    try:
        libc.call("fclonefileat", source, _AT_FDCWD, os.fsencode(target), 0)
    except OSError:
        return False  # A real fault shows again when the file is copied.
    os.chmod(target, mode & ~umask())  # The clone has the source's mode and times.
    os.utime(target)
    return True


def sync(paths: Collection[str]) -> None:
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            sync_open_file(descriptor)
        finally:
            os.close(descriptor)


def sync_open_file(descriptor: int) -> None:
    posix.fsync(descriptor)
    if full := getattr(fcntl, "F_FULLFSYNC", None):  # On macOS, fsync stops at the drive's cache.
        with suppress(OSError):
            fcntl.fcntl(descriptor, full)


# Seeing changes


def has_writers(descriptor: int, *, is_closing: bool = False) -> bool:
    return False  # These systems cannot tell whether a file has a writer.


def file_system(descriptor: int) -> int:
    """Return 1 if the file system's times can be trusted, or 0. Only APFS, which keeps nanoseconds, is."""
    with suppress(OSError, ImportError):
        import ctypes

        answer = ctypes.create_string_buffer(_STATFS_BYTES)
        # On Intel, the plain name is that of an older function, with another structure.
        name = "fstatfs$INODE64" if hasattr(libc.library(), "fstatfs$INODE64") else "fstatfs"
        libc.call(name, descriptor, answer)
        return answer.raw[_TYPE_NAME:].startswith(b"apfs\0")
    return 0
