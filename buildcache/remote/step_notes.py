"""Sending and fetching each step's latest note, from which a new machine explains a miss.

A note is not an entry: no hit reads it, each writer overwrites it, and failing to send one is not an error.
"""

from __future__ import annotations

from buildcache.base import limits
from buildcache.errors import Miss, suppress
from buildcache.remote import signing

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.remote.connection import Connection


class Replacement:
    """A note queued for upload. With `keeps_old`, `send` first saves the remote's previous note in `old`."""

    def __init__(self, step_id: str, data: bytes, *, keeps_old: bool) -> None:
        self.step_id, self.data, self.keeps_old = step_id, data, keeps_old
        self.old: bytes | None = None


def fetch(connection: Connection, step_id: str) -> bytes:
    """Return a step's note, or b"" if there is none that can be trusted."""
    with suppress(Miss):
        connection.check()
        return connection.one("", lambda each: _get(connection, each), step_id)
    return b""


def send(connection: Connection, notes: list[Replacement]) -> None:
    def put(note: Replacement) -> None:
        if note.keeps_old and note.old is None:
            note.old = _get(connection, note.step_id)
        connection.put(name := _name(note.step_id), signing.sign(connection.signing_key, name, note.data))

    with suppress(Miss):
        connection.map("", put, list({note.step_id: note for note in notes}.values()))


def _get(connection: Connection, step_id: str) -> bytes:
    try:
        found = connection.get_small(name := _name(step_id), limits.RECORD_BYTES)
        return signing.unwrap(connection.signing_key, name, found[0]) if found else b""
    except Miss as miss:
        if miss.kind == "remote":
            raise
        return b""


def _name(step_id: str) -> str:
    return f"steps/v1/{step_id[:2]}/{step_id}"
