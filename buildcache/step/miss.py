"""The stages of a miss: prepare for the run, and then judge whether its result may be stored."""

from __future__ import annotations

import stat
import time
from operator import itemgetter

from buildcache import system
from buildcache.base import events
from buildcache.engine.unshare import unshare_all
from buildcache.errors import describe, reporting, suppress
from buildcache.format.step_records import StepRecord
from buildcache.fs import files
from buildcache.step import (
    changes,
    deletions,
    dropping,
    hit,
    metadata,
    ownership,
    path_leaks,
    refusals,
    stale_outputs,
)
from buildcache.step.checkout import readable
from buildcache.step.run_window import RunWindow
from buildcache.step.set_aside import SetAside
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.format.step_records import Notes
    from buildcache.step.model import Findings, Snapshot, Step
    from buildcache.system.watch import Event

    Statuses = dict[str, os.stat_result]  # By path.


class BeforeRun:
    """Prepares the outputs for a run, and records the state in which the step begins.

    `edited` are the inputs that are outputs too. `foreign` is an old output that lies among the inputs and
    may be the user's source file. `spared` says why `clean` left each old output. `old_modes` has the old
    outputs' permissions, where they differ from the umask's default.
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

    def will_read(self, outputs: Iterable[str]) -> None:
        """Treat as inputs those of `outputs` that the step has not written yet, and bring back old ones."""
        unwritten = [
            path
            for path in outputs
            if not (status := files.status_of(path)) or status.st_ctime_ns <= self.time
        ]
        self.edited += unwritten
        self.set_aside.put_back(unwritten)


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

    `embedded_path` names the part of the result that holds the checkout's path, such as "its log or value",
    or is "". `statuses` has the output files' `lstat` results, for the store to reuse.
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
    """Whether to store the outputs' modes and times. A rule's linked outputs have the cached files' own."""
    return step.action.has_log or step.mode == "copy"


def clear_the_way(step: Step, set_aside: SetAside) -> dict[str, str]:
    """Remove old outputs before a run, and turn the rest into writable copies. Returns `Plan.spared`."""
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
    """Context for an uncached command: clears old outputs first, and records the new ones for `clean`."""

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
        dropping.drop_forced(step, snapshot)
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
    """End a miss, even a failed one: record which outputs the step made, then call `SetAside.finish`."""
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


def report(step: Step, error: Exception, verdict: str = "not stored", *, quietly: bool = False) -> str:
    """Count a result as not stored, warn of the reason, and return the line "`verdict`: reason"."""
    is_refusal = isinstance(error, refusals.Refusal)
    reason = error.worded(step.action.terms) if isinstance(error, refusals.Refusal) else describe(error)
    if not isinstance(error, refusals.Failed):
        step.session.not_stored(error.kind if isinstance(error, refusals.Refusal) else "error")
        if not quietly and (is_refusal or reason not in step.session.root.warnings):
            events.warn(f"{verdict}: {reason}")
    return f"{verdict}: {reason}"
