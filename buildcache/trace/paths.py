"""Following a traced process's paths as the kernel will, and noting each name on the way."""

from __future__ import annotations

import os

from buildcache.step.refusals import Untraceable
from buildcache.trace.events import Action, Event, PathState, state_of

MOST_PATHS = 200_000

_MOST_HOPS = 40
_OF_THE_KERNEL = ("/proc/", "/sys/", "/dev/")
_MEMORY = "/dev/shm/"  # Ordinary files, though they lie in /dev.


def is_of_the_kernel(path: str) -> bool:
    return f"{path}/".startswith(_OF_THE_KERNEL) and not path.startswith(_MEMORY)


class Paths:
    """`events` has all that happened."""

    def __init__(self) -> None:
        self.events: list[Event] = []
        self._states: dict[str, PathState | None] = {}  # Of the paths that no call has set out to change.
        self._folders: dict[str, str] = {}  # Where each path to a folder has led.
        self._changed: set[str] = set()
        self._noted: set[tuple[Action, str]] = set()

    def state(self, path: str) -> PathState | None:
        if path in self._states:
            return self._states[path]
        state = state_of(path)
        if path not in self._changed:
            self._states[path] = state
        return state

    def note(self, action: Action, path: str, names: frozenset[str] = frozenset()) -> None:
        """A path's first event of each kind is all that matters, until the command changes that path."""
        if (action, path) not in self._noted and not is_of_the_kernel(path):
            if path not in self._changed:
                self._noted.add((action, path))
            self.events.append(Event(action, path, self.state(path), names))
            if len(self._states) + len(self._changed) > MOST_PATHS or len(self.events) > 10 * MOST_PATHS:
                raise Untraceable(f"it used more than {MOST_PATHS:,} paths")

    def note_change(self, action: Action, path: str) -> None:
        if is_of_the_kernel(path):
            return
        state = self.state(path)
        self.events.append(Event(action, path, state))
        self._changed.add(path)
        self._states.pop(path, None)
        self._noted.difference_update((each, path) for each in Action)
        if state and not state.is_file:  # Other paths may have led through it.
            self._folders.clear()

    def names_in(self, folder: str) -> list[str]:
        try:
            names = os.listdir(folder)
        except OSError:
            return []
        self.note(Action.LIST, folder, frozenset(names))
        return names

    def has_listed(self, folder: str) -> bool:
        return (Action.LIST, folder) in self._noted or is_of_the_kernel(folder)

    def resolve(self, thread: int, path: str, *, follow: bool, purpose: Action = Action.LOOK) -> str | None:
        """Where an absolute path leads, or None if it ends on the way. Its last name is not noted.

        A folder on the way may be absent. With a `purpose` of READ, the command then relies on that. With
        TRY, it may yet make the folder and try again.
        """
        folder, _, name = path.rpartition("/")
        if (known := self._folders.get(folder)) is not None:
            return self._walk(thread, known, [name], follow, purpose)
        reached = self._walk(thread, "", path.split("/")[::-1], follow, purpose)
        # Only a folder that was reached without /proc means the same to every process.
        if reached and "/proc/" not in path and "/dev/" not in path:
            folder_reached = self._walk(thread, "", f"{folder}/.".split("/")[::-1], True, Action.LOOK)
            if folder_reached and not is_of_the_kernel(folder_reached):
                self._folders[folder] = folder_reached.rstrip("/")
        return reached

    def _walk(self, thread: int, here: str, ahead: list[str], follow: bool, purpose: Action) -> str | None:
        hops = 0
        while ahead:
            name = ahead.pop()
            if name in ("", ".", ".."):
                here = here.rpartition("/")[0] if name == ".." else here
                continue
            path = f"{here}/{str(thread) if here == '/proc' and name in ('self', 'thread-self') else name}"
            state = state_of(path) if is_of_the_kernel(path) else self.state(path)
            if not ahead and not (follow and state and state.is_link):
                return path
            self.note(Action.LOOK if state and state.is_folder else Action.PASS, path)
            if state and state.is_folder:
                here = path
            elif state and state.is_link and (hops := hops + 1) <= _MOST_HOPS:
                if here.startswith("/proc/") and (
                    state.target[:1] != "/" or state.target.endswith(" (deleted)")
                ):
                    return None
                ahead += state.target.split("/")[::-1]
                here = "" if state.target.startswith("/") else here
            else:
                if state is None and purpose is Action.TRY and ".." not in ahead:
                    self.note(Action.TRY, os.path.normpath("/".join([path, *ahead[::-1]])))
                elif state is None and purpose is not Action.LOOK:
                    self.note(Action.READ, path)
                return None
        return here or "/"
