"""Connects tracing to a step's pipeline: it adds facts to the key, answers probes, and traces the run."""

from __future__ import annotations

import os

from buildcache.base import limits
from buildcache.errors import Miss
from buildcache.format.nodes import parents
from buildcache.step.model import InputDiscovery, subjects
from buildcache.step.receipts import Receipt, real
from buildcache.trace.context import TraceContext
from buildcache.trace.probes import KINDS, KINDS_OF_NO_PATH, Prober
from buildcache.trace.variables import Variables

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.format.step_records import StepRecord
    from buildcache.session import Session
    from buildcache.step.model import Facts, Findings, Result, Snapshot, Step
    from buildcache.step.run_window import RunWindow
    from buildcache.step.spec import Spec
    from buildcache.trace.analysis.findings import Analysis
    from buildcache.trace.kernel.launch import Launch
    from buildcache.trace.project import Project

_RULES = "6"  # In every key. Raise it when a change to the analysis or tool table makes old results unsafe.
_KNOWN = frozenset(KINDS + KINDS_OF_NO_PATH)


class TraceDiscovery(InputDiscovery):
    """Discovers a command's inputs and outputs by tracing it, and checks them again at each look-up."""

    discovers = finds_outputs = True
    receipt: Receipt

    def __init__(
        self, session: Session, spec: Spec, argv: list[str], variables: Variables, project: Project | None
    ) -> None:
        self._argv, self._project = argv, project
        self.receipt = Receipt(session, argv, spec.cwd, "traced")
        self._context = TraceContext(spec, variables, project, self.receipt)
        self._analysis: Analysis | None = None
        self._cleaned: set[str] | None = None

    def asks_for_clean(self) -> bool:
        """Whether `buildcache.toml` sets `clean` for the command's program, or a tool in its last run."""
        cleaning = {row.program for row in self._project.rows if row.clean} if self._project else set()
        if not cleaning:
            return False
        from buildcache.trace.tools import names_of

        return not cleaning.isdisjoint([*names_of([], self._argv), *self.receipt.programs])

    # Looking up a stored result

    def facts(self, spec: Spec) -> Facts:
        facts = {f"variable {name}": spec.hash_variable(name) for name in self._context.variables.keyed}
        facts |= {f"exclusion {spec.base.portable(pattern)}": "" for pattern in spec.excluded}
        if self._context.umask & ~0o022:  # A strict umask hides whether the command made an output private.
            facts["umask"] = f"{self._context.umask:03o}"
        if self._project and self._project.digest:
            facts["project file"] = self._project.digest
        for name, value in self._context.variables.facts().items():
            if name.removeprefix("variable ") not in spec.variables:
                facts[name] = value
        place = f"{os.path.relpath(spec.cwd, spec.base.top)} on {os.uname().machine}"
        return facts | {"tracing rules": _RULES, "traced from": place}

    def knows(self, probe: str) -> bool:
        kind, _, subject = probe.partition(" ")
        return kind in _KNOWN and 0 < len(subject) <= limits.NAME_BYTES and "\0" not in subject

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        self._check(probe for probe in probes if probe not in known)
        return Prober(step, self._context, probes, self._to_be_cleaned(step)).answer(probes, known)

    def answer_without_outputs(self, step: Step, probes: list[str]) -> Facts:
        self._check(probes)
        outputs = Prober(step, self._context, probes).outputs
        return Prober(step, self._context, probes, outputs).answer(probes, {})

    def _check(self, probes: Iterable[str]) -> None:
        if not all(map(self.knows, probes)):
            raise Miss("damaged", "a list of traced paths is malformed")

    def _to_be_cleaned(self, step: Step) -> set[str]:
        if step.clean and self._cleaned is None:
            from buildcache.step import deletions

            own = deletions.plan_own(step, [*self.receipt.removable(), *step.spec.unkept])
            self._cleaned = set(map(real, deletions.plan_clean(step).paths + own.paths))
        return self._cleaned or set()

    def destinations(self, step: Step, result: Result) -> dict[str, str]:
        """Return each output's path, by name. Only a declared one can lie outside the checkout."""
        outputs, paths = step.spec.outputs, {}
        for name in (node.name for node in result.entry.nodes):
            try:
                paths[name] = outputs.declared.get(name) or outputs.path_of(name, step.spec.base.top)
            except Miss:
                paths[name] = outputs.matching(name)
        return paths

    def complete(self, step: Step, result: Result) -> dict[str, str]:
        outputs, top = step.spec.outputs, step.spec.base.top
        prober = Prober(step, self._context, list(result.found))
        folders = {}
        for path in sorted(prober.paths("made")):
            if path.startswith(os.path.join(top, "")):  # A folder outside the checkout is a declared output.
                name = outputs.name_of(path)
                folders[name] = outputs.path_of(name, top)
                os.makedirs(folders[name], 0o700 | result.entry.private.get(name, 0o077), exist_ok=True)
        left = prober.outputs.difference(gone := set(prober.paths("deleted")))
        if gone or step.clean:
            from buildcache.step import deletions

            stale = self.receipt.removable() - left.union(*map(parents, left))
            plan = deletions.plan_own(step, stale if step.clean else stale & gone)
            deletions.carry_out(step.spec, plan.paths)
        self.receipt.programs = self.receipt.programs or sorted(subjects(result.found, "tool"))
        self.receipt.note(folders.values())
        return folders

    def audit(self, step: Step, snapshot: Snapshot, found: Facts) -> list[str]:
        from buildcache.trace.analysis import declaration

        prober = Prober(step, self._context, list(found))
        return declaration.lines(step, prober, snapshot.facts, self.receipt.removable())

    # Running the command

    def launcher(self, step: Step) -> Launch:
        from buildcache.trace.kernel.launch import Launch

        receipt = self.receipt
        self._own = receipt.owned()
        receipt.obstacle = "" if step.force else receipt.obstacle
        advice = f"it ran untraced, since under an earlier trace {receipt.obstacle}: --force tries again"
        self._launch = Launch(step.spec.base.top, self._context.rows(), advice if receipt.obstacle else "")
        return self._launch

    def stop(self, step: Step) -> float:
        from buildcache.step.refusals import Untraceable, WouldBreak
        from buildcache.trace.analysis.findings import Analysis

        try:
            self._analysis = Analysis(step, self._context, self._launch.tracer(), self._own)
            self.receipt.misleading = self._analysis.filtered.misleading
            self.receipt.programs = [row.program for row in self._analysis.filtered.rows]
            self.receipt.note(self._analysis.made())
        except WouldBreak as refusal:
            self.receipt.obstacle = str(refusal)
            self.receipt.note(())
        except (Untraceable, OSError):
            pass
        return self._launch.seconds

    def finish(self, step: Step, window: RunWindow, record: StepRecord | None) -> Findings:
        from buildcache.trace.analysis.findings import Analysis

        analysis = self._analysis or Analysis(step, self._context, self._launch.tracer(), self._own)
        return analysis.find(window.began, record)
