"""Reading, writing and copying single files."""

import errno
import stat
import time
from _thread import RLock
from collections.abc import Iterable, Iterator
from io import FileIO
from operator import attrgetter

from buildcache import system
from buildcache.base import limits
from buildcache.errors import suppress
from buildcache.fs import temp
from buildcache.system import os

CREATE = os.O_WRONLY | os.O_CREAT | os.O_EXCL

# The errors by which link(2) says that two names cannot be linked, though a copy may work.
CANNOT_LINK = frozenset({errno.EXDEV, errno.EPERM, errno.EMLINK, errno.ENOTSUP, errno.ENOSYS})

FIRST_READ = 4096

# Picks the `stat` fields that change when a file is written to, replaced or given another mode.
version_of = attrgetter("st_ino", "st_size", "st_mtime_ns", "st_mode")

_no_fork = RLock()
system.at_fork(before=_no_fork.acquire, after_in_parent=_no_fork.release, after_in_child=_no_fork.release)


def read(path: str, limit: int = limits.RECORD_BYTES, expected: int = FIRST_READ) -> bytes:
    """Read a file, in one read(2) if it is no longer than `expected`. Raise Miss if it is past `limit`."""
    descriptor = os.open(path, system.READ)
    try:
        data = os.read(descriptor, expected + 1)
        return data if len(data) <= expected else read_whole(descriptor, path, limit)
    except OSError as error:
        error.filename = path
        raise
    finally:
        os.close(descriptor)


def opened(path: str) -> FileIO:
    """Open a file to read, through any symlink. Python's `open` would stop Windows from deleting it."""
    return FileIO(path, opener=os.open)


def read_whole(descriptor: int, path: str, limit: int = limits.RECORD_BYTES) -> bytes:
    size = os.fstat(descriptor).st_size
    if size > limit:
        raise limits.exceeded(f"the size of {path!r}", limit)
    return system.read_at(descriptor, size, 0)


def write_all(descriptor: int, data: bytes | memoryview) -> None:
    """Write all of `data`. Wait if a pipe is full, since another program may have made it non-blocking."""
    while data:
        try:
            done = os.write(descriptor, data)
        except BlockingIOError:
            system.wait_until_writable(descriptor)
        else:
            data = memoryview(data)[done:] if done < len(data) else b""


def copy(source: str, target: str, mode: int) -> os.stat_result:
    """Clone or copy to a new name. Returns the source's status as it was once every byte had been read."""
    status = _copy(source, target, mode)
    if mode & system.EXECUTABLE_BITS:
        make_runnable(target, mode)
    return status


def _copy(source: str, target: str, mode: int) -> os.stat_result:
    reading = os.open(source, system.READ)
    try:
        if system.clone_as(reading, target, mode):
            return os.fstat(reading)
        writing = os.open(target, CREATE, mode)
        try:
            return _copy_open(reading, writing)
        finally:
            os.close(writing)
    except OSError as error:
        error.filename = error.filename or target
        raise
    finally:
        os.close(reading)


def can_clone(source: str, target: str) -> bool:
    """Whether `source` can be cloned to `target`. The test leaves a file at `target`."""
    with open(source, "rb") as reading:
        if system.clone_as(reading.fileno(), target, 0o600):
            return True
        with open(target, "xb") as writing:
            return system.clone_into(reading.fileno(), writing.fileno(), os.fstat(reading.fileno()).st_dev)


def copy_into(descriptor: int, source: str) -> os.stat_result:
    """Copy `source` into an open, empty file. Return the source's status after the last read."""
    reading = os.open(source, system.READ)
    try:
        return _copy_open(reading, descriptor)
    finally:
        os.close(reading)


def _copy_open(reading: int, writing: int) -> os.stat_result:
    system.copy_bytes(reading, writing, os.fstat(reading))
    return os.fstat(reading)


def make_runnable(path: str, mode: int) -> None:
    """Make sure that the newly written `path` can be run: no child process may have it open for writing.

    A child that another thread forked during the write inherits the descriptor, and running the file fails
    with "Text file busy" until that child calls exec. If that takes too long, a copy replaces `path`.
    """
    if _is_closed_within(path, 0.02):
        return
    fresh = temp.name_in(os.path.dirname(path))
    try:
        with _no_fork:
            _copy(path, fresh, mode)
        _is_closed_within(fresh, 2)  # `subprocess` ignores the lock, but its children do call exec.
        os.rename(fresh, path)
    finally:
        temp.discard(fresh)


def _is_closed_within(path: str, seconds: float) -> bool:
    with opened(path) as file:
        return wait_for_writers(path, file.fileno(), seconds)


def wait_for_writers(path: str, descriptor: int, seconds: float) -> bool:
    """Wait up to `seconds` until no process has the open file open for writing. False on a timeout."""
    deadline = time.monotonic() + seconds
    while system.has_writers(descriptor) and _grants_leases(os.path.dirname(path)):
        if time.monotonic() > deadline:
            return False
        time.sleep(0.001)
    return True


def _grants_leases(folder: str) -> bool:
    """Whether `has_writers` works in `folder`. On NFSv4 it is true even of a new file, as leases all fail."""
    try:
        descriptor = os.open(probe := temp.name_in(folder), os.O_RDONLY | os.O_CREAT | os.O_EXCL, 0o400)
    except OSError:
        return True
    try:
        return not system.has_writers(descriptor)
    finally:
        os.close(descriptor)
        os.unlink(probe)


def status_of(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except (FileNotFoundError, NotADirectoryError):
        return None


def names_in(folder: str) -> list[str]:
    try:
        return os.listdir(folder)
    except (FileNotFoundError, NotADirectoryError):
        return []


def walk(paths: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
    """Yield each path at or below `paths` with its status. Skip our temporary files and follow no symlink."""
    queue = list(paths)
    for path in queue:
        if status := status_of(path):
            yield path, status
        if status and stat.S_ISDIR(status.st_mode):
            with suppress(PermissionError):  # Storing the folder will report the error.
                queue += [f"{path}/{name}" for name in os.listdir(path) if not name.startswith(temp.PREFIX)]


def leaves(paths: Iterable[str]) -> Iterator[tuple[str, os.stat_result]]:
    """Yield each path at or below `paths` with its `lstat`, except for folders and our temporary files."""
    return (found for found in walk(paths) if not stat.S_ISDIR(found[1].st_mode))


def open_streams() -> set[tuple[int, int]]:
    """Return the device and inode of each regular file that is open as a standard stream."""
    found = set()
    for descriptor in range(3):
        with suppress(OSError):
            if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
                found.add((status.st_dev, status.st_ino))
    return found


def open_stream_in(paths: list[str]) -> str | None:
    """Return a file at or below `paths` that is open as a standard stream, as after `> dist/log`."""
    below = leaves(paths) if (streams := open_streams()) else ()
    return next((path for path, status in below if (status.st_dev, status.st_ino) in streams), None)
