"""Recording what a command prints, in bounded memory, while passing it on."""

from __future__ import annotations

from io import BytesIO

from buildcache.errors import describe
from buildcache.format.step_records import MOST_BYTES, PIECE, STDERR, STDOUT, StepRecord
from buildcache.fs import files, spool
from buildcache.step.checkout import portable_piece
from buildcache.step.refusals import LogNotKept
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import IO

    from buildcache.run.descriptors import Descriptors
    from buildcache.run.report import Report
    from buildcache.run.single_flight import SingleFlight
    from buildcache.step.model import Step

_PIECE_BYTES = 2**20


class Recorder:
    """Records one run's stdout and stderr. `relayed` has the other descriptors that the command wrote to."""

    def __init__(self, step: Step, report: Report, flight: SingleFlight) -> None:
        self.relayed: set[int] = set()
        self._step, self._report, self._flight = step, report, flight
        self._text: IO[bytes] = BytesIO()
        self._order, self._pending = bytearray(), bytearray()
        self._stream, self._size, self._problem = STDOUT, 0, ""

    def add(self, stream: int, data: bytes) -> None:
        """Pass on and record a chunk that the command printed. Raises OSError if it cannot be passed on."""
        if stream > STDERR:
            self.relayed.add(stream)
            return files.write_all(stream, data)
        if self._report.echo:
            self._flight.will_print(len(data))
        self._report.print(stream, data)
        self._size += len(data)
        if self._size > MOST_BYTES:
            remedy = "send that to a file and declare it"
            self._problem = f"the command printed more than {MOST_BYTES:,} bytes: {remedy}"
        if stream != self._stream:
            self._flush()
        self._stream = stream
        self._pending += data
        if len(self._pending) > _PIECE_BYTES:
            self._flush(self._pending.rfind(b"\n") + 1)  # Cut at a newline, so that no path is split.
        return None

    def _flush(self, size: int = 0) -> None:
        data = bytes(self._pending[: size or None])
        del self._pending[: len(data)]
        if self._problem or not data:
            return
        is_text, data = portable_piece(data, self._step.spec.base)
        try:
            self._text = spool.extended(self._text, data, self._folder)
            self._order += PIECE.pack(self._stream, is_text, len(data))
        except OSError as error:
            self._problem = f"what the command printed cannot be kept: {describe(error)}"

    def _folder(self) -> str:
        return os.path.dirname(self._step.session.root.temp_name())

    def record(self, descriptors: Descriptors) -> StepRecord:
        """Return the record of all that was printed. Raises Refusal if any of it could not be kept."""
        self._flush()
        if self._problem:
            raise LogNotKept(self._problem)
        notes = {"unused": list(map(str, descriptors.in_reach))}
        return StepRecord(self._text, bytes(self._order), notes, stdin_taken=descriptors.stdin_taken())
