"""Whether a step's inputs stayed as they were for all of the time that it ran.

Looking again afterwards is not enough, since an edit may have been undone, or a file may have come and gone.
"""

from __future__ import annotations

import os

from buildcache.disk import files, seal, watch
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.step.inputs import Inputs
    from buildcache.step.values import Facts


def in_facts(before: Facts, now: Facts) -> list[str]:
    return [] if now == before else [probe for probe in before | now if before.get(probe) != now.get(probe)]


def in_stamps(before: Inputs, now: Inputs) -> Iterator[str]:
    for name, stamp in now.stamps.items():
        old = before.stamps.get(name, stamp)
        # A link that is made or removed moves the ctime too, and other builds do that to the cache's files.
        is_linked = stamp[2] in seal.MODES or stamp[3] != old[3]
        if old[:3] != stamp[:3] or (old != stamp and not is_linked):
            yield name


def watch_folders(inputs: Inputs) -> watch.Watch | None:
    with suppress(OSError):
        return watch.Watch({path: watch.NAMES for path, *_ in inputs.listed}) if inputs.listed else None
    return None


def in_folders(inputs: Inputs, events: list[watch.Event] | None) -> Iterator[str]:
    """The paths that came or went among the inputs, but for a temporary file that became an output."""
    if events is None:  # A folder's mtime gives no name, and the step's own outputs move it too.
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
