"""Reading storages into a graph, one shard at a time. A shard is a folder such as `files/v1/9f`.

A store writes content before its entry, and this reads entries first, so a running store never looks broken.
References to content are queued by shard until that shard is listed. So no table of all hashes is ever in
memory, and the time per reference stays the same however large the cache is.
"""

from __future__ import annotations

import stat
from array import array
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, compress, repeat
from struct import iter_unpack

from buildcache import system
from buildcache.base import events
from buildcache.disk import entry_refs
from buildcache.disk.root import Root
from buildcache.disk.storage import FORMATS, Storage
from buildcache.engine.needs import in_layers
from buildcache.errors import Miss, describe
from buildcache.format.entries import ACTION, is_id, key_of
from buildcache.format.hashing import EXECUTABLE, SYMLINK, TREE, is_digest
from buildcache.format.nodes import ROW, Node, encode_rows
from buildcache.system import os
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, MISSING, RECORD, VALUE, Graph
from buildcache.upkeep.shards import IsOurs, Shard, Shards

_References = list[tuple[int, bytes]]  # A place in the graph's `pieces`, and the hash that it refers to.
_Records = Mapping[str, Node | str]  # What each pool record holds, by its path: content, or an entry's id.

_CARRIED = -1  # A kind of reference: to a small value of which the entry holds a copy.
_LOG_HEADS = (
    b"\x95\xc4",
    b"\x95\xc5",
    b"\x95\xc6",
)  # How `format/step_records.py` begins a command's output.


def ordinary_storages(root: Root) -> list[Storage]:
    """Return the storage outside the vault, once per supported format. Reading these changes nothing."""
    return [Storage(root, version=version, keep_damaged=True) for version in FORMATS]


def read(
    graph: Graph, storages: Sequence[Storage], progress: events.Progress, records: _Records | None = None
) -> Graph:
    for storage in storages:
        graph.begin(storage)
        _Reader(graph, storage, progress).read(records or {})
    return graph


class _Reader:
    def __init__(self, graph: Graph, storage: Storage, progress: events.Progress) -> None:
        self._graph, self._storage, self._progress = graph, storage, progress
        self._listings: dict[bytes, int] = {}
        self._needs: dict[int, Collection[str]] = {}
        self._first = len(graph)
        # By kind and then by shard: hashes end to end, and the place in `pieces` that waits for each.
        self._waiting: dict[int, dict[int, tuple[bytearray, array[int]]]] = {
            kind: defaultdict(lambda: (bytearray(), array("I"))) for kind in (FILE, VALUE, _CARRIED)
        }

    def read(self, records: _Records) -> None:
        graph, storage = self._graph, self._storage
        for _, folder, ids in self._shards(storage.meta, is_id, "Reading entries"):
            self._read_entries(folder, ids)
        for path, held in records.items():
            rows = encode_rows([] if isinstance(held, str) else [held])[1]
            (record,) = self._add(RECORD, [path.encode(errors="surrogateescape")], [MISSING], [rows])
            graph.records[path], graph.links[record] = record, 1
            self._needs[record] = [held] if isinstance(held, str) else []
        unread = len(graph.failures)
        self._read_content(FILE, storage.files)
        self._read_content(VALUE, storage.values)
        graph.saw_all_content &= len(graph.failures) == unread
        self._connect_entries()

    def _shards(self, area: str, is_ours: IsOurs, task: str) -> Iterator[Shard]:
        shards = Shards(area, is_ours, self._graph.failures, partial(self._progress, task))
        yield from shards
        self._graph.folder_blocks += shards.blocks

    # Entries

    def _read_entries(self, folder: system.Folder, listed: list[str]) -> None:
        graph, storage, damage = self._graph, self._storage, {}
        found = []
        for entry_id in listed:
            try:
                found.append((entry_id, *entry_refs.read(storage, folder, entry_id)))
            except (Miss, OSError) as error:
                for _, status in Shards.statuses(folder, [entry_id]):  # Unless it is gone, or is a folder.
                    found.append((entry_id, status, b"", None, (), b""))
                    if isinstance(error, Miss) or not stat.S_ISREG(status.st_mode):
                        damage[entry_id] = describe(error)
                    else:
                        path = storage.entry_path(entry_id)
                        graph.failures.append(f"cannot read {path!r}: {error.strerror}")
        if not found:
            return
        ids, statuses, columns, costs, needs, values = zip(*found, strict=True)
        added = self._add(ENTRY, list(map(str.encode, ids)), statuses, columns, values)
        graph.costs[added.start :] = array("f", [-1 if cost is None else cost for cost in costs])
        self._needs.update(compress(zip(added, needs, strict=True), needs))
        nodes = dict(zip(ids, added, strict=True))
        graph.damaged |= {nodes[entry_id]: reason for entry_id, reason in damage.items()}
        for at in [at for at, entry_id in enumerate(ids) if ACTION in entry_id and key_of(entry_id) in nodes]:
            if costs[at] is not None and not needs[at] and self._is_log(columns[at], values[at]):
                graph.logs[nodes[key_of(ids[at])]] = added[at]

    def _is_log(self, row: bytes, head: bytes) -> bool:
        """Whether a value is a step's record, such as a log. Only a record belongs with its key's files."""
        if not head:
            with suppress(OSError):
                digest = ROW.unpack(row)[1].hex()
                descriptor = os.open(f"{self._storage.values}/{digest[:2]}/{digest}", system.READ)
                try:
                    head = os.read(descriptor, 2)
                finally:
                    os.close(descriptor)
        return head.startswith(_LOG_HEADS)

    def _connect_entries(self) -> None:
        graph, wanted = self._graph, {entry_id for ids in self._needs.values() for entry_id in ids}
        entries = (node for node in graph.present(ENTRY) if node >= self._first) if wanted else ()
        nodes = {name: node for node in entries if (name := graph.name(node)) in wanted}
        for entry_id in wanted - nodes.keys():
            (nodes[entry_id],) = graph.add(ENTRY, [entry_id.encode(errors="surrogateescape")], [MISSING])
        needs = {node: [nodes[entry_id] for entry_id in ids] for node, ids in self._needs.items()}
        graph.needs |= {node: needs[node] for layer in in_layers(needs, needs.__getitem__) for node in layer}

    # References

    def _add(
        self,
        kind: int,
        names: Sequence[bytes],
        statuses: Sequence[os.stat_result],
        columns: Sequence[bytes],
        values: Sequence[bytes] = (),
    ) -> range:
        """Add and return nodes that refer to the rows in `columns`. `values` has entries' inline values."""
        graph, rows = self._graph, b"".join(columns)
        if TREE in rows[:: ROW.size]:
            for row_kind, digest, size in ROW.iter_unpack(rows):
                if row_kind == TREE and digest not in self._listings:
                    self._read_listings(Node(digest.hex(), TREE, digest.hex(), size))
        added, owners, pieces = graph.add(kind, names, statuses), graph.owners, graph.pieces
        carriers = () if self._storage.is_vault else set(compress(added, values))  # A pool keeps both copies.
        of_rows = chain.from_iterable(map(repeat, added, [len(column) // ROW.size for column in columns]))
        for owner, (row_kind, digest, size) in zip(of_rows, ROW.iter_unpack(rows), strict=True):
            if row_kind == TREE:
                piece = self._listings[digest]
            elif row_kind == SYMLINK or (row_kind <= EXECUTABLE and not size):
                continue
            else:
                area = FILE if row_kind <= EXECUTABLE else _CARRIED if owner in carriers else VALUE
                digests, places = self._waiting[area][digest[0]]
                digests += digest
                places.append(len(pieces))
                piece = size if area == _CARRIED else 0  # `_resolve` needs that size, and puts a node here.
            owners.append(owner)
            pieces.append(piece)
        return added

    def _read_listings(self, top: Node) -> None:
        """Add a listing, after all those below it. An untrusted one may be too deep for recursion."""
        graph, ahead = self._graph, [(top, *self._children(top))]
        while ahead:
            tree, children, damage = ahead[-1]
            below = {child.digest: child for child in children if child.kind == TREE}
            if new := [child for name, child in below.items() if bytes.fromhex(name) not in self._listings]:
                ahead += [(child, *self._children(child)) for child in new]
                continue
            ahead.pop()
            if (digest := bytes.fromhex(tree.digest)) not in self._listings:
                (listing,) = self._add(LISTING, [digest], [MISSING], [encode_rows(children)[1]])
                self._listings[digest] = listing
                if damage:
                    graph.damaged[listing] = damage

    def _children(self, tree: Node) -> tuple[list[Node], str]:
        """Return a listing's children, and why it is damaged, or "" if it is not."""
        try:
            return self._storage.read_listing(tree), ""
        except Miss as miss:
            return [], miss.reason
        except OSError as error:
            self._graph.failures.append(f"cannot read a listing: {describe(error)}")
            return [], ""

    # Content

    def _read_content(self, kind: int, area: str) -> None:
        graph, listings = self._graph, self._listings if kind == VALUE else {}
        for shard, folder, names in self._shards(area, is_digest, "Listing content"):
            found = {bytes.fromhex(name): status for name, status in Shards.statuses(folder, names)}
            nodes = {digest: listings[digest] for digest in filter(listings.__contains__, found)}
            for digest, node in nodes.items():
                status = found.pop(digest)
                graph.links[node], graph.sizes[node] = 1, status.st_size
                graph.blocks[node], graph.ctimes[node] = system.disk_usage(status), status.st_ctime_ns
            nodes.update(zip(found, graph.add(kind, list(found), list(found.values())), strict=True))
            self._resolve(kind, int(shard, 16), nodes)
        for number in {*self._waiting[kind], *(self._waiting[_CARRIED] if kind == VALUE else ())}:
            self._resolve(kind, number, {})

    def _resolve(self, kind: int, shard: int, nodes: dict[bytes, int]) -> None:
        """Point the waiting references into a shard at its `nodes`. Add a node for content with no file."""
        graph, pieces, carried = self._graph, self._graph.pieces, self._graph.carried
        if kind == VALUE:
            references = self._take_waiting(_CARRIED, shard)
            shed = self._add_absent(VALUE, references, nodes)
            for place, digest in references:
                if (node := shed.get(digest)) is not None:
                    graph.links[node], graph.sizes[node] = 1, pieces[place]
                pieces[place] = node = nodes[digest] if node is None else node
                carried[node] = graph.kinds[node] == VALUE
        references = self._take_waiting(kind, shard)
        nodes |= self._add_absent(kind, references, nodes)
        for place, digest in references:
            pieces[place] = node = nodes[digest]
            carried[node] = False  # This referrer has no copy of the value, so the file is needed.

    def _add_absent(self, kind: int, references: _References, nodes: dict[bytes, int]) -> dict[bytes, int]:
        absent = list({digest for _, digest in references if digest not in nodes})
        return dict(zip(absent, self._graph.add(kind, absent, [MISSING] * len(absent)), strict=True))

    def _take_waiting(self, kind: int, shard: int) -> _References:
        digests, places = self._waiting[kind].pop(shard, (b"", ()))
        return list(zip(places, chain.from_iterable(iter_unpack("32s", digests)), strict=True))
