"""Caching the tarballs that the server sends. Each is made once, and kept as an entry that trim can evict."""

from __future__ import annotations

import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from io import BytesIO, FileIO
from typing import NoReturn

from buildcache import system
from buildcache.engine import needs
from buildcache.errors import CacheError, Miss
from buildcache.fs import files, temp
from buildcache.keys import rule_hash
from buildcache.pkg import git, pack
from buildcache.pkg.artifacts import Artifact
from buildcache.session import Session, writes
from buildcache.system import os

_NAME = "artifact.tar.gz"

_drafts: dict[tuple[Session, str], _Draft] = {}
_drafts_lock = threading.Lock()


def open_tarball(
    session: Session, artifact: Artifact, wanted: set[str], with_skeleton: bool
) -> Generator[bytes]:
    """Return the chunks of a tarball of `wanted`. An unknown hash or damaged file raises before any chunk."""
    key = rule_hash(["pkg tarball", artifact.skeleton.root.digest, wanted, with_skeleton], outputs=[_NAME])
    with suppress(Miss, OSError):
        tier, entry = needs.Finder(session.storage).find(key)
        file = FileIO(os.open(tier.path(entry.nodes[0]), system.READ))
        tier.touch_entry(key)
        return chunks_of(file)
    leaves = {path: artifact.at(path) or _lost(path) for path in artifact.skeleton.leaves(wanted)}
    for path, leaf in leaves.items():
        if leaf.is_stored:
            session.storage.vault.check(leaf.named(path))
    skeleton = artifact.skeleton.encode() if with_skeleton else None
    if skeleton and len(skeleton) > git.SKELETON_BYTES:
        skeleton = None
    return _read(session, key, partial(pack.tarball, session.storage.vault, leaves, skeleton))


def _lost(path: str) -> NoReturn:
    raise Miss("damaged", f"{path!r} is missing")


def chunks_of(file: FileIO | BytesIO) -> Generator[bytes]:
    with file:
        while chunk := file.read(pack.CHUNK):
            yield chunk


def _read(session: Session, key: str, make: Callable[[], Iterator[bytes]]) -> Generator[bytes]:
    """Yield a tarball via a shared temporary file. If that fails, as on a full disk, go on in memory."""
    offset = 0
    with suppress(OSError), _sharing(session, key, make) as draft:
        while chunk := draft.read(offset):
            offset += len(chunk)
            yield chunk
        if not draft.has_failed:
            return
    for chunk in make():  # `make` gives the same bytes each time, so skip those already sent.
        if offset < len(chunk):
            yield chunk[offset:]
        offset = max(0, offset - len(chunk))


@contextmanager
def _sharing(session: Session, key: str, make: Callable[[], Iterator[bytes]]) -> Iterator[_Draft]:
    """Yield the `_Draft` for `key`. The first client to want it creates it, and the last one deletes it."""
    with _drafts_lock:
        if (session, key) not in _drafts:
            _drafts[session, key] = _Draft(session, key, make())
        draft = _drafts[session, key]
        draft.clients += 1
    try:
        yield draft
    finally:
        with _drafts_lock:
            draft.clients -= 1
            if not draft.clients:
                del _drafts[session, key]
                draft.close()


class _Draft:
    """A tarball that is being made in a temporary file, and is stored once it is complete.

    Whichever client reaches the file's end adds the next chunk, so a slow one holds up no other.
    """

    def __init__(self, session: Session, key: str, chunks: Iterator[bytes]) -> None:
        self.clients, self.has_failed = 0, False
        self._session, self._key, self._chunks = session, key, chunks
        self._size, self._lock = 0, threading.Lock()
        self._path = temp.name_in(session.root.layout.temp)
        self._writer = FileIO(session.root.open(self._path, files.CREATE), "w")
        try:
            self._reader = os.open(self._path, system.READ)
        except OSError:
            self._stop_writing()
            raise

    def read(self, offset: int) -> bytes:
        """Return the chunk at `offset`. It is empty at the end of the tarball, or after a failure."""
        if offset >= self._size:
            with self._lock:
                if offset >= self._size and not self._writer.closed:
                    self._extend()
        return system.read_at(self._reader, min(pack.CHUNK, self._size - offset), offset)

    def close(self) -> None:
        self._stop_writing()
        os.close(self._reader)

    def _extend(self) -> None:
        try:
            if chunk := next(self._chunks, b""):
                files.write_all(self._writer.fileno(), chunk)
                self._size += len(chunk)
                return
            self._writer.close()
            with suppress(CacheError):
                writes.store_artifacts(self._session, self._key, {_NAME: self._path}, "auto")
        except Exception:  # Each client then makes the rest in memory, where a lasting error recurs.
            self.has_failed = True
        self._stop_writing()

    def _stop_writing(self) -> None:
        with suppress(OSError):
            self._writer.close()
        temp.discard(self._path)
