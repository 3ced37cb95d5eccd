"""From a finished trace to the facts of its result."""

from __future__ import annotations

import os

from buildcache.disk import files
from buildcache.disk.step_records import STDERR
from buildcache.errors import Miss, suppress
from buildcache.step import depfile
from buildcache.step.values import Findings
from buildcache.trace import modes, refusals
from buildcache.trace.clues import Clues, chunks_of
from buildcache.trace.history import state_of
from buildcache.trace.judge import judge
from buildcache.trace.sifting import Sifted, is_declared, is_installed
from buildcache.trace.view import FREE, RECORD, REPEATS, SWEEPS, TEXT_BYTES, View, kept_mode, shape

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.step_records import StepRecord
    from buildcache.step.values import Facts, Step
    from buildcache.trace.history import PathState
    from buildcache.trace.judge import Verdict
    from buildcache.trace.tracer import Tracer
    from buildcache.trace.watcher import Traced

_LARGE = 2**26  # Such a file outside the checkout counts by its size and time, if it was only looked at.


class Analysis:
    """`own` were the command's own outputs when it began."""

    def __init__(self, step: Step, traced: Traced, tracer: Tracer, own: set[str]) -> None:
        self._step, self._spec, self._traced, self._tracer = step, step.spec, traced, tracer
        self._own, self._inside = own, os.path.join(step.spec.base.top, "")
        self._sifted = Sifted(step, traced, tracer)
        self._histories = self._sifted.histories
        self._after = {path: state_of(path) for path in self._histories}
        self._clues, self._tie = Clues(traced.variables, traced.names(), step.spec.base.top), ""

    def misleading(self) -> dict[str, int]:
        return self._sifted.misleading

    def programs(self) -> list[str]:
        return [row.program for row in self._sifted.rows]

    def made(self) -> list[str]:
        """What the command made itself, whether or not it succeeded.

        Nothing is, if it took away a file of the user's. Its new files may then be the only copy.
        """
        made = []
        for path, history in self._histories.items():
            before, after = history.before, self._after[path]
            if history.first_change and not history.is_unchanged(after):
                if before and path not in self._own and (history.was_used or not after):
                    if history.was_read:
                        return []
                elif path.startswith(self._inside) or is_declared(self._step, path):
                    made.append(path)
            elif path in self._own and after and after.is_folder:
                made.append(path)
        return made

    def find(self, started: int, record: StepRecord | None) -> Findings:
        spec = self._spec
        text = depfile.read(spec, started)[2]  # It is restored, but the trace knows its inputs better.
        if self._sifted.doubt:
            raise self._sifted.doubt
        verdict = judge(
            self._histories, self._after, spec.base.top, lambda path: is_declared(self._step, path), self._own
        )
        found = self._facts(verdict, self._probes(verdict, record), started)
        if any(probe.startswith(tuple(f"path {alias}" for alias in spec.base.aliases())) for probe in found):
            self._tie = self._tie or "a path that it used"
        times = {state.mtime for state in verdict.inputs.values()}
        # A hit creates each folder. Stored as a tree, one would take in the files of other steps.
        folders = [path for path, state in verdict.outputs.items() if state.is_folder]
        return Findings(
            found,
            depfile=text,
            outputs=[
                path
                for path, state in verdict.outputs.items()
                if not (state.is_folder or is_declared(self._step, path))
            ],
            folders=folders,
            tie=self._tie,
            notes=modes.notes_of(
                verdict.outputs, self._histories, self._traced.places.relative, started, times
            ),
        )

    def _probes(self, verdict: Verdict, record: StepRecord | None) -> list[str]:
        traced, sifted, paths = self._traced, self._sifted, self._tracer.paths
        places, environment = traced.places, traced.variables.environment
        given = ["HOME", "PATH", "TMPDIR"] if traced.variables.is_strict else traced.variables.keyed
        places.learn(
            self._step.action.text, [environment.get(name, "") for name in (*given, *self._spec.variables)]
        )
        self._clues.add_source([os.fsencode(self._step.action.text)])

        kinds = [(self._kind_of_input(path, state), path) for path, state in verdict.inputs.items()]
        kinds += [("path", path) for path in verdict.looks] + [("listing", path) for path in verdict.listings]
        kinds += [("input", path) for path in sifted.relied_on]
        kinds += [("index", path) for path in sifted.indexes] + [
            ("dated", path) for path in self._dated(verdict)
        ]
        kinds += [
            ("attributes", path)
            for path in (*verdict.inputs, *verdict.looks)
            if self._histories[path].had_attributes_read
        ]
        probes = [
            f"{kind} {name}"
            for kind, path in kinds
            for name in places.spell(path, has_climbed=path in paths.climbed)
        ]
        probes += [f"{kind} {places.relative(path)}" for kind, path in verdict.conditions]
        swept = [path for kind, path in verdict.conditions if kind == "swept"]
        probes += {
            SWEEPS + shape(name)
            for path in swept
            for name in self._histories[path].names or ()
            if self._histories[f"{path}/{name}"].before
        }
        probes += ["variable TERM" for path in verdict.inputs if "/terminfo/" in path]
        probes += [f"kernel {path}" for path in paths.kernel_files]
        probes += [
            f"tool {row.program}"
            for row in sifted.rows
            if row.caches and not (row.program == "python" and sifted.keeps_bytecode)
        ]
        above = self._spec.base.top.rpartition("/")[0]
        sought = [path[1:] for path, state in verdict.looks.items() if not state and path.count("/") == 1]
        probes += [
            f"upward {name}"
            for name in sifted.upward.union(name for name in sought if f"{above}/{name}" in verdict.looks)
        ]
        searched = set(traced.searched())
        probes += {
            f"program {os.path.basename(path)}"
            for path in self._histories
            if os.path.dirname(path) in searched
        }

        sources = {state.size: path for path, state in verdict.inputs.items()}
        for path, state in verdict.outputs.items():
            if not (state.is_file and state.size in sources and _are_alike(path, sources[state.size])):
                self._clues.add_result(chunks_of(path) if state.is_file else [os.fsencode(state.target)])
        if record:  # Where it has files, what goes to standard error is only talk.
            self._clues.add_result(data for stream, _, data in record.stored_pieces() if stream != STDERR)
        if paths.has_read_variables:
            probes += [f"variable {name}" for name in traced.variables.doubtful]
        return [*dict.fromkeys([*probes, *self._clues.probes]), *[REPEATS] * self._has_repeated(verdict)]

    def _has_repeated(self, verdict: Verdict) -> bool:
        """Whether it began over its own outputs, and wrote or deleted each of them."""
        left = [path for path in self._own if path not in verdict.outputs and os.path.lexists(path)]
        return bool(self._own) and all(map(os.path.isdir, left))

    def _dated(self, verdict: Verdict) -> list[str]:
        """The files whose order in time may have decided which of them were used, or in which order."""
        programs, histories = self._tracer.programs, self._histories
        comparing = sum({programs.running(row) for row in self._sifted.rows if row.compares_times})
        lookers = -1 if self._clues.compares_times else comparing
        dated = [
            path
            for path in verdict.inputs
            if histories[path].lookers & lookers and not path.startswith("/usr/")
        ]
        inside = [histories[path] for path in dated if path.startswith(self._inside)]
        may_have_sorted = self._clues.compares_times and len(inside) > 1
        return dated if may_have_sorted or not all(each.was_read for each in inside) else []

    def _kind_of_input(self, path: str, state: PathState) -> str:
        """The scripts of a checkout's own venv hold its path, and are otherwise the same in each checkout.

        Any other file with that path in it may have led the command here, or have given it bytes to encode.
        """
        was_read, is_inside = self._histories[path].was_read, path.startswith(self._inside)
        is_package = is_inside and is_installed(path)
        if not was_read and ((state.size > _LARGE and not is_inside) or not os.access(path, os.R_OK)):
            return "large"
        if was_read and is_inside and not is_package and path != self._traced.project_file:
            self._clues.add_source(chunks_of(path))
        elif was_read:
            self._clues.add_other(path)
        if is_package and path.endswith(RECORD):
            return "text"
        if state.size <= TEXT_BYTES and self._inside != "/" and (was_read or is_package):
            with suppress(OSError, Miss):
                if os.fsencode(self._inside[:-1]) in (data := files.read(path, TEXT_BYTES, state.size)):
                    if is_package and 0 not in data:
                        return "text"
                    self._tie = repr(path) if was_read else self._tie
        return "input"

    def _facts(self, verdict: Verdict, probes: list[str], started: int) -> Facts:
        view, relative = View(self._step, self._traced, probes), self._traced.places.relative
        facts = {}
        for kind, path in verdict.conditions:  # These facts are of how things stood before.
            before = self._histories[path].before
            is_kept = before and kind in ("written", "rewritten")
            facts[f"{kind} {relative(path)}"] = kept_mode(kind, before.mode) if before and is_kept else FREE
        facts |= view.answer([probe for probe in probes if probe not in facts], {})

        for path, state in verdict.inputs.items():  # They have been hashed, and must be what the command saw.
            now = state_of(path)
            if not now or now.version != state.version or min(state.ctime, state.mtime) > started:
                raise refusals.changed_meanwhile(path)
        for path, digest in self._tracer.paths.kernel_files.items():
            if facts[f"kernel {path}"] != digest:
                raise refusals.changed_meanwhile(path)
        for path, seen in verdict.listings.items():
            if differing := set(view.names_that_count(path, seen.symmetric_difference(files.names_in(path)))):
                raise refusals.changed_meanwhile(os.path.join(path, min(differing)))
        return facts


def _are_alike(first: str, second: str) -> bool:
    return all(map(bytes.__eq__, chunks_of(first), chunks_of(second)))
