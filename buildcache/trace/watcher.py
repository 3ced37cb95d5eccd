"""The watcher that finds a command's inputs and outputs in a trace, and looks at them again for a hit."""

from __future__ import annotations

import os

from buildcache.disk import limits, system
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, suppress
from buildcache.step.receipts import Receipt, real
from buildcache.step.values import Watcher, subjects
from buildcache.trace.places import Places
from buildcache.trace.variables import Variables
from buildcache.trace.view import KINDS, KINDS_OF_NO_PATH, View

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.step_records import StepRecord
    from buildcache.session import Session
    from buildcache.step.miss import Ran
    from buildcache.step.patterns import Matcher
    from buildcache.step.spec import Spec
    from buildcache.step.values import Facts, Findings, Result, Snapshot, Step
    from buildcache.trace.findings import Analysis
    from buildcache.trace.launch import Launch
    from buildcache.trace.project import Project
    from buildcache.trace.tools import Row

_RULES = "6"  # Raise it when results that were judged by earlier rules or rows can no longer be trusted.
_KNOWN = frozenset(KINDS + KINDS_OF_NO_PATH)


class Traced(Watcher):
    discovers = finds_outputs = True
    receipt: Receipt

    def __init__(
        self, session: Session, spec: Spec, words: list[str], variables: Variables, project: Project | None
    ) -> None:
        self._spec, self._words, self._project, self.variables = spec, words, project, variables
        self.project_file = project and project.path
        self.places = Places(spec, variables.environment.get("HOME"))
        self.umask = system.umask()
        self.receipt = Receipt(session, words, spec.cwd, "traced")
        self._analysis: Analysis | None = None
        self._cleaned: set[str] | None = None

    # What the other modules ask

    def rows(self) -> list[Row]:
        from buildcache.trace.tool_table import ROWS

        return ROWS + (self._project.rows if self._project else [])

    def caches_of(self, programs: list[str]) -> Matcher | None:
        if not programs:
            return None
        from buildcache.trace import tools

        patterns = [pattern for row in self.rows() if row.program in programs for pattern in row.caches]
        return tools.matcher(patterns, self._spec.base.top, self._spec.cwd, self.variables.environment)

    def names(self) -> dict[str, str]:
        """Those that a command can learn with no call that names a path."""
        import pwd

        user = ""
        with suppress(KeyError):
            user = pwd.getpwuid(os.geteuid()).pw_name
        folder, host = os.path.basename(self._spec.base.top), os.uname().nodename.partition(".")[0]
        return {"the checkout": folder, "the host": host, "the user": user}

    def asks_for_clean(self) -> bool:
        """Whether a row of the project's does, for this program or for one that it ran last time."""
        cleaning = {row.program for row in self._project.rows if row.clean} if self._project else set()
        if not cleaning:
            return False
        from buildcache.trace.tools import names_of

        return not cleaning.isdisjoint([*names_of([], self._words), *self.receipt.programs])

    # A look-up

    def facts(self, spec: Spec) -> Facts:
        facts = {f"variable {name}": spec.hash_variable(name) for name in self.variables.keyed}
        facts |= {f"exclusion {spec.base.portable(pattern)}": "" for pattern in spec.excluded}
        if self.umask & ~0o022:  # Such a one would hide whether the command made an output private.
            facts["umask"] = f"{self.umask:03o}"
        if self._project and self._project.digest:
            facts["project file"] = self._project.digest
        facts |= {
            name: value for name, value in self.variables.facts().items() if name[9:] not in spec.variables
        }
        place = f"{os.path.relpath(spec.cwd, spec.base.top)} on {os.uname().machine}"
        return facts | {"tracing rules": _RULES, "traced from": place}

    def knows(self, probe: str) -> bool:
        kind, _, subject = probe.partition(" ")
        return kind in _KNOWN and 0 < len(subject) <= limits.NAME_BYTES and "\0" not in subject

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        if not all(probe in known or self.knows(probe) for probe in probes):
            raise Miss("damaged", "a list of traced paths is malformed")
        return View(step, self, probes, self._to_be_cleaned(step)).answer(probes, known)

    def _to_be_cleaned(self, step: Step) -> set[str]:
        if step.clean and self._cleaned is None:
            from buildcache.step import deletions

            own = deletions.plan_own(step, [*self.receipt.removable(), *step.spec.unkept])
            self._cleaned = set(map(real, deletions.plan_clean(step).paths + own.paths))
        return self._cleaned or set()

    def destinations(self, step: Step, result: Result) -> dict[str, str]:
        """Whatever an entry says, only a declared output can lie outside the base."""
        outputs, paths = step.spec.outputs, {}
        for name in (node.name for node in result.entry.nodes):
            try:
                paths[name] = outputs.declared.get(name) or outputs.path_of(name, step.spec.base.top)
            except Miss:
                paths[name] = outputs.matching(name)
        return paths

    def complete(self, step: Step, result: Result) -> dict[str, str]:
        outputs, top, view = step.spec.outputs, step.spec.base.top, View(step, self, list(result.found))
        folders = {}
        for path in sorted(view.paths("made")):
            if path.startswith(os.path.join(top, "")):  # Any other is a declared output, and is restored.
                name = outputs.name_of(path)
                folders[name] = outputs.path_of(name, top)
                os.makedirs(folders[name], 0o700 | result.entry.private.get(name, 0o077), exist_ok=True)
        left = view.outputs.difference(gone := set(view.paths("deleted")))
        if gone or step.clean:
            from buildcache.step import deletions

            stale = self.receipt.removable() - left.union(*map(parents, left))
            deletions.carry_out(
                step.spec, deletions.plan_own(step, stale if step.clean else stale & gone).paths
            )
        self.receipt.programs = self.receipt.programs or sorted(subjects(result.found, "tool"))
        self.receipt.note(folders.values())
        return folders

    def audit(self, step: Step, snapshot: Snapshot, found: Facts) -> list[str]:
        from buildcache.trace import declaration

        return declaration.lines(
            step, View(step, self, list(found)), snapshot.facts, self.receipt.removable()
        )

    # A run

    def launcher(self, step: Step) -> Launch:
        from buildcache.trace.launch import Launch

        receipt = self.receipt
        self._own = receipt.owned()
        receipt.obstacle = "" if step.force else receipt.obstacle
        obstacle = (
            receipt.obstacle
            and f"it ran untraced, since under an earlier trace {receipt.obstacle}: --force tries again"
        )
        self._launch = Launch(step.spec.base.top, self.rows(), obstacle)
        return self._launch

    def stop(self, step: Step) -> float:
        from buildcache.step.refusals import Untraceable, WouldBreak
        from buildcache.trace.findings import Analysis

        try:
            self._analysis = Analysis(step, self, self._launch.tracer(), self._own)
            self.receipt.misleading = self._analysis.misleading()
            self.receipt.programs = self._analysis.programs()
            self.receipt.note(self._analysis.made())
        except WouldBreak as refusal:
            self.receipt.obstacle = str(refusal)
            self.receipt.note(())
        except (Untraceable, OSError):
            pass
        return self._launch.seconds

    def finish(self, step: Step, ran: Ran, record: StepRecord | None) -> Findings:
        from buildcache.trace.findings import Analysis

        analysis = self._analysis or Analysis(step, self, self._launch.tracer(), self._own)
        return analysis.find(ran.start.time, record)
