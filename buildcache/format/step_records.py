"""A step's record: the part of its result that is not files, namely its log or value, and its depfile.

It lies outside the outputs' entry, so two runs that print different text, such as a time, still count as
deterministic. It is a msgpack array of five fields: a `PIECE` for each piece of the log, the pieces' text,
the depfile, and two facts about stdin. A map of `notes` follows the text, where 1.0 and 1.1 do not read it.

The text may be long, so it stays in a file, and only one piece at a time is in memory. msgpack cannot stream
a single binary field, so the array's framing is written out here.
"""

from __future__ import annotations

from io import BytesIO
from struct import Struct

import msgpack

from buildcache.base import limits
from buildcache.format.nodes import malformed, unpack
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import IO

    Notes = dict[str, list[str]]

STDOUT, STDERR = 1, 2
MOST_BYTES = 256 * 2**20  # The limit for a log or a rule's value.
PIECE = Struct("<B?I")  # A piece of the log: its stream, whether it is text with path markers, its size.

_FIVE_FIELDS, _THREE_FIELDS = b"\x95", b"\x93"
_LENGTH_BYTES = {b"\xc4": 1, b"\xc5": 2, b"\xc6": 4}  # By msgpack's mark for binary data.
_CHUNK = 2**20


class StepRecord:
    """A step's log or value, with its depfile and notes.

    The file `text` has the printed pieces from offset `start` on. `stdin_taken` is how far the command read a
    file on its standard input. The note `unused` lists the open descriptors that the command left alone, and
    `companions` the other keys that are read to find this result.
    """

    __slots__ = ("_start", "_text", "depfile", "is_old", "notes", "order", "stdin_taken")

    def __init__(
        self,
        text: IO[bytes],
        order: bytes,
        notes: Notes,
        *,
        depfile: bytes = b"",
        stdin_taken: int = 0,
        start: int = 0,
        is_old: bool = False,
    ) -> None:
        self._text, self._start, self.order, self.notes = text, start, order, notes
        self.depfile, self.stdin_taken, self.is_old = depfile, stdin_taken, is_old

    def __del__(self) -> None:
        if hasattr(self, "_text"):  # Ctrl-C may have come before `__init__`.
            self._text.close()

    @classmethod
    def of_value(cls, value: bytes) -> StepRecord:
        """Make the record of a rule's value, which is restored byte for byte."""
        if len(value) > MOST_BYTES:
            raise limits.exceeded("the size of a rule's value", MOST_BYTES)
        return cls(BytesIO(value), PIECE.pack(STDOUT, False, len(value)) if value else b"", {})

    def value(self) -> bytes:
        return b"".join(data for _, _, data in self.stored_pieces())

    @classmethod
    def decode(cls, file: IO[bytes]) -> StepRecord:
        end = file.seek(0, os.SEEK_END)
        if file.seek(0) or file.read(1) != _FIVE_FIELDS:
            malformed()
        order = file.read(_read_length(file, end))
        length, start = _read_length(file, end), file.tell()
        if len(order) % PIECE.size or not 0 <= (rest := length - _length(order)) <= limits.RECORD_BYTES:
            malformed()
        file.seek(length - rest, os.SEEK_CUR)
        tail = file.read(rest)
        depfile, ignores_stdin, taken = fields = unpack(_THREE_FIELDS + file.read(), 3)
        if list(map(type, fields)) != [bytes, bool, int]:
            malformed()
        notes = _decode_notes(tail) if tail else {"unused": ["0"] if ignores_stdin else []}
        return cls(file, order, notes, depfile=depfile, stdin_taken=taken, start=start, is_old=not tail)

    def encode(self, depfile: bytes, more: Notes) -> Iterator[bytes]:
        """Yield the record's bytes. `depfile` and the notes in `more` are known only after the run."""
        tail = msgpack.packb(self.notes | more, unicode_errors="surrogateescape")
        yield (
            _FIVE_FIELDS + msgpack.packb(self.order) + b"\xc6" + (_length(self.order) + len(tail)).to_bytes(4)
        )
        self._text.seek(0)
        while chunk := self._text.read(_CHUNK):
            yield chunk
        yield tail + msgpack.packb([depfile, "0" in self.notes.get("unused", ()), self.stdin_taken])[1:]

    def stored_pieces(self) -> Iterator[tuple[int, bool, bytes]]:
        self._text.seek(self._start)
        for stream, is_text, size in PIECE.iter_unpack(self.order):
            yield stream, is_text, self._text.read(size)


def _length(order: bytes) -> int:
    return sum(size for _, _, size in PIECE.iter_unpack(order))


def _read_length(file: IO[bytes], end: int) -> int:
    width = _LENGTH_BYTES.get(file.read(1)) or malformed()
    length = int.from_bytes(file.read(width))
    return length if file.tell() + length <= end else malformed()


def _decode_notes(data: bytes) -> Notes:
    try:
        notes = msgpack.unpackb(data, unicode_errors="surrogateescape")
    except (ValueError, TypeError):
        malformed()
    is_sound = type(notes) is dict and all(
        type(texts) is list and all(type(text) is str for text in texts) for texts in notes.values()
    )
    return dict(notes) if is_sound else malformed()
