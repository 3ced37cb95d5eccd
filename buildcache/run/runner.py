"""The flow of one cached run: look the command up, then replay it or execute it."""

from __future__ import annotations

import time

from buildcache import system
from buildcache.base import events
from buildcache.errors import Miss, UsageError
from buildcache.run.command import Command
from buildcache.run.report import Report
from buildcache.state import command_stats
from buildcache.step import hit
from buildcache.step.checkout import local_pieces
from buildcache.step.history import History, remarks
from buildcache.step.model import Result, Snapshot, Step
from buildcache.system import os


def run_step(step: Step, command: Command, report: Report, recheck: float) -> None:
    if not isinstance(recheck, int | float) or not 0 <= recheck <= 1:
        raise UsageError(f"recheck must be a probability from 0 to 1, not {recheck!r}")
    _run(step, command, report, recheck)
    report.finish()
    if step.session.settings.enabled:
        done, added = report.result, time.monotonic() - report.began - report.command_seconds
        is_refused = not (done.hit or done.stored or done.reproducible or done.returncode)
        command_stats.add(
            step.session.root,
            command.argv,
            [done.hit, not done.hit, is_refused, report.seconds_saved, added],
        )


def _run(step: Step, command: Command, report: Report, recheck: float) -> None:
    began, is_rechecking = time.time_ns(), int.from_bytes(os.urandom(4)) < recheck * 2**32
    snapshot = _observe(step, command)
    if isinstance(snapshot, Exception):
        from buildcache.run.execution import run_uncached

        return run_uncached(step, command, report, snapshot)

    found = hit.find(step, snapshot, hit.verify if is_rechecking else hit.apply)
    if isinstance(found, Miss) or is_rechecking:
        from buildcache.run.execution import run_and_store
        from buildcache.run.single_flight import SingleFlight

        with SingleFlight(step, command, snapshot) as flight:
            if isinstance(found, Miss) and flight.follows_another(since=began):
                snapshot, report.began = hit.observe(step), time.monotonic()  # Waiting is not our overhead.
                found, is_rechecking = hit.find(step, snapshot, hit.apply), False
            if isinstance(found, Miss) or is_rechecking:
                return run_and_store(step, command, report, snapshot, found, flight)
    return _replay(step, command, report, snapshot, found)


def _observe(step: Step, command: Command) -> Snapshot | Exception:
    """Return the step's snapshot, or the reason why the command must run without the cache."""
    if not step.session.settings.enabled:
        return Miss("off", "caching is turned off")
    if command.is_traced and not system.CAN_TRACE:
        from buildcache.step.refusals import Untraceable

        return Untraceable("it ran untraced, since --trace needs Linux: declare it with -i and -o")
    if name := command.named_file():
        from buildcache.step.refusals import Undeclared

        return Undeclared(name)
    try:
        snapshot = hit.observe(step)
    except (OSError, Miss) as error:
        return error
    for pattern in snapshot.inputs.unmatched:
        events.warn(f"the input {pattern!r} matches no file")
    return snapshot


def _replay(step: Step, command: Command, report: Report, snapshot: Snapshot, result: Result) -> None:
    assert result.record
    step.session.hit(result.entry, hit.companions(result))
    report.result.hit, report.seconds_saved = True, result.entry.cost or 0.0
    if report.is_explaining:
        report.explain("hit", *step.discovery.audit(step, snapshot, result.found))
    report.set_key(result.key)
    History(step).write(
        result.key, snapshot.facts | result.found | remarks(step, "it" if result.is_local else "")
    )
    command.descriptors.skip_stdin(result.record.stdin_taken)
    for stream, data in local_pieces(result.record, step.spec.base):
        report.print(stream, data)
