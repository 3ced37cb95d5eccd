"""The watcher that finds a command's inputs and outputs in a trace, and looks at them again for a hit."""

from __future__ import annotations

import os

from buildcache.disk import files, limits
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, suppress
from buildcache.step.values import Watcher, parts, subjects
from buildcache.trace import modes
from buildcache.trace.own import Receipt
from buildcache.trace.places import Places
from buildcache.trace.variables import Variables
from buildcache.trace.view import FILE_KINDS, KINDS, KINDS_OF_NO_PATH, OUTPUT_KINDS, View

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.disk.step_records import StepRecord
    from buildcache.session import Session
    from buildcache.step.miss import Outcome, Ran
    from buildcache.step.patterns import Matcher
    from buildcache.step.spec import Spec
    from buildcache.step.values import Facts, Findings, Result, Snapshot, Step
    from buildcache.trace.findings import Analysis
    from buildcache.trace.launch import Launch
    from buildcache.trace.project import Project
    from buildcache.trace.tools import Row

_RULES = "5"  # Raise it when results that were judged by earlier rules or rows can no longer be trusted.
_KNOWN = frozenset(KINDS + KINDS_OF_NO_PATH)


class Traced(Watcher):
    discovers = True

    def __init__(
        self, session: Session, spec: Spec, words: list[str], variables: Variables, project: Project | None
    ) -> None:
        self._spec, self._words, self._project, self.variables = spec, words, project, variables
        self.project_file = project and project.path
        self.places = Places(spec, variables)
        self.manifests: list[list[str]] = []
        self.receipt = Receipt(session, words, spec.cwd)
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
        home = os.path.basename(self.variables.environment.get("HOME", ""))
        return {"the checkout": folder, "the host": host, "the user": user, "the home folder": home}

    def searched(self) -> list[str]:
        """The folders of a PATH that is not in the key."""
        folders = self.variables.environment.get("PATH", "").split(":") if self.variables.is_strict else []
        return [os.path.realpath(os.path.join(self._spec.cwd, folder)) for folder in folders]

    def asks_for_clean(self) -> bool:
        """Whether a row of the project's does, for this program or for one that it ran last time."""
        cleaning = {row.program for row in self._project.rows if row.clean} if self._project else set()
        if not cleaning:
            return False
        from buildcache.trace.tools import names_of

        return not cleaning.isdisjoint([*names_of([], self._words), *self.receipt.load().programs])

    # A look-up

    def facts(self, spec: Spec) -> Facts:
        facts = {f"variable {name}": spec.hash_variable(name) for name in self.variables.keyed}
        facts |= {f"exclusion {spec.base.portable(pattern)}": "" for pattern in spec.excluded}
        more = {"umask": modes.refresh(), "project file": self._project.digest if self._project else ""}
        facts |= {name: value for name, value in more.items() if value}
        facts |= {
            name: value for name, value in self.variables.facts().items() if name[9:] not in spec.variables
        }
        place = f"{os.path.relpath(spec.cwd, spec.base.top)} on {os.uname().machine}"
        return facts | {"tracing rules": _RULES, "traced from": place}

    def knows(self, probe: str) -> bool:
        kind, _, subject = probe.partition(" ")
        return kind in _KNOWN and 0 < len(subject) <= limits.NAME_BYTES and "\0" not in subject

    def arrange(self, manifests: Iterable[list[str]]) -> list[list[str]]:
        """A run that began as this one would comes before one that must be taken to be as good."""
        self.manifests, self._cleaned = list(manifests), None
        runs = [each for each in self.manifests if len(each) > 1]
        return sorted(runs, key=lambda each: any(probe.startswith(("sought ", "made ")) for probe in each))

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        if not all(probe in known or self.knows(probe) for probe in probes):
            raise Miss("damaged", "a list of traced paths is malformed")
        return View(step, self, probes, self._to_be_cleaned(step)).answer(probes, known)

    def _to_be_cleaned(self, step: Step) -> set[str]:
        if step.clean and self._cleaned is None:
            declared = [*step.spec.outputs.present().values(), *step.spec.unkept]
            real = (
                os.path.join(os.path.realpath(folder), name) for folder, name in map(os.path.split, declared)
            )
            self._cleaned = self.receipt.present().union(real)
        return self._cleaned or set()

    def own_outputs(self) -> list[str]:
        return sorted(self.receipt.present(), reverse=True)

    def destinations(self, step: Step, result: Result) -> dict[str, str]:
        """Whatever an entry says, only a declared output can lie outside the base."""
        outputs, paths = step.spec.outputs, {}
        for name in (node.name for node in result.entry.nodes):
            try:
                paths[name] = outputs.declared.get(name) or outputs.path_of(name, step.spec.base.top)
            except Miss:
                paths[name] = outputs.matching(name)
        return paths

    def complete(self, step: Step, result: Result, paths: dict[str, str]) -> None:
        outputs, view = step.spec.outputs, View(step, self, list(result.found))
        for path in sorted(folders := view.paths("made", "remade")):
            if not os.path.isdir(path):
                mode = 0o700 | result.entry.private.get(name := outputs.name_of(path), 0o077)
                os.makedirs(outputs.path_of(name, step.spec.base.top), mode, exist_ok=True)
        left = view.outputs.difference(gone := set(view.paths("deleted")))
        if gone or view.swept or step.clean:
            from buildcache.step import deletions

            stale = self.receipt.present() - left.union(*map(parents, left))
            doomed = [
                path
                for path in stale
                if step.clean or path in gone or not view.swept.isdisjoint(parents(path))
            ]
            deletions.carry_out(step.spec, deletions.around_streams(sorted(doomed, reverse=True)))

        tops = {os.path.normpath(path) for path in paths.values()}
        inside = os.path.join(step.spec.base.top, "")
        made = {path for path in left if path in tops or not tops.isdisjoint(parents(path))}
        made.update(path for path in folders if path.startswith(inside))

        def restored(name: str) -> str | None:
            is_direct = os.path.realpath(path := self.places.locate(name)) == path
            return path if is_direct and path in made else None

        modes.restore(step.session.root, result.record.notes if result.record else {}, restored)
        digests = {os.path.normpath(paths[node.name]): node.digest for node in result.entry.nodes}
        if made:
            self.receipt.note(made, self.receipt.load().programs or subjects(result.found, "tool"), digests)

    def audit(self, step: Step, snapshot: Snapshot, found: Facts) -> list[str]:
        """What the command used in the base directory, beyond what was declared."""
        spec, inside, lines = step.spec, os.path.join(step.spec.base.top, ""), []
        outputs = tuple(f"{os.path.normpath(path)}/" for path in spec.outputs.present().values())
        named = {
            os.path.realpath(spec.locate(spec.base.local(name))) for name in subjects(snapshot.facts, "input")
        }
        for kind, name in map(parts, sorted(found) if spec.declares_files else ()):
            if kind in KINDS and (path := self.places.locate(name)).startswith(inside):
                if kind in FILE_KINDS and path not in named:
                    lines.append(f"undeclared input {name}")
                elif kind in OUTPUT_KINDS and not (f"{path}/".startswith(outputs) or os.path.isdir(path)):
                    lines += [f"undeclared output {name}"] * bool(files.status_of(path))
        return list(dict.fromkeys(lines))

    # A run

    def launcher(self, step: Step) -> Launch:
        from buildcache.trace.launch import Launch

        receipt = self.receipt.load()
        self._own = set(filter(receipt.owns, receipt.paths()))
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
            self.receipt.note(self._analysis.made(), self._analysis.programs(), {})
        except WouldBreak as refusal:
            self.receipt.obstacle = str(refusal)
            self.receipt.save()
        except (Untraceable, OSError):
            pass
        return self._launch.seconds

    def finish(self, step: Step, ran: Ran, record: StepRecord | None) -> Findings:
        from buildcache.trace.findings import Analysis

        analysis = self._analysis or Analysis(step, self, self._launch.tracer(), self._own)
        return analysis.find(ran.start.time, record)

    def learn(self, step: Step, snapshot: Snapshot, outcome: Outcome, record: StepRecord | None) -> None:
        from buildcache.trace import minding

        minding.check(step, self, snapshot, outcome, record)
