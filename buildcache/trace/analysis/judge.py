"""Sorts a traced run's paths into inputs and outputs, or refuses the run. It makes no system call."""

import stat
from collections.abc import Callable, Collection, Mapping

from buildcache.format.nodes import parents
from buildcache.trace.analysis import refusals
from buildcache.trace.history import CREATE, DELETE, REPLACE, TEMPORARY, PathHistory, PathState
from buildcache.trace.places import repository_of


class Verdict:
    """The paths of a traced run, sorted by the part that each played.

    `inputs` are the files that the command left unchanged, and `looks` all other unchanged or absent paths.
    `listings` has the names in each listed folder, except those that the command changed. `conditions` has
    (kind, path) probes of what must be at each changed path before a hit: see `model.OUTPUT_KINDS`.
    """

    def __init__(self) -> None:
        self.inputs: dict[str, PathState] = {}
        self.looks: dict[str, PathState | None] = {}
        self.listings: dict[str, frozenset[str]] = {}
        self.outputs: dict[str, PathState] = {}
        self.conditions: set[tuple[str, str]] = set()


def judge(
    histories: Mapping[str, PathHistory],
    after: Mapping[str, PathState | None],
    base: str,
    may_write: Callable[[str], bool],
    own: Collection[str],
) -> Verdict:
    """Sort a run's paths by role, or raise Untraceable. `own` has the paths that earlier runs had left."""
    verdict, inside, changed = Verdict(), f"{base.rstrip('/')}/", []
    transient = {
        path for path, each in histories.items() if each.first_change and not each.before and not after[path]
    }
    for path, history in histories.items():
        if path in transient or (transient and not transient.isdisjoint(parents(path))):
            if _transient_name_counts(path, history, transient, inside):
                verdict.looks[path] = None
        elif not history.is_unchanged(after[path]):
            changed.append(path)
        elif (before := history.before) and before.is_special and history.was_used:
            raise refusals.opened_special(path, is_pipe=stat.S_ISFIFO(before.mode))
        elif before and before.is_file:
            verdict.inputs[path] = before  # A tool that only looked may be going by its time.
        else:
            verdict.looks[path] = before

    ours = transient.union(changed)
    for path in sorted(changed):
        history, state = histories[path], after[path]
        if (repository := repository_of(path)) and repository not in ours:
            raise refusals.changed_the_repository(path)
        _check(path, history, state, own)
        if not path.startswith(inside) and not may_write(path):
            raise refusals.wrote_outside(path, base, history.before is None, bool(state and state.is_folder))
        folder = histories.get(path.rpartition("/")[0] or "/")
        was_listed = folder is not None and folder.names is not None
        verdict.conditions.update((kind, path) for kind in _conditions(history, state, was_listed))
        if state:
            verdict.outputs[path] = state

    for path, history in histories.items():
        if history.names is not None:
            verdict.listings[path] = frozenset(name for name in history.names if _in(path, name) not in ours)
    return verdict


def _in(folder: str, name: str) -> str:
    return f"{folder.rstrip('/')}/{name}"


def _transient_name_counts(path: str, history: PathHistory, transient: set[str], inside: str) -> bool:
    """Whether a hit needs this temporary path to be absent: a run would delete a file there, or fail."""
    if history.first_change is TEMPORARY or not transient.isdisjoint(parents(path)):
        return False
    return path.startswith(inside) or history.was_used or history.first_change is DELETE


def _check(path: str, history: PathHistory, after: PathState | None, own: Collection[str]) -> None:
    before = history.before
    if not history.first_change:
        raise refusals.changed_meanwhile(path)
    was_used = history.was_used or (history.was_passed and not (after and after.is_folder))
    # An empty file has no bytes to pass on.
    if before and was_used and not (before.is_file and not before.size and after):
        raise refusals.changed_in_place(path, own)
    if after is None:
        if path not in own:
            raise refusals.deleted(path)
    elif after.is_special:
        raise refusals.left_special(path)
    elif before and before.is_folder != after.is_folder:
        raise refusals.changed_kind(path, is_folder=after.is_folder)
    elif before and before.is_file and before.links > 1 and not _is_replaced(history, after):
        raise refusals.wrote_through_a_link(path)


def _is_replaced(history: PathHistory, after: PathState) -> bool:
    """Whether the command put a new file at the path, rather than write through a symlink or an old file."""
    is_made = history.first_change in (CREATE, TEMPORARY) and bool(history.before or not after.is_file)
    return is_made or history.first_change in (DELETE, REPLACE)


def _conditions(history: PathHistory, after: PathState | None, was_listed: bool) -> list[str]:
    """Return the `OUTPUT_KINDS` for a changed path: how it changed, and what the run saw of it before."""
    if after and after.is_folder:
        return ["made"]
    if after is None:
        how = "deleted"
    elif _is_replaced(history, after):
        how = "replaced"
    else:
        was_executable = history.before and history.before.is_executable
        how = "rewritten" if after.is_executable and not was_executable else "written"
    if history.was_looked_at or history.was_used:
        return [how, "examined"]
    # Each of these calls succeeds or fails by whether anything is there.
    if was_listed or history.first_change in (CREATE, TEMPORARY, DELETE):
        return [how, "found"]
    return [how]
