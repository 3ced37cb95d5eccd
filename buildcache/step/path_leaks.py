"""Searching a result for the checkout's path, which would make it wrong in any other checkout."""

from __future__ import annotations

import stat
import struct
import zlib
from codecs import utf_16_le_encode
from io import BytesIO
from itertools import repeat

from buildcache import system
from buildcache.format.step_records import STDERR, STDOUT
from buildcache.fs import files, spool
from buildcache.step.checkout import local_pieces
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator
    from typing import IO

    from buildcache.format.step_records import StepRecord
    from buildcache.step.checkout import Base

    Stream = Callable[[int], bytes]

MOST_BYTES = 512 * 2**20  # The most to unpack from archives and compressed files, for one result.
MOST_MEMBERS = 100_000
MOST_DEPTH = 4
LISTED_INPUTS = "its list of inputs"

_CHUNK = 2**20
_MAGIC = _GZIP, _XZ, _BZIP2, _ZSTD, _AR, _ELF = (
    b"\x1f\x8b\x08",
    b"\xfd7zXZ\0",
    b"BZh",
    b"\x28\xb5\x2f\xfd",
    b"!<arch>\n",
    b"\x7fELF",
)
_TAR = b"ustar"
_ZIP_END = b"PK\x05\x06"  # A zip file is known by its end: a script may come before it.
_COMPRESSED_SECTION = 0x800
_NEVER_ESCAPED = "abcdefghijklmnopqrstuvwxyz./_-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"

_fold: Callable[[bytes], bytes] = bytes.lower if system.IGNORES_CASE else bytes


class _CannotTell(Exception):
    pass


def why_not_shared(part: str) -> str:
    """Explain why a result serves one directory only, and the remedy. `part` is what holds the path."""
    if part == LISTED_INPUTS:
        return f"since {part} holds that path: set the base directory to the top of the checkout"
    return (
        f"since {part} holds that path: have the tool write relative paths, "
        "as -ffile-prefix-map does for a compiler, or build at one path everywhere"
    )


def _spellings(folder: str) -> Iterator[bytes]:
    """Yield each way that a file may spell a folder's path: plain, as in URLs and JSON, and in UTF-16."""
    for plain in system.spellings(folder):
        # Without its last byte, which is usually 0, the wide form is found in either byte order.
        yield utf_16_le_encode(text := os.fsdecode(plain), "surrogatepass")[0][:-1]
        yield from (plain, plain.replace(b"/", b"\\/"))
        if text.strip(_NEVER_ESCAPED):
            import json
            from urllib.parse import quote

            escaped = json.dumps(text)[1:-1].encode()
            yield from (quote(plain).encode(), escaped, escaped.replace(b"/", b"\\/"))


class Search:
    """Searches files and logs for some folders' paths. Whatever is too big to search counts as a match."""

    def __init__(self, folders: Iterable[str]) -> None:
        self._needles = {_fold(needle) for folder in set(folders) for needle in _spellings(folder)}
        self._bytes = self._members = 0

    def in_files(self, paths: Iterable[str]) -> str:
        return self.in_leaves(files.leaves(paths))

    def in_leaves(
        self, leaves: Iterable[tuple[str, os.stat_result]], on_busy: Callable[[str, int], None] | None = None
    ) -> str:
        """Return the first file that holds a searched path, or "". Calls `on_busy` for any being written."""
        found = ""
        for path, status in leaves:
            is_wanted = self._needles and not found
            if stat.S_ISREG(status.st_mode):
                descriptor = system.open_to_read(path)
                try:
                    if on_busy and system.has_writers(descriptor):
                        on_busy(path, descriptor)
                    if is_wanted and self._finds_in_file(descriptor, status.st_size):
                        found = path
                finally:
                    os.close(descriptor)
            elif is_wanted and stat.S_ISLNK(status.st_mode):
                found = path if self._finds(BytesIO(os.readlink(os.fsencode(path))), MOST_DEPTH) else ""
        return found

    def _finds_in_file(self, descriptor: int, size: int) -> bool:
        if size < _CHUNK and len(data := system.read_at(descriptor, size + 1, 0)) == size:
            if max(map(_fold(data).rfind, self._needles)) >= 0:  # Here `rfind` is faster than `in`.
                return True
            may_be_a_container = data.startswith(_MAGIC) or data[257:262] == _TAR or data.rfind(_ZIP_END) >= 0
            return may_be_a_container and self._finds(BytesIO(data), 0)
        with open(descriptor, "rb", buffering=0, closefd=False) as file:
            return self._finds(file, 0)

    def in_record(self, record: StepRecord) -> bool:
        """Whether a step's log holds a searched path, apart from those that a hit rewrites as it prints."""
        if not (self._needles and record.order):
            return False
        for stream in (STDOUT, STDERR):
            if self._finds_in(data for where, _, data in record.stored_pieces() if where == stream):
                return True
        return False

    def in_printed_result(self, record: StepRecord, base: Base) -> bool:
        """Whether standard output held a searched path before such paths were replaced by markers."""
        pieces = (data for where, data in local_pieces(record, base) if where == STDOUT)
        return bool(self._needles) and self._finds_in(pieces)

    def _finds_in(self, pieces: Iterable[bytes]) -> bool:
        with spool.filled(pieces) as file:
            return self._finds(file, 0)

    def _finds(self, file: IO[bytes], depth: int) -> bool:
        head = recent = file.read(_CHUNK)
        while not any(map(_fold(recent).__contains__, self._needles)):
            if not (chunk := file.read(_CHUNK)):
                try:
                    return any(map(self._finds_inside, _members(file, head, recent), repeat(depth + 1)))
                except Exception:  # Each format's library has errors of its own.
                    return True
            recent = recent[-max(2**16, *map(len, self._needles)) :] + chunk
        return True

    def _finds_inside(self, read: Stream, depth: int) -> bool:
        def chunks() -> Iterator[bytes]:
            while chunk := read(_CHUNK):
                self._bytes += len(chunk)
                if self._bytes > MOST_BYTES:
                    raise _CannotTell
                yield chunk

        self._members += 1
        if depth > MOST_DEPTH or self._members > MOST_MEMBERS:
            raise _CannotTell
        with spool.filled(chunks()) as unpacked:
            return self._finds(unpacked, depth)


def _members(file: IO[bytes], head: bytes, tail: bytes) -> Iterator[Stream]:
    """Yield a reader for each member of an archive or compressed file, and none for any other file."""
    file.seek(0)
    if head.startswith(_GZIP):
        import gzip

        yield gzip.GzipFile(fileobj=file, mode="rb").read
    elif head.startswith(_XZ):
        import lzma

        with lzma.LZMAFile(file) as unpacked:
            yield unpacked.read
    elif head.startswith(_BZIP2) and head[4:10] == b"1AY&SY":
        import bz2

        yield bz2.BZ2File(file).read
    elif head.startswith(_ZSTD):
        yield _zstd(file)
    elif head.startswith(_AR):
        yield from _archive_members(file)
    elif head[257:262] == _TAR:
        import tarfile

        with tarfile.open(fileobj=file, mode="r:") as archive:
            yield from (
                member.read
                for member in map(archive.extractfile, filter(tarfile.TarInfo.isreg, archive))
                if member
            )
    elif head.startswith(_ELF):
        yield from _compressed_sections(file, head)
    elif _ZIP_END in tail[-(2**16) - 22 :]:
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
    """Yield a reader for each member of an `ar` archive, such as a static library or a Debian package."""
    start = file.seek(8)
    while len(header := file.read(60)) == 60:
        yield _slice(file, start + 60, size := abs(int(header[48:58])))
        start = file.seek(start + 60 + size + size % 2)


def _compressed_sections(file: IO[bytes], head: bytes) -> Iterator[Stream]:
    """Yield a reader for each compressed section of an ELF file, such as debug information from `-gz`."""
    order, is_wide = "<" if head[5] == 1 else ">", head[4] == 2
    table, width, count = struct.unpack_from(order + ("40xQ10xHH" if is_wide else "32xI10xHH"), head)
    row = struct.Struct(order + ("8xQ8xQQ" if is_wide else "8xI4xII"))
    if table and not count:  # A count too large for the header is stored as the first section's size.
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
