"""Evicting what can be rebuilt: by size, by age, if unused since a marked trim (a generation), or all."""

from __future__ import annotations

import math
import time
import typing  # noqa: F401 - `dataclass` fails if it finds this half loaded by another thread
from array import array
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import accumulate

from buildcache import system
from buildcache.base import events
from buildcache.base.units import DAY
from buildcache.disk import locks, trim_times
from buildcache.disk.root import REREAD_NS, Root
from buildcache.errors import Miss
from buildcache.fs import files
from buildcache.reports import TrimReport
from buildcache.upkeep import order
from buildcache.upkeep.deleter import BATCH, Deleter, sweep_receipts, sweep_temporary_files
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, STATE, VALUE
from buildcache.upkeep.survey import Survey

_IN_FLIGHT = 3600 * 10**9  # Content this young may belong to a store that has yet to publish its entry.
_KEEP_STATE = 30 * DAY * 10**9


@dataclass(frozen=True)
class Wanted:
    """The options of one trim. `goal` and `free` count file lengths, and `max_size` bytes on disk."""

    goal: int | None = None
    free: int | None = None
    max_size: int | None = None
    older_than: float | None = None
    generation: bool = False
    policy: str = "age"
    keep_metadata: bool = False
    dry_run: bool = False
    spares_uploads: bool = False


def trim(root: Root, wanted: Wanted, progress: events.Progress) -> Deleter:
    times = trim_times.TrimTimes(root.layout)
    now, previous = system.time_fence(), times.trimmed
    if not wanted.dry_run:
        times.trimmed = now  # From here on, each hit renews its entry's mtime once.
        times.save(root)
        sweep_temporary_files(root)
        sweep_receipts(root)
    announced = time.monotonic_ns()

    survey = Survey(root, progress, spares_uploads=wanted.spares_uploads)
    deleter = Deleter(survey, dry_run=wanted.dry_run)
    used = order.last_uses(survey, deleter.references, times.arrived)
    if max(map(used.__getitem__, survey.present(ENTRY)), default=0) > previous:
        times.trimmed_before = previous

    generation = _previous_generation(root, now) if wanted.generation else 0
    too_old = 0 if wanted.older_than is None else max(0, now - int(wanted.older_than * 1e9))
    hollow = survey.broken()
    _evict_unused(deleter, used, max(generation, too_old), now)
    evicted_up_to = _evict_to_size(deleter, used, wanted, times.trimmed_before, progress)
    if not wanted.keep_metadata and survey.saw_all_content:
        # An entry that came without its content serves deferred outputs, and stays while newer content does.
        kept_after = max(evicted_up_to, now - _KEEP_STATE)
        spared = {entry for entry in survey.present(ENTRY) if hollow[entry] and used[entry] > kept_after}
        _sweep_entries(deleter, used, generation, too_old, spared - survey.damaged.keys())
        _sweep_values(deleter, now)

    if not wanted.dry_run:
        if wanted.max_size is not None and survey.folder_blocks > wanted.max_size // 4:
            deleter.remove_empty_folders()
        times.save(root)
        if wanted.generation:
            root.write(root.layout.generation, b"%d" % now, replace=True)
        time.sleep(max(0, announced + REREAD_NS - time.monotonic_ns()) / 1e9)
    return deleter


def _previous_generation(root: Root, now: int) -> int:
    """Return when `trim --generation` last ran, or 0 if never, so that the first one keeps everything."""
    with suppress(FileNotFoundError, ValueError, Miss):
        if (previous := int(files.read(root.layout.generation))) < now:
            return previous
    return 0


def _evict_unused(deleter: Deleter, used: array[int], cutoff: int, now: int) -> None:
    survey = deleter.survey
    if cutoff:  # A listing goes with its last entry.
        deleter.delete(node for node in survey.reclaimable(FILE, VALUE) if used[node] <= cutoff)
    deleter.delete(node for node in survey.present(STATE) if used[node] < now - _KEEP_STATE)


def _evict_to_size(
    deleter: Deleter, used: array[int], wanted: Wanted, since: int, progress: events.Progress
) -> float:
    """Evict to the wanted size. Return the latest use of anything evicted, or infinity if still too big."""
    survey = deleter.survey
    gains: Sequence[float]
    if wanted.max_size is None:
        shortfall, gains = _shortfall_in_bytes(deleter, wanted), survey.sizes
    else:
        room = _make_room(deleter, used, wanted.max_size)
        target = deleter.gone_blocks + survey.reclaimable_blocks() - room
        shortfall, gains = lambda: target - deleter.gone_blocks, survey.totals(survey.blocks)
    if shortfall() <= 0:
        return 0
    with_entries = wanted.max_size is not None and not wanted.keep_metadata
    if with_entries:
        _evict_oversized(deleter, gains, room)
    nodes = order.eviction_order(survey, used, wanted.policy, since, with_entries=with_entries)
    done = 0
    while done < len(nodes) and (left := shortfall()) > 0:
        progress("Evicting", done, len(nodes))
        start, end = done, min(done + BATCH, len(nodes))
        while done < end and left > 0:  # Take no more than must go, even if each frees all that it can.
            left -= gains[nodes[done]]
            done += 1
        deleter.drop(list(filter(survey.is_reclaimable, nodes[start:done])), with_files=True)
    return math.inf if shortfall() > 0 else max(map(used.__getitem__, nodes[:done]), default=0)


def _shortfall_in_bytes(deleter: Deleter, wanted: Wanted) -> Callable[[], float]:
    survey = deleter.survey
    target = 0 if wanted.goal is None else math.inf  # A goal of 0 takes empty values too.
    if wanted.goal:
        reclaimable = sum(map(survey.sizes.__getitem__, survey.reclaimable(FILE, VALUE, LISTING)))
        target = deleter.gone_bytes + reclaimable - wanted.goal
    return lambda: max(target - deleter.gone_bytes, (wanted.free or 0) - deleter.report.freed_bytes)


def _make_room(deleter: Deleter, used: array[int], max_size: int) -> int:
    """Return the disk bytes that `max_size` leaves for data. First delete spare copies and empty folders."""
    survey = deleter.survey
    if (excess := survey.overhead() + survey.reclaimable_blocks() - max_size) > 0:
        spares = [node for node in survey.reclaimable(VALUE) if survey.carried[node] and survey.blocks[node]]
        spares.sort(key=used.__getitem__)
        freed = accumulate(map(survey.blocks.__getitem__, spares))
        deleter.shed(spares[: 1 + sum(total < excess for total in freed)])
        deleter.remove_empty_folders()
    # A folder goes once it is empty, so under a small limit they take no more than the files in them.
    room = max_size - survey.overhead()
    return max(room, (room + survey.folder_blocks) // 2)


def _evict_oversized(deleter: Deleter, at_most: Sequence[float], room: int) -> None:
    """Evict each entry larger than `room` at once. Otherwise all older ones would go before it, in vain."""
    survey = deleter.survey

    def size(entry: int) -> int:
        nodes = filter(survey.is_reclaimable, survey.reach([entry], through_needs=False))
        return sum(map(survey.blocks.__getitem__, nodes))

    sizes = {entry: size(entry) for entry in survey.present(ENTRY) if 0 < room < at_most[entry]}
    for entry, blocks in sizes.items():
        if blocks <= room or not survey.links[entry]:
            continue
        logs = [survey.logs[entry]] if entry in survey.logs else []
        deleter.drop([entry, *filter(survey.is_reclaimable, logs)], with_files=True)
        if not survey.links[entry] and not deleter.report.dry_run:
            survey.root.warnings.once(
                "oversized",
                f"evicted a result of {blocks:,} bytes, since max_size leaves room for {room:,}: raise it",
            )


def _sweep_entries(
    deleter: Deleter, used: array[int], generation: int, too_old: int, spared: set[int]
) -> None:
    """Drop the entries that are broken or have gone unused, and those that need them."""
    survey = deleter.survey
    dead = survey.broken()
    for entry in spared:
        dead[entry] = False
    if generation or too_old:
        is_linked = bytearray(
            links > 1 and kind == FILE for links, kind in zip(survey.links, survey.kinds, strict=True)
        )
        in_a_build = survey.flag_referrers(is_linked, through_needs=False)
        for rule, log in survey.logs.items():
            in_a_build[log] = in_a_build[rule]
        for entry in survey.present(ENTRY):
            # A hit that only links files renews the entry after each trim, but otherwise just now and then.
            shares = any(deleter.references[piece] > 1 for piece in survey.content(entry))
            lag = trim_times.REFRESH_NS if shares else 0
            is_unused = used[entry] <= max(generation, too_old - lag)
            dead[entry] |= is_unused and not in_a_build[entry] and not survey.pinned[entry]

    doomed = [entry for entry in survey.present(ENTRY) if dead[entry]]
    if survey.needs:
        doomed = _with_dependants(survey, doomed)
    gone = set(filter(survey.logs.__contains__, doomed))
    logs = (log for rule, log in survey.logs.items() if rule in gone or not survey.links[rule])
    doomed += set(filter(survey.is_reclaimable, logs)).difference(doomed)
    deleter.drop(doomed, with_files=False)


def _with_dependants(survey: Survey, doomed: list[int]) -> list[int]:
    dead, doomed_set = bytearray(len(survey)), set(doomed)
    for needed in {needed for needs in survey.needs.values() for needed in needs}:
        name = survey.name(needed)
        is_gone = needed in doomed_set or not survey.links[needed]
        if is_gone and name not in survey.held:  # The vault has those.
            # An entry that the survey did not see may have been stored after its folder was listed.
            dead[needed] = bool(survey.ctimes[needed]) or not survey.storage_of(needed).has_entry(name)
    survey.flag_referrers(dead)
    return [entry for entry in survey.present(ENTRY) if dead[entry] or entry in doomed_set]


def _sweep_values(deleter: Deleter, now: int) -> None:
    """Delete the values that nothing has referred to for a while."""
    survey = deleter.survey
    if not survey.failures:
        unused = (node for node in survey.present(VALUE) if not deleter.references[node])
        deleter.delete(node for node in unused if survey.ctimes[node] < now - _IN_FLIGHT)


def clear(root: Root, progress: events.Progress) -> TrimReport:
    """Drop every entry and all content. Builds keep their links, and pools their copies in the vault."""
    with locks.trim(root):
        sweep_temporary_files(root)
        deleter = Deleter(survey := Survey(root, progress), even_if_linked=True)
        for kinds in ((ENTRY,), (FILE, VALUE, LISTING, STATE)):
            nodes = list(survey.present(*kinds))
            for done in range(0, len(nodes), BATCH):
                progress("Clearing", done, len(nodes))
                deleter.delete(nodes[done : done + BATCH])
        return deleter.finish()
