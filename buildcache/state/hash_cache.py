"""Remembered hashes, which spare an unchanged input from being read twice.

A file's hash is kept under its identity: device, inode, size, mode, mtime and ctime. No program can set
a ctime, so every later change gives the file another identity. A hash is remembered only if that can be
trusted: the ctime is too old to be given out again, and `shows_changes` holds.

Each user's records lie in `state/hashes/`, in small files that are replaced whole. Files that were made
together have neighbouring inodes, and so share one. Losing or damaging any of this costs only time.
"""

from __future__ import annotations

import stat
import time
from collections.abc import Callable, Sequence
from struct import Struct

from blake3 import blake3

from buildcache import system
from buildcache.disk.root import Root
from buildcache.errors import Miss, UsageError, suppress
from buildcache.format import hashing
from buildcache.fs import files, parallel
from buildcache.system import os

Statuses = Sequence[os.stat_result]

SETTLING_NS = 2 * 10**9  # As in ccache and Go. It covers the coarsest clock, and one that is nudged back.
WRITTEN_BACK_NS = 40 * 10**9  # By then Linux has written a file out, so forcing that costs nothing.

_SHARDS = 1021  # Files of saved hashes. A prime, since a file system hands out inodes at round intervals.
_NEIGHBOURS = 256  # Consecutive inodes in one shard.
_MOST_RECORDS = 1024  # In one shard. That makes a million in all, in 80 MB.
_WORTH_UNPACKING = 32  # For fewer files in a shard, searching its bytes is faster.
_SAVE_EVERY = 5.0  # Seconds.
_SECOND = 10**9

_pack = Struct("<QQqIdq").pack
_RECORD = Struct("44s32s")  # An identity and its hash. The oldest come first.


def identities(statuses: Statuses) -> list[bytes]:
    return [
        _pack(each.st_dev, each.st_ino, each.st_size, each.st_mode, each.st_mtime, each.st_ctime_ns)
        for each in statuses
    ]


class RememberedHashes:
    """Hashes input files and remembers the hashes. It calls `on_learning` when a `save` is needed."""

    def __init__(self, root: Root, on_learning: Callable[[], None], *, enabled: bool) -> None:
        self._root = root
        self._on_learning = on_learning
        self._enabled = enabled
        self._known: dict[bytes, bytes] = {}  # Hashes by identity.
        self._shards: dict[int, bytes] = {}
        self._unsaved: dict[int, dict[bytes, bytes]] = {}
        self._next_save = time.monotonic() + _SAVE_EVERY

    def hash(self, paths: Sequence[str], statuses: Statuses, folder: str = "") -> list[str]:
        """Return the content hash of each regular file, given what a stat of it has just returned.

        Relative paths start from `folder`.
        """
        if len(self._known) > _SHARDS * _MOST_RECORDS:
            self._known = {}
        keys, known = identities(statuses), self._known
        try:
            return list(map(bytes.hex, map(known.__getitem__, keys)))
        except KeyError:
            if self._enabled:
                self._recall(keys, statuses, known)
        digests = [known.get(key, b"").hex() for key in keys]
        if "" in digests:
            self._read_unknown(paths, statuses, folder, digests)
        return digests

    def at_hand(self, statuses: Statuses) -> list[bytes | None]:
        """Return the hash that is in memory for each status, or None. This reads nothing from disk."""
        return list(map(self._known.get, identities(statuses)))

    def _recall(self, keys: list[bytes], statuses: Statuses, known: dict[bytes, bytes]) -> None:
        """Add to `known` the hashes that are saved on disk for the file identities in `keys`."""
        wanted: dict[int, list[bytes]] = {}
        for key, status in zip(keys, statuses, strict=True):
            if key not in known:
                wanted.setdefault(status.st_ino // _NEIGHBOURS % _SHARDS, []).append(key)
        for number, some in wanted.items():
            data = self._shards[number] if number in self._shards else self._load(number)
            if len(some) >= _WORTH_UNPACKING:
                known.update(_RECORD.iter_unpack(data))
                self._shards[number] = b""
                continue
            for key in some:
                if (place := data.find(key)) >= 0 and not place % _RECORD.size:
                    known[key] = _RECORD.unpack_from(data, place)[1]

    def _read_unknown(
        self, paths: Sequence[str], statuses: Statuses, folder: str, digests: list[str]
    ) -> None:
        now = time.time_ns()
        file_systems: dict[int, int] = {}  # By device.
        learnt: list[tuple[os.stat_result, str]] = []

        def may_remember(descriptor: int, status: os.stat_result) -> bool:
            if (age := now - status.st_ctime_ns) <= SETTLING_NS:
                return False
            if (kind := file_systems.get(status.st_dev)) is None:
                kind = file_systems[status.st_dev] = system.file_system(descriptor)
            is_written_back = not system.needs_write_back(kind) or age > WRITTEN_BACK_NS
            return is_written_back and shows_changes(descriptor, status, kind)

        def read(index: int) -> None:
            path = paths[index]
            if folder and not system.is_absolute(path):
                path = f"{folder}/{path}"
            descriptor = os.open(path, os.O_RDONLY | system.NO_WAIT)
            try:
                status = os.fstat(descriptor)  # The path may lead to another file by now.
                if not stat.S_ISREG(status.st_mode):
                    raise UsageError(f"{path!r} stopped being a file while it was being hashed")
                # A later write may spoil the hash, but it moves the ctime, so that hash is never looked up.
                remembering = self._enabled and may_remember(descriptor, status)
                kind = hashing.file_kind(status.st_mode)
                digests[index] = hashing.hash_open_file(kind, descriptor, status.st_size)
            finally:
                os.close(descriptor)
            if remembering:
                learnt.append((status, digests[index]))

        large = []
        for index, digest in enumerate(digests):
            if not digest and statuses[index].st_size >= hashing.LARGE:
                large.append(index)
            elif not digest:
                read(index)
        if large:
            parallel.for_each(read, large)
        for key, (status, digest) in zip(identities([status for status, _ in learnt]), learnt, strict=True):
            number = status.st_ino // _NEIGHBOURS % _SHARDS
            self._unsaved.setdefault(number, {})[key] = self._known[key] = bytes.fromhex(digest)
        if self._unsaved:
            self._on_learning()
            if time.monotonic() >= self._next_save:
                self.save()

    def _path(self, number: int) -> str:
        return f"{self._root.layout.hashes}/{system.user_id()}-{number:03x}"

    def _load(self, number: int) -> bytes:
        self._shards[number], most = b"", _RECORD.size * _MOST_RECORDS + 32
        with suppress(OSError, Miss):
            data = files.read(self._path(number), most, most)
            if data[:32] == _checksum(body := data[32:]) and not len(body) % _RECORD.size:
                self._shards[number] = body
        return self._shards[number]

    def save(self) -> None:
        """Write newly learnt hashes to disk. If two processes do so at once, one's hashes are lost."""
        self._next_save = time.monotonic() + _SAVE_EVERY
        unsaved, self._unsaved = self._unsaved, {}
        for number, new in list(unsaved.items()):
            added = b"".join(map(b"".join, new.copy().items()))
            body = (self._load(number) + added)[-_RECORD.size * _MOST_RECORDS :]
            with suppress(OSError):
                if os.path.isdir(self._root.path):  # This is no reason to bring a deleted root back.
                    self._root.write(self._path(number), _checksum(body) + body, mode=0o600, replace=True)
                    self._root.grown += min(len(added), len(body))


def _checksum(body: bytes) -> bytes:
    """Hash `body` with the boot id, so a reboot voids it. A power cut can put data and times out of step."""
    return blake3(system.BOOT_ID).update(body).digest()


def shows_changes(descriptor: int, status: os.stat_result, file_system: int) -> bool:
    """Whether any later change to the open file is sure to give it another ctime."""
    return (
        system.tracks_changes(descriptor, file_system)
        # Times in whole seconds come from an image, and another image can be mounted in its place.
        and (status.st_ctime_ns % _SECOND != 0 or system.is_boot_disk(status.st_dev))
        and not system.has_writers(descriptor)  # A write through a mapping, or a long one, may still land.
    )
