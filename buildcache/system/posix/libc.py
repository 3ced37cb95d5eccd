"""Calls into the C library, for what Python's `os` module lacks. ctypes loads only when one is made."""

from __future__ import annotations

import errno
import os

from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ctypes import CDLL

UNSUPPORTED = (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP)  # This system or file system lacks the call.

_library: CDLL | None = None


def library() -> CDLL | None:
    """Return the C library, or None in a Python that was built without ctypes."""
    global _library
    if _library is None:
        with suppress(ImportError):
            import ctypes

            _library = ctypes.CDLL(None, use_errno=True)
    return _library


def call(function: str, *arguments: object) -> int:
    """Call into the C library, raising OSError as `os` would."""
    if (entry := getattr(library(), function, None)) is None:
        code = errno.ENOSYS
    elif (result := int(entry(*arguments))) >= 0:
        return result
    else:
        import ctypes

        code = ctypes.get_errno()
    raise OSError(code, os.strerror(code))


def call_if_supported(function: str, *arguments: object, path: str | None = None) -> bool:
    """Call a C library function, and return whether it is supported. Any other OSError names `path`."""
    try:
        call(function, *arguments)
    except OSError as error:
        if error.errno in UNSUPPORTED:
            return False
        error.filename = path
        raise
    return True
