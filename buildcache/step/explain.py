"""Explaining a miss, by comparing a step with the most similar of its earlier runs, here or in the team."""

from difflib import SequenceMatcher

from buildcache.errors import CacheError, Miss, suppress
from buildcache.step import team_notes
from buildcache.step.checkout import readable
from buildcache.step.history import ACTION, LOCAL_BY, LOCAL_TO, REFUSED, arguments
from buildcache.step.model import FILE_KINDS, OUTPUT_KINDS, Facts, Step, parts
from buildcache.step.path_leaks import why_not_shared
from buildcache.step.team_notes import OF_THE_TEAM

_MOST_CHANGES = 4


def why_it_runs(step: Step, facts: Facts, cause: Miss, notes: list[Facts]) -> list[str]:
    """Return the lines that say why a step with these `facts` missed, with the likely cause first."""
    stored, known = [note for note in notes if REFUSED not in note], dict[str, str]()
    if not stored:
        found = [
            f"its last run was not stored: {notes[0][REFUSED]}"
            if notes
            else f"this {step.action.terms['step']} has not run here before"
        ]
        return found if cause.kind == "absent" else [*found, cause.reason]

    compared = [(_changes(step, facts, note, known), note) for note in stored]
    (found, outputs), note = min(compared, key=lambda each: tuple(map(len, each[0])))
    if OF_THE_TEAM in note:
        found = [f"{line} since the team's latest result" for line in found]
    if len(found) > _MOST_CHANGES + 1:
        found = [
            *found[:_MOST_CHANGES],
            f"and {len(found) - _MOST_CHANGES:,} more, of {len(found):,} changes",
        ]
    found = found or [f"output {name} is not as the stored run found it" for name in outputs[:1]]
    if cause.kind != "absent":
        return [*found, cause.reason]
    return found or [_with_nothing_changed(step, note)]


def _with_nothing_changed(step: Step, note: Facts) -> str:
    why = why_not_shared(note.get(LOCAL_BY, "it"))
    if OF_THE_TEAM in note:
        if LOCAL_BY in note:
            return f"the team's result serves only the directory where it was made, {why}"
        return "the team's latest result read the same files, but it has expired or was withdrawn"
    if LOCAL_TO in note and (note[LOCAL_TO] != step.spec.cwd or step.spec.roots):
        return f"its result serves only {note[LOCAL_TO]}{' with its roots' * bool(step.spec.roots)}, {why}"
    return "nothing changed, but its result has been trimmed or withdrawn"


def _changes(step: Step, now: Facts, note: Facts, known: Facts) -> tuple[list[str], list[str]]:
    """Compare with an earlier run's note. Returns lines on changed inputs, and names of changed outputs."""
    before = {
        probe: answer for probe, answer in note.items() if not probe.startswith((LOCAL_TO, OF_THE_TEAM))
    }
    if step.discovery.discovers:  # Answer again the probes that the earlier run discovered.
        probes = [probe for probe in before if probe not in now and step.discovery.knows(probe)]
        with suppress(OSError, Miss, ValueError, CacheError):
            now = now | step.discovery.answer(step, probes, known)
    if OF_THE_TEAM in note:
        now = team_notes.conceal(step, now)
    found, outputs = _argument_changes(arguments(before), arguments(now)), []
    told = ("argument", ACTION) if found else ("argument",)
    for probe in sorted(
        (probe for probe in before | now if before.get(probe) != now.get(probe)), key=_likelihood
    ):
        kind, subject = parts(probe)
        if kind in OUTPUT_KINDS:
            outputs.append(readable(subject))
        elif kind not in told:
            absent = (None, "missing", "unset") if kind != "variable" else (None,)
            is_new, is_gone = before.get(probe) in absent, now.get(probe) in absent
            verb = "is new" if is_new else "is gone" if is_gone else "changed"
            found.append(f"{readable(f'input {subject}' if kind in FILE_KINDS else probe)} {verb}")
    return found, outputs


def _likelihood(probe: str) -> tuple[int, bool, str]:
    """Return a sort key that puts likely causes of a miss first: variables, checkout files, other files."""
    kind, subject = parts(probe)
    is_far = (
        subject.startswith(("/", ".", "~", "$")) or "node_modules/" in subject or "site-packages/" in subject
    )
    is_of_a_path = kind in (*FILE_KINDS, "listing", "path", "dated", "time", "upward")
    distance = 2 if is_far else 1
    return distance if is_of_a_path else 0, kind not in FILE_KINDS, probe


def _argument_changes(before: list[str], now: list[str]) -> list[str]:
    found = []
    for action, old_start, old_end, new_start, new_end in SequenceMatcher(None, before, now).get_opcodes():
        old, new = " ".join(map(repr, before[old_start:old_end])), " ".join(map(repr, now[new_start:new_end]))
        if action == "replace":
            found.append(f"argument {old} became {new}")
        elif action != "equal":
            found.append(f"argument {new} is new" if new else f"argument {old} is gone")
    return found
