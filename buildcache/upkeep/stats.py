"""What the cache holds, and how well it has done."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from buildcache.disk import counters, epochs
from buildcache.disk.entries import ACTION, key_of
from buildcache.disk.root import Root
from buildcache.errors import Miss
from buildcache.reports import Stats
from buildcache.upkeep import order
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, VALUE, Graph, ordinary_storages
from buildcache.upkeep.survey import Survey

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress


def stats(root: Root, progress: Progress) -> Stats:
    report, survey = Stats(), Survey(root, progress)
    survey.measure(report)
    for node in survey.present(FILE):
        report.files += 1
        report.link_saved_bytes += survey.sizes[node] * (survey.links[node] - 1)
    report.values = sum(1 for _ in survey.present(VALUE, LISTING))
    report.entries = sum(1 for _ in survey.present(ENTRY))
    report.deduplicated_bytes = _saved_by_sharing(survey)

    counts = counters.read(root, "counters")
    for name, count in list(counters.of(root).items()):
        counts[name] += count
    report.hits, report.stores = int(counts["hits"]), int(counts["stores"])
    report.seconds_saved = counts["seconds_saved"]
    report.misses_by_reason = _with_prefix(counts, "miss.")
    report.not_stored_by_reason = _with_prefix(counts, "not_stored.")
    report.misses = sum(report.misses_by_reason.values())
    return report


def _with_prefix(counts: dict[str, float], prefix: str) -> dict[str, int]:
    return {
        name.removeprefix(prefix): int(counts[name]) for name in sorted(counts) if name.startswith(prefix)
    }


def _saved_by_sharing(graph: Graph) -> int:
    """What the whole entries name, less what they take."""
    broken, weights, reached, named = graph.broken(), graph.weights(), bytearray(len(graph)), 0.0
    for node in reversed(graph.referrers):
        if graph.kinds[node] == ENTRY and not broken[node]:
            named += weights[node]
        elif not reached[node]:
            continue
        for piece in graph.content(node):
            reached[piece] = 1
    return max(0, int(named) - sum(size for size, flag in zip(graph.sizes, reached, strict=True) if flag))


@dataclass(kw_only=True)
class Listed:
    """One key. What a command printed counts toward the size of its outputs."""

    key: str
    outputs: list[str]
    size: int
    cost: float | None
    last_used: float
    command: list[str] | None = None


def by_last_use(root: Root, progress: Progress) -> Iterator[Listed]:
    graph = Graph(ordinary_storages(root), progress)
    used = order.last_uses(graph, graph.reference_counts(), epochs.Epochs(root).arrived)
    weights, logs = graph.weights(), set(graph.logs.values())
    for node in sorted(graph.present(ENTRY), key=used.__getitem__, reverse=True):
        with suppress(Miss, OSError):
            if node not in logs:
                entry = graph.storage_of(node).read_entry(graph.name(node))
                yield Listed(
                    key=key_of(entry.id),
                    outputs=[] if entry.id.endswith(ACTION) else [output.name for output in entry.nodes],
                    size=int(weights[node] + (weights[graph.logs[node]] if node in graph.logs else 0)),
                    cost=entry.cost,
                    last_used=used[node] / 1e9,
                )
