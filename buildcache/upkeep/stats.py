"""What the cache holds, and how well it has done."""

from __future__ import annotations

from buildcache.disk import counters
from buildcache.disk.root import Root
from buildcache.reports import Stats
from buildcache.upkeep.survey import Survey, add_usage, stores

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress


def stats(root: Root, progress: Progress) -> Stats:
    report = Stats()
    surveys = [Survey(store, progress) for store in stores(root)]
    add_usage(report, root, surveys, [])
    for survey in surveys:
        _add_contents(report, survey)

    counts = counters.read(root, "counters")
    for name, count in list(counters.of(root).items()):
        counts[name] += count
    report.hits, report.stores = int(counts["hits"]), int(counts["stores"])
    report.seconds_saved = counts["seconds_saved"]
    report.misses_by_reason = {
        name.removeprefix("miss."): int(count)
        for name, count in sorted(counts.items())
        if name.startswith("miss.")
    }
    report.misses = sum(report.misses_by_reason.values())
    return report


def _add_contents(report: Stats, survey: Survey) -> None:
    links, sizes = survey.links, survey.sizes
    report.entries += len(survey.ids)
    whole = bytearray(
        entry not in survey.damaged and all(map(links.__getitem__, survey.content_of(entry)))
        for entry in range(len(survey.ids))
    )
    reached = survey.reached_by(lambda entry: whole[entry] == 1)
    named = sum(weight for weight, counts in zip(survey.weights, whole, strict=True) if counts)
    report.deduplicated_bytes += max(
        0, named - sum(size for size, flag in zip(sizes, reached, strict=True) if flag)
    )
    for piece, count in enumerate(links):
        if count and survey.is_value[piece]:
            report.values += 1
        elif count:
            report.files += 1
            report.link_saved_bytes += sizes[piece] * (count - 1)
