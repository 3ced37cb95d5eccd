"""The report on one miss, which `run --explain` prints and `Rule.explain` returns."""

from __future__ import annotations

from buildcache.base.units import printable
from buildcache.step.history import History, remarks
from buildcache.step.journal import Journal
from buildcache.step.path_leaks import why_not_shared

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.errors import Miss
    from buildcache.remote.step_notes import Replacement
    from buildcache.step.miss import Outcome
    from buildcache.step.model import Facts, Step


class MissReport:
    """Keeps the facts and the cause of a miss. Earlier runs are read only when `causes` is first called."""

    def __init__(self, step: Step, facts: Facts, cause: Miss) -> None:
        self._step, self._facts, self._cause = step, facts, cause
        self._history = History(step) if step.action.has_log else Journal(step)
        self._sent: Replacement | None = None
        self._causes: list[str] = []
        self.ending: list[str] = []  # Why the result was not stored, or serves one directory.

    def causes(self) -> list[str]:
        from buildcache.step import explain, team_notes

        if not self._causes:
            lines = [self._cause.reason]
            if self._cause.kind not in ("recheck", "forced", "off"):
                notes = [*self._history.notes(), *team_notes.fetch(self._step, self._sent)]
                lines = explain.why_it_runs(self._step, self._facts, self._cause, notes)
            self._causes = [f"miss: {line}" for line in lines]
        return self._causes

    def conclude(self, key: str, outcome: Outcome | None, refusal: str) -> None:
        """Note the run, here and for the team, so that later misses can be compared with it."""
        facts = self._facts | outcome.findings.found if outcome else self._facts
        embedded_path, settings = outcome.embedded_path if outcome else "", self._step.session.settings
        reason = refusal.removeprefix("not stored: ")
        self._history.write(key, facts | remarks(self._step, embedded_path, reason))
        if refusal or embedded_path:
            self.ending = [refusal or _for_one_directory(embedded_path)]
        if not refusal and settings.remote_write and settings.remote_url:
            from buildcache.step import team_notes

            self._sent = team_notes.send(self._step, facts, embedded_path)

    def text(self) -> str:
        return "\n".join(map(printable, [*self.causes(), *self.ending]))


def of_a_hit(is_local: bool) -> str:
    return f"hit\n{_for_one_directory('its result')}" if is_local else "hit"


def _for_one_directory(part: str) -> str:
    return f"stored for this directory alone, {why_not_shared(part)}"
