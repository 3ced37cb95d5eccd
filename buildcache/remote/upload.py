"""Uploading: content before its entry, and needed entries before their dependants."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass

from blake3 import blake3

from buildcache.disk import entries, files, hashing, records, sets
from buildcache.disk.entries import Entry, key_of
from buildcache.disk.nodes import Node
from buildcache.disk.records import Record
from buildcache.disk.storage import Storage, entry_name
from buildcache.engine import needs
from buildcache.errors import Miss, describe
from buildcache.remote import signing, wire
from buildcache.remote.connection import Connection
from buildcache.remote.fetch import Downloader
from buildcache.remote.stores import Found
from buildcache.reports import TransferReport

_LARGE_AT_ONCE = 4  # Parts in memory.
_FRESH = 600  # Seconds for which an entry that we sent is taken to be there still, when another needs it.


@dataclass(frozen=True)
class _Part:
    name: str
    offset: int
    size: int
    node: Node
    path: str
    data: bytes | None  # A value that its entry carries, whose own file a trim may have shed.


class Uploader:
    def __init__(
        self, connection: Connection, storage: Storage, signing_key: str | None, suspect: set[str]
    ) -> None:
        self.connection = connection
        self._storage = storage
        self._signing_key = signing_key
        self._suspect = suspect  # Content that the remote has, but sent us wrong.
        self._large = threading.Semaphore(_LARGE_AT_ONCE)
        self._sent: dict[tuple[str, str], float] = {}

    def send_entries(self, ids: list[str], report: TransferReport, force: bool = False) -> None:
        found, failed = self._gather(ids)
        self._merge_sets(found, failed)
        groups = {name: (tier, entry.nodes, entry.carried_value()) for name, (tier, entry) in found.items()}
        failed |= self._send_content(groups, report, force)
        for layer in needs.in_layers(found, lambda entry_id: found[entry_id][1].needs):
            for entry_id in layer:
                needs.inherit_failure(found[entry_id][1], failed)
            ready = [found[entry_id][1] for entry_id in layer if entry_id not in failed]
            for entry, problem in zip(
                ready, self.connection.map("Uploading entries", self._put_entry, ready), strict=True
            ):
                if problem:
                    failed[entry.id] = problem
                else:
                    report.entries += 1
        report.missed |= {key_of(entry_id): failed[entry_id].reason for entry_id in ids if entry_id in failed}

    def _gather(self, ids: list[str]) -> tuple[dict[str, tuple[Storage, Entry]], dict[str, Miss]]:
        finder, recently = needs.Finder(self._storage), time.monotonic() - _FRESH
        self._sent = {sent: when for sent, when in list(self._sent.items()) if when > recently}
        found = dict(needs.walk(ids, finder.read, lambda *need: need in self._sent))
        return (
            {name: (finder.tiers[name], entry) for name, entry in found.items() if isinstance(entry, Entry)},
            {name: miss for name, miss in found.items() if isinstance(miss, Miss)},
        )

    def _merge_sets(self, found: dict[str, tuple[Storage, Entry]], failed: dict[str, Miss]) -> None:
        ids = [entry_id for entry_id, (_, entry) in found.items() if sets.is_set(entry)]
        theirs = Downloader(self.connection, self._signing_key, self._suspect).entries(ids)
        for entry_id, other in zip(ids, theirs, strict=True):
            tier, ours = found[entry_id]
            if isinstance(other, Entry):
                found[entry_id] = tier, sets.merged(ours, other)
            elif other.kind == "remote":
                failed[entry_id] = other

    def _put_entry(self, entry: Entry) -> None:
        self._put_record(entry_name(entry.id), entries.encode(entry))
        self._sent[entry.id, entry.fingerprint()] = time.monotonic()

    def send_bindings(
        self, bindings: list[tuple[str, str]], report: TransferReport, force: bool = False
    ) -> None:
        """Upload the data that each (pool, name) is bound to now, and then its record."""
        vault = self._storage.vault
        found = {}
        for pool, name in bindings:
            where = records.binding_name(pool, name)
            if (
                (record := records.read(f"{vault.root.path}/{where}"))
                and record.node
                and not record.is_partial
            ):
                found[where] = (f"{pool}/{name}", record, [record.node])
        failed = self._send_content(
            {where: (vault, nodes, None) for where, (_, _, nodes) in found.items()}, report, force
        )
        ready = [where for where in found if where not in failed]
        answers = self.connection.map(
            "Uploading names",
            lambda where: self._put_record(where, records.encode(found[where][1], where)),
            ready,
        )
        failed |= {where: problem for where, problem in zip(ready, answers, strict=True) if problem}
        report.bindings += len(found) - len(failed)
        report.missed |= {found[where][0]: problem.reason for where, problem in failed.items()}

    def send_holds(self, held: Mapping[str, Record], report: TransferReport) -> None:
        """Upload a pool's records, by their paths here, of the entries that have been sent."""
        chosen = {
            os.path.relpath(path, self._storage.root.path): record
            for path, record in held.items()
            if record.node is None and record.name not in report.missed
        }
        answers = self.connection.map(
            "Uploading names",
            lambda name: self._put_record(name, records.encode(chosen[name], name)),
            list(chosen),
        )
        report.missed |= {
            record.name: miss.reason for record, miss in zip(chosen.values(), answers, strict=True) if miss
        }

    def _put_record(self, name: str, data: bytes) -> None:
        self.connection.put(name, signing.sign(self._signing_key, name, data))

    def _send_content(
        self, groups: dict[str, tuple[Storage, list[Node], bytes | None]], report: TransferReport, force: bool
    ) -> dict[str, Miss]:
        """Returns why, for each group whose content is not all on the remote."""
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
            self._suspect.update(digests[group] if force else ())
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
        for part, size in zip(parts, self.connection.map("Comparing", self._size_there, parts), strict=True):
            if isinstance(size, Miss):
                problems[part.node.digest] = size
            elif size is None or part.node.digest in self._suspect:
                missing.append(part)
        # A build may edit a linked file at any time. So a file of many parts is hashed first, and then
        # each part is checked against that reading as it is sent.
        hashes: dict[str, list[bytes]] = {}
        for part in missing:
            if (
                part.size < part.node.size
                and part.node.digest not in hashes
                and part.node.digest not in problems
            ):
                try:
                    hashes[part.node.digest] = _hash_parts(part.node, part.path)
                except Miss as miss:
                    problems[part.node.digest] = miss
        missing = [part for part in missing if part.node.digest not in problems]
        answers = self.connection.map("Uploading", lambda part: self._put_part(part, hashes), missing)
        for part, problem in zip(missing, answers, strict=True):
            if problem:
                problems[part.node.digest] = problem
            else:
                report.content_bytes += part.size
        self._suspect.difference_update(
            part.node.digest for part in missing if part.node.digest not in problems
        )
        return problems

    def _size_there(self, part: _Part) -> Found | None:
        return self.connection.head(part.name)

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
            self.connection.put(part.name, data)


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
        descriptor = os.open(path, files.READ)
        try:
            return os.pread(descriptor, size, offset)
        finally:
            os.close(descriptor)
    except OSError as error:
        raise Miss("evicted", describe(error)) from None


def _edited(node: Node) -> Miss:
    return Miss("damaged", f"{node.name!r} was edited before it could be uploaded")
