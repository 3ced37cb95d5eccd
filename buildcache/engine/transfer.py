"""Filling a storage from somewhere else: the vault from the ordinary storage, or either from a remote."""

from __future__ import annotations

from buildcache.base import limits
from buildcache.disk.storage import Storage
from buildcache.engine import needs
from buildcache.errors import Miss, suppress
from buildcache.format import sets, trees
from buildcache.format.entries import ACTION, Entry
from buildcache.format.hashing import TREE
from buildcache.format.nodes import Node, most_bytes
from buildcache.state import growth

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from typing import Protocol

    class Source(Protocol):
        """Where a transfer gets entries and content. It is asked in batches, so it can work in parallel."""

        def entries(self, ids: list[str]) -> list[Entry | Miss]: ...

        def vet(self, found: list[Entry]) -> Callable[[], dict[str, Miss]]:
            """Start looking for withdrawals. Return a function that waits, then maps their ids to Misses."""

        def deliver(self, nodes: list[Node], storage: Storage) -> list[Miss | None]:
            """Verify each node's content and add it to `storage`. Return None or a Miss for each."""


class StorageSource:
    """A transfer's source that is another storage on this machine. It delivers copies, never hard links."""

    def __init__(self, origin: Storage) -> None:
        self._origin = origin

    def entries(self, ids: list[str]) -> list[Entry | Miss]:
        return [self._entry(entry_id) for entry_id in ids]

    def vet(self, found: list[Entry]) -> Callable[[], dict[str, Miss]]:
        return dict

    def deliver(self, nodes: list[Node], storage: Storage) -> list[Miss | None]:
        return [self._copy(node, storage) for node in nodes]

    def _entry(self, entry_id: str) -> Entry | Miss:
        try:
            return self._origin.read_entry(entry_id)
        except Miss as miss:
            return miss

    def _copy(self, node: Node, storage: Storage) -> Miss | None:
        try:
            storage.add_from(self._origin, node)
        except Miss as miss:
            return miss
        return None


class Transfer:
    """Copies into a storage the entries and content that it lacks, and asks for each hash only once."""

    def __init__(self, source: Source, storage: Storage) -> None:
        self._source = source
        self._storage = storage
        self._tried: dict[str, Miss | None] = {}
        self.fetched_bytes = 0
        self.written: list[Entry] = []

    def fill(self, ids: list[str], only: list[str] | None = None) -> dict[str, Miss]:
        """Fetch entries with their content and all that they need. Returns a Miss for each id that failed.

        Content comes before its entry, and needed entries before their dependants.
        """
        entries, present, failed = self._read_entries(ids, shallow=False)
        wanted = {entry_id: entry.nodes for entry_id, entry in entries.items() if entry_id not in present}
        objections = self._source.vet(list(map(entries.__getitem__, wanted)))
        if only is not None:
            for entry_id in set(ids) & set(wanted):
                wanted[entry_id] = trees.select(self._fetch_listing, wanted[entry_id], only)
        for entry in map(entries.__getitem__, wanted):  # A small value has come with its entry.
            if (value := entry.carried_value()) is not None:
                self.fetched_bytes += self._storage.add_value(entry.nodes[0], value) * len(value)
        failed |= self.fetch_content(wanted) | objections()
        return self._write(ids, entries, present, failed)

    def fill_entries(self, ids: list[str], *, with_records: bool) -> dict[str, Miss]:
        """Fetch entries and their needs, but no content. Returns a Miss for each id that failed.

        `with_records` also fetches the steps' records (logs and values) that are too long to lie in an entry.
        """
        entries, present, failed = self._read_entries(ids, shallow=True)
        objections = self._source.vet([entry for entry in entries.values() if entry.id not in present])
        records = filter(None, (entries.get(entry_id + ACTION) for entry_id in ids if with_records))
        long = {record.id: record.nodes for record in records if record.carried_value() is None}
        return self._write(ids, entries, present, failed | self.fetch_content(long) | objections())

    def _write(
        self, ids: list[str], entries: dict[str, Entry], present: set[str], failed: dict[str, Miss]
    ) -> dict[str, Miss]:
        for layer in needs.in_layers(entries, lambda entry_id: entries[entry_id].needs):
            for entry in map(entries.__getitem__, layer):
                needs.inherit_failure(entry, failed)
                if entry.id not in failed and entry.id not in present:
                    self._storage.write_entry(entry, replace=self._storage.has_entry(entry.id))
                    self.written.append(entry)
        growth.record_if_bounded(self._storage.root)
        return {entry_id: failed[entry_id] for entry_id in ids if entry_id in failed}

    def _read_entries(
        self, ids: list[str], *, shallow: bool
    ) -> tuple[dict[str, Entry], set[str], dict[str, Miss]]:
        """Read `ids` and their needs. Return the entries, the ids already stored, and the misses by id."""
        finder, asked = needs.Finder(self._storage, shallow=shallow), set(ids)

        def read(level: list[str]) -> list[Entry | Miss]:
            others = [entry_id for entry_id in level if entry_id not in asked]
            found = dict(zip(others, finder.read(others), strict=True))
            lacking = [entry_id for entry_id in level if entry_id not in finder.tiers]
            found.update(zip(lacking, self._source.entries(lacking), strict=True))
            return [found[entry_id] for entry_id in level]

        found = dict(needs.walk(ids, read))
        entries = {entry_id: entry for entry_id, entry in found.items() if isinstance(entry, Entry)}
        failed = {entry_id: miss for entry_id, miss in found.items() if isinstance(miss, Miss)}
        for entry in filter(sets.is_set, list(entries.values())):
            with suppress(Miss):
                entries[entry.id] = sets.merged(self._storage.read_entry(entry.id), entry)
        return entries, set(finder.tiers), failed

    def fetch_content(self, groups: dict[str, list[Node]]) -> dict[str, Miss]:
        """Fetch all content at or below each group of nodes. Returns a Miss for each incomplete group."""
        tops = [node for nodes in groups.values() for node in nodes]
        self._fetch([node for node in tops if node.is_stored])  # Files need not wait for the listings.
        self._fetch_listings(tops)
        failed: dict[str, Miss] = {}
        pieces: dict[str, list[Node]] = {}
        for name, nodes in groups.items():
            try:
                pieces[name] = trees.pieces(self._fetch_listing, nodes)
            except Miss as miss:
                failed[name] = miss
        self._fetch([piece for group in pieces.values() for piece in group])
        for name, group in pieces.items():
            if problem := next(filter(None, (self._tried[piece.digest] for piece in group)), None):
                failed[name] = problem
        return failed

    def fetch_listings(self, nodes: list[Node]) -> None:
        """Bring the listings below `nodes`, and no file. Raises Miss if one cannot be had."""
        self._fetch_listings(nodes)
        trees.load(self._fetch_listing, nodes)

    def _fetch_listings(self, nodes: list[Node]) -> None:
        """Prefetch the listings below `nodes` by level, so a tree takes one round trip for each level."""
        seen: set[str] = set()
        for _ in range(limits.DEPTH):
            level = {node.digest: node for node in nodes if node.kind == TREE and node.digest not in seen}
            seen.update(level)
            if not level or len(seen) > limits.FILES:
                return
            self._fetch(list(level.values()))
            nodes = []
            for tree in level.values():
                with suppress(Miss):
                    nodes += [child for child in self._storage.read_listing(tree) if child.kind == TREE]

    def _fetch_listing(self, tree: Node) -> list[Node]:
        self._fetch([tree])
        if problem := self._tried[tree.digest]:
            raise problem
        return self._storage.read_listing(tree)

    def _fetch(self, nodes: list[Node]) -> None:
        untried = {node.digest: node for node in nodes if node.digest not in self._tried}
        self._tried |= dict.fromkeys(untried)
        missing = []
        for node in untried.values():
            if not node.is_file and node.size > (limit := most_bytes(node.kind)):
                self._tried[node.digest] = limits.exceeded(f"the size of {node.name!r}", limit)
            elif not self._storage.has(node):
                missing.append(node)
        if missing:
            for node, problem in zip(missing, self._source.deliver(missing, self._storage), strict=True):
                self._tried[node.digest] = problem
                self.fetched_bytes += 0 if problem else node.size
            growth.record_if_bounded(self._storage.root)
