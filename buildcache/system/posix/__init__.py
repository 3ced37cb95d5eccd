"""The functions that have the same body on Linux and macOS, and helpers that both of those use."""

from __future__ import annotations

import errno
import os
from operator import methodcaller
from struct import pack

from buildcache.system.posix.libc import UNSUPPORTED

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from socket import socket
    from typing import Self


# What this system is like

EXECUTABLE_BITS = 0o111  # The mode bits that make a file executable, or 0 on a system that has none.
IGNORES_CASE = False  # Whether patterns and variable names ignore case. A disk may ignore it on any system.
RESTRICTS_NAMES = False  # Whether there are names that `why_unfit` refuses, and no symlinks.
LINKS_ARE_HARMLESS = True  # Whether a tool can delete or replace an output that is a read-only link.
NEEDED_VARIABLES = ("PATH", "HOME", "TMPDIR")  # Few programs work without these.
SLASHES = "/"  # What may separate the names in a path that a tool has written.

# Files

NO_FOLLOW = os.O_NOFOLLOW  # A flag for `os.open`: fail if the name is a symlink.
NO_WAIT = os.O_NONBLOCK  # A flag for `os.open`: do not wait if the name is a FIFO.
# A stored name is untrusted: it may be a symlink that leads anywhere, or a FIFO that would block.
READ = os.O_RDONLY | NO_FOLLOW | NO_WAIT

read_at = os.pread  # Read from a place in an open file. Threads may share the descriptor.
set_mode = os.fchmod

_READ_QUIETLY = READ | getattr(os, "O_NOATIME", 0)
_HOLE = 2**16  # A copy does not write this many zeros in a row.


class Folder:
    """An open folder, for a `with` block. Working from it spares the kernel a walk down each path."""

    __slots__ = ("_descriptor",)

    def __init__(self, path: str, *, follow_symlink: bool = True) -> None:
        self._descriptor = os.open(path, os.O_RDONLY | os.O_DIRECTORY | (0 if follow_symlink else NO_FOLLOW))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        os.close(self._descriptor)

    def names(self) -> list[str]:
        return os.listdir(self._descriptor)

    def status(self, name: str) -> os.stat_result:
        return os.lstat(name, dir_fd=self._descriptor)

    def open_to_read(self, name: str) -> int:
        return open_to_read(name, self._descriptor)

    def link(self, name: str, target: Folder, new_name: str) -> None:
        os.link(name, new_name, src_dir_fd=self._descriptor, dst_dir_fd=target._descriptor)

    def unlink(self, name: str) -> None:
        os.unlink(name, dir_fd=self._descriptor)


def open_to_read(path: str, folder: int | None = None) -> int:
    """Open a file without following a symlink or blocking on a FIFO. If we own it, leave its atime alone."""
    try:
        return os.open(path, _READ_QUIETLY, dir_fd=folder)
    except PermissionError:
        return os.open(path, READ, dir_fd=folder)


def read_into(descriptor: int, buffer: bytearray | memoryview) -> int:
    return os.readv(descriptor, [buffer])


def disk_usage(status: os.stat_result) -> int:
    """Return the bytes that a file takes on disk, which differ from its size."""
    return status.st_blocks * 512


def is_boot_disk(device: int) -> bool:
    """Whether `device` is the disk mounted at `/`, which cannot be swapped for another until a reboot."""
    return os.major(device) != 0 and device == os.stat("/").st_dev


def set_owner(file: int | str, user: int = -1, group: int = -1) -> None:
    """Change the owner or the group of an open file or a path. No symlink is followed."""
    os.chown(file, user, group, follow_symlinks=isinstance(file, int))


def wait_until_writable(descriptor: int) -> None:
    import select

    select.select([], [descriptor], [])


def may_link(path: str) -> bool:
    """Whether a file of this name may be hard-linked into builds. Only Windows has exceptions."""
    return True


def leads_to_a_descriptor(link: str) -> bool:
    """Whether a symlink stands for an open file of whoever follows it, as /dev/stdout does."""
    return os.readlink(link).startswith(("/proc/self/fd/", "/dev/fd/"))


# Names

# These five are called for every path, so they are not written in Python.
is_absolute: Callable[[str], bool] = methodcaller("startswith", "/")
own_path: Callable[[str], str] = str  # Convert a user's path to the package's form, with forward slashes.
usual_spelling: Callable[[str], str] = str  # Convert the package's form of a path to the system's.
fold_case: Callable[[str], str] = str  # Make paths equal if this system ignores their difference in case.
path_in_url: Callable[[str], str] = str  # The path in what follows `file://`.

program_name: Callable[[str], str] = os.path.basename  # What one types to run the program at a path.


def spellings(folder: str) -> list[bytes]:
    """Return the byte strings to search a tool's output for, to tell whether it has this folder's path."""
    return [os.fsencode(folder)]


def why_unfit(name: str) -> str:
    """Return why no file can have this name on this system, or "" if one can."""
    return ""


def cwd_as_typed() -> str:
    """Return the working directory, with any symlinks through which it was entered."""
    return os.environ.get("PWD", "")


def find_program(name: str, cwd: str) -> str | None:
    """Return the file that a shell in `cwd` would run for `name`, or None."""
    if "/" in name:
        return path if os.path.isfile(path := os.path.join(cwd, name.removeprefix("./"))) else None
    candidates = (os.path.join(cwd, folder, name) for folder in os.getenv("PATH", os.defpath).split(":"))
    return next((path for path in candidates if os.access(path, os.X_OK) and os.path.isfile(path)), None)


def user_cache_folder() -> str:
    return _user_folder("XDG_CACHE_HOME", ".cache")


def user_config_folder() -> str:
    return _user_folder("XDG_CONFIG_HOME", ".config")


def _user_folder(variable: str, default: str) -> str:
    folder = os.environ.get(variable, "")
    return folder if os.path.isabs(folder) else os.path.expanduser(f"~/{default}")


# Processes

user_id = os.geteuid  # The owner of the files that this process makes. The superuser is 0.
at_fork = os.register_at_fork


def is_alive(process: int) -> bool:
    try:
        os.kill(process, 0)
    except ProcessLookupError:
        return False
    except PermissionError:  # It is another user's.
        pass
    return True


def detach() -> None:
    """Continue in a background process that nobody waits for. The original process exits with success."""
    if os.fork():
        os._exit(0)


def exit_status(status: int) -> int:
    """Return the exit code that mirrors a command's `status`. If a signal killed it, die of that signal."""
    if status >= 0:
        return status
    import resource
    import signal

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))  # Our core dump must not replace the command's.
    if -status != signal.SIGKILL:
        signal.signal(-status, signal.SIG_DFL)
    os.kill(os.getpid(), -status)
    return 128 - status


def set_socket_timeout(connection: socket, seconds: float) -> None:
    """Make each send and receive fail after `seconds` of silence.

    The kernel keeps this time. Python's own timeout adds a poll to each call, which slows threads down.
    """
    from socket import SO_RCVTIMEO, SO_SNDTIMEO, SOL_SOCKET

    connection.settimeout(None)
    for option in (SO_RCVTIMEO, SO_SNDTIMEO):
        connection.setsockopt(SOL_SOCKET, option, pack("ll", *divmod(int(seconds * 10**6), 10**6)))


# Helpers for linux.py and macos.py


def rename_unless_taken(source: str, target: str) -> None:
    """Rename, or raise FileExistsError if `target` exists. It is the non-atomic fallback of `rename_new`."""
    try:
        if not os.path.lexists(target):
            return os.rename(source, target)
    except OSError as error:
        if error.errno != errno.ENOTEMPTY:  # Another process has just put a folder there.
            raise
    raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), target)


def copy_range(source: int, target: int, start: int, end: int) -> None:
    """Append the bytes of `source` from `start` to `end` to `target`."""
    while start < end and (chunk := os.pread(source, min(end - start, 2**20), start)):
        start += os.write(target, chunk)


def may_have_holes(status: os.stat_result) -> bool:
    """Whether a file is sparse, or has a size that cannot be trusted."""
    return not 0 < status.st_size <= disk_usage(status)


def copy_with_holes(source: int, target: int) -> None:
    """Copy `source` to `target` until it ends, and leave a hole for each run of zeros.

    This asks for neither the size nor the holes, since /proc misreports the first, and APFS and ZFS have
    misreported the second.
    """
    done, zeros = 0, bytes(_HOLE)
    while chunk := os.pread(source, _HOLE, done):
        done += len(chunk) if zeros.startswith(chunk) else os.pwrite(target, chunk, done)
    os.ftruncate(target, done)


def fsync(descriptor: int) -> None:
    """Call fsync(2), unless it is unsupported, as it is for a folder on CIFS and VirtualBox's shares."""
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in UNSUPPORTED:
            raise


def read_umask() -> int:
    """Read the umask by setting it to 077 and back. A file that another thread makes meanwhile is private."""
    os.umask(mask := os.umask(0o077))
    return mask
