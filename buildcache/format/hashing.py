"""Content hashes. Each kind of content has its own BLAKE3 key, so no two kinds can share a hash."""

from __future__ import annotations

from blake3 import blake3

from buildcache import system
from buildcache.system import os

FILE, EXECUTABLE, SYMLINK, TREE, VALUE = range(5)

# A plain file has no key, so `b3sum` prints its hash. A directory's listing is a value.
_STARTS = {
    FILE: blake3(),
    EXECUTABLE: blake3(key=b"buildcache executable".ljust(32)),
    SYMLINK: blake3(key=b"buildcache symlink".ljust(32)),
    TREE: blake3(key=b"buildcache value".ljust(32)),
    VALUE: blake3(key=b"buildcache value".ljust(32)),
}
_CHUNK = 256 * 1024  # Stays in a core's cache between read and hash. mmap dies of SIGBUS if a file shrinks.
LARGE = 2**20  # Below this, handing a file to another thread costs more than hashing it.


def file_kind(mode: int) -> int:
    return EXECUTABLE if mode & 0o100 else FILE


def hasher(kind: int, data: bytes = b"") -> blake3:
    return _STARTS[kind].copy().update(data)


def hash_bytes(kind: int, data: bytes) -> str:
    return _STARTS[kind].copy().update(data).digest().hex()


def hash_open_file(kind: int, descriptor: int, size: int) -> str:
    """Hash a file from its current position to its end. `size` is a hint, which saves a small file a read."""
    return hash_and_count(kind, descriptor, size)[0]


def hash_and_count(kind: int, descriptor: int, size: int) -> tuple[str, int]:
    """Return an open file's hash and the number of bytes read. That can differ from `size`, as in /proc."""
    start = os.read(descriptor, size + 1) if size < _CHUNK else b""
    if len(start) == size:
        return hash_bytes(kind, start), size
    state, total = hasher(kind, start), len(start)
    buffer = memoryview(bytearray(_CHUNK))
    while count := system.read_into(descriptor, buffer):
        state.update(buffer[:count])
        total += count
    return state.hexdigest(), total


def is_hex(text: str) -> bool:
    return text.isascii() and not text.encode().translate(None, b"0123456789abcdef")


def is_digest(text: str) -> bool:
    return len(text) == 64 and is_hex(text)
