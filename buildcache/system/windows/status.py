"""`stat` for Windows, with the meanings that its fields have on POSIX.

Python's own gives the time of creation as the ctime, makes up an executable bit from `.exe`, and takes a
junction for a folder. Here the ctime moves with every change, no file is executable, and a junction is a
symlink, so that nothing follows it.
"""

import ctypes
import errno
import msvcrt
import os
from stat import S_IFDIR, S_IFLNK, S_IFREG, S_ISDIR
from struct import Struct, unpack
from zlib import crc32

from buildcache.system.windows import api
from buildcache.system.windows.spelling import native

EPOCH = 116_444_736_000_000_000  # 1970, in Windows' ticks.
TICK_NS = 100
# Access lists decide who may use a file, so each counts as this user's. No user is 0, the superuser.
USER = crc32(os.environ.get("USERNAME", "").lower().encode(errors="replace")) >> 1 | 1

_ON_DISK = 1
_CANNOT_FOLLOW = 1920  # As for a program from the Microsoft Store, which only starting it can follow.
_BASIC, _TAG = 0, 9
_TIMES = Struct("<4qI4x")
_IDENTITY = Struct("<28x6I")


def handle_of(descriptor: int) -> api.Handle:
    """Return the descriptor's own Windows handle, which the caller must not close."""
    return api.Handle(msvcrt.get_osfhandle(descriptor))


def stat(path: str | os.PathLike[str], *, follow_symlinks: bool = True) -> os.stat_result:
    must_be_a_folder = os.fspath(path).endswith(("/", "/."))
    flags = api.ALLOW_FOLDER | (0 if follow_symlinks or must_be_a_folder else api.NO_FOLLOW)
    if (name := native(path)).startswith("\\\\.\\"):  # A device, such as NUL.
        return os.stat(name)
    try:
        file = api.open_file(name, 0, flags, path=path)
    except OSError as error:
        if error.winerror != _CANNOT_FOLLOW:
            raise
        file = api.open_file(name, 0, flags | api.NO_FOLLOW, path=path)
    with file:
        status = of_handle(file)
    if must_be_a_folder and not S_ISDIR(status.st_mode):
        raise NotADirectoryError(errno.ENOTDIR, "Not a directory", path)
    return status


def lstat(path: str | os.PathLike[str]) -> os.stat_result:
    return stat(path, follow_symlinks=False)


def fstat(descriptor: int) -> os.stat_result:
    is_on_disk = api.kernel32.GetFileType(file := handle_of(descriptor)) == _ON_DISK
    return of_handle(file) if is_on_disk else os.fstat(descriptor)


def attributes_of(file: api.Handle) -> int:
    return int(_TIMES.unpack(api.information(file, _BASIC, _TIMES.size))[4])


def is_link(file: api.Handle, attributes: int) -> bool:
    tag = unpack("<4xI", api.information(file, _TAG, 8))[0] if attributes & api.REPARSE_POINT else 0
    return bool(tag & api.IS_A_LINK)


def of_handle(file: api.Handle) -> os.stat_result:
    created, read, written, changed, attributes = _TIMES.unpack(api.information(file, _BASIC, _TIMES.size))
    api.call("GetFileInformationByHandle", file, answer := ctypes.create_string_buffer(_IDENTITY.size))
    volume, size_high, size_low, links, id_high, id_low = _IDENTITY.unpack(answer.raw)
    if is_link(file, attributes):
        mode = S_IFLNK | 0o777
    elif attributes & api.FOLDER:
        mode = S_IFDIR | 0o755
    else:
        mode = S_IFREG | (0o444 if attributes & api.READ_ONLY else 0o644)
    # A copy inherits the original's time of change, and FAT keeps none.
    ticks = {"st_atime": read, "st_mtime": written, "st_ctime": max(changed or written, created)}
    times = {name: (count - EPOCH) * TICK_NS for name, count in ticks.items()}
    fields = mode, id_high << 32 | id_low, volume, links, USER, 0, size_high << 32 | size_low
    return os.stat_result(
        (*fields, *(time // 10**9 for time in times.values())),
        {name: time / 1e9 for name, time in times.items()} | {f"{name}_ns": times[name] for name in times},
    )
