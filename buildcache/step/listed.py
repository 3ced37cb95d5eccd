"""The watcher for inputs that a step lists itself: in a depfile, or through `Rule.add_inputs`."""

from __future__ import annotations

import os
from itertools import filterfalse

from buildcache.disk.nodes import parents
from buildcache.errors import Miss
from buildcache.keys import action_hash
from buildcache.step.checkout import MARK, is_local
from buildcache.step.inputs import FOLDER, SPECIAL, Inputs
from buildcache.step.spec import tidy
from buildcache.step.values import Findings, Watcher, parts, subjects

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.step_records import StepRecord
    from buildcache.step.miss import Ran
    from buildcache.step.spec import Spec
    from buildcache.step.values import Facts, Step


class Listed(Watcher):
    """`added` is the list to which the step adds paths as it runs, if it may."""

    discovers = True

    def __init__(self, added: list[str] | None = None) -> None:
        self._added = added

    def facts(self, spec: Spec) -> Facts:
        return {} if self._added is None else {"added inputs": ""}

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        spec, unknown = step.spec, [probe for probe in probes if probe not in known] if known else probes
        paths = {probe: probe[6:] for probe in unknown if probe[:6] == "input " and MARK not in probe}
        for probe in filterfalse(paths.get, unknown):
            kind, subject = parts(probe)
            if kind == "variable":
                known[probe] = spec.hash_variable(subject)
            elif (
                kind not in ("input", "folder")
                or not subject
                or not is_local(path := spec.base.local(subject))
            ):
                raise Miss("mismatch", "the entry was stored with another base directory")
            elif kind == "input":
                paths[probe] = path
            else:
                known[probe] = _hash_folder(spec, _walk(step, path))
        known |= (answers := Inputs(step.session, spec).answer(paths, with_stamps=False))
        return answers if len(answers) == len(probes) else {probe: known[probe] for probe in probes}

    def folders_to_watch(self, spec: Spec) -> list[str]:
        """The step itself will move their times, so only their events can tell what came or went."""
        if self._added is None:
            return []
        written = [*spec.outputs.present().values(), *spec.unkept]
        return list(filter(os.path.isdir, {spec.cwd, *map(os.path.dirname, map(os.path.normpath, written))}))

    def finish(self, step: Step, ran: Ran, record: StepRecord | None) -> Findings:
        from buildcache.step import changes, depfile, refusals

        spec, started = step.spec, ran.start.time
        names, variables, text = depfile.read(spec, started)
        added = [name for name in dict.fromkeys(map(tidy, self._added or ())) if not spec.is_written(name)]
        folders = [name for name in added if os.path.isdir(spec.locate(name))]
        listed, names = len(names), names + [name for name in added if name not in folders]
        probes = [f"input {name}" for name in spec.base.portable_names(names)]
        found = self.answer(step, [*probes, *(f"variable {name}" for name in variables)], {})
        for number, (name, probe) in enumerate(zip(names, probes, strict=True)):
            if found[probe] == SPECIAL or (number < listed and not _is_hash(found[probe])):
                # Only the tool knows what it read in a directory.
                raise refusals.NoFile(spec.locate(name), found[probe])

        # Nobody hashed these before the step ran, so their times must show that they are older.
        changed = []
        for name in folders:
            inputs = _walk(step, name)
            if inputs.covered and ran.start.had_outputs:
                raise refusals.OutputAmongInputs(min(inputs.covered))
            found[f"folder {spec.base.portable(name)}"] = _hash_folder(spec, inputs)
            names += inputs.found
            changed += changes.in_new_folders(inputs, ran)
        for path in changed or changes.in_new_paths(map(spec.locate, names), ran):
            raise refusals.DiscoveredInputChanged(path)
        tie = _found_above_the_base(step, subjects(found, "input", "folder"))
        return Findings(found, depfile=text, tie=tie)


def _is_hash(answer: str) -> bool:
    return len(answer) == 64 and " " not in answer


def _walk(step: Step, path: str) -> Inputs:
    inputs = Inputs(step.session, step.spec)
    if os.path.isdir(step.spec.locate(path)):
        inputs.add_declared([path])
    else:
        inputs.add(path)
    inputs.finish()
    return inputs


def _hash_folder(spec: Spec, inputs: Inputs) -> str:
    names = spec.base.portable_names(inputs.found)
    return action_hash([FOLDER, dict(zip(names, inputs.found.values(), strict=True))])


def _found_above_the_base(step: Step, paths: list[str]) -> str:
    """An absolute path that the step found unprompted, which may be in the checkout but is not in the base.

    In another checkout it would have found another file, and we would be hashing this one.
    """
    spec = step.spec
    aliases, ours = tuple(f"{alias}/" for alias in spec.base.aliases()), set(parents(spec.cwd))
    for path in filter(os.path.isabs, paths if aliases or _is_near_any(paths, ours) else ()):
        folders = list(parents(path))[1:]
        is_near = spec.base_is_guessed and not ours.isdisjoint(folders)
        apart = next((folder for folder in folders if folder not in ours), path)
        if path.startswith(aliases) or (is_near and apart not in step.action.text):
            return "its list of inputs"
    return ""


def _is_near_any(paths: list[str], ours: set[str]) -> bool:
    starts = tuple(f"{folder}/" for folder in ours if folder)
    return any(path.startswith(starts) for path in paths)
