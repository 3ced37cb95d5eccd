"""Linux's version of each function that differs by system. The docstrings hold for every system."""

import errno
import fcntl
import os
import struct
import sys
import time
from collections.abc import Collection

from buildcache.errors import suppress
from buildcache.system import posix
from buildcache.system.posix import libc

_FICLONE = 0x40049409
_AT_FDCWD = -100
_RENAME_NOREPLACE, _RENAME_EXCHANGE = 1, 2
_RENAMEAT2 = {"x86_64": 316, "aarch64": 276, "riscv64": 276, "loongarch64": 276, "ppc64le": 357, "s390x": 347}
_RENAMEAT2_32_BITS = {"i686": 353, "armv6l": 382, "armv7l": 382}
_YEAR_2020 = 1_577_836_800
_CLOCK_REALTIME_COARSE = 5
_SIGURG = 23  # Ignored unless a program asks for it.
# ext4, XFS, btrfs, f2fs, ZFS and bcachefs. Network and FUSE file systems cache or invent what they report,
# and on tmpfs a write through a mapping can leave the times alone.
_TRACKING = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0xCA451A4E}
_OVERLAY = 0x794C7630
_FIEMAP = 0xC020660B
_FIEMAP_SYNC_ONLY = struct.pack("=QQIIII", 0, 1, 1, 0, 0, 0)  # One byte, FIEMAP_FLAG_SYNC, and no extents.
_MANY_PATHS = 256  # Past this, one syncfs(2) is cheaper than an fsync(2) each.
_WORTH_ASKING = 2**18  # A file over this size tries a clone despite `_cannot_clone`: device numbers recur.

_cannot_clone: set[int] = set()  # Devices.

# The machine


def _boot_id() -> bytes:
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id", "rb") as file:
        return file.read()
    # Use the second of the boot. Setting the clock moves that, which only makes files be hashed again.
    if (started := time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)) > _YEAR_2020:
        return os.fsencode(f"{os.uname().nodename} {started:.0f}")
    return os.urandom(16)


# Equal in every process until the machine restarts. If that cannot be told, each process has its own.
BOOT_ID = _boot_id()
TRACKING_ADVICE = "use ext4, XFS or btrfs"  # Shown to a user when `tracks_changes` is false.
CAN_TRACE = True


def process_space() -> bytes:
    """Return an id of this boot and pid namespace. Processes with the same id can compare their pids."""
    try:
        return BOOT_ID + os.readlink(b"/proc/self/ns/pid")
    except OSError:
        return os.urandom(16)


def has_own_proc() -> bool:
    """Whether `/proc` is there, and numbers processes as we do."""
    with suppress(OSError):
        return os.readlink("/proc/self") == str(os.getpid())
    return False


def cores() -> int:
    return len(os.sched_getaffinity(0))


def umask() -> int:
    with suppress(OSError, IndexError), open("/proc/self/status", "rb") as file:
        return int(file.read().split(b"Umask:")[1].split()[0], 8)
    return posix.read_umask()


def initial_environment() -> dict[str, str] | None:
    """Return the variables that this process had before Python changed any, or None if unknown."""
    with suppress(OSError), open("/proc/self/environ", "rb") as file:
        pairs = (os.fsdecode(each).partition("=") for each in reversed(file.read().split(b"\0")))
        return {name: value for name, equals, value in pairs if equals}
    return None


def file_time() -> int:
    """Return the earliest timestamp, in nanoseconds, that a file changed after this call can get."""
    return time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)


def time_fence() -> int:
    """Return a time in nanoseconds, above the timestamp of every past file change and below every later one.

    File systems read a clock that lags by up to a timer tick, so this waits for that clock to catch up.
    """
    now = time.time_ns()
    with suppress(OSError, AttributeError), open(os.memfd_create("clock"), "rb", buffering=0) as file:
        os.utime(file.fileno())  # From Linux 6.13, a change just after a `stat` advances that clock.
        if os.fstat(file.fileno()).st_ctime_ns > now:
            return now
    while now - 10**8 < file_time() <= now:
        time.sleep(0.0005)
    return now


# Naming files


def exchange(first: str, second: str) -> bool:
    """Swap two names in one step. False if the file system cannot."""
    return _rename(first, second, _RENAME_EXCHANGE)


def rename_new(source: str, target: str) -> None:
    """Rename, or raise FileExistsError if the name is taken."""
    if not _rename(source, target, _RENAME_NOREPLACE):
        posix.rename_unless_taken(source, target)


def _rename(source: str, target: str, flag: int) -> bool:
    arguments = _AT_FDCWD, os.fsencode(source), _AT_FDCWD, os.fsencode(target), flag
    if hasattr(libc.library(), "renameat2"):
        return libc.call_if_supported("renameat2", *arguments, path=target)
    # musl has no function for it.
    number = (_RENAMEAT2 if sys.maxsize > 2**32 else _RENAMEAT2_32_BITS).get(os.uname().machine)
    return number is not None and libc.call_if_supported("syscall", number, *arguments, path=target)


def open_unnamed(folder: str, mode: int) -> int:
    """Open a new file that has no name, so that a kill leaves nothing of it. OSError where there are none."""
    return os.open(folder, os.O_WRONLY | os.O_TMPFILE, mode)


def link_unnamed(descriptor: int, path: str) -> None:
    # Python follows the symlink only if it calls linkat(2), which it does when given a folder's descriptor.
    os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


# Copying


def copy_bytes(source: int, target: int, status: os.stat_result) -> None:
    """Fill the empty file `target` from `source`: as a clone if possible, else inside the kernel."""
    size, device = status.st_size, status.st_dev
    if size and (size > _WORTH_ASKING or device not in _cannot_clone) and clone_into(source, target, device):
        return
    if posix.may_have_holes(status):
        posix.copy_with_holes(source, target)
        return
    done = 0
    with suppress(OSError):  # A real fault shows again below.
        while done < size and (sent := os.sendfile(target, source, done, size - done)):
            done += sent
    posix.copy_range(source, target, done, size)


def clone_as(source: int, target: str, mode: int) -> bool:
    """Clone an open file to a new name, as macOS can. Return False if the system cannot, as on Linux."""
    return False


def clone_into(source: int, target: int, device: int) -> bool:
    """Clone an open file into an empty one that is open. False if the system cannot."""
    try:
        fcntl.ioctl(target, _FICLONE, source)
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOTTY):
            _cannot_clone.add(device)
        return False
    return True


def sync(paths: Collection[str]) -> None:
    """Force files and directories of one file system to disk."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            if len(paths) > _MANY_PATHS and libc.call_if_supported("syncfs", descriptor):
                return
            posix.fsync(descriptor)
        finally:
            os.close(descriptor)


def sync_open_file(descriptor: int) -> None:
    posix.fsync(descriptor)


# Seeing changes


def has_writers(descriptor: int, *, is_closing: bool = False) -> bool:
    """Whether any process has the file open for writing. The test is whether the kernel refuses a read lease.

    Only the file's owner and root can take a lease, so for anyone else this is false. Pass `is_closing` if
    the descriptor is about to be closed: closing ends the lease, which saves the call to release it.
    """
    try:
        # A writer that comes during the lease sends us a signal, and the usual one would kill us.
        fcntl.fcntl(descriptor, fcntl.F_SETSIG, _SIGURG)
        fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        if not is_closing:
            fcntl.fcntl(descriptor, fcntl.F_SETLEASE, fcntl.F_UNLCK)
    except OSError as error:
        return error.errno == errno.EAGAIN
    return False


def file_system(descriptor: int) -> int:
    """Return a number for the type of an open file's file system, or 0 if that cannot be told."""
    with suppress(OSError, ImportError):
        import ctypes

        answer = (ctypes.c_ulong * 32)()  # A `struct statfs`, which starts with the type.
        libc.call("fstatfs", descriptor, answer)
        return int(answer[0]) & 0xFFFFFFFF
    return 0


def needs_write_back(file_system: int) -> bool:
    """Whether `tracks_changes` must write a file out first, which is slow if the file is new."""
    return file_system == _OVERLAY


def tracks_changes(descriptor: int, file_system: int) -> bool:
    """Whether any later write will change the file's ctime. The caller checks that it has no writer now."""
    # On an overlay, a mapping holds the file beneath, where no lease looks for writers.
    return _write_back(descriptor) if file_system == _OVERLAY else file_system in _TRACKING


def _write_back(descriptor: int) -> bool:
    """Write the file's dirty pages out, so that the next write through any mapping moves its times.

    Unlike fsync(2) this flushes no drive, and it fails where pages are never written out, as on tmpfs.
    """
    with suppress(OSError):
        fcntl.ioctl(descriptor, _FIEMAP, _FIEMAP_SYNC_ONLY)
        return True
    return False


def attributes(descriptor: int) -> dict[str, bytes]:
    """Return the file's extended attributes, which include its access control list and capabilities."""
    with suppress(OSError):
        return {name: os.getxattr(descriptor, name) for name in os.listxattr(descriptor)}
    return {}


def get_attribute(path: str, name: str) -> bytes:
    return os.getxattr(path, name)


def set_attribute(path: str, name: str, value: bytes) -> None:
    os.setxattr(path, name, value)
