"""The one place that decides what a step may delete: only what is clearly declared, or is its own."""

from __future__ import annotations

import os

from buildcache.disk import files, temp
from buildcache.engine.placement import contains_cache
from buildcache.errors import UsageError, suppress
from buildcache.step import receipts
from buildcache.step.inputs import Names

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.step.spec import Spec
    from buildcache.step.values import Result, Step


class Plan:
    """`spared` are matches that may be the user's, since braces or brackets may be part of a name."""

    def __init__(self, paths: list[str], spared: list[str]) -> None:
        self.paths, self.spared = paths, spared


def plan(step: Step, *, but: Result | None = None) -> Plan:
    """What `clean` removes, or else what it removes beside a result. Raises UsageError for an input."""
    spec, nodes = step.spec, but.entry.nodes if but else []
    kept = {node.name for node in nodes}
    paths = {name: path for name, path in spec.outputs.present().items() if name not in kept}
    doubtful = {name: path for name, path in paths.items() if not spec.outputs.is_clear(name, path)}
    spared = receipts.not_own(step, doubtful) if doubtful else []
    doomed = [path for path in paths.values() if path not in spared and os.path.lexists(path)]
    if reason := _objection(step, doomed, but):
        raise UsageError(f"{step.action.terms['clean']} would delete {reason}")
    if not but:
        doomed += filter(None, [spec.depfile, *step.watcher.own_outputs()])
    return Plan(around_streams(doomed), spared)


def plan_for_files(step: Step) -> Plan:
    """The outputs that are named files, since a tool such as `ar` adds to the one that it finds."""
    named = step.spec.outputs.named.values()
    doomed = [path for path in named if os.path.isfile(path) and not os.path.islink(path)]
    return Plan(around_streams(doomed) if doomed and not _objection(step, doomed, None) else [], [])


def _objection(step: Step, doomed: list[str], result: Result | None) -> str:
    if edited := step.spec.written_among(step.spec.inputs):
        return f"{edited[0]!r}, which is an input too"
    for path in doomed:
        if os.path.isdir(path) and contains_cache(path, step.session.storage):
            return f"{path!r}, which holds the cache itself"
    name = _input_among(step, doomed)
    if name and not receipts.are_own(step, result.entry.nodes if result else ()):
        return f"{name!r}, which is an input too: if it is only written, exclude it from the inputs"
    return ""


def _input_among(step: Step, paths: list[str]) -> str | None:
    """An input that lies in `paths`, or leads there through a symlink."""
    real: dict[str, str] = {}

    def place(path: str) -> str:
        folder, name = os.path.split(path)
        return os.path.join(real.get(folder) or real.setdefault(folder, os.path.realpath(folder)), name)

    if not (doomed := {place(path) for path, _ in files.leaves(paths)}):
        return None
    inputs = Names(step.session, step.spec)
    inputs.add_declared(step.spec.inputs, with_outputs=True)
    for name in inputs.finish():
        path = place(step.spec.locate(name))
        if path in doomed or (os.path.islink(path) and os.path.realpath(path) in doomed):
            return name
    return None


def around_streams(paths: list[str]) -> list[str]:
    """`paths` without any file that is open as a standard stream, or the folders that lead to it."""
    free = []
    for path in (ahead := list(paths)):
        if not (stream := files.open_stream_in([path])):
            free.append(path)
        elif stream != path:
            ahead += [f"{path}/{name}" for name in os.listdir(path)]
    return free


def carry_out(spec: Spec, paths: list[str]) -> None:
    for path in paths:
        try:
            temp.remove(path)
        except OSError:
            if not os.path.isdir(path) or os.listdir(path):  # A volume can only be emptied.
                raise
        with suppress(OSError):  # A folder that is now empty would be a match itself.
            while spec.outputs.is_inner_match(path := os.path.dirname(path)):
                os.rmdir(path)
