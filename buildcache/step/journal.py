"""The history of rules. There may be a million of them, so they append their notes to a few shared files.

Each note follows a tag, which is a hash of its step's identity, and then its time and its length. So a reader
searches for its tag, and a write that was cut short spoils no other note.
"""

import time
from struct import Struct

import msgpack
from blake3 import blake3

from buildcache import system
from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.step import history
from buildcache.step.model import Facts, Step
from buildcache.system import os

_FILES = 64
_FULL = 2**21  # Bytes. A full file takes the place of the older one.
_MOST_NOTES = 16
_HEAD = Struct("<QI")
_APPEND = os.O_WRONLY | os.O_APPEND | os.O_CREAT | system.NO_WAIT


class Journal:
    """`History`, for a rule."""

    def __init__(self, step: Step) -> None:
        self._root, self._user = step.session.root, system.user_id()
        self._tag = blake3("\0".join(step.action.identity).encode(errors="surrogatepass")).digest(12)
        self._path = f"{self._root.layout.rule_notes}/{self._user}-{self._tag[0] % _FILES}"
        self._written = b""

    def notes(self) -> list[Facts]:
        """Return the step's notes from before our own, the latest first."""
        data = b"".join(map(history.read_private, (f"{self._path}.old", self._path)))
        if self._written:
            data = data.partition(self._written)[0]
        pieces = [piece for piece in data.split(self._tag)[:0:-1][:_MOST_NOTES] if len(piece) > _HEAD.size]
        notes = (history.decode(piece[_HEAD.size :][: _HEAD.unpack_from(piece)[1]]) for piece in pieces)
        return list(filter(None, notes))

    def write(self, key: str, note: Facts) -> None:
        packed = msgpack.packb(note, unicode_errors="surrogateescape")
        data = self._tag + _HEAD.pack(time.time_ns(), len(packed)) + packed
        with suppress(OSError, Miss):
            descriptor = self._root.open(self._path, _APPEND, PRIVATE)
            try:
                status = os.fstat(descriptor)
                if status.st_uid == self._user:
                    files.write_all(descriptor, data)
                    self._written = data
                    self._root.grown += len(data)
            finally:
                os.close(descriptor)
            if status.st_size > _FULL:
                os.rename(self._path, f"{self._path}.old")
