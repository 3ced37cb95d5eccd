"""The history of rules. There may be a million of them, so they append their notes to a few shared files.

Each note follows a tag, which is a hash of its step's identity, and then its time and its length. So a reader
searches for its tag, and a write that was cut short spoils no other note.
"""

import time
from struct import Struct

from blake3 import blake3

from buildcache import system
from buildcache.disk.root import PRIVATE
from buildcache.errors import suppress
from buildcache.step import history
from buildcache.step.model import Facts, Step
from buildcache.system import os

_FILES = 64
_FULL = 2**21  # Bytes. A full file takes the place of the older one.
_MOST_NOTES = 16
_HEAD = Struct("<QI")


class Journal:
    """The notes of a rule's recent runs, for explaining a miss. A command's notes are in `History`."""

    def __init__(self, step: Step) -> None:
        self._root = step.session.root
        self._tag = blake3("\0".join(step.action.identity).encode(errors="surrogatepass")).digest(12)
        self._path = f"{self._root.layout.rule_notes}/{system.user_id()}-{self._tag[0] % _FILES}"
        self._written = b""

    def notes(self) -> list[Facts]:
        """Return the notes of the rule's runs before this one, the latest first."""
        data = b"".join(map(history.read_private, (f"{self._path}.old", self._path)))
        if self._written:
            data = data.partition(self._written)[0]
        pieces = [piece for piece in data.split(self._tag)[:0:-1][:_MOST_NOTES] if len(piece) > _HEAD.size]
        notes = (history.decode(piece[_HEAD.size :][: _HEAD.unpack_from(piece)[1]]) for piece in pieces)
        return list(filter(None, notes))

    def write(self, key: str, note: Facts) -> None:
        packed = history.encode(note)
        data = self._tag + _HEAD.pack(time.time_ns(), len(packed)) + packed
        if size := self._root.append(self._path, data, PRIVATE):
            self._written = data
            self._root.grown += len(data)
        if size - len(data) > _FULL:
            with suppress(OSError):
                os.rename(self._path, f"{self._path}.old")
