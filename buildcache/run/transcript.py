"""What a command printed, and its depfile: the value that lies beside its outputs, under the same key.

Keeping it out of the outputs' entry means that a time in a warning is not non-determinism.
"""

from __future__ import annotations

import sys
from struct import Struct

import msgpack

from buildcache.disk.nodes import malformed, unpack

STDOUT, STDERR = 1, 2
LIMIT = 256 * 2**20

_CHUNK = Struct("<BI")


class Transcript:
    def __init__(self) -> None:
        self.chunks: list[tuple[int, bytes]] = []
        self.depfile: bytes | None = None
        self.ignores_stdin = False  # The command had an open pipe there, and did not read it.

    def printed(self, stream: int) -> bytes:
        return b"".join(data for where, data in self.chunks if where == stream)

    def replay(self) -> None:
        for stream, data in self.chunks:
            emit(stream, data)

    def encode(self) -> bytes:
        order = b"".join(_CHUNK.pack(stream, len(data)) for stream, data in self.chunks)
        text = b"".join(data for _, data in self.chunks)
        encoded: bytes = msgpack.packb([order, text, self.depfile, self.ignores_stdin])
        return encoded

    @classmethod
    def decode(cls, value: bytes) -> Transcript:
        transcript = cls()
        order, text, transcript.depfile, transcript.ignores_stdin = unpack(value, 4)
        if (
            not type(order) is type(text) is type(transcript.depfile or b"") is bytes
            or len(order) % _CHUNK.size
        ):
            malformed()
        offset = 0
        for stream, size in _CHUNK.iter_unpack(order):
            transcript.chunks.append((stream, text[offset : offset + size]))
            offset += size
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
