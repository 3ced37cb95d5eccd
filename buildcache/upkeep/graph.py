"""What refers to what: the one model on which trim, gc, verify, stats, `why` and discard work.

A pool's record refers to an entry or to content. An entry refers to content and to the entries that it needs.
A listing refers to the content of its directory. Each of those is one node, however often it is referred to.

A million entries must fit in a few hundred megabytes, so a node is a number, and its fields lie in arrays.
"""

from __future__ import annotations

from array import array
from bisect import bisect_left, bisect_right
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import accumulate, compress, groupby
from operator import not_

from buildcache import system
from buildcache.disk.storage import Storage
from buildcache.system import os

# The kinds of node. The first three are content. STATE is a remembered hash or a note of what `run` last ran.
FILE, VALUE, LISTING, ENTRY, RECORD, STATE = range(6)

MISSING = os.stat_result((0,) * 10, {"st_blocks": 0, "st_ctime_ns": 0, "st_mtime": 0.0})


class Graph:
    """Nodes and their references, in arrays indexed by node. It is empty until `reader.read` fills it."""

    def __init__(self) -> None:
        self.kinds = bytearray()
        self.links = array("I")  # 0 for what is referred to but missing, or has been deleted since.
        self.sizes = array("q")  # The length of content, and 0 for any other node.
        self.blocks = array("q")  # The bytes that it takes on disk.
        self.ctimes = array("q")
        self.mtimes = array("d")  # In seconds, since any program may set one past what nanoseconds can hold.
        self.costs = array("f")  # Negative if unknown.

        # References to content: node `owners[i]` refers to node `pieces[i]`. They are sorted by owner.
        self.owners, self.pieces = array("I"), array("I")
        # By node, the entries that it needs or, for a record, holds. Each comes after all that it needs.
        self.needs: dict[int, list[int]] = {}
        self.logs: dict[int, int] = {}  # By entry, the value entry under its key that has what it printed.
        self.carried = bytearray()  # Flags the values that are copied in their entries, so need no file.
        self.records: dict[str, int] = {}
        self.damaged: dict[int, str] = {}  # Entries and listings whose references are unknown, and why.
        self.failures: list[str] = []  # What could not be read. It is never deleted.
        self.saw_all_content = True
        self.folder_blocks = 0

        self._storages: list[Storage] = []
        self._firsts: list[int] = []  # The first node of each storage.
        self._names, self._name_ends = bytearray(), array("I", [0])
        self._groups = array("I")  # The first node of each `add`.

    def __len__(self) -> int:
        return len(self.kinds)

    def begin(self, storage: Storage) -> None:
        self._storages.append(storage)
        self._firsts.append(len(self))

    def add(self, kind: int, names: Sequence[bytes], statuses: Sequence[os.stat_result]) -> range:
        """Add nodes and return their numbers. They must all lie in one folder, or be named by their paths."""
        first, count = len(self), len(names)
        self._groups.append(first)
        self.kinds += bytes([kind]) * count
        self.carried += bytes(count)
        self._name_ends.fromlist(list(accumulate(map(len, names), initial=len(self._names)))[1:])
        self._names += b"".join(names)
        self.costs += array("f", [-1]) * count
        self.sizes.fromlist([each.st_size for each in statuses] if kind <= LISTING else [0] * count)
        self.blocks.extend(map(system.disk_usage, statuses))
        self.ctimes.fromlist([each.st_ctime_ns for each in statuses])
        self.mtimes.fromlist([each.st_mtime for each in statuses])
        # Only a file is linked from builds. If anything else has several links, a backup tool made them.
        self.links.fromlist([each.st_nlink if kind == FILE else each is not MISSING for each in statuses])
        return range(first, first + count)

    def name(self, node: int) -> str:
        """Return a node's name: a content hash, an entry's id, or a path."""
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

    def content(self, node: int) -> Sequence[int]:
        return self.pieces[bisect_left(self.owners, node) : bisect_right(self.owners, node)]

    def of_kinds(self, *kinds: int) -> Iterator[int]:
        return compress(range(len(self)), self.kinds.translate(bytes(kind in kinds for kind in range(256))))

    def present(self, *kinds: int) -> Iterator[int]:
        """Yield the nodes of the given kinds that are on disk."""
        links = self.links
        return (node for node in self.of_kinds(*kinds) if links[node])

    def by_folder(self, nodes: Iterable[int]) -> list[list[int]]:
        return [list(group) for _, group in groupby(sorted(nodes), partial(bisect_right, self._groups))]

    def upward(self) -> Iterator[tuple[int, int]]:
        """Yield (referrer, content) pairs of nodes, bottom up: references from a listing, then to it."""
        return zip(self.owners, self.pieces, strict=True)

    def downward(self) -> Iterator[tuple[int, int]]:
        return zip(reversed(self.owners), reversed(self.pieces), strict=True)

    def reach(self, starts: Iterable[int], *, through_needs: bool = True) -> list[int]:
        """Return `starts` and all the nodes that they refer to, directly or not."""
        found = list(seen := dict.fromkeys(starts))
        for node in found:
            for other in (*self.content(node), *(self.needs.get(node, ()) if through_needs else ())):
                if other not in seen:
                    seen[other] = None
                    found.append(other)
        return found

    def flag_referrers(self, flags: bytearray, *, through_needs: bool = True) -> bytearray:
        """Set and return `flags` for every node that refers to a flagged one, directly or not."""
        for owner in compress(self.owners, map(flags.__getitem__, self.pieces)):
            flags[owner] = 1
        dependants = defaultdict(list)
        if through_needs:
            for node, needed in self.needs.items():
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
        """Return a flag for each node: set if it is missing or damaged, or refers to content that is."""
        flags = bytearray(map(not_, self.links))
        for node in self.damaged:
            flags[node] = 1
        return self.flag_referrers(flags, through_needs=False)

    def reference_counts(self) -> array[int]:
        counts = array("I", [0]) * len(self)
        for piece in self.pieces:
            counts[piece] += 1
        return counts

    def totals(self, amounts: Iterable[int]) -> array[float]:
        """Return each node's amount plus those of all its content. Repeated content counts each time."""
        totals = array("d", amounts)
        for owner, piece in self.upward():
            totals[owner] += totals[piece]
        return totals
