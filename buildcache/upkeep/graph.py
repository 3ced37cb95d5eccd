"""What refers to what: the one model on which trim, gc, verify, stats, `why` and discard work.

A pool's record refers to an entry or to content. An entry refers to content and to the entries that it needs.
A listing refers to the content of its directory. Each of those is one node, however often it is referred to.

A million entries must fit in a few hundred megabytes, so a node is a number, and its facts lie in arrays.
"""

from __future__ import annotations

import os
import stat
from array import array
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import compress

from buildcache.disk import entries, files, limits
from buildcache.disk.entries import ACTION
from buildcache.disk.hashing import EXECUTABLE, TREE, is_digest
from buildcache.disk.nodes import Node
from buildcache.disk.root import Root
from buildcache.disk.storage import FORMATS, Storage
from buildcache.engine.needs import in_layers
from buildcache.errors import Miss, describe
from buildcache.upkeep.shards import Shards

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress

# The kinds of node. The first three are content. STATE is a remembered hash or a note of what `run` last ran.
FILE, VALUE, LISTING, ENTRY, RECORD, STATE = range(6)


def ordinary_storages(root: Root) -> list[Storage]:
    """The ordinary storage in each supported format. Looking at one changes nothing in it."""
    return [Storage(root, version=version, keep_damaged=True) for version in FORMATS]


class Graph:
    """Entries are read before content, so content that an entry lacks here really was missing.

    `records` gives what each pool record holds, by its path: some content, or an entry's id.
    """

    def __init__(
        self, storages: Sequence[Storage], progress: Progress, records: Mapping[str, Node | str] | None = None
    ) -> None:
        self.kinds = bytearray()
        self.links = array("I")  # 0 for what is referred to but missing, or has been deleted since.
        self.sizes = array("q")
        self.blocks = array("q")  # The bytes that it takes on disk.
        self.ctimes = array("q")
        self.mtimes = array("q")
        self.costs = array("f")  # Negative if unknown.

        self.referrers = array("I")  # Every node that refers to others, each after all that it refers to.
        self.needs: dict[int, list[int]] = {}  # The entries that an entry needs, or that a record holds.
        self.logs: dict[int, int] = {}  # By rule, the value under the same key: what its command printed.
        self.records: dict[str, int] = {}
        self.damaged: dict[int, str] = {}  # Entries and listings whose references are unknown, and why.
        self.failures: list[str] = []  # What could not be read. It is never deleted.
        self.saw_all_content = True
        self.folder_blocks = 0

        self._storages = storages
        self._firsts: list[int] = []  # The first node of each storage.
        self._names, self._name_ends = bytearray(), array("I", [0])
        self._edges, self._edge_ends = array("I"), array("I", [0])
        for storage in storages:
            self._firsts.append(len(self))
            _Reader(self, storage).read(progress, records or {})

    def __len__(self) -> int:
        return len(self.kinds)

    def add(self, kind: int, name: str, status: os.stat_result | None, cost: float | None = None) -> int:
        """A new node, which refers to the content whose edges were added since the last one."""
        self.kinds.append(kind)
        self._names += bytes.fromhex(name) if kind <= LISTING else name.encode(errors="surrogateescape")
        self._name_ends.append(len(self._names))
        self._edge_ends.append(len(self._edges))
        self.costs.append(-1 if cost is None else cost)
        self.links.append(status.st_nlink if status else 0)
        self.sizes.append(status.st_size if status else 0)
        self.blocks.append(status.st_blocks * 512 if status else 0)
        self.ctimes.append(status.st_ctime_ns if status else 0)
        self.mtimes.append(min(max(status.st_mtime_ns, 0), status.st_ctime_ns) if status else 0)
        return len(self.kinds) - 1

    def name(self, node: int) -> str:
        """A hash, an entry's id, or a path."""
        name = self._names[self._name_ends[node] : self._name_ends[node + 1]]
        return name.hex() if self.kinds[node] <= LISTING else name.decode(errors="surrogateescape")

    def storage_of(self, node: int) -> Storage:
        return self._storages[bisect_right(self._firsts, node) - 1]

    def path(self, node: int) -> str:
        name, kind, storage = self.name(node), self.kinds[node], self.storage_of(node)
        if kind >= RECORD:
            return name
        area = storage.files if kind == FILE else storage.meta if kind == ENTRY else storage.values
        return f"{area}/{name[:2]}/{name}"

    def present(self, *kinds: int) -> Iterator[int]:
        """The nodes of those kinds that are on disk."""
        wanted = self.kinds.translate(bytes(kind in kinds for kind in range(256)))
        return filter(self.links.__getitem__, compress(range(len(self)), wanted))

    def content(self, node: int) -> Sequence[int]:
        return self._edges[self._edge_ends[node] : self._edge_ends[node + 1]]

    def reach(self, starts: Iterable[int], *, through_needs: bool = True) -> list[int]:
        """`starts` and all that they refer to, directly or not."""
        found = list(seen := dict.fromkeys(starts))
        for node in found:
            for other in (*self.content(node), *(self.needs.get(node, ()) if through_needs else ())):
                if other not in seen:
                    seen[other] = None
                    found.append(other)
        return found

    def flag_referrers(self, flags: bytearray, *, through_needs: bool = True) -> bytearray:
        """Also flag every node that refers to a flagged one, directly or not."""
        for node in self.referrers:
            if not flags[node] and any(map(flags.__getitem__, self.content(node))):
                flags[node] = 1
        dependants = defaultdict(list)
        for node, needed in self.needs.items() if through_needs else ():
            for other in needed:
                dependants[other].append(node)
        flagged = list(filter(flags.__getitem__, dependants))
        for node in flagged:
            for dependant in dependants.get(node, ()):
                if not flags[dependant]:
                    flags[dependant] = 1
                    flagged.append(dependant)
        return flags

    def broken(self) -> bytearray:
        """A flag for each node that is missing or damaged, or refers to content that is."""
        flags = bytearray(not count for count in self.links)
        for node in self.damaged:
            flags[node] = 1
        return self.flag_referrers(flags, through_needs=False)

    def reference_counts(self) -> array[int]:
        counts = array("I", [0]) * len(self)
        for node in self._edges:
            counts[node] += 1
        return counts

    def weights(self) -> array[float]:
        """The bytes of each node's content, counting what is repeated each time."""
        weights = array(
            "d", (size if kind <= LISTING else 0 for size, kind in zip(self.sizes, self.kinds, strict=True))
        )
        for node in self.referrers:
            weights[node] += sum(map(weights.__getitem__, self.content(node)))
        return weights


class _Reader:
    """Adds one storage to a graph.

    References to content wait, sorted by shard, until that shard is listed. So no table of all hashes is
    ever in memory, and the time for each stays the same however large the cache is.
    """

    def __init__(self, graph: Graph, storage: Storage) -> None:
        self._graph = graph
        self._storage = storage
        self._listings: dict[str, int] = {}
        self._entries = array("I")
        self._needs: dict[int, Sequence[str]] = {}
        # By kind and shard: hashes end to end, and the edge that waits for each.
        self._waiting: dict[tuple[int, str], tuple[bytearray, array[int]]] = defaultdict(
            lambda: (bytearray(), array("I"))
        )

    def read(self, progress: Progress, records: Mapping[str, Node | str]) -> None:
        graph = self._graph
        for _, folder, ids in self._shards(
            self._storage.meta, entries.is_id, partial(progress, "Reading entries")
        ):
            self._read_entries(folder, ids)
        for path, held in records.items():
            self._refer([] if isinstance(held, str) else [held], 0)
            graph.records[path] = record = graph.add(RECORD, path, None)
            graph.links[record] = 1
            self._needs[record] = [held] if isinstance(held, str) else []
        unread = len(graph.failures)
        self._read_content(FILE, self._storage.files, partial(progress, "Listing content"))
        self._read_content(VALUE, self._storage.values, partial(progress, "Listing content"))
        graph.saw_all_content &= len(graph.failures) == unread
        self._connect_entries()

    def _shards(
        self, area: str, is_ours: Callable[[str], bool], step: Callable[[int, int], None]
    ) -> Iterator[tuple[str, int, list[str]]]:
        shards = Shards(area, is_ours, self._graph.failures, step)
        yield from shards
        self._graph.folder_blocks += shards.blocks

    def _read_entries(self, folder: int, ids: list[str]) -> None:
        graph, nodes = self._graph, {}
        for entry_id in ids:
            entry = status = None
            damage = ""
            try:
                if stat.S_ISDIR((status := os.lstat(entry_id, dir_fd=folder)).st_mode):
                    continue
                if not stat.S_ISREG(status.st_mode):
                    raise Miss("damaged", "the entry is damaged: it is not a file")
                entry = self._storage.decode(entry_id, files.read(entry_id, folder=folder))
                self._refer(entry.nodes, 0)
            except FileNotFoundError:
                continue
            except Miss as miss:
                damage = miss.reason
            except OSError as error:
                graph.failures.append(f"cannot read {self._storage.entry_path(entry_id)!r}: {error.strerror}")
            nodes[entry_id] = node = graph.add(ENTRY, entry_id, status, entry.cost if entry else None)
            self._entries.append(node)
            if damage:
                graph.damaged[node] = damage
            elif entry and entry.needs:
                self._needs[node] = tuple(entry.needs)
        for entry_id, node in nodes.items():
            if (log := nodes.get(entry_id + ACTION)) is not None and log not in self._needs:
                graph.logs[node] = log

    def _refer(self, nodes: list[Node], depth: int) -> None:
        """Add the edges of the node that is added next."""
        trees = [self._listing(node, depth + 1) for node in nodes if node.kind == TREE]
        edges = self._graph._edges
        edges.extend(trees)
        for node in nodes:
            if node.kind != TREE and node.is_stored:
                digests, places = self._waiting[FILE if node.kind <= EXECUTABLE else VALUE, node.digest[:2]]
                digests += bytes.fromhex(node.digest)
                places.append(len(edges))
                edges.append(0)

    def _listing(self, tree: Node, depth: int) -> int:
        if (node := self._listings.get(tree.digest)) is not None:
            return node
        if depth > limits.DEPTH:
            raise limits.exceeded("the depth of directories", limits.DEPTH)
        graph, damage, children = self._graph, "", []
        try:
            children = self._storage.read_listing(tree)
        except Miss as miss:
            damage = miss.reason
        except OSError as error:
            graph.failures.append(f"cannot read a listing: {describe(error)}")
        self._refer(children, depth)
        self._listings[tree.digest] = node = graph.add(LISTING, tree.digest, None)
        graph.referrers.append(node)
        if damage:
            graph.damaged[node] = damage
        return node

    def _read_content(self, kind: int, area: str, step: Callable[[int, int], None]) -> None:
        graph = self._graph
        for shard, folder, digests in self._shards(area, is_digest, step):
            nodes = {}
            for digest, status in Shards.statuses(folder, digests):
                if kind == VALUE and (node := self._listings.get(digest)) is not None:
                    graph.links[node], graph.sizes[node] = status.st_nlink, status.st_size
                    graph.blocks[node], graph.ctimes[node] = status.st_blocks * 512, status.st_ctime_ns
                    nodes[digest] = node
                else:
                    nodes[digest] = graph.add(kind, digest, status)
            self._resolve(kind, shard, nodes)
        for shard in [shard for waiting, shard in self._waiting if waiting == kind]:
            self._resolve(kind, shard, {})

    def _resolve(self, kind: int, shard: str, nodes: dict[str, int]) -> None:
        joined, places = self._waiting.pop((kind, shard), (b"", ()))
        graph, digests = self._graph, joined.hex()
        for number, place in enumerate(places):
            if (digest := digests[64 * number : 64 * number + 64]) not in nodes:
                nodes[digest] = graph.add(kind, digest, None)
            graph._edges[place] = nodes[digest]

    def _connect_entries(self) -> None:
        graph, wanted = self._graph, {entry_id for ids in self._needs.values() for entry_id in ids}
        nodes = (
            {name: node for node in self._entries if (name := graph.name(node)) in wanted} if wanted else {}
        )
        nodes |= {entry_id: graph.add(ENTRY, entry_id, None) for entry_id in wanted - nodes.keys()}
        graph.needs |= {node: [nodes[entry_id] for entry_id in ids] for node, ids in self._needs.items()}
        logs = set(graph.logs.values())
        graph.referrers.extend(node for node in self._entries if node in logs)
        graph.referrers.extend(node for node in self._entries if node not in logs and node not in self._needs)
        graph.referrers.extend(
            node for layer in in_layers(self._needs, graph.needs.__getitem__) for node in layer
        )
