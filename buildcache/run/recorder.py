"""Taking down what a command prints, in bounded memory."""

from __future__ import annotations

import os
from collections.abc import Collection
from tempfile import SpooledTemporaryFile

from buildcache.errors import describe
from buildcache.run.transcript import PIECE, STDOUT, Transcript, emit
from buildcache.steps.base import Base
from buildcache.steps.mentions import spellings

LIMIT = 256 * 2**20

_PIECE_BYTES = 2**20


class Recorder:
    """`captured` has all that was printed, if it is wanted.

    `problem` says why the transcript is not whole.
    """

    def __init__(
        self, base: Base, places: Collection[str], folder: str, *, echo: bool, capture: bool
    ) -> None:
        self.transcript = Transcript(SpooledTemporaryFile(_PIECE_BYTES, dir=folder))  # noqa: SIM115
        self.captured = {1: bytearray(), 2: bytearray()}
        self.problem = ""
        self.stdout_names_a_place = False
        self._base = base
        self._places = spellings(places)
        self._echo = echo
        self._capture = capture
        self._stream = STDOUT
        self._pending = bytearray()
        self._size = 0

    def add(self, stream: int, data: bytes) -> None:
        """Raises OSError if it cannot be passed on."""
        if self._echo:
            emit(stream, data)
        if self._capture:
            self.captured[stream] += data
        self._size += len(data)
        if self._size > LIMIT:
            self.problem = (
                f"the command printed more than {LIMIT:,} bytes: send that to a file and declare it"
            )
        if stream != self._stream:
            self.flush()
        self._stream = stream
        self._pending += data
        if len(self._pending) > _PIECE_BYTES:
            self.flush(self._pending.rfind(b"\n") + 1)  # A path does not span lines.

    def flush(self, size: int = 0) -> None:
        data = bytes(self._pending[: size or None])
        del self._pending[: len(data)]
        if self.problem or not data:
            return
        if self._stream == STDOUT and any(place in data for place in self._places):
            self.stdout_names_a_place = True
        if is_text := 0 not in data:
            data = os.fsencode(self._base.portable(self._base.physical(os.fsdecode(data))))
        try:
            self.transcript.text.write(data)
            self.transcript.order += PIECE.pack(self._stream, is_text, len(data))
        except OSError as error:
            self.problem = f"what the command printed cannot be kept: {describe(error)}"
