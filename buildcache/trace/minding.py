"""Finding out that a command minds whether its outputs are there, by comparing a run with and one without."""

from __future__ import annotations

from buildcache.disk.step_records import STDOUT
from buildcache.errors import Miss
from buildcache.step import hit, manifests, miss, results
from buildcache.step.values import parts
from buildcache.trace.view import FREE, MINDS, OUTPUT_KINDS, REPEATS, View

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.step_records import Record
    from buildcache.step.values import Snapshot, Step
    from buildcache.trace.watcher import Traced

_DIGITS = b"0123456789"  # Tools print how long they took.


def check(
    step: Step, traced: Traced, snapshot: Snapshot, outcome: miss.Outcome, record: Record | None
) -> None:
    """If it does, say so among its manifests. No result then serves a start that its own run did not have."""
    ours, every = outcome.findings.found, list(manifests.read(step, snapshot.key))
    known = {
        probe: answer
        for probe, answer in ours.items()
        if parts(probe)[0] not in (*OUTPUT_KINDS, "listing", "dated")
    }
    others = [
        each for each in every if (REPEATS in each) != (REPEATS in ours) and all(map(traced.knows, each))
    ]
    if [MINDS] in every or any(
        _differs(step, traced, snapshot, outcome, record, each, known) for each in others
    ):
        manifests.add(step, snapshot.key, [MINDS])  # It stays among the newest.


def _differs(
    step: Step,
    traced: Traced,
    snapshot: Snapshot,
    outcome: miss.Outcome,
    record: Record | None,
    manifest: list[str],
    known: dict[str, str],
) -> bool:
    """Whether that manifest has a result for these very inputs, which is not this one."""
    found = {probe: FREE for probe in manifest if parts(probe)[0] in OUTPUT_KINDS}
    if not found:
        return False
    found |= View(step, traced, manifest).answer([probe for probe in manifest if probe not in found], known)
    for key in hit.keys(step, snapshot, found):
        if not isinstance(other := results.use(step, key, found, False, lambda *_: None), Miss):
            return bool(miss.differences(other.entry, outcome)) or _said(step, other.record) != _said(
                step, record
            )
    return False


def _said(step: Step, record: Record | None) -> bytes:
    return record.printed(STDOUT, step.spec.base).translate(None, _DIGITS) if record else b""
