"""Discovery of the inputs that a step lists itself: in a depfile, or through `Rule.add_inputs`."""

from __future__ import annotations

from itertools import filterfalse

from buildcache import system
from buildcache.errors import Miss
from buildcache.format.nodes import parents
from buildcache.keys import action_hash
from buildcache.step.checkout import MARK, is_local, is_top
from buildcache.step.inputs import FOLDER, MISSING, SPECIAL, Inputs
from buildcache.step.model import Findings, InputDiscovery, parts
from buildcache.step.outputs import is_pattern
from buildcache.step.spec import tidy
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.format.step_records import StepRecord
    from buildcache.session.deferred import Output
    from buildcache.step.model import Facts, Step
    from buildcache.step.run_window import RunWindow
    from buildcache.step.spec import Spec


class DepfileDiscovery(InputDiscovery):
    """Discovers a step's inputs from its depfile and, if given, the list `added` from `Rule.add_inputs`."""

    discovers = True

    def __init__(self, added: list[str] | None = None) -> None:
        self._added = added
        self.deferred: list[Output] = []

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
                known[probe] = _hash_folder(spec, inputs := _walk(step, path))
                self.deferred += inputs.deferred
        known |= (answers := (inputs := Inputs(step.session, spec)).answer(paths, with_stamps=False))
        self.deferred += inputs.deferred
        if MISSING in answers.values() and any(
            answers[probe] == MISSING and is_pattern(path, spec.cwd) for probe, path in paths.items()
        ):
            raise Miss("mismatch", "an earlier release took a pattern for an absent file")
        return answers if len(answers) == len(probes) else {probe: known[probe] for probe in probes}

    def folders_to_watch(self, spec: Spec) -> list[str]:
        """List the folders that the step writes in. Its writes move their mtimes, hiding changed inputs."""
        if self._added is None:
            return []
        written = [*spec.outputs.present().values(), *spec.unkept]
        return list(filter(os.path.isdir, {spec.cwd, *map(os.path.dirname, map(os.path.normpath, written))}))

    def finish(self, step: Step, window: RunWindow, record: StepRecord | None) -> Findings:
        """Hash the inputs that the step listed. Raises Refusal if one may have changed since it began."""
        from buildcache.step import changes, depfile, refusals

        spec, self.deferred = step.spec, []
        listed, variables, text = depfile.read(spec, window.began)
        others, folders = self._sort_out_added(step)
        subjects = list(spec.base.portable_names(names := listed + others))
        probes = [f"input {subject}" for subject in subjects]
        paths = dict(zip(probes, map(spec.locate, names), strict=True))
        found = _settled(step, paths, window.began)
        settled, unsettled = list(map(paths.__getitem__, found)), list(filterfalse(found.get, paths))
        found |= self.answer(step, [*unsettled, *(f"variable {name}" for name in variables)], {})
        _check_kinds({probe: paths[probe] for probe in unsettled}, found, set(probes[: len(listed)]))
        doubtful = [paths[probe] for probe in unsettled]
        for name in folders:
            subjects.append(subject := spec.base.portable(name))
            found[f"folder {subject}"] = _hash_folder(spec, inputs := _walk_afterwards(step, name, window))
            doubtful += map(spec.locate, inputs.found)
            self.deferred += inputs.deferred
        if self.deferred:
            raise refusals.InputWasDeferred(self.deferred[0].path)
        if self.unseen:  # A depfile does not say where the compiler looked in vain.
            for name in listed:
                if namesake := self.unseen.get(system.fold_case(os.path.basename(name))):
                    raise refusals.InputMayBeShadowed(namesake)
        if path := next(changes.in_new_paths(doubtful, window, settled), None):
            raise refusals.DiscoveredInputChanged(path)
        return Findings(found, depfile=text, embedded_path=_found_above_the_base(step, subjects))

    def _sort_out_added(self, step: Step) -> tuple[list[str], list[str]]:
        """Split the added paths into single files, and folders or patterns. Drop those the step writes."""
        if not self._added:
            return [], []
        names = list(dict.fromkeys(map(tidy, self._added)))
        written = set(step.spec.written_among(names))
        is_folder = {name: _needs_a_walk(step, name) for name in names if name not in written}
        return list(filterfalse(is_folder.get, is_folder)), list(filter(is_folder.get, is_folder))


def _needs_a_walk(step: Step, name: str) -> bool:
    """Whether `name` is a folder, or a pattern that is not also the name of a file."""
    path = step.spec.locate(name)
    if step.session.deferred and not os.path.exists(path) and step.session.deferred.file_at(path):
        return False  # Had it been a deferred folder, that would be on disk now.
    return os.path.isdir(path) or (is_pattern(name, step.spec.cwd) and not os.path.lexists(path))


def _check_kinds(paths: dict[str, str], found: Facts, must_be_files: set[str]) -> None:
    """Refuse a FIFO, socket or device as an input, and anything in a depfile that is not a regular file."""
    from buildcache.step import refusals

    for probe, path in paths.items():
        if found[probe] == SPECIAL or (probe in must_be_files and not _is_hash(found[probe])):
            raise refusals.NoFile(path, found[probe])


def _walk_afterwards(step: Step, folder: str, window: RunWindow) -> Inputs:
    """Walk an input folder that the step listed. Raises Refusal if a file came or went during the run."""
    from buildcache.step import changes, refusals

    inputs = _walk(step, folder)
    if inputs.covered and window.had_outputs:
        raise refusals.OutputAmongInputs(min(inputs.covered))
    if changed := changes.in_new_folders(inputs, window):
        raise refusals.DiscoveredInputChanged(changed[0])
    return inputs


def _settled(step: Step, paths: dict[str, str], started: int) -> Facts:
    """Answer the probes for files that predate the run and have remembered hashes, as most headers do."""
    try:
        statuses = list(map(os.lstat, paths.values()))
    except OSError:
        return {}
    return {
        probe: digest.hex()
        for probe, status, digest in zip(paths, statuses, step.session.hashes.at_hand(statuses), strict=True)
        if digest and status.st_ctime_ns <= started
    }


def _is_hash(answer: str) -> bool:
    return len(answer) == 64 and " " not in answer


def _walk(step: Step, path: str) -> Inputs:
    inputs = Inputs(step.session, step.spec)
    if _needs_a_walk(step, path):
        inputs.add_declared([path])
    else:
        inputs.add(path)
    inputs.finish()
    return inputs


def _hash_folder(spec: Spec, inputs: Inputs) -> str:
    names = spec.base.portable_names(inputs.found)
    return action_hash([FOLDER, dict(zip(names, inputs.found.values(), strict=True))])


def _found_above_the_base(step: Step, paths: list[str]) -> str:
    """Return LISTED_INPUTS if a listed absolute path may be in the checkout but outside the base, or else "".

    In another checkout the step would read that checkout's file, while the key would still hash this one.
    """
    spec = step.spec
    fold = system.fold_case
    aliases, ours = tuple(fold(f"{alias}/") for alias in spec.base.aliases()), set(parents(fold(spec.cwd)))
    near = (*aliases, *(f"{folder}/" for folder in ours if not is_top(folder)))
    for path in [path for path in map(fold, paths) if path.startswith(near)]:
        folders = list(parents(path))[1:]
        is_near = spec.base_is_guessed and not ours.isdisjoint(folders)
        apart = next((folder for folder in folders if folder not in ours), path)
        if path.startswith(aliases) or (is_near and apart not in step.action.text):
            from buildcache.step.path_leaks import LISTED_INPUTS

            return LISTED_INPUTS
    return ""
