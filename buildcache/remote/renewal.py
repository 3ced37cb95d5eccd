"""Tracking which remote objects are due for renewal, so that a bucket's age rule evicts only unused ones.

A writer uploads again any object that it uses and that is older than `remote_renew`. A download carries its
date, so a remote hit needs no extra request. A local hit checks the remote only now and then.
"""

import time

from buildcache.disk.root import Root
from buildcache.errors import Miss, suppress
from buildcache.format.entries import Entry
from buildcache.fs import files, temp
from buildcache.keys import action_hash
from buildcache.system import os

_MOST_REMEMBERED = 100_000
_TRUSTED_SECONDS = 30.0
_ID_BYTES = 24


class Seen:
    """Remembers for 30 seconds which objects a writer has downloaded, so an upload need not ask about them.

    `suspect` holds the hashes of content to upload even though the remote has it, as when it arrived damaged.
    """

    def __init__(self, *, is_writer: bool) -> None:
        self.suspect: set[str] = set()
        self.is_writer = is_writer
        self._objects: dict[str, tuple[float, bool, Entry | None]] = {}

    def note(self, name: str, is_due: bool, entry: Entry | None = None) -> None:
        if self.is_writer:
            if len(self._objects) > _MOST_REMEMBERED:
                self._objects = {}
            self._objects[name] = time.monotonic(), is_due, entry

    def recall(self, name: str) -> tuple[bool, Entry | None] | None:
        """Return (is due for renewal, its entry or None) for an object seen lately, or else None."""
        when, is_due, entry = self._objects.get(name, (-_TRUSTED_SECONDS, False, None))
        return (is_due, entry) if when > max(0, time.monotonic() - _TRUSTED_SECONDS) else None

    def forget(self, name: str) -> None:
        self._objects.pop(name, None)

    def forget_all(self) -> None:
        self._objects = {}


class Checked:
    """Remembers, for half of `remote_renew`, which entries this root found on the remote or sent to it."""

    def __init__(self, root: Root, url: str, renew: float) -> None:
        self._root, self._period = root, renew / 2
        self._path = f"{root.layout.remotes}/{action_hash(url)[:12]}.checked"
        self._ids: set[bytes] = set()
        self._on_disk, self._until = b"", 0.0

    def has(self, entry_id: str) -> bool:
        if time.time() >= self._until:
            self._load()
        return (short := _short(entry_id)) in self._ids or short in self._on_disk

    def add(self, entry_id: str) -> None:
        if not self.has(entry_id):
            self._ids.add(short := _short(entry_id))
            self._root.append(self._path, short)

    def _load(self) -> None:
        self._ids, self._on_disk, since = set(), b"", time.time()
        with suppress(OSError, Miss):
            status = files.status_of(f"{self._path}-since")
            if status and 0 <= since - status.st_mtime < self._period:
                since = status.st_mtime
                self._on_disk = files.read(self._path) if os.path.exists(self._path) else b""
            else:
                temp.discard(self._path)
                self._root.write(f"{self._path}-since", b"", replace=True)
        self._until = since + self._period


def _short(entry_id: str) -> bytes:
    return f"{entry_id[: _ID_BYTES - 5]}{entry_id[-4:]}\n".encode()
