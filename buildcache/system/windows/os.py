"""The part of `os` that the package uses, made to act on Windows as it does on POSIX.

Files are binary, paths may be of any length, and a file that we have open can be renamed or deleted. A rename
replaces its target. Renames and deletions work on read-only files, and retry briefly if the file is in use.
"""

from __future__ import annotations

import errno
import msvcrt
import os
import sys
import time
from os import (  # noqa: F401
    F_OK,
    O_APPEND,
    O_CREAT,
    O_EXCL,
    O_RDONLY,
    O_RDWR,
    O_TRUNC,
    O_WRONLY,
    R_OK,
    SEEK_CUR,
    SEEK_END,
    SEEK_SET,
    W_OK,
    X_OK,
    PathLike,
    close,
    devnull,
    dup,
    dup2,
    environ,
    ftruncate,
    getenv,
    getpid,
    lseek,
    pathsep,
    putenv,
    read,
    stat_result,
    unsetenv,
    urandom,
)
from stat import S_IWUSR
from struct import pack

from buildcache.errors import suppress
from buildcache.system.windows import api, console, path, status
from buildcache.system.windows.spelling import native, plain
from buildcache.system.windows.status import fstat, lstat, stat  # noqa: F401

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import Self

O_NOFOLLOW = 2**28  # A bit that no flag of Windows' has.

_BASIC, _RENAME, _DISPOSITION, _DISPOSITION_EX, _RENAME_EX = 4, 10, 13, 64, 65
# Flags for the two _EX calls: delete or replace, at once even if the file is open, and even if read-only.
_DELETE_FLAGS, _REPLACE_FLAGS = 0x1 | 0x2 | 0x10, 0x1 | 0x2 | 0x40
_HELD = (errno.EBUSY, errno.EACCES)  # Windows also denies access to a file that is merely in use.
_OLD_VOLUME = (errno.EINVAL, errno.ENOTSUP)  # FAT and file servers lack the newer calls.


def _error(number: int, name: object, other: object = None) -> OSError:
    return OSError(number, os.strerror(number), name, None, other)


def fsdecode(name: str | bytes | PathLike[str]) -> str:
    """Decode a name. Unlike Python's on Windows, this takes any bytes, such as what a command printed."""
    text = os.fspath(name)
    return text if isinstance(text, str) else text.decode(errors="surrogateescape")


def fsencode(name: str) -> bytes:
    try:
        return name.encode(errors="surrogateescape")
    except UnicodeEncodeError:
        return name.encode(errors="surrogatepass")


def fspath(name: PathLike[str]) -> str:
    return plain(os.fspath(name))


def getcwd() -> str:
    return path.realpath(os.getcwd())


def open(name: str, flags: int, mode: int = 0o777) -> int:
    sys.audit("open", name, None, flags)
    rights = 0 if flags & O_WRONLY else api.READ_DATA
    if flags & (O_WRONLY | O_RDWR):  # With only the right to append, each write is atomic.
        rights |= api.APPEND if flags & O_APPEND else api.WRITE_DATA
    how = api.CREATE_NEW if flags & O_EXCL else api.OPEN_ALWAYS if flags & O_CREAT else api.OPEN_EXISTING
    options = (api.NO_FOLLOW if flags & O_NOFOLLOW else 0) | (0 if mode & S_IWUSR else api.READ_ONLY)
    try:
        file = api.patiently(lambda: api.open_file(native(name), rights, options, how, path=name))
    except PermissionError:
        if path.isdir(name):
            raise _error(errno.EEXIST if flags & O_EXCL else errno.EISDIR, name) from None
        raise
    descriptor = msvcrt.open_osfhandle(file.detach(), os.O_NOINHERIT | flags & O_APPEND)
    try:
        handle = status.handle_of(descriptor)
        if flags & O_NOFOLLOW and status.is_link(handle, status.attributes_of(handle)):
            raise _error(errno.ELOOP, name)
        if flags & O_TRUNC:
            ftruncate(descriptor, 0)
    except BaseException:
        close(descriptor)
        raise
    return descriptor


def write(descriptor: int, data: bytes | memoryview) -> int:
    try:
        return os.write(descriptor, data)
    except OSError as error:  # The C library has no errno for a pipe whose reader has gone.
        raise _error(errno.EPIPE, None) if error.errno == errno.EINVAL else error from None


def isatty(descriptor: int) -> bool:
    """Whether the descriptor is a console. Python's `isatty` is true of NUL too."""
    return console.is_console(descriptor)


def chmod(name: str, mode: int) -> None:
    """Set or clear a file's read-only attribute, which is all of a mode that Windows keeps."""
    if not path.isdir(name):
        try:
            os.chmod(native(name), mode)
        except OSError as error:
            raise api.error(error.winerror, name) from None


def utime(file: str | int, *, ns: tuple[int, int] | None = None, follow_symlinks: bool = True) -> None:
    used, written = (each // status.TICK_NS + status.EPOCH for each in ns or [time.time_ns()] * 2)
    if not 0 < written < 2**63:
        raise OverflowError("the time is out of range")

    def work() -> None:
        if isinstance(file, int):
            handle = api.reopen(status.handle_of(file), api.WRITE_ATTRIBUTES)
        else:
            flags = api.ALLOW_FOLDER | (0 if follow_symlinks else api.NO_FOLLOW)
            handle = api.open_file(native(file), api.WRITE_ATTRIBUTES, flags, path=file)
        with handle:  # In this structure, 0 leaves a field as it is.
            api.set_information(handle, _BASIC, pack("<4qI4x", 0, used, written, 0, 0), file)

    try:
        work()
    except PermissionError:  # Some volumes count this as writing to a read-only file.
        if isinstance(file, int) or (mode := lstat(file).st_mode) & S_IWUSR:
            raise
        chmod(file, mode | S_IWUSR)
        try:
            work()
        finally:
            chmod(file, mode)


def access(name: str, mode: int, *, follow_symlinks: bool = True) -> bool:
    return os.access(native(name), mode) and (not follow_symlinks or path.exists(name))


def link(source: str, target: str, *, follow_symlinks: bool = True) -> None:
    arguments = native(target), native(source), None
    api.patiently(lambda: api.call("CreateHardLinkW", *arguments, path=source, other=target))


def symlink(target: str, name: str) -> None:
    raise OSError(errno.EPERM, "A symlink needs a privilege on Windows", name)


def readlink(name: str | bytes) -> str | bytes:
    target = plain(os.readlink(native(fsdecode(name))))
    return fsencode(target) if isinstance(name, bytes) else target


def _open_to_remove(name: str) -> api.Handle:
    return api.open_file(native(name), api.DELETE, api.ALLOW_FOLDER | api.NO_FOLLOW, path=name)


def _is_folder(name: str) -> bool:
    return path.isdir(name) and not path.islink(name)


def rename(source: str, target: str, *, replace: bool = True) -> None:
    name = f"\\??{native(target)[3:]}".encode("utf-16-le", "surrogatepass")

    def attempt(kind: int, flags: int) -> None:
        with _open_to_remove(source) as file:
            data = pack("IPI", flags if replace else 0, 0, len(name)) + name + bytes(4)
            api.set_information(file, kind, data, source, target)

    def work() -> None:
        if replace and _is_folder(target):  # Windows never replaces a folder.
            if not _is_folder(source):
                raise _error(errno.EISDIR if path.lexists(source) else errno.ENOENT, source, target)
            rmdir(target)
        try:
            attempt(_RENAME_EX, _REPLACE_FLAGS)
        except OSError as error:
            if error.errno not in _OLD_VOLUME:
                raise
            with suppress(OSError):
                chmod(target, S_IWUSR) if replace else None
            attempt(_RENAME, 1)

    try:
        api.patiently(work, _HELD)
    except PermissionError:
        if _is_folder(source):  # A file in it is open.
            raise api.error(32, source, target) from None
        raise


def delete(name: str, *, is_folder: bool = False) -> None:
    """Delete a file or empty folder, with no retry. Clear read-only only if needed, as all links share it."""
    with _open_to_remove(name) as file:
        attributes = status.attributes_of(file)
        if is_folder != (bool(attributes & api.FOLDER) and not status.is_link(file, attributes)):
            raise _error(errno.ENOTDIR if is_folder else errno.EISDIR, name)
        try:
            api.set_information(file, _DISPOSITION_EX, pack("I", _DELETE_FLAGS), name)
        except OSError as error:
            if error.errno not in _OLD_VOLUME:
                raise
            chmod(name, S_IWUSR)
            api.set_information(file, _DISPOSITION, b"\1", name)


def unlink(name: str) -> None:
    api.patiently(lambda: delete(name), _HELD)


def rmdir(name: str) -> None:
    api.patiently(lambda: delete(name, is_folder=True), _HELD)


def mkdir(name: str, mode: int = 0o777) -> None:
    api.call("CreateDirectoryW", native(name), None, path=name)


def makedirs(name: str, mode: int = 0o777, exist_ok: bool = False) -> None:
    os.makedirs(native(name), exist_ok=exist_ok)


class DirEntry:
    def __init__(self, folder: str, entry: os.DirEntry[str]) -> None:
        self.name, self.path, self._entry = entry.name, f"{folder.removesuffix('/')}/{entry.name}", entry

    def __fspath__(self) -> str:
        return self.path

    def is_symlink(self) -> bool:
        return bool(self._entry.stat(follow_symlinks=False).st_reparse_tag & api.IS_A_LINK)

    def is_dir(self, *, follow_symlinks: bool = True) -> bool:
        return self._entry.is_dir() and (follow_symlinks or not self.is_symlink())

    def is_file(self, *, follow_symlinks: bool = True) -> bool:
        return self._entry.is_file() and (follow_symlinks or not self.is_symlink())


class scandir(list[DirEntry]):
    def __init__(self, folder: str) -> None:
        try:
            super().__init__(DirEntry(folder, entry) for entry in os.scandir(native(folder)))
        except OSError as error:
            raise api.error(error.winerror, folder) from None
        for entry in self:
            if not entry.name.isascii() and any("\ud800" <= char <= "\udfff" for char in entry.name):
                raise OSError(errno.EILSEQ, "The name is not valid Unicode", entry.path)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass


def listdir(folder: str) -> list[str]:
    try:
        return os.listdir(native(folder))
    except OSError as error:
        raise api.error(error.winerror, folder) from None


def walk(top: str, onerror: Callable[[OSError], object]) -> Iterator[tuple[str, list[str], list[str]]]:
    start = native(top)
    for folder, folders, names in os.walk(start, onerror=onerror):
        yield top.rstrip("/") + folder[len(start) :].replace("\\", "/"), folders, names
