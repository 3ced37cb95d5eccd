"""Downloading entries, pool records and content. Signatures and hashes are checked before any use."""

from __future__ import annotations

from buildcache.base import limits
from buildcache.disk import layout
from buildcache.disk.storage import entry_name
from buildcache.engine.transfer import Transfer
from buildcache.errors import Miss
from buildcache.format import entries, hashing, trees
from buildcache.format.entries import Entry
from buildcache.remote import signing, wire, workers
from buildcache.remote.stores import absent
from buildcache.remote.withdrawals import Withdrawals

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from typing import TypeVar

    from buildcache.disk.storage import Storage
    from buildcache.format.nodes import Node
    from buildcache.format.pool_records import PoolRecord
    from buildcache.remote.connection import Connection

    T = TypeVar("T")

_SMALL = 256 * 1024
_MOST_HELD = 32 * 2**20  # The most bytes of small downloads that wait in memory at once.


class Downloader:
    """The remote as a source from which a `Transfer` fills local storage."""

    def __init__(self, connection: Connection) -> None:
        self.connection, self._seen = connection, connection.seen
        self.has_seen_signatures = False
        self.withdrawals = Withdrawals(connection)

    def entries(self, ids: list[str]) -> list[Entry | Miss]:
        """Fetch the entry with each id, even if it was withdrawn. `vet` checks for withdrawals."""
        return self.connection.map("Fetching entries", self._entry, ids, of_entries=True)

    def vet(self, found: list[Entry]) -> Callable[[], dict[str, Miss]]:
        return workers.meanwhile(lambda: self.withdrawals.among(found)) if found else dict

    def listing(self, tree: Node) -> list[Node]:
        def fetch(node: Node) -> bytes:
            return _first_bytes(wire.download(self.connection, node), min(node.size, limits.RECORD_BYTES) + 1)

        data = self.connection.one("Comparing", fetch, tree)
        if hashing.hash_bytes(tree.kind, data) != tree.digest:
            raise Miss("damaged", f"the remote's listing of {tree.name!r} does not match its hash")
        return trees.decode(data)

    def records(self, names: list[str]) -> list[PoolRecord | Miss]:
        return self.connection.map("Fetching names", self._pool_record, names)

    def deliver(self, nodes: list[Node], storage: Storage) -> list[Miss | None]:
        """Download each node's content into `storage`, and return None or a Miss for each.

        The calling thread writes small content itself, since workers would contend for the GIL at each write.
        """
        arrived: list[tuple[int, bytes]] = []
        refused: dict[int, Miss] = {}

        def download(index: int) -> None:
            if (data := self._download(nodes[index], storage)) is not None:
                arrived.append((index, data))

        def write() -> None:
            for _ in range(len(arrived)):
                index, data = arrived.pop()
                try:
                    storage.add_stream(nodes[index], [data])
                except Miss as miss:
                    self._notice(miss, nodes[index])
                    refused[index] = miss

        problems: list[Miss | None] = []
        for batch in _batches(nodes):
            problems += self.connection.map("Downloading", download, batch, write)
            write()
        return [refused.get(index, problem) for index, problem in enumerate(problems)]

    def names_below(self, prefix: str) -> list[str]:
        return self.connection.one("Listing", self.connection.names_below, prefix)

    def names_in_shards(self, folder: str) -> tuple[list[str], Miss | None]:
        """List a remote folder of `ab/ab...` names. Also return a Miss if a subfolder could not be listed."""
        try:
            return self.names_below(folder), None
        except Miss as miss:
            if not miss.is_bad_data:
                raise
        shards = [f"{folder}/{number:02x}" for number in range(256)]
        responses = self.connection.map("Listing", self.connection.names_below, shards)
        names = [name for response in responses if isinstance(response, list) for name in response]
        return names, next((response for response in responses if isinstance(response, Miss)), None)

    def bring_data(self, record: PoolRecord, vault: Storage) -> int:
        """Download a pool record's data into the vault, and return the number of bytes fetched."""
        transfer = Transfer(self, vault)
        if failed := transfer.fetch_content({record.name: [record.node] if record.node else []}):
            raise failed[record.name]
        return transfer.fetched_bytes

    def _entry(self, entry_id: str) -> Entry:
        self._seen.forget(name := entry_name(entry_id))
        entry, age = self._record(name, lambda data: entries.decode(entry_id, data))
        self._seen.note(name, self.connection.is_due(age), entry)
        return entry

    def _pool_record(self, name: str) -> PoolRecord:
        from buildcache.format import pool_records

        record, _ = self._record(name, lambda data: pool_records.decode(data, name))
        if record.is_partial:  # Release 1.0 uploaded records of partial artifacts.
            raise Miss("absent", f"the remote has only a part of {record.name!r}")
        return record

    def _record(self, name: str, decode: Callable[[bytes], T]) -> tuple[T, float]:
        """Fetch a record, check its signature, and return it decoded, with its age."""
        try:
            if not (found := self.connection.get_small(name, limits.RECORD_BYTES + signing.OVERHEAD)):
                raise absent()
            self.has_seen_signatures |= signing.is_signed(found[0])
            return decode(signing.unwrap(self.connection.signing_key, name, found[0])), found[1]
        except Miss as miss:
            self._notice(miss)
            raise

    def _download(self, node: Node, storage: Storage, folder: str = "") -> bytes | None:
        """Download a node's content. Return it unverified if small, or else stream it into `storage`."""
        chunks = wire.download(self.connection, node, folder)
        try:
            if node.size <= _SMALL:
                return _first_bytes(chunks, node.size + 1)
            storage.add_stream(node, chunks)
            return None
        except Miss as miss:
            # The remote may be another cache's root, which keeps pool data in its vault folder.
            if miss.kind == "absent" and storage.is_vault and not folder:
                return self._download(node, storage, f"{layout.VAULT}/")
            if miss.kind == "absent":
                raise Miss("evicted", f"the remote no longer has the content of {node.name!r}") from None
            self._notice(miss, node)
            raise
        finally:
            chunks.close()

    def _notice(self, miss: Miss, node: Node | None = None) -> None:
        if miss.is_bad_data:
            self._seen.suspect.update([node.digest] if node else [])
            self.connection.health.warn(f"sent data that was refused: {miss}", cause="damage")


def _batches(nodes: list[Node]) -> Iterator[range]:
    start = held = 0
    for end, node in enumerate(nodes, 1):
        if node.size <= _SMALL:
            held += node.size
        if held >= _MOST_HELD or end == len(nodes):
            yield range(start, end)
            start, held = end, 0


def _first_bytes(chunks: Iterator[bytes], most: int) -> bytes:
    data = b""
    while len(data) < most and (chunk := next(chunks, None)) is not None:
        data += chunk
    return data[:most]
