"""Uploading the content that the remote lacks. A file that has changed since it was hashed is not sent."""

import threading
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass

from blake3 import blake3

from buildcache import system
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, describe
from buildcache.format import hashing
from buildcache.format.nodes import Node
from buildcache.remote import wire
from buildcache.remote.connection import Connection
from buildcache.reports import TransferReport
from buildcache.system import os

_LARGE_AT_ONCE = 4  # The most large parts that are held in memory at once.

Group = tuple[Storage, list[Node], bytes | None]  # A storage, nodes in it, and an entry's inline value.


@dataclass(frozen=True)
class _Part:
    name: str
    offset: int
    size: int
    node: Node
    path: str
    data: bytes | None  # Set for a value that is inline in its entry, since a trim may delete its file.


class PieceSender:
    def __init__(self, connection: Connection) -> None:
        self._connection, self._seen = connection, connection.seen
        self._large = threading.Semaphore(_LARGE_AT_ONCE)

    def send(self, groups: Mapping[str, Group], report: TransferReport, force: bool) -> dict[str, Miss]:
        """Upload the content of each group of nodes. Return a Miss for each group left incomplete."""
        failed: dict[str, Miss] = {}
        digests: dict[str, list[str]] = {}
        parts: dict[str, _Part] = {}
        for group, (tier, nodes, value) in groups.items():
            try:
                pieces = tier.pieces(nodes)
            except Miss as miss:
                failed[group] = miss
                continue
            digests[group] = [piece.digest for piece in pieces]
            if force:
                self._seen.suspect.update(digests[group])
            for piece in pieces:
                parts |= {part[0]: _Part(*part, piece, tier.path(piece), value) for part in wire.parts(piece)}
        problems = self._send_parts(list(parts.values()), report)
        for group, wanted in digests.items():
            if problem := next(filter(None, map(problems.get, wanted)), None):
                failed[group] = problem
        return failed

    def _send_parts(self, parts: list[_Part], report: TransferReport) -> dict[str, Miss]:
        problems: dict[str, Miss] = {}
        missing = []
        for part, lack in zip(parts, self._connection.map("Comparing", self._is_lacking, parts), strict=True):
            if isinstance(lack, Miss):
                problems[part.node.digest] = lack
            elif lack or part.node.digest in self._seen.suspect:
                missing.append(part)
        # A build may edit a linked file at any time. So a file of many parts is hashed first, and then
        # each part is checked, as it is sent, against the hash that it had then.
        hashes: dict[str, list[bytes]] = {}
        for part in missing:
            digest = part.node.digest
            if part.size < part.node.size and digest not in hashes and digest not in problems:
                try:
                    hashes[digest] = _hash_parts(part.node, part.path)
                except Miss as miss:
                    problems[digest] = miss
        missing = [part for part in missing if part.node.digest not in problems]
        responses = self._connection.map("Uploading", lambda part: self._put_part(part, hashes), missing)
        for part, problem in zip(missing, responses, strict=True):
            if problem:
                problems[part.node.digest] = problem
            else:
                report.content_bytes += part.size
        self._seen.suspect.difference_update({part.node.digest for part in missing} - problems.keys())
        return problems

    def _is_lacking(self, part: _Part) -> bool:
        """Whether a part is absent from the remote, or so old that it should be sent again."""
        if seen := self._seen.recall(part.name):
            return seen[0]
        return (found := self._connection.head(part.name)) is None or self._connection.is_due(found.age)

    def _put_part(self, part: _Part, hashes: dict[str, list[bytes]]) -> None:
        node = part.node
        with self._large if part.size > hashing.LARGE else nullcontext():
            data = _read(part.path, part.offset, part.size) if part.data is None else part.data
            if part.size == node.size:
                unchanged = hashing.hash_bytes(node.kind, data) == node.digest
            else:
                unchanged = blake3(data).digest() == hashes[node.digest][part.offset // wire.PART]
            if not unchanged:
                raise _edited(node)
            data = wire.compress(data)
            self._connection.put(part.name, data, repr(node.name))
            self._seen.forget(part.name)


def _hash_parts(node: Node, path: str) -> list[bytes]:
    whole, hashes = hashing.hasher(node.kind), []
    for _, offset, size in wire.parts(node):
        data = _read(path, offset, size)
        whole.update(data)
        hashes.append(blake3(data).digest())
    if whole.hexdigest() != node.digest:
        raise _edited(node)
    return hashes


def _read(path: str, offset: int, size: int) -> bytes:
    try:
        descriptor = os.open(path, system.READ)
        try:
            return system.read_at(descriptor, size, offset)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise Miss("evicted", describe(error)) from None


def _edited(node: Node) -> Miss:
    return Miss("damaged", f"{node.name!r} was edited before it could be uploaded")
