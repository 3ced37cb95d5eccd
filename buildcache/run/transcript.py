"""What a command printed, and its depfile: the value that lies beside its outputs, under the same key.

Keeping it out of the outputs' entry means that a time in a warning is not non-determinism.
"""

from __future__ import annotations

import os
import sys
from itertools import groupby
from struct import Struct

import msgpack

from buildcache.disk.nodes import malformed, unpack

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.run.base import Base

STDOUT, STDERR = 1, 2
LIMIT = 256 * 2**20

_CHUNK = Struct("<B?I")  # Its stream, whether it is text with portable paths in it, and its size.


class Transcript:
    def __init__(self) -> None:
        self.chunks: list[tuple[int, bytes]] = []
        self.depfile = b""
        self.ignores_stdin = False  # The command had an open pipe there, and did not read it.
        self.stdin_taken = 0  # How far it read in a file there.

    def printed(self, stream: int) -> bytes:
        return b"".join(data for where, data in self.chunks if where == stream)

    def replay(self) -> None:
        for stream, data in self.chunks:
            emit(stream, data)

    def encode(self, base: Base) -> bytes:
        """Paths become portable, so that a replayed warning leads an editor to the right checkout."""
        order, texts = [], []
        for stream, chunks in groupby(self.chunks, lambda chunk: chunk[0]):
            data = b"".join(data for _, data in chunks)
            is_text = 0 not in data
            texts.append(os.fsencode(base.portable(os.fsdecode(data))) if is_text else data)
            order.append(_CHUNK.pack(stream, is_text, len(texts[-1])))
        fields = [b"".join(order), b"".join(texts), self.depfile, self.ignores_stdin, self.stdin_taken]
        encoded: bytes = msgpack.packb(fields)
        return encoded

    @classmethod
    def decode(cls, value: bytes, base: Base) -> Transcript:
        transcript, fields = cls(), unpack(value, 5)
        order, text, transcript.depfile, transcript.ignores_stdin, transcript.stdin_taken = fields
        if list(map(type, fields)) != [bytes, bytes, bytes, bool, int] or len(order) % _CHUNK.size:
            malformed()
        offset = 0
        for stream, is_text, size in _CHUNK.iter_unpack(order):
            data, offset = text[offset : offset + size], offset + size
            if is_text and 0 in data:
                data = os.fsencode(base.local(os.fsdecode(data)).replace("\0", ""))
            transcript.chunks.append((stream, data))
        return transcript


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
