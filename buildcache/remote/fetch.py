"""The remote as a source of entries and content. Nothing that it sends is used unchecked."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from buildcache.disk import entries, limits
from buildcache.disk.entries import Entry
from buildcache.disk.nodes import Node
from buildcache.disk.store import Store, entry_name
from buildcache.errors import Miss
from buildcache.pools import records
from buildcache.pools.records import Record
from buildcache.remote import signing, wire
from buildcache.remote.lane import Lane

T = TypeVar("T")


class RemoteSource:
    def __init__(self, lane: Lane, signing_key: str | None, suspect: set[str]) -> None:
        self.lane = lane
        self._signing_key = signing_key
        self._suspect = suspect

    def entries(self, ids: list[str]) -> list[Entry | Miss]:
        return self.lane.map("Fetching entries", self._entry, ids)

    def bindings(self, names: list[str]) -> list[Record | Miss]:
        return self.lane.map("Fetching names", self._binding, names)

    def deliver(self, nodes: list[Node], store: Store) -> list[Miss | None]:
        return self.lane.map("Downloading", lambda node: self._download(node, store), nodes)

    def _entry(self, entry_id: str) -> Entry:
        return self._record(entry_name(entry_id), lambda data: entries.decode(entry_id, data))

    def _binding(self, name: str) -> Record:
        return self._record(name, lambda data: records.decode(data, name))

    def _record(self, name: str, decode: Callable[[bytes], T]) -> T:
        try:
            with self.lane.bucket.get(name) as (length, chunks):
                if length > limits.RECORD_BYTES + signing.OVERHEAD:
                    raise limits.exceeded("the size of a record on the remote", limits.RECORD_BYTES)
                data = b"".join(chunks)
            return decode(signing.unwrap(self._signing_key, name, data))
        except Miss as miss:
            self._notice(miss)
            raise

    def _download(self, node: Node, store: Store) -> None:
        try:
            with closing(wire.download(self.lane.bucket, node)) as chunks:
                store.add_stream(node, chunks)
        except Miss as miss:
            if miss.kind == "absent":
                raise Miss("evicted", f"the remote no longer has the content of {node.name!r}") from None
            if miss.kind == "damaged":
                self._suspect.add(node.digest)
            self._notice(miss)
            raise

    def _notice(self, miss: Miss) -> None:
        if miss.kind == "damaged":
            self.lane.bucket.complain(f"sent data that was refused: {miss}", cause="damage")
