"""The calls into Windows that Python does not offer, and the errors that they raise."""

from __future__ import annotations

import ctypes
import errno
import time
from ctypes import wintypes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Container
    from typing import Any, Self, TypeVar

    T = TypeVar("T")

# Rights to a file
READ_DATA, WRITE_DATA, APPEND = 0x80000000, 0x40000000, 0x100004
READ_ATTRIBUTES, WRITE_ATTRIBUTES, DELETE = 0x80, 0x100, 0x10000
# Rights that others keep while we have it open
SHARE_ALL, SHARE_ALL_BUT_WRITING = 7, 5
# What opening does if the file is there, and if it is not
CREATE_NEW, OPEN_EXISTING, OPEN_ALWAYS = 1, 3, 4
# Attributes and flags
READ_ONLY, FOLDER, REPARSE_POINT = 0x1, 0x10, 0x400
ALLOW_FOLDER, NO_FOLLOW = 0x2000000, 0x200000
IS_A_LINK = 0x20000000  # In a reparse tag. Symlinks and junctions have it, and OneDrive's files do not.

PATIENCE = 1.0  # Seconds. A virus scanner or an indexer holds a new file for a moment.

_INVALID = wintypes.HANDLE(-1).value
_BUSY = errno.EBUSY, "Another program has the file open"
_ERRORS = {
    1: (errno.ENOTSUP, "The volume does not support this"),
    32: _BUSY,
    33: _BUSY,
    50: (errno.ENOTSUP, "The volume does not support this"),
    123: (errno.ENOENT, "No file can have this name"),
    303: (errno.ENOENT, "The file is being deleted"),
    1142: (errno.EMLINK, "The file has too many links"),
    1224: _BUSY,
}

kernel32 = ctypes.WinDLL("kernel32", use_last_error=True)
ntdll = ctypes.WinDLL("ntdll")
kernel32.CreateJobObjectW.restype = kernel32.OpenProcess.restype = wintypes.HANDLE


def error(code: int, path: object = None, other: object = None) -> OSError:
    """Return the exception for one of Windows' error codes, with the errno that POSIX would give."""
    if code in _ERRORS:
        return OSError(*_ERRORS[code], path, None, other)
    return OSError(0, ctypes.FormatError(code).rstrip(". \r\n"), path, code, other)


def call(function: str, *arguments: object, path: object = None, other: object = None) -> Any:
    """Call a function of kernel32. If it fails, raise an OSError that names the paths."""
    result = getattr(kernel32, function)(*arguments)
    if not result:
        raise error(ctypes.get_last_error(), path, other)
    return result


def patiently(work: Callable[[], T], passing: Container[int | None] = (errno.EBUSY,)) -> T:
    """Return `work()`, retrying for up to `PATIENCE` seconds while it fails with an errno in `passing`."""
    deadline, pause = time.monotonic() + PATIENCE, 0.001
    while True:
        try:
            return work()
        except OSError as failure:
            if failure.errno not in passing or time.monotonic() + pause > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 0.1)


class Handle(wintypes.HANDLE):
    """An open file or process, which a `with` block closes."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        kernel32.CloseHandle(self)


class File(Handle):
    """An open file's handle. It also closes when garbage collected, in case Ctrl-C comes before its `with`.

    A leaked handle that was opened for a rename would keep other programs from reading any link to the file.
    """

    def __bool__(self) -> bool:
        return self.value not in (None, _INVALID)

    def detach(self) -> int:
        """Return the raw handle, which the caller must then close."""
        value, self.value = self.value, None
        return value or 0

    def __exit__(self, *exception: object) -> None:
        close, handle = kernel32.CloseHandle, wintypes.HANDLE(self.value)
        self.value = None
        close(handle)

    def __del__(self) -> None:
        if self:
            self.__exit__()


kernel32.CreateFileW.restype = kernel32.ReOpenFile.restype = File


def open_file(
    native: str, rights: int, flags: int = ALLOW_FOLDER, how: int = OPEN_EXISTING, *, path: object = None
) -> File:
    """Open a file so that others can still write, rename and delete it, as they can on POSIX."""
    rights_and_sharing = wintypes.DWORD(rights | READ_ATTRIBUTES), SHARE_ALL
    file: File = call("CreateFileW", native, *rights_and_sharing, None, how, flags, None, path=path)
    return file


def reopen(file: Handle, rights: int, sharing: int = SHARE_ALL) -> File:
    again: File = call("ReOpenFile", file, wintypes.DWORD(rights | READ_ATTRIBUTES), sharing, ALLOW_FOLDER)
    return again


def set_information(file: Handle, kind: int, data: bytes, path: object = None, other: object = None) -> None:
    """Change an open file. `kind` is a FILE_INFORMATION_CLASS, and `data` the structure that goes with it."""
    if status := ntdll.NtSetInformationFile(file, ctypes.create_string_buffer(16), data, len(data), kind):
        raise error(ntdll.RtlNtStatusToDosError(status), path, other)


def information(file: Handle, kind: int, size: int) -> bytes:
    """Ask about an open file. `kind` is a FILE_INFO_BY_HANDLE_CLASS."""
    call("GetFileInformationByHandleEx", file, kind, answer := ctypes.create_string_buffer(size), size)
    return answer.raw
