"""Searching a result for the checkout's path, which would make it wrong in any other checkout."""

from __future__ import annotations

import json
import os
import stat
import struct
import tempfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO
from urllib.parse import quote

from buildcache.disk.files import leaves

MOST_BYTES = 512 * 2**20  # Unpacked from containers, for one result.
MOST_MEMBERS = 100_000
MOST_DEPTH = 4

_CHUNK = 2**20
_COMPRESSED_SECTION = 0x800

Stream = Callable[[int], bytes]


class _CannotTell(Exception):
    pass


def spellings(folders: Iterable[str]) -> set[bytes]:
    """Each folder as it is, and as URLs and JSON have it."""
    raw = set(map(os.fsencode, folders))
    escaped = {json.dumps(os.fsdecode(folder))[1:-1].encode() for folder in raw}
    return (
        raw
        | escaped
        | {text.replace(b"/", b"\\/") for text in escaped}
        | {quote(folder).encode() for folder in raw}
    )


def may_mention(paths: Iterable[str], folders: list[str]) -> bool:
    """Whether any of the outputs holds one of the folders' paths, or cannot be searched within the bounds."""
    # Without its last byte, which is usually 0, this is found in either byte order.
    wide = {folder.encode("utf-16-le", "surrogatepass")[:-1] for folder in folders}
    search = _Search(spellings(folders) | wide)
    for path, status in leaves(paths) if search.needles else ():
        if stat.S_ISLNK(status.st_mode):
            if any(needle in os.readlink(os.fsencode(path)) for needle in search.needles):
                return True
        elif stat.S_ISREG(status.st_mode):
            with open(path, "rb") as file:
                if search.finds(file, 0):
                    return True
    return False


class _Search:
    def __init__(self, needles: set[bytes]) -> None:
        self.needles = needles
        self._overlap = max(map(len, needles), default=0)
        self._bytes = self._members = 0

    def finds(self, file: IO[bytes], depth: int) -> bool:
        head = recent = file.read(_CHUNK)
        while not any(needle in recent for needle in self.needles):
            if not (chunk := file.read(_CHUNK)):
                try:
                    return any(
                        self._finds_inside(member, depth + 1) for member in _members(file, head, recent)
                    )
                except Exception:  # Each format's library has errors of its own.
                    return True
            recent = recent[-max(self._overlap, 2**16) :] + chunk
        return True

    def _finds_inside(self, read: Stream, depth: int) -> bool:
        self._members += 1
        if depth > MOST_DEPTH or self._members > MOST_MEMBERS:
            raise _CannotTell
        with tempfile.SpooledTemporaryFile(8 * _CHUNK) as unpacked:
            while chunk := read(_CHUNK):
                self._bytes += unpacked.write(chunk)
                if self._bytes > MOST_BYTES:
                    raise _CannotTell
            unpacked.seek(0)
            return self.finds(unpacked, depth)


def _members(file: IO[bytes], head: bytes, tail: bytes) -> Iterator[Stream]:
    """What a container holds. Nothing, for any other file."""
    file.seek(0)
    if head.startswith(b"\x1f\x8b\x08"):
        import gzip

        yield gzip.GzipFile(fileobj=file, mode="rb").read
    elif head.startswith(b"\xfd7zXZ\0"):
        import lzma

        with lzma.LZMAFile(file) as unpacked:
            yield unpacked.read
    elif head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        import bz2

        yield bz2.BZ2File(file).read
    elif head.startswith(b"\x28\xb5\x2f\xfd"):
        yield _zstd(file)
    elif head.startswith(b"!<arch>\n"):
        yield from _archive_members(file)
    elif head[257:262] == b"ustar":
        import tarfile

        with tarfile.open(fileobj=file, mode="r:") as archive:
            yield from (
                member.read
                for member in map(archive.extractfile, filter(tarfile.TarInfo.isreg, archive))
                if member
            )
    elif head.startswith(b"\x7fELF"):
        yield from _compressed_sections(file, head)
    elif (
        b"PK\x05\x06" in tail[-(2**16) - 22 :]
    ):  # A zip file is known by its end: a script may come before it.
        import zipfile

        try:
            zipped = zipfile.ZipFile(file)
        except zipfile.BadZipFile:
            if head.startswith(b"PK"):
                raise
            return  # It only holds those four bytes, as a program that reads zip files does.
        with zipped:
            yield from (zipped.open(member).read for member in zipped.infolist())


def _zstd(file: IO[bytes]) -> Stream:
    from zstandard import ZstdDecompressor

    return ZstdDecompressor().stream_reader(file, read_across_frames=True, closefd=False).read


def _slice(file: IO[bytes], start: int, size: int) -> Stream:
    file.seek(start)
    return lambda count: file.read(max(0, min(count, start + size - file.tell())))


def _archive_members(file: IO[bytes]) -> Iterator[Stream]:
    """Of a static library, or a Debian package."""
    start = file.seek(8)
    while len(header := file.read(60)) == 60:
        yield _slice(file, start + 60, size := abs(int(header[48:58])))
        start = file.seek(start + 60 + size + size % 2)


def _compressed_sections(file: IO[bytes], head: bytes) -> Iterator[Stream]:
    """Of an ELF file: debug information, as `-gz` leaves it."""
    order, is_wide = "<" if head[5] == 1 else ">", head[4] == 2
    table, width, count = struct.unpack_from(order + ("40xQ10xHH" if is_wide else "32xI10xHH"), head)
    row = struct.Struct(order + ("8xQ8xQQ" if is_wide else "8xI4xII"))
    if table and not count:  # It does not fit there, so it is the size of the first section.
        count = row.unpack(_slice(file, table, row.size)(row.size))[2]
    for number in range(count):
        flags, start, size = row.unpack(_slice(file, table + number * width, row.size)(row.size))
        lead = _slice(file, start, min(size, 4))(4)
        if flags & _COMPRESSED_SECTION or lead == b"ZLIB":
            skip = 24 if is_wide and lead != b"ZLIB" else 12
            read = _slice(file, start + skip, size - skip)
            yield _zstd(_Reader(read)) if lead.strip(b"\0") == b"\2" else _inflater(read)  # type: ignore[arg-type]


class _Reader:
    def __init__(self, read: Stream) -> None:
        self.read = read


def _inflater(read: Stream) -> Stream:
    state = zlib.decompressobj()

    def inflate(count: int) -> bytes:
        while not state.eof and (packed := state.unconsumed_tail or read(_CHUNK)):
            if chunk := state.decompress(packed, count):
                return chunk
        return state.flush()

    return inflate
