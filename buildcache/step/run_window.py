"""The time during which a step ran, with what happened to the watched folders meanwhile."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.system.watch import Event


class RunWindow:
    """When a step ran, and the `events` in its watched folders, which are None if the watch failed.

    A file with a time above `began` changed during the run. `had_outputs` says that old outputs existed.
    """

    def __init__(self, began: int, watched: list[str], events: list[Event] | None, had_outputs: bool) -> None:
        self.began, self._watched, self.events = began, watched, events
        self.had_outputs = had_outputs

    def has_watched(self, folder: str) -> bool:
        return self.events is not None and folder in self._watched
