"""Hashing the files of /proc and /sys, which the kernel makes up as they are read."""

import os
import stat

from buildcache.errors import Miss, suppress
from buildcache.format import hashing
from buildcache.fs import files

MADE_UP = ("/proc/", "/sys/")
_MOST_BYTES = 2**16


def hash_kernel_file(path: str) -> str:
    """Hash a file of /proc or /sys if it is world-readable. Reading any other may block, or consume it."""
    with suppress(OSError, Miss):
        if path.startswith(MADE_UP) and os.stat(path).st_mode & stat.S_IROTH:
            return hashing.hash_bytes(hashing.VALUE, files.read(path, _MOST_BYTES, _MOST_BYTES))
    return "unreadable"
