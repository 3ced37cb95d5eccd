"""Hashes git's index without its times and inodes, which differ in each clone and after `git status`."""

from __future__ import annotations

import struct

from blake3 import blake3

from buildcache.errors import Miss, suppress
from buildcache.fs import files

_MOST_BYTES = 2**28
_FIXED_BYTES, _HASH_BYTES = 62, 20  # The sizes of an entry up to its name, and of an object's id.
_HAS_MORE_FLAGS, _NAME_LENGTH = 0x4000, 0xFFF
_SPEEDING_UP = (b"TREE", b"UNTR", b"FSMN", b"EOIE", b"IEOT")  # Extensions that git can work out again.


def digest(path: str) -> str:
    with suppress(OSError, Miss):
        data = files.read(path, _MOST_BYTES)
        return blake3(essence(data) or data).hexdigest()
    return "unreadable"


def essence(data: bytes) -> bytes | None:
    """Return an index without its stat data and caches, or None unless it is whole and of version 2 or 3."""
    try:
        mark, version, count = struct.unpack_from(">4sII", data)
        if mark != b"DIRC" or version not in (2, 3):
            return None
        kept, start = [b"entries"], 12
        for _ in range(count):
            (flags,) = struct.unpack_from(">H", data, start + _FIXED_BYTES - 2)
            name = start + _FIXED_BYTES + (2 if flags & _HAS_MORE_FLAGS else 0)
            end = data.index(0, name)
            if min(end - name, _NAME_LENGTH) != flags & _NAME_LENGTH:
                return None
            kept += [data[start + 24 : start + 28], data[start + 40 : end + 1]]
            start += (end - start + 8) // 8 * 8
        while start < len(data) - _HASH_BYTES:
            mark, size = struct.unpack_from(">4sI", data, start)
            if mark not in _SPEEDING_UP:
                kept.append(data[start : start + 8 + size])
            start += 8 + size
    except (struct.error, ValueError):
        return None
    return b"".join(kept) if start == len(data) - _HASH_BYTES else None
