"""Evicting what can be rebuilt: by size, by age, by generation, by key, or all of it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass

from buildcache.disk import files, locks, system, temp
from buildcache.disk.entries import ids_of
from buildcache.disk.root import Root
from buildcache.disk.store import Store
from buildcache.errors import Miss
from buildcache.events import no_progress
from buildcache.reports import TrimReport
from buildcache.upkeep import order
from buildcache.upkeep.deleter import Deleter
from buildcache.upkeep.survey import Survey, add_usage, stores

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress

_IN_FLIGHT = 3600 * 10**9  # Content this young may belong to a store that has yet to publish its entry.


@dataclass(frozen=True)
class Wanted:
    goal: int | None = None
    free: int | None = None
    older_than: float | None = None
    generation: bool = False
    policy: str = "age"
    keep_metadata: bool = False
    dry_run: bool = False


@contextmanager
def turn(root: Root) -> Iterator[None]:
    """Wait for any other trim. The lock only saves work, so on a disk too full for it we go without."""
    with ExitStack() as stack:
        with suppress(OSError):
            stack.enter_context(locks.held(root, "trim"))
        yield


def trim(root: Root, wanted: Wanted, progress: Progress) -> TrimReport:
    now = system.time_fence()
    cutoff = _cutoff(root, wanted, now)
    deleter = Deleter(dry_run=wanted.dry_run)
    surveys = [Survey(store, progress) for store in stores(root)]

    for survey in surveys:
        order.spread_use(survey)
    _evict(surveys, deleter, wanted, cutoff, progress)
    if not wanted.keep_metadata:
        for survey in surveys:
            if survey.saw_all_content:
                _sweep_entries(survey, deleter, cutoff, now)
    deleter.sweep_leftovers(root)

    if wanted.generation and not wanted.dry_run:
        root.write(f"{root.state}/generation", b"%d" % now, replace=True)
    return _finish(deleter.report, root, surveys)


def _cutoff(root: Root, wanted: Wanted, now: int) -> int:
    """Whatever was last used at or before this time goes. The first generation keeps everything."""
    cutoff = 0 if wanted.older_than is None else max(0, now - int(wanted.older_than * 1e9))
    if wanted.generation:
        with suppress(FileNotFoundError, ValueError, Miss):
            if (previous := int(files.read(f"{root.state}/generation"))) < now:
                cutoff = max(cutoff, previous)
    return cutoff


def _evict(surveys: list[Survey], deleter: Deleter, wanted: Wanted, cutoff: int, progress: Progress) -> None:
    """Evict what is too old, and then in order until the goal is met."""
    left = 0
    for survey in surveys:
        for piece in filter(survey.is_reclaimable, range(len(survey.digests))):
            if not (survey.used[piece] <= cutoff and deleter.evict(survey, piece)):
                left += survey.sizes[piece]
    report = deleter.report
    goal, free = math.inf if wanted.goal is None else wanted.goal, wanted.free or 0
    total = int(max(left - goal, free, 0))
    if not total and goal:
        return
    for survey, piece in order.eviction_order(surveys, wanted.policy):
        if left <= goal and report.freed_bytes >= free and goal:  # A goal of 0 takes empty values too.
            break
        if survey.used[piece] > cutoff and deleter.evict(survey, piece):
            left -= survey.sizes[piece]
            if not report.freed_files % 256:
                progress("Evicting", report.freed_bytes, total)


def _sweep_entries(survey: Survey, deleter: Deleter, cutoff: int, now: int) -> None:
    """Drop entries that are broken or have gone unused, and then the listings that only they reached."""
    links, used = survey.links, survey.used
    dead = set(survey.damaged)
    for entry in range(len(survey.ids)):
        content = survey.content_of(entry)
        if not all(map(links.__getitem__, content)):
            dead.add(entry)
        elif (
            survey.implied.get(entry, survey.touched[entry]) <= cutoff
            and survey.ids[entry] not in survey.held
        ):
            # Other entries keep its content fresh. But a hit on this one would have refreshed all of it.
            in_a_build = any(links[piece] > 1 for piece in content)
            if not in_a_build and min(map(used.__getitem__, content), default=0) <= cutoff:
                dead.add(entry)
    _add_dependants(survey, dead)

    dropped = {entry for entry in dead if deleter.drop_entry(survey, entry)}
    if survey.failures or not any(survey.is_value):
        return
    wanted, orphaned = (
        survey.reached_by(lambda entry: entry not in dropped),
        survey.reached_by(dropped.__contains__),
    )
    for piece, is_value in enumerate(survey.is_value):
        settled = orphaned[piece] or used[piece] < now - _IN_FLIGHT
        if is_value and settled and not wanted[piece] and survey.is_reclaimable(piece):
            deleter.evict(survey, piece)


def _add_dependants(survey: Survey, dead: set[int]) -> None:
    numbers = order.graph_numbers(survey)
    dependants: dict[str, list[int]] = {}
    for entry, needs in survey.needs.items():
        for needed in needs:
            dependants.setdefault(needed, []).append(entry)
    gone = [
        needed
        for needed in dependants
        if (numbers[needed] in dead if needed in numbers else not survey.store.has_entry(needed))
    ]
    for needed in gone:
        for entry in dependants.get(needed, ()) if needed not in survey.held else ():
            if entry not in dead:
                dead.add(entry)
                gone.append(survey.ids[entry])


def _finish(report: TrimReport, root: Root, surveys: list[Survey]) -> TrimReport:
    report.failures += [failure for survey in surveys for failure in survey.failures]
    add_usage(report, root, surveys, report.failures)
    return report


def clear(root: Root, progress: Progress) -> TrimReport:
    """Drop every entry and all content. Builds keep their links, and pools their copies in the vault."""
    with turn(root):
        deleter = Deleter()
        surveys = [Survey(store, progress) for store in stores(root)]
        for survey in surveys:
            for entry in range(len(survey.ids)):
                deleter.drop_entry(survey, entry)
            for piece in range(len(survey.digests)):
                deleter.evict(survey, piece, even_if_linked=True)
                if not piece % 256:
                    progress("Clearing", piece, len(survey.digests))
        deleter.sweep_leftovers(root, all_notes=True)
        return _finish(deleter.report, root, surveys)


def discard(store: Store, key: str) -> bool:
    """Drop a key's entries, and their content unless a build or another entry uses it."""
    found = [entry_id for entry_id in ids_of(key) if store.has_entry(entry_id)]
    unlinked: set[str] = set()
    for entry_id in found:
        with suppress(Miss):
            for node in store.pieces(store.read_entry(entry_id).nodes):
                if (status := files.status_of(store.path(node))) and status.st_nlink == 1:
                    unlinked.add(node.digest)
        temp.remove(store.entry_path(entry_id))
    if unlinked:  # Only a look at every entry can tell whether another shares this content.
        survey, deleter = Survey(store, no_progress), Deleter()
        wanted = survey.reached_by(lambda entry: True)
        for piece, digest in enumerate(survey.digests):
            if digest in unlinked and not wanted[piece] and not survey.failures:
                deleter.evict(survey, piece)
    return bool(found)
