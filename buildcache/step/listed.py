"""The watcher for inputs that a step lists itself, in a depfile."""

from __future__ import annotations

import os

from buildcache.disk import files
from buildcache.disk.nodes import parents
from buildcache.errors import Miss
from buildcache.step.base import is_local
from buildcache.step.inputs import Inputs
from buildcache.step.values import Findings, Watcher, parts, subjects

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.step.values import Facts, Step


class Listed(Watcher):
    discovers = True

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        spec, paths = step.spec, {}
        for probe in probes:
            if probe not in known:
                kind, subject = parts(probe)
                if kind == "variable":
                    known[probe] = spec.hash_variable(subject)
                elif kind == "input" and subject and is_local(path := spec.base.local(subject)):
                    paths[probe] = path
                else:
                    raise Miss("mismatch", "the entry was stored with another base directory")
        known |= Inputs(step.session, spec).answer(paths)
        return {probe: known[probe] for probe in probes}

    def finish(self, step: Step, started: int) -> Findings:
        from buildcache.step import depfile

        spec = step.spec
        names, variables, text = depfile.read(spec, started)
        probes = [f"input {spec.base.portable(name)}" for name in names]
        found = self.answer(step, [*probes, *(f"variable {name}" for name in variables)], {})
        check_older(map(spec.locate, names), started)
        return Findings(found, depfile=text, tie=_found_above_the_base(step, subjects(probes, "input")))


def check_older(paths: Iterable[str], started: int) -> None:
    """Nobody hashed these inputs before the step ran, so their times must show that they are older."""
    from buildcache.step.refusals import DiscoveredInputChanged

    folders: set[str] = set()
    for path in paths:
        folders.add(path.rpartition("/")[0])
        if max(os.stat(path).st_ctime_ns, os.lstat(path).st_ctime_ns) > started:
            raise DiscoveredInputChanged(path)
    for folder in {above for each in folders for above in parents(f"{each}/") if above}:
        # A new name in a folder moves both of its times. Renaming it moves only the ctime.
        status = files.status_of(folder)
        if (
            status
            and status.st_ctime_ns > started
            and (os.path.islink(folder) or status.st_mtime_ns <= started)
        ):
            raise DiscoveredInputChanged(folder)


def _found_above_the_base(step: Step, paths: list[str]) -> str:
    """An absolute path that the step found unprompted, which may be in the checkout but is not in the base.

    In another checkout it would have found another file, and we would be hashing this one.
    """
    spec = step.spec
    aliases, ours = tuple(f"{alias}/" for alias in spec.base.aliases()), set(parents(spec.cwd))
    for path in filter(os.path.isabs, paths):
        folders = list(parents(path))[1:]
        is_near = spec.base_is_guessed and not ours.isdisjoint(folders)
        apart = next((folder for folder in folders if folder not in ours), path)
        if path.startswith(aliases) or (is_near and apart not in step.action.text):
            return "its list of inputs"
    return ""
