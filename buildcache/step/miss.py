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
    """How things stood when the step began.

    `edited` are the inputs that are outputs too. `foreign` is an output that it may have read as an input.
    `spared` says why `clean` left an old output, and `old_modes` has those with unusual permissions.
    """

    def __init__(self, step: Step, snapshot: Snapshot, set_aside: SetAside) -> None:
        spec, inputs = step.spec, snapshot.inputs
        has_old = step.clean or any(map(_exists, spec.outputs.present().values()))
        self.set_aside = set_aside
        self.spared = clear_the_way(step, set_aside) if has_old else {}
        keeps_modes = has_old and _notes_metadata(step) and not step.discovery.finds_outputs
        self.old_modes = metadata.unusual_modes(metadata.find(spec.outputs.present())) if keeps_modes else {}
        are_apart = not (has_old or spec.unkept or inputs.unmatched)  # Each input exists, and no output does.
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
    """`untouched` are the old outputs that the step did not write."""

    def __init__(
        self, start: BeforeRun, cost: float, untouched: list[str], events: list[Event] | None
    ) -> None:
        self.start, self.cost, self.untouched = start, cost, untouched
        self.window = RunWindow(start.time, start.watched, events, start.had_outputs)
        self.is_stored = False


class Outcome:
    """A result that follows from its key. `embedded_path` ties it to this checkout, if it is set.

    `statuses` has those of its files that the store need not look at again before it opens them.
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
    """A rule that links its outputs does not, since a link's mode and time are the cache's."""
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
    """For the `with` block of a command that runs with no cache. `clean` must know its outputs next time."""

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


def prepare(step: Step, snapshot: Snapshot) -> BeforeRun:
    if step.force:
        with suppress(OSError):
            if step.discovery.discovers:  # The remote may have a result under a list that we have not seen.
                from buildcache.step import manifests

                manifests.fetch(step, snapshot.key)
            drop(step, [key for key, _, _ in hit.candidates(step, snapshot, {})])
    set_aside = SetAside(step.session.root)
    try:
        with reporting("prepare the outputs"):
            return BeforeRun(step, snapshot, set_aside)
    except BaseException:
        set_aside.finish()
        raise


def stop(step: Step, start: BeforeRun) -> AfterRun:
    """Call this when the step has ended, however it did."""
    cost, seen = time.monotonic() - start.clock, start.watch.finish() if start.watch else None
    untouched = stale_outputs.unmark(step.spec, start.old, start.time) if start.had_outputs else []
    cost = max(cost / 10, cost - step.discovery.stop(step))
    return AfterRun(start, cost, untouched, seen)


def finish(step: Step, snapshot: Snapshot, ran: AfterRun) -> None:
    """Call this last of all. What a step made is its own even if it failed."""
    start, is_vital = ran.start, snapshot.inputs.may_cover or step.clean
    try:
        if ran.is_stored or start.edited or start.foreign or step.discovery.finds_outputs:
            return
        with suppress(OSError):
            if is_vital and not start.spared and not ran.untouched:
                ownership.note_in_attribute(step)
            if is_vital or step.session.settings.enabled:
                # An old file that the step only changed may be the user's.
                others = () if snapshot.inputs.may_cover and not start.spared else start.old.paths
                ownership.note_written(step, but={*ran.untouched, *others})
    finally:
        start.set_aside.finish()


def judge(step: Step, snapshot: Snapshot, ran: AfterRun, record: StepRecord | None) -> Outcome:
    """Raises Refusal unless the result follows from its key alone."""
    spec, start = step.spec, ran.start
    if start.edited:
        raise refusals.InputIsOutput(start.edited[0])
    if start.foreign:
        raise refusals.OutputAmongInputs(start.foreign)
    findings = step.discovery.finish(step, ran.window, record)
    facts, inputs, _ = hit.look(step)
    if changed := changes.between(snapshot, facts, inputs, ran.window.events):
        raise refusals.InputChanged(readable(min(changed)))
    outputs, statuses = _outputs(step, ran)
    if findings.outputs:
        outputs |= {spec.outputs.name_of(path): path for path in findings.outputs}
        statuses.update(files.leaves(findings.outputs))
    leaves = list(statuses.items())
    for path, status in leaves:
        if status.st_mode & (stat.S_ISUID | stat.S_ISGID):
            raise refusals.MoreThanBytes(path, "a set-id bit")

    def wait_for_writers(path: str, descriptor: int) -> None:
        statuses.clear()  # They may yet change any of the files.
        if not files.wait_for_writers(path, descriptor, 0.25):
            raise refusals.OutputOpen(path)

    def mention(places: list[str]) -> str:
        """The part of the result that holds the path of one of the places."""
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
    holder = mention([] if findings.embedded_path else [*spec.base.places(), *snapshot.tool_folders])
    if embedded_path := findings.embedded_path or holder:
        key = next(keys)
        if mention(hit.tools_elsewhere(step, snapshot)):
            key = next(keys)
    notes: Notes = {}
    if _notes_metadata(step) and (outputs or findings.folders):
        found = metadata.find(outputs, {spec.outputs.name_of(path): path for path in findings.folders})
        input_times = findings.input_times.union(stamp[1] for stamp in inputs.stamps.values())
        notes = metadata.notes_of(found, start.time, input_times, findings.chmodded, start.old_modes)
    return Outcome(key, findings, outputs, statuses, embedded_path, notes)


def _outputs(step: Step, ran: AfterRun) -> tuple[dict[str, str], Statuses]:
    """The path of each declared output by name, and all that is in them.

    An old one may be left from a build with other inputs.
    """
    paths = step.spec.outputs.present()
    leaves = dict(files.leaves(paths.values()))
    missing = [path for path in paths.values() if path not in leaves and not _exists(path)]
    if absent := missing[0] if missing else step.spec.outputs.unmatched(paths.values()):
        raise refusals.OutputMissing(absent)
    for path, reason in ran.start.spared.items():
        if _exists(path):
            raise refusals.NotCleaned(path, reason)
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
    ran: AfterRun,
    *,
    needed: Sequence[str] = (),
    replace: bool = False,
) -> dict[str, str]:
    """Store the record, then the files that commit it. Returns their hashes, or raises Refusal or Miss."""
    session, key, findings, cost = step.session, outcome.key, outcome.findings, ran.cost
    if record is None and outcome.notes:
        record = StepRecord.of_value(b"")
    # The store compares the files too, but by then a new record has replaced that of the old ones.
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
    ran.is_stored = True
    if not step.discovery.finds_outputs:  # A trace has noted what it saw the command make.
        hit.note_on_receipt(step, snapshot, session.storage, stored_nodes, outcome.outputs)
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
