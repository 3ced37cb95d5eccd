"""Detecting inputs that changed while a step ran.

Looking again afterwards is not enough, since an edit may have been undone, or a file may have come and gone.
"""

from __future__ import annotations

import stat

from buildcache.disk import seal
from buildcache.fs import files
from buildcache.system import os, watch

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from buildcache.step.inputs import Inputs
    from buildcache.step.model import Facts, Snapshot
    from buildcache.step.run_window import RunWindow


def between(before: Snapshot, facts: Facts, inputs: Inputs, events: list[watch.Event] | None) -> list[str]:
    """Name the facts, files or folders that differ between a snapshot and a second look after the run."""
    if facts != before.facts:
        return [probe for probe in before.facts | facts if before.facts.get(probe) != facts.get(probe)]
    if inputs.stamps != before.inputs.stamps and (names := list(_in_stamps(before.inputs, inputs))):
        return [f"input {name}" for name in names]
    return list(map(repr, in_folders(before.inputs, events))) if before.inputs.listed else []


def _in_stamps(before: Inputs, now: Inputs) -> Iterator[str]:
    for name, stamp in now.stamps.items():
        old = before.stamps.get(name, stamp)
        # Adding or removing a hard link moves the ctime too, and other builds link to the cache's files.
        is_linked = stamp[2] in seal.MODES or stamp[3] != old[3]
        if old[:3] != stamp[:3] or (old != stamp and not is_linked):
            yield name


def watch_folders(folders: list[str]) -> watch.Watch | None:
    try:
        return watch.Watch(dict.fromkeys(folders, watch.NAMES)) if folders else None
    except OSError:
        return None


def in_folders(inputs: Inputs, events: list[watch.Event] | None) -> Iterator[str]:
    """Yield the paths created or deleted in input folders, except temporary files renamed to outputs."""
    if events is None:  # With no watch, use the mtimes of the folders that the step does not write in.
        for path, mtime, _, walk in inputs.listed:
            status = files.status_of(f"{path}/.")
            if not walk.holds_outputs(path) and (status is None or status.st_mtime_ns != mtime):
                yield path
        return
    by_folder: dict[str, list[watch.Event]] = {}
    for event in events:
        by_folder.setdefault(event.path, []).append(event)
    moved_to = {event.cookie: event.child for event in events if event.mask & watch.MOVED_TO}
    became = {event.child: moved_to.get(event.cookie) for event in events if event.mask & watch.MOVED_FROM}
    for path, _, state, walk in inputs.listed:
        for event in by_folder.get(path, ()):
            is_staged = (target := became.get(event.child)) and walk.is_output(target)
            if not is_staged and walk.would_take(event.child, state, is_folder=event.is_folder):
                yield os.path.normpath(event.child)


def in_new_folders(inputs: Inputs, window: RunWindow) -> list[str]:
    """Return the paths created or deleted during the run in input folders that were discovered after it."""
    moved = [path for path, mtime, *_ in inputs.listed if mtime > window.began]
    unwatched = [path for path in moved if not window.has_watched(path)]
    return unwatched or list(in_folders(inputs, window.events or []))


def in_new_paths(paths: list[str], window: RunWindow, settled: Iterable[str] = ()) -> Iterator[str]:
    """Yield the discovered paths, and the folders above them, that may have changed since the step began.

    `settled` are files that are known to be older than the step, so only their folders are checked.
    """
    started = window.began
    for path in paths:
        if not (status := files.status_of(path)):
            if _may_have_gone(path, window):
                yield path
        elif stat.S_ISLNK(status.st_mode):
            target = os.path.join(os.path.dirname(path), os.readlink(path))
            is_loop = not os.path.exists(path) and os.path.lexists(os.path.realpath(path))
            if status.st_ctime_ns > started:
                yield path
            elif not is_loop:
                yield from in_new_paths([target], window)
        elif status.st_ctime_ns > started and not stat.S_ISDIR(status.st_mode):
            yield path
    for folder in _folders_above([*paths, *settled]):
        # A new name in a folder moves both of its times. Renaming it moves only the ctime.
        status = files.status_of(folder)
        is_moved = status and (stat.S_ISLNK(status.st_mode) or status.st_mtime_ns <= started)
        if status and is_moved and status.st_ctime_ns > started:
            yield folder


def _folders_above(paths: Iterable[str]) -> set[str]:
    found: set[str] = set()
    while paths := {path.rpartition("/")[0] for path in paths} - found - {""}:
        found |= paths
    return found


def _may_have_gone(path: str, window: RunWindow) -> bool:
    """Whether a path that is absent now may have been deleted while the step ran."""
    while not os.path.lexists(folder := os.path.dirname(path)):
        path = folder
    if not (status := files.status_of(f"{folder}/.")):  # A file or a broken link is in the way.
        return os.lstat(folder).st_ctime_ns > window.began
    if status.st_mtime_ns <= window.began:
        return False
    path = os.path.normpath(path)
    return not window.has_watched(os.path.dirname(path)) or any(
        event.child == path for event in window.events or ()
    )
