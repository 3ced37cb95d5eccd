"""The stages of a miss: prepare, and once the step has run, judge and save."""

from __future__ import annotations

import os
import time
from operator import itemgetter

from buildcache.base import events
from buildcache.base.units import first_few
from buildcache.disk import files, scan, superseded, system, temp
from buildcache.disk.entries import ACTION, Entry, artifacts
from buildcache.engine import needs
from buildcache.engine.unshare import unshare_all
from buildcache.errors import Miss, NonDeterminismError, describe, reporting, suppress
from buildcache.results import NotStored
from buildcache.session import writes
from buildcache.step import changes, deletions, hit, leftovers, mentions, receipts, refusals, results
from buildcache.step.checkout import readable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from buildcache.disk.step_records import StepRecord
    from buildcache.disk.watch import Event
    from buildcache.step.values import Findings, Snapshot, Step

    Statuses = dict[str, os.stat_result]  # By path.


class Start:
    """How things stood when the step began.

    `edited` are the inputs that are outputs too. `foreign` is an output that it may have read as an input.
    """

    def __init__(self, step: Step, snapshot: Snapshot) -> None:
        spec, inputs = step.spec, snapshot.inputs
        has_old = step.clean or any(map(_exists, spec.outputs.present().values()))
        self.spared = clear_the_way(step) if has_old else []
        are_apart = not (has_old or spec.unkept or inputs.unmatched)  # Each input exists, and no output does.
        self.edited = [] if are_apart else spec.written_among(spec.inputs)
        covered = list(filter(_exists, inputs.covered))
        self.foreign = min(covered) if covered and not receipts.are_own(step) else None
        self.watched = [*map(itemgetter(0), inputs.listed), *step.watcher.folders_to_watch(spec)]
        self.watch = changes.watch_folders(self.watched)
        self.old = leftovers.mark(spec) if has_old else ({}, set())
        self.had_outputs = any(self.old)
        # Only a step that discovers its inputs must be exact about which files are older than it.
        self.time = system.time_fence() if step.watcher.discovers else system.file_time() - 1
        self.clock = time.monotonic()


class Ran:
    """`untouched` are the old outputs that the step did not write."""

    def __init__(self, start: Start, cost: float, untouched: list[str], events: list[Event] | None) -> None:
        self.start, self.cost, self.untouched, self.events = start, cost, untouched, events

    def has_watched(self, folder: str) -> bool:
        return self.events is not None and folder in self.start.watched


class Outcome:
    """A result that follows from its key. `tie` is the path that makes it serve this checkout alone.

    `statuses` has those of its files that the store need not look at again before it opens them.
    """

    def __init__(
        self, key: str, findings: Findings, outputs: dict[str, str], statuses: Statuses, tie: str
    ) -> None:
        self.key, self.findings, self.tie = key, findings, tie
        self.outputs, self.statuses = outputs, statuses


def _exists(path: str) -> bool:
    return os.access(path, os.F_OK, follow_symlinks=False)


def clear_the_way(step: Step) -> list[str]:
    """Remove the old outputs that are to go, and unshare the rest. Returns those that `clean` spared."""
    with reporting("clean the outputs"):
        plan = deletions.Plan([], [])
        if step.clean or not step.action.has_log:
            plan = deletions.plan(step) if step.clean else deletions.plan_for_files(step)
        deletions.carry_out(step.spec, plan.paths)
        unshare_all(step.session.storage, step.spec.outputs.present().values())
    return plan.spared


class uncached:
    """For the `with` block of a step that runs with no cache. `clean` must know its outputs next time."""

    def __init__(self, step: Step) -> None:
        self._step = step

    def __enter__(self) -> None:
        self._spared = clear_the_way(self._step)

    def __exit__(self, *exception: object) -> None:
        if self._step.clean:
            receipts.note(self._step, but=self._spared)


def prepare(step: Step, snapshot: Snapshot) -> Start:
    if step.force:
        with suppress(OSError):
            if step.watcher.discovers:  # The remote may have a result under a list that we have not seen.
                from buildcache.step import manifests

                manifests.fetch(step, snapshot.key)
            drop(step, [key for key, _, _ in hit.candidates(step, snapshot, {})])
    with reporting("prepare the outputs"):
        return Start(step, snapshot)


def stop(step: Step, snapshot: Snapshot, start: Start) -> Ran:
    """Call this when the step has ended, however it did."""
    cost, seen = time.monotonic() - start.clock, start.watch.finish() if start.watch else None
    untouched = leftovers.unmark(step.spec, start.old, start.time) if start.had_outputs else []
    cost = max(cost / 10, cost - step.watcher.stop(step))
    if (snapshot.inputs.may_cover and not start.foreign) or (step.clean and step.spec.outputs.matcher):
        receipts.note(step, but=set(untouched).intersection(start.spared))
    return Ran(start, cost, untouched, seen)


def judge(step: Step, snapshot: Snapshot, ran: Ran, record: StepRecord | None) -> Outcome:
    """Raises Refusal unless the result follows from its key alone."""
    spec, start = step.spec, ran.start
    if start.edited:
        raise refusals.InputIsOutput(start.edited[0])
    if start.foreign:
        raise refusals.OutputAmongInputs(start.foreign)
    findings = step.watcher.finish(step, ran, record)
    facts, inputs, _ = hit.look(step)
    if changed := changes.between(snapshot, facts, inputs, ran.events):
        raise refusals.InputChanged(readable(min(changed)))
    outputs, statuses = _outputs(step, ran)
    if findings.outputs:
        outputs |= {spec.outputs.name_of(path): path for path in findings.outputs}
        statuses.update(files.leaves(findings.outputs))
    leaves = list(statuses.items())

    def wait_for_writers(path: str, descriptor: int) -> None:
        statuses.clear()  # They may yet change any of the files.
        if not files.wait_for_writers(path, descriptor, 0.25):
            raise refusals.OutputOpen(path)

    def mention(places: list[str]) -> str:
        """The part of the result that holds the path of one of the places."""
        search = mentions.Search(places)
        if path := search.in_leaves(leaves, wait_for_writers):
            return repr(os.path.relpath(path, spec.cwd))
        return (
            "its log or value"
            if record and search.in_record(record, spec.base, is_the_result=not outputs)
            else ""
        )

    keys = hit.keys(step, snapshot, findings.found)
    key = next(keys)
    holder = mention([] if findings.tie else [*spec.base.places(), *snapshot.tool_folders])
    if tie := findings.tie or holder:
        key = next(keys)
        if mention(hit.tools_elsewhere(step, snapshot)):
            key = next(keys)
    return Outcome(key, findings, outputs, statuses, tie)


def _outputs(step: Step, ran: Ran) -> tuple[dict[str, str], Statuses]:
    """The path of each declared output by name, and all that is in them.

    An old one may be left from a build with other inputs.
    """
    paths = step.spec.outputs.present()
    leaves = dict(files.leaves(paths.values()))
    missing = [path for path in paths.values() if path not in leaves and not _exists(path)]
    if absent := missing[0] if missing else step.spec.outputs.unmatched(paths.values()):
        raise refusals.OutputMissing(absent)
    for path in set(ran.start.spared).intersection(paths.values()):
        raise refusals.NotCleaned(path)
    for path in ran.untouched or [path for path in leaves if leaves[path].st_ctime_ns <= ran.start.time]:
        if os.path.islink(path) and path in paths.values():
            raise refusals.LeftoverLink(path)
        raise refusals.Leftover(path)
    return paths, leaves


def save(
    step: Step,
    snapshot: Snapshot,
    outcome: Outcome,
    record: StepRecord | None,
    cost: float,
    *,
    needed: Sequence[str] = (),
    replace: bool = False,
) -> dict[str, str]:
    """Store the record, then the files that commit it. Returns their hashes, or raises Refusal or Miss."""
    session, key, findings = step.session, outcome.key, outcome.findings
    # The store compares the files too, but by then a new record has replaced that of the old ones.
    exists = record is not None and step.action.has_files and session.storage.has_anywhere(key)
    if exists and not replace and (names := _differences_from_stored(step, outcome)):
        raise refusals.NotReproducible(came_out_differently(names))
    if step.force and step.watcher.discovers:  # Only now is its key known for sure.
        session.supersede(results.ids(step, key)[:1])
    if step.force:
        session.forced.add(results.ids(step, key)[0])
    notes, pins = dict(findings.notes), {}
    if step.watcher.discovers:
        from buildcache.step import manifests

        step.watcher.learn(step, snapshot, outcome, record)
        manifests.add(step, snapshot.key, list(findings.found))
        notes |= {
            "companions": [manifests.key_of(snapshot.key)],
            "manifest": [manifests.name_of(findings.found)],
        }
    if record is not None:
        stored = writes.replace_stream(
            session,
            key,
            lambda: record.encode(findings.depfile, notes),
            cost,
            is_sent=not step.action.has_files,
        )
        pins[stored.id] = stored.fingerprint()
    if not step.action.has_files:
        return {}

    def note_folders(content: scan.Scan) -> None:
        content.note_folders({f"{step.spec.outputs.name_of(path)}/": f"{path}/" for path in findings.folders})

    try:
        result = writes.store_artifacts(
            session,
            key,
            outcome.outputs,
            step.mode,
            cost,
            needed,
            note_folders if findings.folders else None,
            pins,
            replace or exists,
            outcome.statuses,
        )
    except NonDeterminismError as error:
        raise refusals.NotReproducible(came_out_differently(list(error.differences))) from None
    if isinstance(result, NotStored):
        raise Miss("error", result.reason)
    return result.artifacts


def _differences_from_stored(step: Step, outcome: Outcome) -> list[str]:
    """Damage is not non-determinism, so only a result that can still be restored counts."""
    try:
        storage, entry = needs.Finder(step.session.storage, rehash=True).find(outcome.key)
        needs.closure(storage, entry.needs)
    except (Miss, OSError):
        return []
    return differences(entry, outcome)


def differences(entry: Entry, outcome: Outcome) -> list[str]:
    before, now = artifacts(entry.nodes), artifacts(scan.of_paths(outcome.outputs).nodes)
    return [name for name in sorted(before | now) if before.get(name) != now.get(name)]


def came_out_differently(names: list[str]) -> str:
    return f"{first_few(names, 5)} came out differently"


def drop(step: Step, keys: Iterable[str]) -> None:
    """Forget results that are wrong, and hide any copy of them in a pool or on the remote."""
    session, keys = step.session, list(keys)
    session.supersede([results.ids(step, key)[0] for key in keys])
    for key in keys:
        is_kept = any(map(session.storage.has_anywhere, (key, key + ACTION)))
        temp.discard(session.storage.entry_path(key))
        if is_kept or session.settings.remote_url:
            writes.mark(session, key, superseded.DROPPED)


def report(step: Step, error: Exception, verdict: str = "not stored", *, quietly: bool = False) -> str:
    """Count a refusal or some trouble, warn of it unless that has been done, and return it as a line."""
    is_refusal = isinstance(error, refusals.Refusal)
    reason = error.worded(step.action.terms) if isinstance(error, refusals.Refusal) else describe(error)
    if not isinstance(error, refusals.Failed):
        step.session.not_stored(error.kind if isinstance(error, refusals.Refusal) else "error")
        if not quietly and (is_refusal or reason not in step.session.root.warnings):
            events.warn(f"{verdict}: {reason}")
    return f"{verdict}: {reason}"
