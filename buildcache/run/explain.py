"""What changed since a command last ran."""

from __future__ import annotations

from difflib import SequenceMatcher

from buildcache.errors import Miss, suppress
from buildcache.run.history import TIED, LastRun, arguments
from buildcache.step.base import readable
from buildcache.step.values import Facts, Snapshot, Step, parts
from buildcache.trace.watcher import OUTPUT_KINDS

_MOST_CHANGES = 4


def why_it_runs(step: Step, snapshot: Snapshot, cause: Miss) -> list[str]:
    """The lines that say why a command is about to run."""
    before, now = LastRun(step).anywhere(), snapshot.facts
    tied_to = before.pop(TIED, None) if before else None
    if before and step.watcher.discovers:  # What was discovered last time, as it is now.
        probes = [probe for probe in before if probe not in now and step.watcher.knows(probe)]
        with suppress(OSError, Miss, ValueError):
            now = now | step.watcher.answer(step, probes, {})
    found = [] if cause.kind in ("recheck", "forced") else _changes(before, now)
    if cause.kind != "absent":
        return [*found, cause.reason]
    if not found and tied_to not in (None, step.spec.cwd):
        return ["its result depends on where the checkout lies, and none is stored for this directory"]
    return found or ["nothing changed, but the last result was not stored or has been trimmed"]


def _changes(before: Facts | None, now: Facts) -> list[str]:
    if before is None:
        return ["this command has not run here before"]
    found = _argument_changes(arguments(before), arguments(now))
    for name in sorted(before.keys() | now.keys(), key=lambda name: (name.startswith("input "), name)):
        old, new = before.get(name), now.get(name)
        kind, rest = parts(name)
        if old == new or kind == "argument":
            continue
        if kind in OUTPUT_KINDS:
            found.append(f"output {readable(rest)} is not as the last run found it")
        else:
            absent = (None, "missing")
            verb = "is new" if old in absent else "is gone" if new in absent else "changed"
            found.append(f"{readable(name)} {verb}")
    extra = len(found) - _MOST_CHANGES
    return [*found[:_MOST_CHANGES], f"and {extra:,} more, of {len(found):,} changes"] if extra > 1 else found


def _argument_changes(before: list[str], now: list[str]) -> list[str]:
    found = []
    for action, old_start, old_end, new_start, new_end in SequenceMatcher(None, before, now).get_opcodes():
        old, new = " ".join(map(repr, before[old_start:old_end])), " ".join(map(repr, now[new_start:new_end]))
        if action == "replace":
            found.append(f"argument {old} became {new}")
        elif action != "equal":
            found.append(f"argument {new} is new" if new else f"argument {old} is gone")
    return found
