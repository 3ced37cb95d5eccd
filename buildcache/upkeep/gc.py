"""Deleting what nothing refers to, once its grace period is over."""

from __future__ import annotations

import os
import time
from dataclasses import replace

from buildcache.disk import entries, files, locks, temp
from buildcache.disk.hashing import is_digest, is_hex
from buildcache.errors import Miss, describe
from buildcache.pools import holders, records
from buildcache.pools.holders import Holder
from buildcache.pools.keeper import Keeper
from buildcache.pools.records import LAPSED, Record
from buildcache.reports import GcReport, Hold
from buildcache.upkeep.deleter import Deleter
from buildcache.upkeep.survey import Survey, listing, stores

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress


def gc(keeper: Keeper, grace: float, progress: Progress) -> GcReport:
    report = collect_pools(keeper, grace)
    deleter = Deleter()
    for store in stores(keeper.root):
        _collect_orphans(Survey(store, progress), deleter, grace, report)
    deleter.sweep_leftovers(keeper.root)
    report.freed_bytes += deleter.report.freed_bytes
    report.freed_files += deleter.report.freed_files
    report.failures += deleter.report.failures
    return report


def _collect_orphans(survey: Survey, deleter: Deleter, grace: float, report: GcReport) -> None:
    """Ordinary content that no entry names and no build links: its ctime says since when."""
    report.failures += survey.failures
    if survey.failures:
        return
    reached, now = survey.reached_by(lambda entry: True), time.time()
    waiting = Hold(kind="released", holder="cache content")
    for piece in filter(survey.is_reclaimable, range(len(reached))):
        if reached[piece]:
            continue
        if (left := grace - (now - survey.used[piece] / 1e9)) > 0:
            waiting.bytes += survey.sizes[piece]
            waiting.grace_left = max(left, waiting.grace_left or 0)
        else:
            deleter.evict(survey, piece)
    report.kept += [waiting] if waiting.bytes else []


def collect_pools(keeper: Keeper, grace: float, *, wait: bool = True) -> GcReport:
    report = GcReport()
    if not os.path.isdir(keeper.root.pools):
        return report
    with locks.held(keeper.root, "pools", wait=wait):
        everyone = holders.everyone(keeper.root)
        in_use = {
            record.content_id
            for holder in everyone
            if holder.kind in ("pool", "process")
            for record in holder.holds.values()
        }
        remaining = [holder for holder in everyone if _survives(keeper, holder, in_use, grace, report)]
        live = _mark(keeper, remaining, grace, report)
        if not report.failures:  # What cannot be read might hold anything.
            _sweep(keeper, live, report)
        keeper.root.write(f"{keeper.root.state}/collected", b"", replace=True)
    return report


def _survives(keeper: Keeper, holder: Holder, in_use: set[str], grace: float, report: GcReport) -> bool:
    """Start, stop or end a holder's grace period."""
    unused = holder.kind == "lapsed" or (
        holder.kind == "released"
        and not holder.unreadable
        and not any(record.content_id in in_use for record in holder.holds.values())
    )
    if holder.kind == "dead" or (unused and holder.grace_left(grace) <= 0):
        keeper.delete_for_good(holder.folder)
        if holder.kind == "lapsed":
            report.removed_pools.append(holder.name)
        return False
    if unused != bool(holder.unused_since):
        holder.unused_since = time.time_ns() if unused else 0
        if holder.kind == "released":
            record = replace(holder.holds[holder.folder], time_ns=holder.unused_since)
            records.write(keeper.root, holder.folder, record)
        elif unused:
            records.write(keeper.root, f"{holder.folder}/{LAPSED}", Record(holder.name, holder.unused_since))
        else:
            keeper.delete_for_good(f"{holder.folder}/{LAPSED}")
    return True


def _mark(keeper: Keeper, remaining: list[Holder], grace: float, report: GcReport) -> set[str]:
    """All that someone holds: content by its hash, and `entry ID` and `tree FOLDER`."""
    vault = keeper.vault
    live: set[str] = set()
    for holder in remaining:
        report.failures += [_unreadable(path, reason) for path, reason in holder.unreadable.items()]
        sizes: dict[str, int] = {}
        for path, record in holder.holds.items():
            if entry_id := holders.held_entry(path):
                live.add(f"entry {entry_id}")
            else:
                live.add(f"tree {record.tree_folder}")
            try:
                sizes |= {
                    piece.digest: piece.size for piece in vault.pieces(holders.top_nodes(vault, path, record))
                }
            except (Miss, OSError) as error:
                report.failures.append(_unreadable(path, describe(error)))
        live.update(sizes)
        if holder.holds and (holder.kind != "released" or holder.unused_since):
            report.kept.append(holder.describe(list(holder.holds), sum(sizes.values()), grace))
    return live


def _unreadable(path: str, reason: str) -> str:
    return f"no pooled data was deleted, since what {path!r} holds is unknown: {reason}"


def _sweep(keeper: Keeper, live: set[str], report: GcReport) -> None:
    vault, trees = keeper.vault, f"{keeper.root.pools}/trees"

    def delete(path: str) -> bool:
        try:
            temp.remove(path)
        except OSError as error:
            report.failures.append(f"cannot delete: {describe(error)}")
            return False
        return True

    for entry_id, _ in listing(vault.meta, entries.is_id, report.failures):
        if f"entry {entry_id}" not in live:
            delete(vault.entry_path(entry_id))
    for name in filter(is_hex, files.names_in(trees)):
        if f"tree {name}" not in live:
            delete(f"{trees}/{name}")
    for folder in (vault.files, vault.values):
        for digest, status in listing(folder, is_digest, report.failures):
            if digest not in live and delete(f"{folder}/{digest[:2]}/{digest}"):
                report.freed_bytes += status.st_size
                report.freed_files += 1
