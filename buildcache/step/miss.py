"""The stages of a miss: prepare, and once the step has run, judge and save."""

from __future__ import annotations

import os
import stat
import time
from operator import itemgetter

from buildcache import system
from buildcache.base import events
from buildcache.base.units import first_few
from buildcache.disk import scan
from buildcache.engine import needs
from buildcache.engine.unshare import unshare_all
from buildcache.errors import Miss, NonDeterminismError, describe, reporting, suppress
from buildcache.format.entries import ACTION, Entry, artifacts
from buildcache.format.step_records import StepRecord
from buildcache.fs import files, temp
from buildcache.results import NotStored
from buildcache.session import writes
from buildcache.state import superseded
from buildcache.step import (
    changes,
    deletions,
    hit,
    metadata,
    ownership,
    path_leaks,
    refusals,
    results,
    stale_outputs,
)
from buildcache.step.checkout import readable
from buildcache.step.run_window import RunWindow
from buildcache.step.set_aside import SetAside

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from buildcache.format.nodes import Node
    from buildcache.format.step_records import Notes
    from buildcache.step.model import Findings, Snapshot, Step
    from buildcache.system.watch import Event

    Statuses = dict[str, os.stat_result]  # By path.


# After one of these kinds of miss, whatever the key has is of no use, and a new result takes its place.
REPLACING = ("forced", "dropped", "mismatch")


class BeforeRun:
    """Prepares the outputs for a run, and records the state in which the step begins.

    `edited` are the inputs that are outputs too. `foreign` is an output among the inputs that may be a
    source. `spared` says why `clean` left each old output. `old_modes` has the old outputs' unusual
    permissions.
    """

    def __init__(self, step: Step, snapshot: Snapshot, set_aside: SetAside) -> None:
        spec, inputs = step.spec, snapshot.inputs
        has_old = step.clean or any(map(_exists, spec.outputs.present().values()))
        self.set_aside = set_aside
        self.spared = clear_the_way(step, set_aside) if has_old else {}
        keeps_modes = has_old and _notes_metadata(step) and not step.discovery.finds_outputs
        self.old_modes = metadata.unusual_modes(metadata.find(spec.outputs.present())) if keeps_modes else {}
        are_apart = not (has_old or spec.unkept or inputs.unmatched)  # Inputs exist, and outputs do not.
        self.edited = [] if are_apart else spec.written_among(spec.inputs)
        covered = list(filter(_exists, inputs.covered))
        self.foreign = min(covered) if covered and not ownership.are_own(step) else None
        self.watched = [*map(itemgetter(0), inputs.listed), *step.discovery.folders_to_watch(spec)]
        self.watch = changes.watch_folders(self.watched)
        self.old = stale_outputs.mark(spec) if has_old else stale_outputs.Marks()
        self.had_outputs = bool(self.old.paths)
        # Only a step that discovers its inputs must be exact about which files are older than it.
        self.time = system.time_fence() if step.discovery.discovers else system.file_time() - 1
        self.clock = time.monotonic()


class AfterRun:
    """What is known when a step ends: its `cost` in seconds, and the old outputs that it left `untouched`."""

    def __init__(
        self, before: BeforeRun, cost: float, untouched: list[str], events: list[Event] | None
    ) -> None:
        self.before, self.cost, self.untouched = before, cost, untouched
        self.window = RunWindow(before.time, before.watched, events, before.had_outputs)
        self.is_stored = False


class Outcome:
    """A result that `judge` has accepted for storing.

    `embedded_path` names the part of it that holds the checkout's path, if any does. `statuses` has the files
    that the store need not stat again before it opens them.
    """

    def __init__(
        self,
        key: str,
        findings: Findings,
        outputs: dict[str, str],
        statuses: Statuses,
        embedded_path: str,
        notes: Notes,
    ) -> None:
        self.key, self.findings, self.embedded_path, self.notes = key, findings, embedded_path, notes
        self.outputs, self.statuses = outputs, statuses


def _exists(path: str) -> bool:
    return os.access(path, os.F_OK, follow_symlinks=False)


def _notes_metadata(step: Step) -> bool:
    """Whether to store modes and times. A rule that links its outputs cannot: a link has the cache's."""
    return step.action.has_log or step.mode == "copy"


def clear_the_way(step: Step, set_aside: SetAside) -> dict[str, str]:
    """Remove the old outputs that are to go, and unshare the rest. Returns why `clean` spared any."""
    spec, spared = step.spec, {}
    with reporting("clean the outputs"):
        if step.clean:
            plan = deletions.plan_clean(step)
            own = step.discovery.receipt.removable() if step.discovery.receipt else ()
            others = deletions.plan_own(step, [*own, *filter(None, [spec.depfile])])
            deletions.carry_out(spec, plan.paths + others.paths)
            spared = plan.spared
        elif not step.action.has_log:
            set_aside.add(deletions.files_to_set_aside(step))
        unshare_all(step.session.storage, spec.outputs.present().values())
    return spared


class uncached:
    """Wraps a command that runs uncached: clears the way, then records its outputs for the next `clean`."""

    def __init__(self, step: Step) -> None:
        self._step = step

    def __enter__(self) -> None:
        self._spared = clear_the_way(self._step, SetAside(self._step.session.root))

    def __exit__(self, *exception: object) -> None:
        step = self._step
        if step.clean and not self._spared and not step.spec.written_among(step.spec.inputs):
            with suppress(OSError):
                ownership.note_in_attribute(step)
                ownership.note_written(step, but=())


def _drop_what_is_forced(step: Step, snapshot: Snapshot) -> None:
    """Drop the results that these inputs would hit, with the outputs as they are or with none there."""
    with suppress(OSError):
        if step.discovery.discovers:
            from buildcache.step import manifests

            manifests.fetch(step, snapshot.key)  # The remote may have a manifest that we have not seen.
        keys = {key for key, _, _ in hit.candidates(step, snapshot, {})}
        if step.discovery.finds_outputs:
            for manifest in manifests.read(step, snapshot.key):
                with suppress(Miss, PermissionError):
                    found = step.discovery.answer_without_outputs(step, manifest)
                    keys.update(hit.keys(step, snapshot, found))
        drop(step, sorted(keys))


def prepare(step: Step, snapshot: Snapshot) -> BeforeRun:
    if step.force:
        _drop_what_is_forced(step, snapshot)
    set_aside = SetAside(step.session.root)
    try:
        with reporting("prepare the outputs"):
            return BeforeRun(step, snapshot, set_aside)
    except BaseException:
        set_aside.finish()
        raise


def stop(step: Step, before: BeforeRun) -> AfterRun:
    """Stop the clock and the watches. Call this when the step has ended, even if it failed."""
    cost, seen = time.monotonic() - before.clock, before.watch.finish() if before.watch else None
    untouched = stale_outputs.unmark(step.spec, before.old, before.time) if before.had_outputs else []
    cost = max(cost / 10, cost - step.discovery.stop(step))
    return AfterRun(before, cost, untouched, seen)


def finish(step: Step, snapshot: Snapshot, after: AfterRun) -> None:
    """Record the outputs as the step's own, even if it failed, and settle set-aside files. Call this last."""
    before, is_vital = after.before, snapshot.inputs.may_cover or step.clean
    try:
        if after.is_stored or before.edited or before.foreign or step.discovery.finds_outputs:
            return
        with suppress(OSError):
            if is_vital and not before.spared and not after.untouched:
                ownership.note_in_attribute(step)
            if is_vital or step.session.settings.enabled:
                # An old file that the step only changed may be the user's.
                others = () if snapshot.inputs.may_cover and not before.spared else before.old.paths
                ownership.note_written(step, but={*after.untouched, *others})
    finally:
        before.set_aside.finish()


def judge(step: Step, snapshot: Snapshot, after: AfterRun, record: StepRecord | None) -> Outcome:
    """Choose the key to store a run under. Raises Refusal unless the result follows from that key alone."""
    spec, before = step.spec, after.before
    if before.edited:
        raise refusals.InputIsOutput(before.edited[0])
    if before.foreign:
        raise refusals.OutputAmongInputs(before.foreign)
    findings = step.discovery.finish(step, after.window, record)
    facts, inputs, _ = hit.look(step)
    if changed := changes.between(snapshot, facts, inputs, after.window.events):
        raise refusals.InputChanged(readable(min(changed)))
    outputs, statuses = _outputs(step, after)
    if findings.outputs:
        outputs |= {spec.outputs.name_of(path): path for path in findings.outputs}
        statuses.update(files.leaves(findings.outputs))
    leaves = list(statuses.items())
    for path, status in leaves:
        if status.st_mode & (stat.S_ISUID | stat.S_ISGID):
            raise refusals.MoreThanBytes(path, "a set-id bit")

    def wait_for_writers(path: str, descriptor: int) -> None:
        statuses.clear()  # The writers may yet change any of the files.
        if not files.wait_for_writers(path, descriptor, 0.25):
            raise refusals.OutputOpen(path)

    def find_leak(places: list[str]) -> str:
        """Name the part of the result that holds the path of one of `places`, or return ""."""
        search = path_leaks.Search(places)
        if path := search.in_leaves(leaves, wait_for_writers):
            return repr(os.path.relpath(path, spec.cwd))
        if record and search.in_record(record):
            return "its log or value"
        if record and not outputs and search.in_printed_result(record, spec.base):
            # A replay rewrites that path, which is wrong if the step only passed it on.
            if spec.base.aliases() or "standard input" in facts:
                return "what it printed"
            if path := search.in_files(map(os.path.realpath, map(spec.locate, inputs.stamps))):
                return f"the input {os.path.relpath(path, spec.cwd)!r}"
        return ""

    keys = hit.keys(step, snapshot, findings.found)
    key = next(keys)
    leak = find_leak([] if findings.embedded_path else [*spec.base.places(), *snapshot.tool_folders])
    if embedded_path := findings.embedded_path or leak:
        key = next(keys)
        if find_leak(hit.tools_elsewhere(step, snapshot)):
            key = next(keys)
    notes: Notes = {}
    if _notes_metadata(step) and (outputs or findings.folders):
        found = metadata.find(outputs, {spec.outputs.name_of(path): path for path in findings.folders})
        input_times = findings.input_times.union(stamp[1] for stamp in inputs.stamps.values())
        notes = metadata.notes_of(found, before.time, input_times, findings.chmodded, before.old_modes)
    return Outcome(key, findings, outputs, statuses, embedded_path, notes)


def _outputs(step: Step, after: AfterRun) -> tuple[dict[str, str], Statuses]:
    """Return each declared output's path by name, and the status of every file in them.

    Raises Refusal if an output is missing, or is left from an earlier build.
    """
    paths = step.spec.outputs.present()
    leaves = dict(files.leaves(paths.values()))
    missing = [path for path in paths.values() if path not in leaves and not _exists(path)]
    if absent := missing[0] if missing else step.spec.outputs.unmatched(paths.values()):
        raise refusals.OutputMissing(absent)
    for path, reason in after.before.spared.items():
        if _exists(path):
            raise refusals.NotCleaned(path, reason)
    if stale := after.untouched or [path for path in leaves if leaves[path].st_ctime_ns <= after.before.time]:
        path = stale[0]
        if os.path.islink(path) and path in paths.values():
            raise refusals.StaleLink(path)
        raise refusals.StaleOutput(path)
    return paths, leaves


def save(
    step: Step,
    snapshot: Snapshot,
    outcome: Outcome,
    record: StepRecord | None,
    after: AfterRun,
    *,
    needed: Sequence[str] = (),
    replace: bool = False,
) -> dict[str, str]:
    """Store the record, then the files' entry. Returns the outputs' hashes, or raises Refusal or Miss."""
    session, key, findings, cost = step.session, outcome.key, outcome.findings, after.cost
    if step.force and step.discovery.finds_outputs:  # The new outputs may lead to another old result.
        _drop_what_is_forced(step, snapshot)
    if record is None and outcome.notes:
        record = StepRecord.of_value(b"")
    # Compare before storing: by the time the store compares the files, the old record has been replaced.
    exists = record is not None and step.action.has_files and session.storage.has_anywhere(key)
    if exists and not replace and (names := _differences_from_stored(step, outcome)):
        raise refusals.NotReproducible(came_out_differently(names))
    if step.force and step.discovery.discovers:  # Only now is its key known for sure.
        session.supersede(results.ids(step, key)[:1])
    if step.force:
        session.forced.add(results.ids(step, key)[0])
    notes, pins = dict(outcome.notes), {}
    if step.discovery.discovers:
        from buildcache.step import manifests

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

    stored_nodes: list[Node] = []

    def on_listing(content: scan.Scan) -> None:
        stored_nodes.extend(content.nodes)  # The store fills in their hashes.
        content.note_folders({f"{step.spec.outputs.name_of(path)}/": f"{path}/" for path in findings.folders})

    try:
        result = writes.store_artifacts(
            session,
            key,
            outcome.outputs,
            step.mode,
            cost,
            needed,
            on_listing,
            pins,
            replace or exists,
            outcome.statuses,
        )
    except NonDeterminismError as error:
        raise refusals.NotReproducible(came_out_differently(list(error.differences))) from None
    if isinstance(result, NotStored):
        raise Miss("error", result.reason)
    after.is_stored = True
    if not step.discovery.finds_outputs:  # A trace has noted what it saw the command make.
        hit.note_on_receipt(step, snapshot, session.storage, stored_nodes, outcome.outputs)
    return result.artifacts


def _differences_from_stored(step: Step, outcome: Outcome) -> list[str]:
    """Name the outputs that differ from the stored result. A damaged result counts as no difference."""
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
    """Count why a result was not stored, warn of it unless that has been done, and return it as a line."""
    is_refusal = isinstance(error, refusals.Refusal)
    reason = error.worded(step.action.terms) if isinstance(error, refusals.Refusal) else describe(error)
    if not isinstance(error, refusals.Failed):
        step.session.not_stored(error.kind if isinstance(error, refusals.Refusal) else "error")
        if not quietly and (is_refusal or reason not in step.session.root.warnings):
            events.warn(f"{verdict}: {reason}")
    return f"{verdict}: {reason}"
