"""The last stage of a miss: storing a result that was judged sound, unless it contradicts a stored one."""

from __future__ import annotations

from buildcache.base.units import first_few
from buildcache.engine import needs, scan
from buildcache.errors import Miss, NonDeterminismError
from buildcache.format.entries import Entry, artifacts
from buildcache.format.step_records import StepRecord
from buildcache.results import NotStored
from buildcache.session import writes
from buildcache.step import dropping, hit, refusals, results

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Sequence

    from buildcache.format.nodes import Node
    from buildcache.step.miss import AfterRun, Outcome
    from buildcache.step.model import Snapshot, Step

# After one of these kinds of miss, whatever the key has is of no use, and a new result takes its place.
REPLACING = ("forced", "dropped", "mismatch")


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
        dropping.drop_forced(step, snapshot)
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
