"""Evicting what can be rebuilt: by size, by age, by generation, or all of it."""

from __future__ import annotations

import math
import time
from array import array
from contextlib import suppress
from dataclasses import dataclass

from buildcache.disk import epochs, files, system, upkeep_locks
from buildcache.disk.root import REREAD_NS, Root
from buildcache.errors import Miss
from buildcache.reports import TrimReport
from buildcache.units import DAY
from buildcache.upkeep import order
from buildcache.upkeep.deleter import Deleter, sweep_temporary_files
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, STATE, VALUE
from buildcache.upkeep.survey import Survey

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress

_IN_FLIGHT = 3600 * 10**9  # Content this young may belong to a store that has yet to publish its entry.
_BATCH = 4096
_KEEP_STATE = 30 * DAY * 10**9


@dataclass(frozen=True)
class Wanted:
    """`goal` and `free` are in file lengths, and `max_size` in bytes on disk."""

    goal: int | None = None
    free: int | None = None
    max_size: int | None = None
    older_than: float | None = None
    generation: bool = False
    policy: str = "age"
    keep_metadata: bool = False
    dry_run: bool = False
    spares_uploads: bool = False


def trim(root: Root, wanted: Wanted, progress: Progress) -> Deleter:
    times = epochs.Epochs(root)
    now, previous = system.time_fence(), times.trimmed
    if not wanted.dry_run:
        times.trimmed = now  # From here on, each hit renews its entry's mtime once.
        times.save()
        sweep_temporary_files(root)
    announced = time.monotonic_ns()

    survey = Survey(root, progress, spares_uploads=wanted.spares_uploads)
    deleter = Deleter(survey, dry_run=wanted.dry_run)
    used = order.last_uses(survey, deleter.references, times.arrived)
    if max(map(used.__getitem__, survey.present(ENTRY)), default=0) > previous:
        times.trimmed_before = previous

    generation = _previous_generation(root, now) if wanted.generation else 0
    too_old = 0 if wanted.older_than is None else max(0, now - int(wanted.older_than * 1e9))
    _evict_unused(deleter, used, max(generation, too_old), now)
    _evict_to_size(deleter, used, wanted, times.trimmed_before, progress)
    if not wanted.keep_metadata and survey.saw_all_content:
        _sweep_entries(deleter, used, generation, too_old)
        _sweep_values(deleter, now)

    if not wanted.dry_run:
        if wanted.max_size is not None and survey.folder_blocks > wanted.max_size // 4:
            deleter.remove_empty_folders()
        times.save()
        if wanted.generation:
            root.write(f"{root.state}/generation", b"%d" % now, replace=True)
        time.sleep(max(0, announced + REREAD_NS - time.monotonic_ns()) / 1e9)
    return deleter


def _previous_generation(root: Root, now: int) -> int:
    """When the last `trim --generation` ran. The first one keeps everything."""
    with suppress(FileNotFoundError, ValueError, Miss):
        if (previous := int(files.read(f"{root.state}/generation"))) < now:
            return previous
    return 0


def _evict_unused(deleter: Deleter, used: array[int], cutoff: int, now: int) -> None:
    survey = deleter.survey
    for node in filter(survey.is_reclaimable, survey.present(FILE, VALUE, LISTING)) if cutoff else ():
        if used[node] <= cutoff and survey.kinds[node] != LISTING:  # A listing goes with its last entry.
            deleter.delete(node)
    for node in survey.present(STATE):
        if used[node] < now - _KEEP_STATE:
            deleter.delete(node)


def _evict_to_size(
    deleter: Deleter, used: array[int], wanted: Wanted, since: int, progress: Progress
) -> None:
    survey, report = deleter.survey, deleter.report
    by_disk = wanted.max_size is not None
    if wanted.max_size is not None:
        # A folder goes once it is empty, so under a small limit they take no more than the files in them.
        room = wanted.max_size - survey.overhead()
        room = max(room, (room + survey.folder_blocks) // 2)
        reclaimable = filter(survey.is_reclaimable, survey.present(FILE, VALUE, LISTING, ENTRY, STATE))
        target: float = deleter.gone_blocks + sum(map(survey.blocks.__getitem__, reclaimable)) - room
    elif wanted.goal:
        reclaimable = filter(survey.is_reclaimable, survey.present(FILE, VALUE, LISTING))
        target = deleter.gone_bytes + sum(map(survey.sizes.__getitem__, reclaimable)) - wanted.goal
    else:
        target = 0 if wanted.goal is None else math.inf  # A goal of 0 takes empty values too.

    def shortfall() -> float:
        gone = deleter.gone_blocks if by_disk else deleter.gone_bytes
        return max(target - gone, (wanted.free or 0) - report.freed_bytes)

    if shortfall() <= 0:
        return
    with_entries = by_disk and not wanted.keep_metadata
    if with_entries:
        _evict_oversized(deleter, room)
    nodes = order.eviction_order(survey, used, wanted.policy, since, with_entries=with_entries)
    sizes, done = survey.blocks if by_disk else survey.sizes, 0
    while done < len(nodes) and (left := shortfall()) > 0:
        progress("Evicting", done, len(nodes))
        if survey.kinds[nodes[done]] == ENTRY:
            deleter.drop_entry(nodes[done], with_files=True)
            done += 1
            continue
        batch = []  # It holds no more than must go even if every deletion succeeds.
        for node in nodes[done : done + _BATCH]:
            if left <= 0 or survey.kinds[node] == ENTRY:
                break
            batch.append(node)
            left -= sizes[node]
        deleter.delete_all(list(filter(survey.is_reclaimable, batch)))
        done += len(batch)


def _evict_oversized(deleter: Deleter, room: int) -> None:
    """An entry that cannot fit even alone would push out every older one, and then go itself."""
    survey = deleter.survey
    at_most = array("d", survey.blocks)  # It counts repeated content each time, but takes only one pass.
    for node in survey.referrers:
        at_most[node] += sum(map(at_most.__getitem__, survey.content(node)))

    def size(entry: int) -> int:
        nodes = filter(survey.is_reclaimable, survey.reach([entry], through_needs=False))
        return sum(map(survey.blocks.__getitem__, nodes))

    sizes = {entry: size(entry) for entry in survey.present(ENTRY) if 0 < room < at_most[entry]}
    for entry, blocks in sizes.items():
        if blocks <= room or not deleter.drop_entry(entry, with_files=True):
            continue
        if (log := survey.logs.get(entry)) is not None and survey.is_reclaimable(log):
            deleter.drop_entry(log, with_files=True)
        if not deleter.report.dry_run:
            survey.root.warnings.once(
                "oversized",
                f"evicted a result of {blocks:,} bytes, since max_size leaves room for {room:,}: raise it",
            )


def _sweep_entries(deleter: Deleter, used: array[int], generation: int, too_old: int) -> None:
    """Drop the entries that are broken or have gone unused, and those that need them."""
    survey = deleter.survey
    dead = survey.broken()
    if generation or too_old:
        is_linked = bytearray(
            links > 1 and kind == FILE for links, kind in zip(survey.links, survey.kinds, strict=True)
        )
        in_a_build = survey.flag_referrers(is_linked, through_needs=False)
        for rule, log in survey.logs.items():
            in_a_build[log] = in_a_build[rule]
        for entry in survey.present(ENTRY):
            # A hit that only links files renews the entry after each trim, but otherwise just now and then.
            lag = (
                epochs.REFRESH_NS
                if any(deleter.references[piece] > 1 for piece in survey.content(entry))
                else 0
            )
            is_unused = used[entry] <= max(generation, too_old - lag)
            dead[entry] |= is_unused and not in_a_build[entry] and not survey.pinned[entry]

    doomed = [entry for entry in survey.present(ENTRY) if dead[entry]]
    for needed in {needed for needs in survey.needs.values() for needed in needs if dead[needed]}:
        name, is_missing = survey.name(needed), not survey.ctimes[needed]
        if name in survey.held or (is_missing and survey.storage_of(needed).has_entry(name)):
            dead[needed] = 0  # The vault has it, or it was stored just behind the survey.
    sound = bytearray(flag and kind == ENTRY for flag, kind in zip(dead, survey.kinds, strict=True))
    dead = survey.flag_referrers(sound) if survey.needs else sound
    for entry in doomed:
        dead[entry] = 1
    for rule, log in survey.logs.items():
        dead[log] |= dead[rule] and not survey.pinned[log]
    deleter.delete_all(doomed := list(filter(dead.__getitem__, survey.present(ENTRY))))
    for entry in doomed:
        if not survey.links[entry]:
            deleter.release(entry, with_files=False)


def _sweep_values(deleter: Deleter, now: int) -> None:
    """Delete the values that nothing has referred to for a while."""
    survey = deleter.survey
    for node in survey.present(VALUE) if not survey.failures else ():
        if not deleter.references[node] and survey.ctimes[node] < now - _IN_FLIGHT:
            deleter.delete(node)


def clear(root: Root, progress: Progress) -> TrimReport:
    """Drop every entry and all content. Builds keep their links, and pools their copies in the vault."""
    with upkeep_locks.trim(root):
        sweep_temporary_files(root)
        deleter = Deleter(survey := Survey(root, progress))
        for kinds in ((ENTRY,), (FILE, VALUE, LISTING, STATE)):
            for node in survey.present(*kinds):
                deleter.delete(node, even_if_linked=True)
                if not node % 256:
                    progress("Clearing", node, len(survey))
        return deleter.finish()
