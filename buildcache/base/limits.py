"""Bounds on stored data. They lie well above real use, and keep hostile bytes from exhausting memory."""

from buildcache.errors import Miss

RECORD_BYTES = 32 * 2**20  # one entry, directory listing or pool record
VALUE_BYTES = 2**30
FILES = 1_000_000  # files, symlinks and directories under one entry
DEPTH = 128  # directories inside one another
NAME_BYTES = 4095  # a relative path or a symlink's target: PATH_MAX less its NUL


def exceeded(what: str, limit: int) -> Miss:
    return Miss("oversized", f"{what} is past the limit of {limit:,}")
