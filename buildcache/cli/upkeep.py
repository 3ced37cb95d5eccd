"""Commands on the whole cache: trim, clear, gc, verify, stats, config and doctor."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated

import typer

from buildcache.base.config import SECRETS, Settings
from buildcache.base.units import format_duration, format_size, parse_duration, parse_size
from buildcache.cache import session_of
from buildcache.cli import FAILURE, MISS, complain
from buildcache.cli.common import Json, Remote, examples, group, opened, option, switch
from buildcache.cli.printing import ago, count, hold_rows, report, table, usage_rows
from buildcache.errors import UsageError
from buildcache.reports import CommandStats, Stats, TrimReport, VerifyReport
from buildcache.state import command_stats, counters
from buildcache.system import os
from buildcache.upkeep.order import check_policy

commands = group()

_COUNTERS = ["hits", "misses", "misses_by_reason", "stores", "not_stored_by_reason", "seconds_saved"]
_COUNTERS += [each.name for each in dataclasses.fields(Stats) if each.name.startswith("remote_")]


@commands.command(epilog=examples("trim --goal 10GB", "trim --older-than 30d --dry-run", "trim --generation"))
def trim(
    context: typer.Context,
    goal: str | None = option("SIZE", "Leave at most this much reclaimable."),
    free: str | None = option("SIZE", "Delete at least this much."),
    older_than: str | None = option("DURATION", "Evict what went unused so long."),
    generation: bool = switch("--generation", "Evict what went unused since the previous such trim."),
    policy: str = option("age|cost", "What goes first.", "age"),
    keep_metadata: bool = switch("--keep-metadata", "Keep entries that lost content."),
    dry_run: bool = switch("--dry-run", "Only say what would go."),
    as_json: Json = False,
) -> None:
    """Evict content that no build links and no pool holds."""
    goal_bytes, free_bytes = (None if size is None else parse_size(size) for size in (goal, free))
    age = None if older_than is None else parse_duration(older_than)
    is_unbounded = (goal, free, age) == (None, None, None) and not generation
    if is_unbounded and Settings(root=context.obj.root).max_size is None:
        raise UsageError(
            "say how much to trim: give --goal, --free, --older-than or --generation, or set max_size"
        )
    check_policy(policy)
    with opened(context) as cache:
        result = cache.trim(
            goal_bytes,
            free=free_bytes,
            older_than=age,
            generation=generation,
            policy=policy,
            keep_metadata=keep_metadata,
            dry_run=dry_run,
        )
    _report_trim(context, as_json, result)


@commands.command(epilog=examples("clear"))
def clear(context: typer.Context, as_json: Json = False) -> None:
    """Drop all that can be rebuilt. Pools keep what they hold."""
    with opened(context) as cache:
        result = cache.clear()
    _report_trim(context, as_json, result)


def _report_trim(context: typer.Context, as_json: bool, result: TrimReport) -> None:
    freed = (
        f"{'Would free' if result.dry_run else 'Freed'} {format_size(result.freed_bytes)}: "
        f"{count(result.freed_files, 'file')} and {count(result.removed_entries, 'entry', 'entries')}. Left:"
    )
    lines = [freed, *(f"  {row}" for row in table(usage_rows(result)))]
    report(context, as_json, result, lines, _status(result.failures))


def _status(failures: list[str]) -> int:
    for failure in failures:
        complain(failure)
    return FAILURE if failures else 0


@commands.command(epilog=examples("gc", "gc --grace 0"))
def gc(
    context: typer.Context,
    grace: str | None = option("DURATION", "7d unless configured."),
    as_json: Json = False,
) -> None:
    """Delete what nothing has referred to for the grace period."""
    seconds = None if grace is None else parse_duration(grace)
    with opened(context) as cache:
        result = cache.gc(grace=seconds)
    lines = [f"Freed {format_size(result.freed_bytes)}: {count(result.freed_files, 'file')}."]
    lines += [f"Removed pool {pool}, whose owner is gone." for pool in result.removed_pools]
    lines += ["Kept:", *(f"  {row}" for row in hold_rows(result.kept))] if result.kept else []
    report(context, as_json, result, lines, _status(result.failures))


@commands.command(epilog=examples("verify --repair"))
def verify(
    context: typer.Context,
    repair: bool = switch("--repair", "Delete damaged items that can be rebuilt."),
    as_json: Json = False,
) -> None:
    """Hash everything again. Safe beside running builds."""
    with opened(context) as cache:
        result = cache.verify(repair=repair)
    report(context, as_json, result, _verify_lines(result), MISS if result.damaged else 0)


def _verify_lines(result: VerifyReport) -> Iterator[str]:
    for damage in result.damaged:
        sharers = count(damage.build_directories, "build directory", "build directories")
        shared = f"; shared with {sharers}" if damage.build_directories else ""
        yield f"{'repaired' if damage.repaired else 'damaged'}: {damage.path}: {damage.reason}{shared}"
    yield (
        f"Checked {count(result.checked_files, 'file')} ({format_size(result.checked_bytes)}) and "
        f"{count(result.checked_entries, 'entry', 'entries')}: {len(result.damaged):,} damaged."
    )


@commands.command(epilog=examples("stats --json", "stats --quick", "stats --commands"))
def stats(
    context: typer.Context,
    as_json: Json = False,
    zero: bool = switch("--zero", "Then start counting again."),
    quick: bool = switch("--quick", "Only the counters, with no scan."),
    by_command: bool = switch("--commands", "The time that each command of `run` saves."),
) -> None:
    """Show hits, misses, time saved and disk usage."""
    with opened(context) as cache:
        result = cache.stats(quick=quick or by_command, commands=by_command)
        if zero:
            counters.zero(session_of(cache).root)
            command_stats.zero(session_of(cache).root)
    if by_command:
        listed = [dataclasses.asdict(each) | {"pays": each.pays} for each in result.commands]
        report(context, as_json, {"commands": listed}, table(_command_rows(result.commands)))
    share = f" ({result.hits / (result.hits + result.misses):.0%})" if result.hits else ""
    rows = [
        ("hits", f"{result.hits:,}{share}"),
        ("misses", _by_reason(result.misses_by_reason)),
        ("not stored", _by_reason(result.not_stored_by_reason)),
        ("time saved", format_duration(result.seconds_saved)),
        *_remote_rows(result),
    ]
    if not quick:
        content = f"{count(result.files, 'file')}, {count(result.values, 'value')}"
        rows = [
            ("entries", f"{result.entries:,} ({content})"),
            *rows,
            *usage_rows(result),
            ("saved by deduplication", format_size(result.deduplicated_bytes)),
            ("saved by links", format_size(result.link_saved_bytes)),
        ]
    data = {name: getattr(result, name) for name in _COUNTERS} if quick else result
    report(context, as_json, data, table([("root", str(cache.root)), *rows]))


def _remote_rows(result: Stats) -> list[tuple[str, str]]:
    down, up, fault = result.remote_downloaded_bytes, result.remote_uploaded_bytes, result.remote_last_fault
    if not (down or up or fault or result.remote_failed_uploads):
        return []
    return [
        ("remote hits", f"{result.remote_hits:,}"),
        ("remote traffic", f"{format_size(down)} down, {format_size(up)} up"),
        ("remote failed uploads", f"{result.remote_failed_uploads:,}"),
        ("remote last fault", f"{ago(result.remote_last_fault_time or 0)}: {fault}" if fault else "none"),
    ]


def _command_rows(commands: list[CommandStats]) -> Iterator[tuple[str, ...]]:
    yield "HITS", "MISSES", "REFUSED", "SAVED", "ADDED", "VERDICT", "COMMAND"
    for each in commands:
        verdict = "pays" if each.pays else "costs more than it saves"
        if not each.hits and each.misses == 1 and not each.refusals:
            verdict = "has run only once"
        counts = (f"{number:,}" for number in (each.hits, each.misses, each.refusals))
        yield *counts, *map(format_duration, (each.seconds_saved, each.seconds_added)), verdict, each.command


def _by_reason(counts: dict[str, int]) -> str:
    reasons = ", ".join(f"{number:,} {reason.replace('_', ' ')}" for reason, number in counts.items())
    return f"{sum(counts.values()):,}" + (f" ({reasons})" if reasons else "")


@commands.command(epilog=examples("config"))
def config(context: typer.Context, as_json: Json = False) -> None:
    """Show each setting and where it came from."""
    settings = context.obj.settings()
    data, rows = {}, []
    for name, source in settings.sources.items():
        value = getattr(settings, name)
        value = "(hidden)" if value and name in SECRETS else value
        data[name] = {"value": value, "source": source}
        rows.append((name, _readable(name, value), source))
    found = "" if os.path.exists(settings.file) else " (not there)"
    report(context, as_json, data, [*table(rows), "", f"Config file: {settings.file}{found}"])


@commands.command(epilog=examples("doctor", "doctor build --json"))
def doctor(
    context: typer.Context,
    folder: Annotated[str, typer.Argument(metavar="[DIR]", help="Where the build happens.")] = ".",
    remote: Remote = None,
    as_json: Json = False,
) -> None:
    """Try what a build would do, and say what stands in its way."""
    from buildcache.cli.doctor import examine

    findings, rows = examine(context.obj.settings(remote), folder), []
    for each in findings:
        remedy = f". Remedy: {each.remedy}" if each.remedy else ""
        rows.append(("ok" if each.ok else "PROBLEM", each.check, each.result + remedy))
    report(context, as_json, findings, table(rows), 0 if all(each.ok for each in findings) else MISS)


def _readable(name: str, value: object) -> str:
    if value is None:
        return "-"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int | float):
        return format_duration(value) if name in ("grace", "remote_renew") else format_size(value)
    if isinstance(value, list | tuple):
        return ", ".join(value) or "-"
    return str(value)
