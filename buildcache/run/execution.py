"""Runs a command after a miss, and stores its result if that depends only on what is in its key."""

import time

from buildcache.base import events
from buildcache.errors import CacheError, Miss, UsageError, describe
from buildcache.format.step_records import STDERR, STDOUT, StepRecord
from buildcache.run.command import Command
from buildcache.run.descriptor_use import DescriptorUse
from buildcache.run.recorder import Recorder
from buildcache.run.report import Report, emit
from buildcache.run.single_flight import SingleFlight
from buildcache.step import dropping, hit, miss, refusals, saving
from buildcache.step.checkout import Base, local_pieces
from buildcache.step.miss_report import MissReport
from buildcache.step.model import Result, Snapshot, Step
from buildcache.system.process import Process


def run_uncached(step: Step, command: Command, report: Report, cause: Exception) -> None:
    if step.session.settings.enabled:
        report.explain(miss.report(step, cause, "not cached", quietly=report.is_explaining))
    else:
        report.explain(f"not cached: {cause}")
    with miss.uncached(step):
        process, began = Process(command.argv, step.spec.cwd, command.environment), time.monotonic()
        report.result.returncode = process.run(None if report.echo else report.print)
        report.command_seconds = time.monotonic() - began
    _report_end(process, command, report)


def _report_end(process: Process, command: Command, report: Report) -> None:
    report.interruption = process.interruption
    if error := process.start_error:
        emit(STDERR, f"buildcache: cannot run {command.argv[0]!r}: {error.strerror}\n".encode())


def run_and_store(
    step: Step,
    command: Command,
    report: Report,
    snapshot: Snapshot,
    found: Result | Miss,
    flight: SingleFlight,
) -> None:
    """Run the command and store its result. If `found` is a hit to recheck, compare the results instead."""
    earlier = None if isinstance(found, Miss) else found
    cause = found if isinstance(found, Miss) else Miss("recheck", "rechecking a hit")
    if not earlier:
        step.session.missed(snapshot.key, cause)
    miss_report = MissReport(step, snapshot.facts, cause)
    if report.is_explaining:
        report.explain(*miss_report.causes())

    before = miss.prepare(step, snapshot)
    usage, recorder = DescriptorUse(command.descriptors, step.spec), Recorder(step, report, flight)
    launcher = step.discovery.launcher(step)
    process = Process(command.argv, step.spec.cwd, command.environment, flight.mark, launcher)
    try:
        status = process.run(recorder.add, stdin=usage.passes_stdin, relayed=usage.relayed, echo=report.echo)
    finally:
        after = miss.stop(step, before)
    report.result.returncode = status
    _report_end(process, command, report)

    report.command_seconds, outcome, refusal = after.cost, None, ""
    try:
        if status and earlier and not process.interruption and not process.output_error:
            raise _not_reproducible(step, snapshot, earlier, "it failed this time")
        _check_process(process, status)
        usage.check(recorder.relayed)
        if name := command.named_file():
            raise refusals.Undeclared(name)
        record = recorder.record(command.descriptors)
        outcome = miss.judge(step, snapshot, after, record)
        if earlier:
            _recheck(step, snapshot, earlier, outcome, record)
            report.result.reproducible = True
            report.explain("rechecked: the result is the same")
        else:
            saving.save(step, snapshot, outcome, record, after, replace=cause.kind in saving.REPLACING)
            report.result.stored = True
    except refusals.NotReproducible as error:
        report.result.reproducible = False
        events.warn(f"not reproducible: {command.argv[0]}: {error}")
        miss.report(step, error, quietly=True)
        refusal = "not stored: the command is not reproducible"
    except (refusals.Refusal, Miss, OSError, UsageError) as error:
        refusal = miss.report(step, error, quietly=report.is_explaining)
    finally:
        miss.finish(step, snapshot, after)
    miss_report.conclude(key := outcome.key if outcome else snapshot.key, outcome, refusal)
    if report.is_explaining:
        report.explain(*miss_report.ending)
        report.explain(*step.discovery.audit(step, snapshot, outcome.findings.found if outcome else {}))
    report.set_key(key)


def _check_process(process: Process, status: int) -> None:
    if process.interruption:
        raise refusals.Failed("the command was interrupted")
    if error := process.output_error:
        if not isinstance(error, BrokenPipeError) and not status:
            raise CacheError(f"cannot pass on the command's output: {describe(error)}")
        raise refusals.Failed("the command's output could not be passed on")
    if status:
        raise refusals.Failed("the command failed")
    if process.is_status_lost:
        raise refusals.StatusLost
    if process.left_running:
        raise refusals.LeftRunning


def _recheck(
    step: Step, snapshot: Snapshot, earlier: Result, outcome: miss.Outcome, record: StepRecord
) -> None:
    assert earlier.record
    if step.action.has_files and (names := saving.differences(earlier.entry, outcome)):
        raise _not_reproducible(step, snapshot, earlier, saving.came_out_differently(names))
    base = step.spec.base
    if not outcome.outputs and _stdout(earlier.record, base) != _stdout(record, base):
        raise _not_reproducible(step, snapshot, earlier, "its standard output differs")


def _not_reproducible(step: Step, snapshot: Snapshot, earlier: Result, how: str) -> refusals.Refusal:
    dropping.drop(step, hit.keys(step, snapshot, earlier.found))
    return refusals.NotReproducible(f"{how}, so its stored result was dropped")


def _stdout(record: StepRecord, base: Base) -> bytes:
    return b"".join(data for stream, data in local_pieces(record, base) if stream == STDOUT)
