"""The tarballs that a server sends. Each is made once, and kept as an ordinary entry that trim can evict."""

from __future__ import annotations

import os
from collections.abc import Generator, Iterator
from contextlib import suppress
from io import FileIO
from typing import NoReturn

from buildcache.disk import files, temp
from buildcache.engine import needs
from buildcache.errors import CacheError, Miss
from buildcache.keys import rule_hash
from buildcache.pkg import git, pack
from buildcache.pkg.artifacts import Artifact
from buildcache.session import Session, writes

_NAME = "artifact.tar.gz"


def open_tarball(
    session: Session, artifact: Artifact, wanted: set[str], with_skeleton: bool
) -> Generator[bytes]:
    """The union of the wanted pieces. A hash that is not primal, or a damaged file, raises at once."""
    key = rule_hash(["pkg tarball", artifact.skeleton.root.digest, wanted, with_skeleton], outputs=[_NAME])
    with suppress(Miss, OSError):
        tier, entry = needs.Finder(session.storage).find(key)
        file = FileIO(os.open(tier.path(entry.nodes[0]), files.READ))
        tier.touch_entry(key)
        return chunks_of(file)
    leaves = {path: artifact.at(path) or _lost(path) for path in artifact.skeleton.leaves(wanted)}
    for path, leaf in leaves.items():
        if leaf.is_stored:
            session.storage.vault.check(leaf.named(path))
    skeleton = artifact.skeleton.encode() if with_skeleton else None
    if skeleton and len(skeleton) > git.SKELETON_BYTES:
        skeleton = None
    return _keeping(session, key, pack.tarball(session.storage.vault, leaves, skeleton))


def _lost(path: str) -> NoReturn:
    raise Miss("damaged", f"{path!r} is missing")


def chunks_of(file: FileIO) -> Generator[bytes]:
    with file:
        while chunk := file.read(pack.CHUNK):
            yield chunk


def _keeping(session: Session, key: str, chunks: Iterator[bytes]) -> Generator[bytes]:
    """Pass the chunks on as they are made, and store them at the end. A full disk only stops the storing."""
    staged, descriptor = temp.name_in(session.root.temp), None
    with suppress(OSError):
        descriptor = session.root.open(staged, files.CREATE)
    keeping = descriptor is not None
    try:
        for chunk in chunks:
            if keeping and descriptor is not None:
                try:
                    files.write_all(descriptor, chunk)
                except OSError:
                    keeping = False
            yield chunk
        if keeping:
            with suppress(CacheError):
                writes.store_artifacts(session, key, {_NAME: staged}, "auto")
    finally:
        if descriptor is not None:
            os.close(descriptor)
        temp.discard(staged)
