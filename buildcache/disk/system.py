"""The calls that differ between Linux and macOS. Each has a slower or more cautious answer elsewhere.

The calls for macOS follow its manual pages, and have not been run on a Mac.
"""

from __future__ import annotations

import errno
import fcntl
import os
import struct
import sys
import time

from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection
    from ctypes import CDLL

LINUX = sys.platform == "linux"
MACOS = sys.platform == "darwin"
_FICLONE = 0x40049409
_AT_FDCWD = -100
_RENAME_NOREPLACE = 1
_RENAME_EXCHANGE = 2
_MACOS_AT_FDCWD = -2
_MACOS_RENAME_FLAGS = {_RENAME_NOREPLACE: 4, _RENAME_EXCHANGE: 2}  # RENAME_EXCL and RENAME_SWAP.
_RENAMEAT2 = {"x86_64": 316, "aarch64": 276, "riscv64": 276, "loongarch64": 276, "ppc64le": 357, "s390x": 347}
_RENAMEAT2_32_BITS = {"i686": 353, "armv6l": 382, "armv7l": 382}
_YEAR_2020 = 1_577_836_800
_CLOCK_REALTIME_COARSE = 5
_SIGURG = 23  # Ignored unless a program asks for it.
# ext4, XFS, btrfs, f2fs, ZFS and bcachefs. Network and FUSE file systems cache or invent what they report,
# and on tmpfs a write through a mapping can leave the times alone.
TRACKING = {0xEF53, 0x58465342, 0x9123683E, 0xF2F52010, 0x2FC12FC1, 0xCA451A4E}
OVERLAY = 0x794C7630
_FIEMAP = 0xC020660B
_FIEMAP_SYNC_ONLY = struct.pack("=QQIIII", 0, 1, 1, 0, 0, 0)  # One byte, FIEMAP_FLAG_SYNC, and no extents.
_MANY_PATHS = 256  # Past this, one syncfs(2) is cheaper than an fsync(2) each.
_HOLE = 2**16  # This many zeros in a row are not written.
_UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)
_UNNAMED = os.O_WRONLY | getattr(os, "O_TMPFILE", 0)

_library: CDLL | None = None
_cannot_clone: set[int] = set()  # Devices.
_WORTH_ASKING = 2**18  # A device's number can be used again, so a large file always asks for a clone.


def process_space() -> bytes:
    """Equal in two processes only if a process id means the same to both."""
    try:
        return BOOT_ID + os.readlink(b"/proc/self/ns/pid")
    except OSError:
        return BOOT_ID if MACOS else os.urandom(16)


def has_own_proc() -> bool:
    """Whether `/proc` is there, and numbers processes as we do."""
    with suppress(OSError):
        return LINUX and os.readlink("/proc/self") == str(os.getpid())
    return False


def cores() -> int:
    return len(os.sched_getaffinity(0)) if LINUX else os.cpu_count() or 1


def _libc() -> CDLL | None:
    global _library
    if _library is None and (LINUX or MACOS):
        with suppress(ImportError):
            import ctypes

            _library = ctypes.CDLL(None, use_errno=True)
    return _library


def call(function: str, *arguments: object) -> int:
    """Call into the C library, raising OSError as `os` would."""
    if (entry := getattr(_libc(), function, None)) is None:
        code = errno.ENOSYS
    elif (result := int(entry(*arguments))) >= 0:
        return result
    else:
        import ctypes

        code = ctypes.get_errno()
    raise OSError(code, os.strerror(code))


def boot_id() -> bytes:
    """Equal in every process until the machine restarts. If that cannot be told, each process has its own."""
    with suppress(OSError):
        if MACOS:
            import ctypes

            answer, size = ctypes.create_string_buffer(64), ctypes.c_size_t(64)
            call(
                "sysctlbyname", b"kern.bootsessionuuid", answer, ctypes.byref(size), None, ctypes.c_size_t(0)
            )
            return answer.value
        with open("/proc/sys/kernel/random/boot_id", "rb") as file:
            return file.read()
    # The second at which it started. Setting the clock moves that, which only makes files be hashed again.
    if LINUX and (started := time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)) > _YEAR_2020:
        return os.fsencode(f"{os.uname().nodename} {started:.0f}")
    return os.urandom(16)


BOOT_ID = boot_id()


def _rename(source: str, target: str, flag: int) -> bool:
    old, new = os.fsencode(source), os.fsencode(target)
    try:
        if MACOS:
            call("renamex_np", old, new, _MACOS_RENAME_FLAGS[flag])
        elif hasattr(_libc(), "renameat2"):
            call("renameat2", _AT_FDCWD, old, _AT_FDCWD, new, flag)
        elif number := (_RENAMEAT2 if sys.maxsize > 2**32 else _RENAMEAT2_32_BITS).get(os.uname().machine):
            call("syscall", number, _AT_FDCWD, old, _AT_FDCWD, new, flag)  # musl has no function for it.
        else:
            return False
    except OSError as error:
        if error.errno in _UNSUPPORTED:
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


def open_unnamed(folder: str, mode: int) -> int:
    """Open a new file that has no name, so that a kill leaves nothing of it. OSError where there are none."""
    if not LINUX:
        raise OSError(errno.ENOTSUP, os.strerror(errno.ENOTSUP))
    return os.open(folder, _UNNAMED, mode)


def link_unnamed(descriptor: int, path: str) -> None:
    # Python follows the symlink only if it calls linkat(2), which it does when given a folder's descriptor.
    os.link(f"/proc/self/fd/{descriptor}", path, src_dir_fd=descriptor)


def copy_bytes(source: int, target: int, status: os.stat_result) -> None:
    """Fill the empty file `target` from `source`: as a clone if possible, else inside the kernel."""
    size, device = status.st_size, status.st_dev
    if size and (size > _WORTH_ASKING or device not in _cannot_clone) and clone(source, target, device):
        return
    if not 0 < size <= status.st_blocks * 512:
        _copy_with_holes(source, target)
        return
    done = 0
    with suppress(OSError):  # A real fault shows again below.
        while LINUX and done < size and (sent := os.sendfile(target, source, done, size - done)):
            done += sent
    while done < size and (chunk := os.pread(source, min(size - done, 2**20), done)):
        done += os.write(target, chunk)


def _copy_with_holes(source: int, target: int) -> None:
    """Read to the end, and leave a hole for each run of zeros.

    This asks for neither the size nor the holes, since /proc misreports the first, and APFS and ZFS have
    misreported the second.
    """
    done, zeros = 0, bytes(_HOLE)
    while chunk := os.pread(source, _HOLE, done):
        done += len(chunk) if zeros.startswith(chunk) else os.pwrite(target, chunk, done)
    os.ftruncate(target, done)


def umask() -> int:
    """Asking the kernel would change it for a moment, under other threads' feet."""
    with suppress(OSError, IndexError), open("/proc/self/status", "rb") as file:
        return int(file.read().split(b"Umask:")[1].split()[0], 8)
    os.umask(mask := os.umask(0o077))
    return mask


def clone_as(source: int, target: str, mode: int) -> bool:
    """macOS clones only to a new name, and gives that the source's mode and times. False if it cannot."""
    if not MACOS:
        return False
    try:
        call("fclonefileat", source, _MACOS_AT_FDCWD, os.fsencode(target), 0)
    except OSError:
        return False  # A real fault shows again when the file is copied.
    os.chmod(target, mode & ~umask())
    os.utime(target)
    return True


def clone(source: int, target: int, device: int) -> bool:
    """Linux clones into an empty file that is open. False if it cannot."""
    if not LINUX:
        return False
    try:
        fcntl.ioctl(target, _FICLONE, source)
    except OSError as error:
        if error.errno in (errno.ENOTSUP, errno.ENOTTY):
            _cannot_clone.add(device)
        return False
    return True


def has_writers(descriptor: int, *, is_closing: bool = False) -> bool:
    """Whether any process could write to the open file now. A read lease is refused exactly then.

    Only the file's owner and root can ask, so for anyone else this is false. If the caller `is_closing` the
    file in a moment, that ends the lease, which saves a call.
    """
    if not LINUX:
        return False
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
    """The magic number of the file's file system, or 0 if that cannot be told."""
    if not LINUX or _libc() is None:
        return 0
    import ctypes

    answer = (ctypes.c_ulong * 32)()  # A `struct statfs`, which starts with the type.
    try:
        call("fstatfs", descriptor, answer)
    except OSError:
        return 0
    return int(answer[0]) & 0xFFFFFFFF


def write_back(descriptor: int) -> bool:
    """Write the file's dirty pages out, so that the next write through any mapping moves its times.

    Unlike fsync(2) this flushes no drive, and it fails where pages are never written out, as on tmpfs.
    """
    try:
        fcntl.ioctl(descriptor, _FIEMAP, _FIEMAP_SYNC_ONLY)
    except OSError:
        return False
    return True


def attributes(descriptor: int) -> dict[str, bytes]:
    """The file's extended attributes, which include its access control list and its capabilities."""
    with suppress(OSError):
        if LINUX:
            return {name: os.getxattr(descriptor, name) for name in os.listxattr(descriptor)}
    return {}


def sync(paths: Collection[str]) -> None:
    """Force files and directories of one file system to disk."""
    is_many = len(paths) > _MANY_PATHS and LINUX
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            if is_many and _unless_unsupported(lambda file: call("syncfs", file), descriptor):
                return
            sync_open_file(descriptor)
        finally:
            os.close(descriptor)


def sync_open_file(descriptor: int) -> None:
    """Force it to disk where that can be asked for. CIFS and VirtualBox's shares refuse it for a folder."""
    _unless_unsupported(os.fsync, descriptor)
    if full := getattr(fcntl, "F_FULLFSYNC", None):  # On macOS, fsync stops at the drive's cache.
        with suppress(OSError):
            fcntl.fcntl(descriptor, full)


def _unless_unsupported(work: Callable[[int], object], descriptor: int) -> bool:
    try:
        work(descriptor)
    except OSError as error:
        if error.errno in _UNSUPPORTED:
            return False
        raise
    return True


def file_time() -> int:
    """The earliest timestamp, in nanoseconds, that a file changed from now on can get."""
    return time.clock_gettime_ns(_CLOCK_REALTIME_COARSE) if LINUX else time.time_ns()


def time_fence() -> int:
    """A time, in nanoseconds, above the timestamp of every past change to a file and below every later one.

    File systems read a clock that lags by up to a timer tick, so this waits for that clock to catch up.
    """
    now = time.time_ns()
    if LINUX:
        with suppress(OSError, AttributeError), open(os.memfd_create("clock"), "rb", buffering=0) as file:
            os.utime(file.fileno())  # From Linux 6.13, changing a file that was just looked at moves it on.
            if os.fstat(file.fileno()).st_ctime_ns > now:
                return now
    while LINUX and now - 10**8 < file_time() <= now:
        time.sleep(0.0005)
    return now
