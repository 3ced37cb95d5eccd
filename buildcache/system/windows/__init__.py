"""The functions of posix/__init__.py and posix/linux.py for Windows, but for those in fallbacks.py."""

from __future__ import annotations

import ctypes
import errno
import sys
import time
from _thread import allocate_lock
from ctypes import wintypes
from stat import S_ISDIR, S_ISLNK, S_IWUSR
from struct import unpack

from buildcache.errors import suppress
from buildcache.system.windows import api, os, spelling, status

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection
    from socket import socket
    from typing import Self


BATCH_FILES = (".bat", ".cmd")

_CLOCK_TICK_NS = 16 * 10**6  # The clock from which files get their times moves this seldom.
_CLUSTER = 4096
_FIXED_DRIVE, _STILL_ACTIVE, _QUERY_PROCESS = 3, 259, 0x1000
_PROGRAMS = (".exe", ".com", *BATCH_FILES)

# What this system is like

EXECUTABLE_BITS = 0
IGNORES_CASE = RESTRICTS_NAMES = True
LINKS_ARE_HARMLESS = False
NEEDED_VARIABLES = ("PATH", "PATHEXT", "USERPROFILE", "TEMP", "TMP", "SYSTEMROOT", "COMSPEC")
SLASHES = "/\\"
TRACKING_ADVICE = "use a local NTFS or ReFS volume"

# Files

NO_FOLLOW, NO_WAIT = os.O_NOFOLLOW, 0
READ = os.O_RDONLY | NO_FOLLOW

_seeking = allocate_lock()


class Folder:
    """A folder whose files are reached by name or by whole path. Windows cannot work from an open folder."""

    def __init__(self, path: str, *, follow_symlink: bool = True) -> None:
        if not S_ISDIR(os.stat(path, follow_symlinks=follow_symlink).st_mode):
            raise NotADirectoryError(errno.ENOTDIR, "Not a directory", path)
        self._path = path

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def close(self) -> None:
        pass

    def names(self) -> list[str]:
        return os.listdir(self._path)

    def status(self, name: str) -> os.stat_result:
        return os.lstat(os.path.join(self._path, name))

    def open_to_read(self, name: str) -> int:
        return open_to_read(os.path.join(self._path, name))

    def link(self, name: str, target: Folder, new_name: str) -> None:
        os.link(os.path.join(self._path, name), f"{target._path}/{new_name}")

    def unlink(self, name: str) -> None:
        os.delete(os.path.join(self._path, name))  # No retries: a trim has many files to delete.


def open_to_read(path: str) -> int:
    return os.open(path, READ)


def read_at(descriptor: int, size: int, offset: int) -> bytes:
    with _seeking:
        before = os.lseek(descriptor, 0, os.SEEK_CUR)
        os.lseek(descriptor, offset, os.SEEK_SET)
        try:
            return os.read(descriptor, size)
        finally:
            os.lseek(descriptor, before, os.SEEK_SET)


def read_into(descriptor: int, buffer: bytearray | memoryview) -> int:
    with open(descriptor, "rb", buffering=0, closefd=False) as file:
        return file.readinto(buffer) or 0


def disk_usage(status: os.stat_result) -> int:
    return _CLUSTER if S_ISDIR(status.st_mode) else -(-status.st_size // _CLUSTER) * _CLUSTER


def is_boot_disk(device: int) -> bool:
    return False


def set_mode(descriptor: int, mode: int) -> None:
    pass


def set_owner(file: int | str, user: int = -1, group: int = -1) -> None:
    pass


def wait_until_writable(descriptor: int) -> None:
    time.sleep(0.005)


def leads_to_a_descriptor(link: str) -> bool:
    return False


def may_link(path: str) -> bool:
    """Whether a file may be linked into builds. A program or DLL may not: loading it locks every link."""
    return not path.lower().endswith((".dll", ".exe", ".pyd"))


# Names

fold_case = str.lower
is_absolute = spelling.is_absolute
own_path = spelling.own_path
path_in_url = spelling.path_in_url
spellings = spelling.spellings
usual_spelling = spelling.usual_spelling
why_unfit = spelling.why_unfit


def find_program(name: str, cwd: str) -> str | None:
    known = [each for each in os.getenv("PATHEXT", "").lower().split(";") if each in _PROGRAMS] or _PROGRAMS
    names = [name] if name.lower().endswith(_PROGRAMS) else [name + suffix for suffix in known]
    folders = [] if os.getenv("NODEFAULTCURRENTDIRECTORYINEXEPATH") else [""]
    folders += filter(None, os.getenv("PATH", "").replace('"', "").split(";"))
    if os.path.basename(name) != name:
        folders = [""]
    paths = (os.path.join(cwd, own_path(folder), own_path(each)) for folder in folders for each in names)
    return next(map(os.path.normpath, filter(os.path.isfile, paths)), None)


def program_name(path: str) -> str:
    name = os.path.basename(path).lower()
    return name[:-4] if name.endswith(_PROGRAMS) else name


def cwd_as_typed() -> str:
    return spelling.full(".")


def user_cache_folder() -> str:
    return _user_folder("LOCALAPPDATA", "Local")


def user_config_folder() -> str:
    return _user_folder("APPDATA", "Roaming")


def _user_folder(variable: str, default: str) -> str:
    folder = os.environ.get(variable, "")
    return own_path(folder) if is_absolute(folder) else os.path.expanduser(f"~/AppData/{default}")


# Processes


def user_id() -> int:
    return status.USER


def is_alive(process: int) -> bool:
    try:
        handle = api.Handle(api.call("OpenProcess", _QUERY_PROCESS, False, wintypes.DWORD(process)))
    except OSError as error:
        return isinstance(error, PermissionError)  # It is another user's.
    with handle:
        code = wintypes.DWORD(_STILL_ACTIVE)
        api.kernel32.GetExitCodeProcess(handle, ctypes.byref(code))
        return code.value == _STILL_ACTIVE


def at_fork(**handlers: Callable[[], object]) -> None:
    pass


def detach() -> None:
    """Continue in the background. With no fork, this reruns our command line on a hidden console."""
    if not os.environ.pop("BUILDCACHE_DETACHED", ""):
        import subprocess

        os.environ["BUILDCACHE_DETACHED"] = "1"
        flags = subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP
        subprocess.Popen([sys.executable, *sys.orig_argv[1:]], creationflags=flags).returncode = 0
        sys.exit()


def exit_status(status: int) -> int:
    return ctypes.c_int32(status).value  # A crash gives a number that `sys.exit` takes only with a sign.


def set_socket_timeout(connection: socket, seconds: float) -> None:
    connection.settimeout(seconds)


# The machine


def _boot_id() -> bytes:
    """Return an id of this boot: the computer's name and its boot time, corrected for clock changes."""
    answer = ctypes.create_string_buffer(48)  # A SYSTEM_TIMEOFDAY_INFORMATION.
    if api.ntdll.NtQuerySystemInformation(3, answer, len(answer), None):
        return os.urandom(16)
    started, adjusted = unpack("<q24xq8x", answer.raw)
    return os.fsencode(f"{os.getenv('COMPUTERNAME')} {started - adjusted}")


BOOT_ID = _boot_id()


def process_space() -> bytes:
    return BOOT_ID


def cores() -> int:
    return int(api.kernel32.GetActiveProcessorCount(0xFFFF)) or 1


def umask() -> int:
    return 0o022  # It fits the modes that `stat` makes up.


def file_time() -> int:
    return time.time_ns() - _CLOCK_TICK_NS


def time_fence() -> int:
    time.sleep(_CLOCK_TICK_NS / 1e9)  # Python's clock is as coarse, and may be behind a file's.
    now = time.time_ns()
    time.sleep(_CLOCK_TICK_NS / 1e9)
    return now


def exchange(first: str, second: str) -> bool:
    return False


def rename_new(source: str, target: str) -> None:
    os.rename(source, target, replace=False)


def copy_bytes(source: int, target: int, status: os.stat_result) -> None:
    with open(target, "wb", closefd=False) as file:
        while chunk := os.read(source, 2**20):
            file.write(chunk)


def clone_as(source: int, target: str, mode: int) -> bool:
    return False


def sync(paths: Collection[str]) -> None:
    """Force files and folders to disk. Only a writer may flush, so a read-only file is briefly writable."""
    for path in paths:
        if S_ISDIR(mode := os.lstat(path).st_mode):
            with suppress(OSError), api.open_file(spelling.native(path), api.WRITE_DATA) as folder:
                api.call("FlushFileBuffers", folder)
        elif not S_ISLNK(mode):
            os.chmod(path, mode | S_IWUSR)
            try:
                with open(os.open(path, os.O_WRONLY), "wb", buffering=0) as file:
                    sync_open_file(file.fileno())
            except OSError as error:
                if error.errno != errno.EBUSY:  # A program is using it, so it was flushed when it was added.
                    raise
            finally:
                os.chmod(path, mode)


def sync_open_file(descriptor: int) -> None:
    api.call("FlushFileBuffers", status.handle_of(descriptor))


def has_writers(descriptor: int, *, is_closing: bool = False) -> bool:
    """Whether any process has the file open for writing. The test is to reopen it with writers barred."""
    try:
        with api.reopen(status.handle_of(descriptor), api.READ_DATA, api.SHARE_ALL_BUT_WRITING):
            return False
    except OSError as error:
        return error.errno == errno.EBUSY


def file_system(descriptor: int) -> int:
    """Return 1 if the file system's change times can be trusted, and else 0.

    Only NTFS and ReFS on a fixed drive qualify. FAT keeps no time of change, and a server's may be cached.
    """
    file, kind, path = status.handle_of(descriptor), *map(ctypes.create_unicode_buffer, (32, 2**15))
    with suppress(OSError):
        api.call("GetVolumeInformationByHandleW", file, None, 0, None, None, None, kind, len(kind))
        api.call("GetFinalPathNameByHandleW", file, path, len(path), 0)
        drive = os.path.splitdrive(spelling.plain(path.value))[0]
        return kind.value in ("NTFS", "ReFS") and api.kernel32.GetDriveTypeW(f"{drive}\\") == _FIXED_DRIVE
    return 0
