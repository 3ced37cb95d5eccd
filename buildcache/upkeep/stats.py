"""What the cache holds, and how well it has done."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import compress
from operator import mul

from buildcache.base import events
from buildcache.disk import trim_times
from buildcache.disk.root import Root
from buildcache.errors import Miss
from buildcache.format import sets
from buildcache.format.entries import ACTION, key_of
from buildcache.reports import CommandStats, Stats
from buildcache.state import command_stats, counters
from buildcache.upkeep import order, reader
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, VALUE, Graph
from buildcache.upkeep.survey import Survey


def stats(root: Root, progress: events.Progress, *, quick: bool = False, commands: bool = False) -> Stats:
    report = Stats(commands=_by_command(root) if commands else [])
    if not quick:
        _count_content(Survey(root, progress), report)
    counts = counters.read(root.layout.counters)
    for name, count in list(counters.of(root).items()):
        counts[name] += count
    report.hits, report.stores = int(counts["hits"]), int(counts["stores"])
    report.seconds_saved = counts["seconds_saved"]
    report.misses_by_reason = _with_prefix(counts, "miss.")
    report.not_stored_by_reason = _with_prefix(counts, "not_stored.")
    report.remote_hits = int(counts["remote.hits"])
    report.remote_downloaded_bytes = int(counts["remote.downloaded"])
    report.remote_uploaded_bytes = int(counts["remote.uploaded"])
    report.remote_failed_uploads = int(counts["remote.failed_uploads"])
    report.remote_last_fault, report.remote_last_fault_time = counters.last_fault(root)
    report.misses = sum(report.misses_by_reason.values())
    return report


def _by_command(root: Root) -> list[CommandStats]:
    found = [
        CommandStats(
            command=name,
            hits=int(hits),
            misses=int(misses),
            refusals=int(refusals),
            seconds_saved=saved,
            seconds_added=added,
        )
        for name, (hits, misses, refusals, saved, added) in command_stats.read(root).items()
    ]
    return sorted(found, key=lambda each: each.seconds_added - each.seconds_saved)


def _with_prefix(counts: dict[str, float], prefix: str) -> dict[str, int]:
    names = [name for name in sorted(counts) if name.startswith(prefix)]
    return {name.removeprefix(prefix): int(counts[name]) for name in names}


def _count_content(survey: Survey, report: Stats) -> None:
    survey.measure(report)
    kinds, sizes = bytes(compress(survey.kinds, survey.links)), survey.sizes
    report.entries, report.files = kinds.count(ENTRY), kinds.count(FILE)
    report.values = kinds.count(VALUE) + kinds.count(LISTING)
    report.link_saved_bytes = sum(map(mul, sizes, survey.links)) - sum(compress(sizes, survey.links))

    # Deduplication saves the sizes that the unbroken entries list, less the size of their distinct content.
    broken, named = survey.broken(), bytearray(len(survey))
    for entry in survey.of_kinds(ENTRY):
        named[entry] = not broken[entry]
    total = int(sum(compress(survey.totals(sizes), named)))
    for owner, piece in survey.downward():
        named[piece] |= named[owner]
    report.deduplicated_bytes = max(0, total - sum(compress(sizes, named)))


@dataclass(kw_only=True)
class ListedKey:
    """One key in a list of the cache's keys. `size` counts its outputs and what its command printed."""

    key: str
    outputs: list[str]
    size: int
    cost: float | None
    last_used: float
    command: list[str] | None = None


def by_last_use(
    root: Root, progress: events.Progress, commands: Mapping[str, list[str]]
) -> Iterator[ListedKey]:
    """Return an iterator of the keys, most recently used first. It reads output names only on demand."""
    graph = reader.read(Graph(), reader.ordinary_storages(root), progress)
    used = order.last_uses(graph, graph.reference_counts(), trim_times.TrimTimes(root.layout).arrived)
    sizes, logs = graph.totals(graph.sizes), set(graph.logs.values())

    def describe(node: int) -> ListedKey | None:
        try:
            entry = graph.storage_of(node).read_entry(graph.name(node))
        except (Miss, OSError):
            return None
        if sets.is_set(entry):  # A step's lists of inputs are no result.
            return None
        return ListedKey(
            key=key_of(entry.id),
            outputs=[] if entry.id.endswith(ACTION) else [output.name for output in entry.nodes],
            size=int(sizes[node] + (sizes[graph.logs[node]] if node in graph.logs else 0)),
            cost=entry.cost,
            last_used=used[node] / 1e9,
            command=commands.get(key_of(entry.id)),
        )

    nodes = sorted(graph.present(ENTRY), key=used.__getitem__, reverse=True)
    return filter(None, (describe(node) for node in nodes if node not in logs))
