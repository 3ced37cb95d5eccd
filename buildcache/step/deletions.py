"""The one place that decides what a step may delete: only what it made, or what `clean` names."""

from __future__ import annotations

import stat

from buildcache.errors import suppress
from buildcache.format.nodes import parents
from buildcache.fs import files, temp
from buildcache.step import ownership, receipts
from buildcache.step.inputs import Names
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Mapping

    from buildcache.format.nodes import Node
    from buildcache.step.model import Step
    from buildcache.step.patterns import Matcher
    from buildcache.step.spec import Spec


class Plan:
    """What to delete: `paths` and all below them. `spared` gives the reason for each path that must stay."""

    def __init__(self, paths: list[str], spared: dict[str, str]) -> None:
        self.paths, self.spared = paths, spared


def plan_clean(step: Step, kept: Collection[str] = (), result: Mapping[str, Node] | None = None) -> Plan:
    """Plan which declared outputs `clean` removes. On a hit, `kept` names the outputs that `result` has."""
    outputs, receipt = step.spec.outputs, ownership.receipt_of(step)
    tops, spared = [], {}
    for name, path in outputs.present().items():
        if name in kept:
            continue
        if not outputs.is_clear(name, path) and not _is_own(step, receipt, path):
            spared[path] = "braces or brackets may be part of a name: delete it yourself this once"
        elif name in outputs.named and _is_linked_folder(path) and not _is_own(step, receipt, path):
            tops += [f"{path}/{child}" for child in _children_unless_it_holds(path, step.spec.cwd)]
        else:
            tops.append(path)
    plan = _around(step, tops, _inputs_among(step, tops, result), _sparing_exclusions(step.spec))
    return Plan(plan.paths, spared | plan.spared)


def plan_own(step: Step, paths: Iterable[str]) -> Plan:
    """Plan the removal of paths that the step is known to have made, beyond its declared outputs."""
    paths = list(paths)
    edited = {receipts.real(step.spec.locate(name)) for name in step.spec.written_among(step.spec.inputs)}
    return _around(step, paths, edited, _sparing_exclusions(step.spec) if step.clean else None)


def files_to_set_aside(step: Step) -> list[str]:
    """List the old output files to move away before a rule runs, since `ar` would add to an old archive."""
    declared = step.spec.outputs.declared.values()
    paths = [path for path in declared if os.path.isfile(path) and not os.path.islink(path)]
    return _around(step, paths, _inputs_among(step, paths, None), None).paths


def _is_own(step: Step, receipt: receipts.Receipt, path: str) -> bool:
    return receipt.owns(receipts.real(path)) or ownership.has_last_outputs(step)


def _is_linked_folder(path: str) -> bool:
    return os.path.islink(path) and os.path.isdir(path)


def _children_unless_it_holds(link: str, cwd: str) -> list[str]:
    return [] if f"{cwd}/".startswith(os.path.join(os.path.realpath(link), "")) else os.listdir(link)


def _around(step: Step, tops: list[str], inputs: Collection[str], excluded: Matcher | None) -> Plan:
    """Plan to remove `tops`, except protected paths and the folders above them. `inputs` are real paths."""
    streams, root = files.open_streams(), os.path.realpath(step.session.root.path)
    ahead = [(path, receipts.real(path)) for path in tops]
    doomed, spared, staying = [], {}, set[str]()
    for path, real_path in ahead:
        if not (status := files.status_of(path)):
            continue
        if real_path in inputs:
            spared[path] = "it is an input too: if it is only written, exclude it from the inputs"
        elif real_path == root:
            spared[path] = "it is the cache itself: keep that outside the outputs"
        elif excluded and excluded.covers(os.path.normpath(path)):
            spared[path] = "it is excluded: take it out of the outputs too, with a leading `!`"
        elif (status.st_dev, status.st_ino) not in streams:
            doomed.append(path)
            with suppress(PermissionError):
                names = os.listdir(path) if stat.S_ISDIR(status.st_mode) else ()
                ahead += [(f"{path}/{name}", f"{real_path}/{name}") for name in names]
            continue
        staying.update(parents(path))
    whole = set(doomed) - staying
    return Plan(sorted(path for path in whole if os.path.dirname(path) not in whole), spared)


def _sparing_exclusions(spec: Spec) -> Matcher | None:
    """Match the excluded paths that `clean` must keep. Ignore an exclusion that covers a whole output."""
    if not spec.excluded:
        return None
    from buildcache.step.patterns import Exclusions

    def matcher(patterns: list[str]) -> Matcher:
        return Exclusions(patterns, spec.cwd, spec.base.top)

    declared = list(map(os.path.normpath, spec.outputs.declared.values()))
    return matcher([each for each in spec.excluded if not any(map(matcher([each]).covers, declared))])


def _inputs_among(step: Step, tops: list[str], result: Mapping[str, Node] | None) -> set[str]:
    """Return the real paths in `tops` that are inputs or inputs' targets, and that the step did not make."""
    spec = step.spec
    # On a disk that ignores case, an input may name an output in another spelling.
    if not (
        leaves := {
            (path.casefold(), status.st_ino): path for path, status in files.leaves(map(receipts.real, tops))
        }
    ):
        return set()
    walk = Names(step.session, spec)
    walk.add_declared(spec.inputs, with_outputs=True)
    folders: dict[str, str] = {}
    found: dict[str, set[str]] = {}  # The inputs' names, by the output that they are or lead to.
    for name in walk.finish():
        folder, last = os.path.split(spec.locate(name))
        if folder not in folders:
            folders[folder] = os.path.realpath(folder)
        path = os.path.join(folders[folder], last)
        for each in {path, os.path.realpath(path) if os.path.islink(path) else path}:
            if (status := files.status_of(each)) and (place := leaves.get((each.casefold(), status.st_ino))):
                found.setdefault(place, set()).add(name)
    if not found or spec.written_among(spec.inputs) or not ownership.are_own(step, result):
        return set(found)
    # The step's own outputs are no inputs, unless they are reached by another name too.
    return {path for path, names in found.items() if names.difference(spec.written_among(list(names)))}


def carry_out(spec: Spec, paths: list[str]) -> None:
    for path in paths:
        try:
            temp.remove(path)
        except OSError:
            if not os.path.isdir(path) or os.listdir(path):  # A mount point can only be emptied.
                raise
        with suppress(OSError):  # Remove emptied folders, which an output pattern would now match.
            while spec.outputs.is_inner_match(path := os.path.dirname(path)):
                os.rmdir(path)
