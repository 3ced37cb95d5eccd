"""Deleting what nothing refers to, once its grace period is over."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

from buildcache.base import events
from buildcache.disk import pool_files
from buildcache.errors import describe
from buildcache.format.hashing import is_hex
from buildcache.format.pool_records import LAPSED, PoolRecord
from buildcache.fs import files, temp
from buildcache.reports import GcReport, Hold
from buildcache.system import os
from buildcache.upkeep.deleter import Deleter, sweep_temporary_files
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, VALUE
from buildcache.upkeep.pooled import Pooled
from buildcache.upkeep.survey import Survey
from buildcache.vault import holders
from buildcache.vault.holders import Holder
from buildcache.vault.vault import Vault


def gc(vault: Vault, grace: float, progress: events.Progress) -> GcReport:
    report = collect_pools(vault, grace)
    deleter = Deleter(survey := Survey(vault.root, progress))
    if not survey.failures:  # What cannot be read might refer to anything.
        _collect_orphans(deleter, grace, report)
    report.freed_bytes += deleter.report.freed_bytes
    report.freed_files += deleter.report.freed_files
    report.failures += survey.failures + deleter.report.failures
    return report


def _collect_orphans(deleter: Deleter, grace: float, report: GcReport) -> None:
    """Delete unpooled content that no entry names and no build links, once its ctime is `grace` old."""
    survey, now = deleter.survey, time.time()
    waiting = Hold(kind="released", holder="cache content")
    expired = []
    for node in survey.reclaimable(FILE, VALUE):
        if deleter.references[node]:
            continue
        if (left := grace - (now - survey.ctimes[node] / 1e9)) > 0:
            waiting.bytes += survey.sizes[node]
            waiting.grace_left = max(left, waiting.grace_left or 0)
        else:
            expired.append(node)
    deleter.delete(expired)
    report.kept += [waiting] if waiting.bytes else []


def collect_pools(vault: Vault, grace: float, *, wait: bool = True) -> GcReport:
    report, root = GcReport(), vault.root
    sweep_temporary_files(root)
    if not os.path.isdir(root.layout.all_pools):
        return report
    with vault.removing(wait=wait):
        everyone = holders.everyone(root)
        users = [holder for holder in everyone if holder.kind in ("pool", "process")]
        in_use = {record.content_id for holder in users for record in holder.holds.values()}
        remaining = [holder for holder in everyone if _survives(vault, holder, in_use, grace, report)]
        graph = Pooled(root, remaining)
        report.kept += [
            holder.describe(list(holder.holds), graph.size_of(holder.holds), grace)
            for holder in remaining
            if holder.holds and (holder.kind != "released" or holder.unused_since)
        ]
        unknown = {path: reason for holder in remaining for path, reason in holder.unreadable.items()}
        report.failures += graph.failures + [
            f"no pooled data was deleted, since what {path!r} holds is unknown: {reason}"
            for path, reason in (unknown | graph.unknown()).items()
        ]
        if not report.failures:
            trees = {record.tree_folder for holder in remaining for record in holder.holds.values()}
            _sweep(vault, graph, trees, report)
        root.write(root.layout.last_gc, b"", replace=True)
    return report


def _survives(vault: Vault, holder: Holder, in_use: set[str], grace: float, report: GcReport) -> bool:
    """Whether a holder of pooled data stays. Start or cancel its grace period, or delete it if due."""
    unused = holder.kind == "lapsed" or (
        holder.kind == "released"
        and not holder.unreadable
        and not any(record.content_id in in_use for record in holder.holds.values())
    )
    if holder.kind == "dead" or (unused and holder.grace_left(grace) <= 0):
        vault.delete_for_good(holder.folder)
        if holder.kind == "lapsed":
            report.removed_pools.append(holder.name)
        return False
    if unused != bool(holder.unused_since):
        holder.unused_since = time.time_ns() if unused else 0
        root, lapsed = vault.root, f"{holder.folder}/{LAPSED}"
        if holder.kind == "released":
            record = replace(holder.holds[holder.folder], time_ns=holder.unused_since)
            pool_files.write(root, holder.folder, record)
        elif unused:
            pool_files.write(root, lapsed, PoolRecord(holder.name, holder.unused_since))
        else:
            vault.delete_for_good(lapsed)
    return True


def _sweep(vault: Vault, graph: Pooled, trees: set[str], report: GcReport) -> None:
    def delete(name: str, remove: Callable[[str], None] = temp.remove) -> bool:
        try:
            remove(name)
        except OSError as error:
            report.failures.append(f"cannot delete: {describe(error)}")
            return False
        return True

    live = set(graph.reach(graph.records.values()))
    for node in graph.present(ENTRY):
        if node not in live:
            delete(graph.name(node), vault.let_go)
    for name in filter(is_hex, files.names_in(folder := vault.root.layout.trees)):
        if name not in trees:
            delete(f"{folder}/{name}")
    for node in graph.present(FILE, VALUE, LISTING):
        if node not in live and delete(graph.path(node)):
            report.freed_bytes += graph.sizes[node]
            report.freed_files += 1
