"""The time during which a step ran, with what happened to the watched folders meanwhile."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.system.watch import Event


class RunWindow:
    """A file with a timestamp above `began` changed during the run. `events` is None if the watch failed.

    `had_outputs` says whether any declared output was there when it began.
    """

    def __init__(self, began: int, watched: list[str], events: list[Event] | None, had_outputs: bool) -> None:
        self.began, self._watched, self.events = began, watched, events
        self.had_outputs = had_outputs

    def has_watched(self, folder: str) -> bool:
        return self.events is not None and folder in self._watched
