"""From a command's events to its inputs and outputs, or to a refusal. It makes no system call."""

from __future__ import annotations

import stat
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from buildcache.disk.nodes import parents
from buildcache.step.refusals import Untraceable
from buildcache.trace.events import CHANGES, Action, Event, PathState

_READS = (Action.READ, Action.LINK, Action.UPDATE)


@dataclass
class Verdict:
    """`outputs` says what each must be beforehand, for a real run to leave the same:

    new: absent, since the command would have read it, added to it or failed.
    sought: absent, or this very result. The command saw that it was not there, and may have acted on that.
    written: absent or a file of its own, which keeps its executable bit if it is there.
    rewritten: the same, but the result is executable either way.
    replaced: anything but a folder.
    made: absent, or a folder with nothing but this very result in it.
    """

    inputs: dict[str, PathState] = field(default_factory=dict)  # Files whose content counts.
    looks: dict[str, PathState | None] = field(default_factory=dict)
    listings: dict[str, frozenset[str]] = field(default_factory=dict)  # Without the command's own files.
    outputs: dict[str, str] = field(default_factory=dict)


@dataclass
class _History:
    """One path's events, summed up."""

    before: PathState | None
    was_looked_at: bool = False  # Before any change.
    was_read: bool = False  # As it was before the command, be that absent.
    was_passed: bool = False  # Likewise.
    was_tried: bool = False
    was_linked: bool = False
    was_absent: bool = False  # At some moment.
    first_change: Action | None = None
    names: frozenset[str] | None = None

    def add(self, event: Event) -> None:
        is_original = event.state == self.before and not (self.before is None and self.first_change)
        self.was_looked_at |= event.action is Action.LOOK and not self.first_change
        self.was_read |= event.action in _READS and is_original
        self.was_passed |= event.action is Action.PASS and is_original
        self.was_tried |= event.action is Action.TRY
        self.was_linked |= event.action is Action.LINK
        self.was_absent |= event.state is None
        if event.action is Action.LIST and self.names is None:
            self.names = event.names
        if event.action in CHANGES:
            self.first_change = self.first_change or event.action

    def is_unchanged(self, after: PathState | None) -> bool:
        before = self.before
        if before is None or after is None:
            return before is after
        if before.is_folder or not (before.is_file or before.is_link):  # Its times say nothing of itself.
            return before.mode == after.mode and not (self.first_change and self.was_absent)
        if self.was_linked:  # A new name moves the ctime.
            return before._replace(ctime=0, links=0) == after._replace(ctime=0, links=0)
        return before == after


def judge(
    events: Iterable[Event],
    after: Mapping[str, PathState | None],
    base: str,
    may_write: Callable[[str], bool],
) -> Verdict:
    """`after` has each path's state once the command has ended. Raises Untraceable."""
    histories: dict[str, _History] = {}
    for event in events:
        (histories.get(event.path) or histories.setdefault(event.path, _History(event.state))).add(event)

    verdict, inside = Verdict(), f"{base.rstrip('/')}/"
    transient = {
        path for path, each in histories.items() if each.first_change and not each.before and not after[path]
    }
    for path, history in histories.items():
        if path in transient or (transient and not transient.isdisjoint(parents(path))):
            if _transient_name_counts(path, history, transient, inside):
                verdict.looks[path] = None
        elif history.is_unchanged(after[path]):
            _add_input(verdict, path, history, is_in_base=path.startswith(inside))
        else:
            verdict.outputs[path] = _condition(path, history, after[path], _was_sought(path, histories))
            if not path.startswith(inside) and not may_write(path):
                raise Untraceable(
                    f"it wrote {path!r}, which is outside {base!r}: use --exclude or --base-dir"
                )

    own = transient | verdict.outputs.keys()
    for path, history in histories.items():
        if history.was_tried and path not in verdict.outputs:  # With its folder there, the call would work.
            verdict.outputs |= {folder: "new" for folder in parents(path) if folder in verdict.outputs}
        if history.names is not None and path in verdict.looks and history.before:
            folder = path.rstrip("/")
            verdict.listings[path] = frozenset(
                name for name in history.names if f"{folder}/{name}" not in own
            )
    return verdict


def _transient_name_counts(path: str, history: _History, transient: set[str], inside: str) -> bool:
    """Of a path that was absent before and after. If it were there, a real run would take it away or fail."""
    if history.first_change is Action.TEMPORARY or not transient.isdisjoint(parents(path)):
        return False
    return path.startswith(inside) or history.was_read or history.first_change is Action.DELETE


def _add_input(verdict: Verdict, path: str, history: _History, *, is_in_base: bool) -> None:
    before = history.before
    if before and not (before.is_file or before.is_folder or before.is_link) and history.was_read:
        what = "a pipe" if stat.S_ISFIFO(before.mode) else "a socket or device"
        raise Untraceable(f"it opened {path!r}, which is {what}")
    # A tool that looks at a file of the project without reading it may be going by its time, which a trace
    # does not record. The content stands in for that.
    if before and before.is_file and (history.was_read or is_in_base):
        verdict.inputs[path] = before
    else:
        verdict.looks[path] = before


def _was_sought(path: str, histories: Mapping[str, _History]) -> bool:
    """Whether the command could tell that there was nothing at the path, before it wrote there."""
    history = histories[path]
    if history.before:  # To `test -s`, an empty file is as good as none.
        return history.was_looked_at and history.before.is_file and not history.before.size
    parent, _, name = path.rpartition("/")
    if (folder := histories.get(parent)) is None:
        return history.was_looked_at
    return (
        history.was_looked_at or not folder.before or (folder.names is not None and name not in folder.names)
    )


def _condition(path: str, history: _History, after: PathState | None, was_sought: bool) -> str:
    before, change = history.before, history.first_change
    if change is None:
        raise Untraceable(f"{path!r} changed while the command ran")
    if after is None:
        raise Untraceable(f"it deleted {path!r}, which was there before: remove that first")
    was_used = history.was_read or (history.was_passed and not after.is_folder)
    if before and was_used:
        raise Untraceable(
            f"it changed {path!r} after reading it, or in place: remove that first, if it is an output"
        )
    if not (after.is_file or after.is_folder or after.is_link):
        raise Untraceable(f"it left {path!r}, which is a pipe, socket or device")
    if before and before.is_folder != after.is_folder:
        raise Untraceable(
            f"it put a {'folder' if after.is_folder else 'file'} in place of {path!r}: remove that first"
        )
    if after.is_folder:
        return "new" if was_used else "made"
    is_exclusive = change in (Action.CREATE, Action.TEMPORARY)
    if not before and (was_used or (is_exclusive and not history.was_looked_at)):
        return "new"
    is_replaced = change in (Action.DELETE, Action.REPLACE) or not after.is_file or (is_exclusive and before)
    if before and before.links > 1 and not is_replaced:
        raise Untraceable(f"it wrote to {path!r}, which has another hard link: remove it first")
    if was_sought:
        return "sought"
    if is_replaced:
        return "replaced"
    return "rewritten" if after.is_executable and not (before and before.is_executable) else "written"
