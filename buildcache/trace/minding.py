"""Finding out that a command minds whether its outputs are there, by comparing a run with and one without."""

from __future__ import annotations

from buildcache.disk.step_records import STDOUT
from buildcache.errors import Miss
from buildcache.step import hit, manifests, miss, results
from buildcache.step.values import parts
from buildcache.trace.view import FREE, MINDS, OUTPUT_KINDS, REPEATS, View

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.step_records import StepRecord
    from buildcache.step.values import Snapshot, Step
    from buildcache.trace.watcher import Traced

_DIGITS = b"0123456789"  # Tools print how long they took.


def check(
    step: Step, traced: Traced, snapshot: Snapshot, outcome: miss.Outcome, record: StepRecord | None
) -> None:
    """If it does, say so among its manifests. No result then serves a start that its own run did not have.

    A forced run is there to correct those other results, and so drops them instead.
    """
    ours, every = outcome.findings.found, list(manifests.read(step, snapshot.key))
    known = {
        probe: answer
        for probe, answer in ours.items()
        if parts(probe)[0] not in (*OUTPUT_KINDS, "listing", "dated")
    }
    differing = []
    for manifest in every:
        is_another_start = step.force or (REPEATS in manifest) != (REPEATS in ours)
        found = (
            {probe: FREE for probe in manifest if parts(probe)[0] in OUTPUT_KINDS} if is_another_start else {}
        )
        if found and all(map(traced.knows, manifest)):
            found |= View(step, traced, manifest).answer(
                [probe for probe in manifest if probe not in found], known
            )
            differing += [
                key for key in hit.keys(step, snapshot, found) if _differs(step, key, outcome, record)
            ]
    if step.force:
        miss.drop(step, set(differing) - {outcome.key})
    elif differing or [MINDS] in every:
        manifests.add(step, snapshot.key, [MINDS])  # It stays among the newest.


def _differs(step: Step, key: str, outcome: miss.Outcome, record: StepRecord | None) -> bool:
    if step.force:
        step.session.fetch(results.ids(step, key))
    if isinstance(other := results.use(step, key, {}, False, lambda *_: None), Miss):
        return False
    return bool(miss.differences(other.entry, outcome)) or _said(step, other.record) != _said(step, record)


def _said(step: Step, record: StepRecord | None) -> bytes:
    return record.printed(STDOUT, step.spec.base).translate(None, _DIGITS) if record else b""
