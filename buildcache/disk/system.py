"""Everything that is specific to Linux. Each function has a slower or more cautious answer elsewhere."""

from __future__ import annotations

import errno
import os
import sys
import time
from contextlib import suppress
from functools import cache

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection
    from ctypes import CDLL

_LINUX = sys.platform == "linux"
_FICLONE = 0x40049409
_AT_FDCWD = -100
_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2
_CLOCK_REALTIME_COARSE = 5
_IN_ACCESS = 1
_MANY_PATHS = 256  # Past this, one syncfs(2) is cheaper than an fsync(2) each.


def _boot_id() -> bytes:
    try:
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read()
    except OSError:
        return os.urandom(16)  # A reboot cannot be seen, so trust only what this process has checked.


BOOT_ID = _boot_id()


@cache
def process_space() -> bytes:
    """Equal in two processes only if a process id means the same to both."""
    try:
        return BOOT_ID + os.readlink(b"/proc/self/ns/pid")
    except OSError:
        return os.urandom(16)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if _LINUX else os.cpu_count() or 1


@cache
def _libc() -> CDLL | None:
    try:
        import ctypes
    except ImportError:
        return None
    return ctypes.CDLL(None, use_errno=True) if _LINUX else None


def _call(function: str, *arguments: int | bytes) -> int:
    """Call into the C library, raising OSError as `os` would."""
    if (call := getattr(_libc(), function, None)) is None:
        code = errno.ENOSYS
    elif (result := int(call(*arguments))) >= 0:
        return result
    else:
        import ctypes

        code = ctypes.get_errno()
    raise OSError(code, os.strerror(code))


def _rename(source: str, target: str, flag: int) -> bool:
    try:
        _call("renameat2", _AT_FDCWD, os.fsencode(source), _AT_FDCWD, os.fsencode(target), flag)
    except OSError as error:
        if error.errno in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP):
            return False
        error.filename = target
        raise
    return True


def exchange(first: str, second: str) -> bool:
    """Swap two names in one step. False if the file system cannot."""
    return _rename(first, second, _RENAME_EXCHANGE)


def rename_new(source: str, target: str) -> None:
    """Rename, or raise FileExistsError if the name is taken."""
    if not _rename(source, target, _RENAME_NOREPLACE):
        if os.path.lexists(target):
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), target)
        os.rename(source, target)


def copy_bytes(source: int, target: int, size: int) -> None:
    """Fill the empty file `target` from `source`: as a clone if possible, else inside the kernel."""
    done = 0
    if _LINUX:
        import fcntl

        try:
            fcntl.ioctl(target, _FICLONE, source)
            return
        except OSError:
            pass
        with suppress(OSError):  # A real fault shows again below.
            while done < size and (sent := os.sendfile(target, source, done, size - done)):
                done += sent
    while done < size and (chunk := os.pread(source, min(size - done, 2**20), done)):
        done += os.write(target, chunk)


def open_for_writing(path: str) -> bool:
    """Whether any process could write to this file of ours now. A read lease is refused exactly then."""
    if not _LINUX:
        return False
    import fcntl

    descriptor = os.open(path, os.O_RDONLY)
    try:
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    finally:
        os.close(descriptor)
    return False


def sync(paths: Collection[str]) -> None:
    """Force files and directories of one file system to disk."""
    whole = len(paths) > _MANY_PATHS and _libc() is not None
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            if whole:
                _call("syncfs", descriptor)
                return
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def time_fence() -> int:
    """A time, in nanoseconds, above the timestamp of every past change to a file and below every later one.

    File systems read a clock that lags by up to a timer tick, so this waits for that clock to catch up.
    """
    now = time.time_ns()
    while _LINUX and now - 10**8 < time.clock_gettime_ns(_CLOCK_REALTIME_COARSE) <= now:
        time.sleep(0.0005)
    return now


def watch_reads(descriptor: int) -> int | None:
    """A descriptor that becomes readable once any process has read from `descriptor`, if that can be had."""
    try:
        watcher = _call("inotify_init1", os.O_CLOEXEC)
    except OSError:
        return None
    try:
        _call("inotify_add_watch", watcher, b"/proc/self/fd/%d" % descriptor, _IN_ACCESS)
    except OSError:
        os.close(watcher)
        return None
    return watcher
