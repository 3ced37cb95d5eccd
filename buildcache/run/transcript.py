"""What a command printed, and its depfile: the value that lies beside its outputs, under the same key.

Keeping it out of the outputs' entry means that a time in a warning is not non-determinism. It is a msgpack
array of the order of its pieces, their text, the depfile, and two facts about standard input. The text may be
long, so it stays in a file, and only one piece at a time is in memory. msgpack cannot stream a single binary
field, so the array's framing is written out here.
"""

from __future__ import annotations

import os
import sys
from struct import Struct

import msgpack

from buildcache.disk.nodes import malformed, unpack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import IO

    from buildcache.steps.base import Base

STDOUT, STDERR = 1, 2
PIECE = Struct("<B?I")  # Its stream, whether it is text with portable paths in it, and its size.

_FIVE_FIELDS, _THREE_FIELDS = b"\x95", b"\x93"
_LENGTH_BYTES = {b"\xc4": 1, b"\xc5": 2, b"\xc6": 4}  # By msgpack's mark for binary data.
_CHUNK = 2**20


class Transcript:
    def __init__(self, text: IO[bytes]) -> None:
        self.text = text
        self.order = bytearray()
        self.depfile = b""
        self.ignores_stdin = False  # The command had an open pipe there, and did not read it.
        self.stdin_taken = 0  # How far it read in a file there.
        self._start = 0

    @classmethod
    def decode(cls, file: IO[bytes]) -> Transcript:
        transcript, end = cls(file), file.seek(0, os.SEEK_END)
        if file.seek(0) or file.read(1) != _FIVE_FIELDS:
            malformed()
        transcript.order += file.read(_read_length(file, end))
        length, transcript._start = _read_length(file, end), file.tell()
        file.seek(length, os.SEEK_CUR)
        fields = unpack(_THREE_FIELDS + file.read(), 3)
        transcript.depfile, transcript.ignores_stdin, transcript.stdin_taken = fields
        if list(map(type, fields)) != [bytes, bool, int] or len(transcript.order) % PIECE.size:
            malformed()
        return transcript

    def encode(self) -> Iterator[bytes]:
        length = self.text.seek(0, os.SEEK_END)
        yield _FIVE_FIELDS + msgpack.packb(self.order) + b"\xc6" + length.to_bytes(4)
        self.text.seek(0)
        while chunk := self.text.read(_CHUNK):
            yield chunk
        yield msgpack.packb([self.depfile, self.ignores_stdin, self.stdin_taken])[1:]

    def pieces(self, base: Base) -> Iterator[tuple[int, bytes]]:
        """Each with its stream, and with this checkout's paths, so that a warning leads to the right file."""
        self.text.seek(self._start)
        for stream, is_text, size in PIECE.iter_unpack(self.order):
            data = self.text.read(size)
            if is_text and 0 in data:
                data = os.fsencode(base.local(os.fsdecode(data)).replace("\0", ""))
            yield stream, data

    def printed(self, stream: int, base: Base) -> bytes:
        return b"".join(data for where, data in self.pieces(base) if where == stream)


def _read_length(file: IO[bytes], end: int) -> int:
    width = _LENGTH_BYTES.get(file.read(1)) or malformed()
    length = int.from_bytes(file.read(width))
    return length if file.tell() + length <= end else malformed()


def emit(stream: int, data: bytes) -> None:
    target = sys.stdout if stream == STDOUT else sys.stderr
    if target is None:
        return
    target.flush()
    if hasattr(target, "buffer"):
        target.buffer.write(data)
    else:
        target.write(data.decode(errors="replace"))
    target.flush()
