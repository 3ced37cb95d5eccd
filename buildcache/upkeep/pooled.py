"""The graph of the vault's data, and of the records by which pools and processes hold it."""

from collections.abc import Iterable

from buildcache.base.events import no_progress
from buildcache.disk.root import Root
from buildcache.disk.storage import Storage
from buildcache.format.entries import key_of
from buildcache.reports import Hold
from buildcache.upkeep import reader
from buildcache.upkeep.graph import ENTRY, LISTING, Graph
from buildcache.vault import holders
from buildcache.vault.holders import Holder


class Pooled(Graph):
    def __init__(self, root: Root, holding: Iterable[Holder]) -> None:
        held = {
            path: record.node or holders.held_entry(path) or ""
            for holder in holding
            for path, record in holder.holds.items()
        }
        super().__init__()
        reader.read(self, [Storage(root, is_vault=True)], no_progress, held)

    def size_of(self, paths: Iterable[str], *, through_needs: bool = True) -> int:
        """Return the bytes of distinct content that the pool records at `paths` hold."""
        reached = self.reach(self.tops(paths), through_needs=through_needs)
        return sum(self.sizes[node] for node in reached)

    def tops(self, paths: Iterable[str]) -> list[int]:
        """Return the content and entries that the pool records at `paths` name directly."""
        records = [self.records[path] for path in paths]
        return [node for record in records for node in (*self.content(record), *self.needs[record])]

    def unknown(self) -> dict[str, str]:
        """Map to a reason the path of each pool record that leads to an unreadable entry or listing."""
        held = (entry for record in self.records.values() for entry in self.needs[record])
        reasons = self.damaged | {entry: "its entry is missing" for entry in held if not self.links[entry]}
        flags = bytearray(len(self))
        for node in reasons:
            flags[node] = 1
        self.flag_referrers(flags)
        return {
            path: next(reasons[node] for node in self.reach([record]) if node in reasons)
            for path, record in self.records.items()
            if flags[record]
        }


def why(root: Root, digest: str, grace: float) -> list[Hold]:
    """Return what keeps a content hash or a key in the vault, directly or as part of a tree or an entry."""
    everyone = holders.everyone(root)
    graph = Pooled(root, everyone)
    named = bytearray(
        graph.kinds[node] <= ENTRY and key_of(graph.name(node)) == digest for node in range(len(graph))
    )
    first = named.find(1)
    size = graph.sizes[first] if first >= 0 and graph.kinds[first] <= LISTING else None
    contains = graph.flag_referrers(named.copy(), through_needs=False)
    implies = graph.flag_referrers(named)
    found = []
    for holder in everyone:
        paths = [
            path
            for path, record in holder.holds.items()
            # An artifact's name is its git hash, and an empty file has a hash but no content.
            if digest in (record.name, record.node and record.node.digest)
            or any(map(contains.__getitem__, graph.tops([path])))
        ]
        for path in paths or [path for path in holder.holds if implies[graph.records[path]]]:
            held = graph.size_of([path], through_needs=False) if size is None else size
            found.append(holder.describe([path], held, grace, holder.holds[path].name))
    return found
