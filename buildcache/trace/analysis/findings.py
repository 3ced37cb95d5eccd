"""Turns a finished trace into `Findings`: the outputs to store, and the probes with their answers."""

import os

from buildcache.errors import suppress
from buildcache.format.step_records import StepRecord
from buildcache.fs import files
from buildcache.step import depfile
from buildcache.step.model import Facts, Findings, Step, subjects
from buildcache.step.refusals import MoreThanBytes
from buildcache.trace.analysis import refusals
from buildcache.trace.analysis.filter import FilteredTrace, is_declared, is_installed
from buildcache.trace.analysis.implicit_inputs import ImplicitInputs, chunks_of
from buildcache.trace.analysis.judge import Verdict, judge
from buildcache.trace.context import TraceContext
from buildcache.trace.history import PathState, state_of
from buildcache.trace.kernel.tracer import Tracer
from buildcache.trace.places import repository_of
from buildcache.trace.probes import Prober, order_in_time

_LARGE = 2**26  # A larger file outside the checkout counts by its size and time, if it was not read.


class Analysis:
    """Finds a traced run's inputs and outputs. `own` has the paths left by the command's earlier runs."""

    def __init__(self, step: Step, context: TraceContext, tracer: Tracer, own: set[str]) -> None:
        self._step, self._spec, self._context, self._tracer = step, step.spec, context, tracer
        self._own, self._inside = own, os.path.join(step.spec.base.top, "")
        self.filtered = FilteredTrace(step, context, tracer)
        self._histories = self.filtered.histories
        self._after = {path: state_of(path) for path in self._histories}
        self._implicit = ImplicitInputs(step.session, context.variables, context.names(), step.spec.base.top)
        self._embedded_path = ""

    def _is_declared(self, path: str) -> bool:
        return is_declared(self._step, path)

    def made(self) -> list[str]:
        """Return the paths that the command made, even if it failed. A later run may delete these.

        The list is empty if the command read a user's file and then changed or removed it, since a new file
        may be the only copy. It is also empty after a write in `.git` or the like, which commits may rely on.
        """
        made = []
        for path, history in self._histories.items():
            before, after = history.before, self._after[path]
            if history.first_change and not history.is_unchanged(after):
                if before and path not in self._own and (history.was_used or not after):
                    if history.was_read:
                        return []
                elif path.startswith(self._inside) or self._is_declared(path):
                    made.append(path)
            elif path in self._own and after and after.is_folder:
                made.append(path)
        return [] if any(map(repository_of, made)) else made

    def find(self, started: int, record: StepRecord | None) -> Findings:
        spec = self._spec
        text = depfile.read(spec, started)[2]  # A hit restores the depfile, but the trace gives the inputs.
        if self.filtered.doubt:
            raise self.filtered.doubt
        verdict = judge(self._histories, self._after, spec.base.top, self._is_declared, self._own)
        found = self._facts(verdict, self._probes(verdict, record), started)
        if any(probe.startswith(tuple(f"path {alias}" for alias in spec.base.aliases())) for probe in found):
            self._embedded_path = self._embedded_path or "a path that it used"
        for path in verdict.outputs:
            if self._histories[path].was_updated and (what := _more_than_bytes(path)):
                raise MoreThanBytes(path, what)
        # A hit creates output folders with mkdir. Storing one whole would capture other steps' files.
        folders = [path for path, state in verdict.outputs.items() if state.is_folder]
        others = [path for path, state in verdict.outputs.items() if not state.is_folder]
        return Findings(
            found,
            depfile=text,
            outputs=[path for path in others if not self._is_declared(path)],
            folders=folders,
            embedded_path=self._embedded_path,
            chmodded=(path for path in verdict.outputs if self._histories[path].had_its_mode_set),
            input_times=(state.mtime for state in verdict.inputs.values()),
        )

    def _probes(self, verdict: Verdict, record: StepRecord | None) -> list[str]:
        context, filtered, paths = self._context, self.filtered, self._tracer.paths
        places, environment = context.places, context.variables.environment
        counted = (*context.variables.keyed, *self._spec.variables)
        places.learn([self._step.action.text, *(environment.get(name, "") for name in counted)])
        self._implicit.add_source([os.fsencode(self._step.action.text)])

        kinds = [(self._kind_of_input(path, state), path) for path, state in verdict.inputs.items()]
        kinds += [("path", path) for path in verdict.looks] + [("listing", path) for path in verdict.listings]
        kinds += [("input", path) for path in filtered.relied_on]
        kinds += self._timed()
        unchanged = (*verdict.inputs, *verdict.looks)
        kinds += [("attributes", path) for path in unchanged if self._histories[path].had_attributes_read]
        probes = []
        for kind, path in kinds:
            probes += [f"{kind} {name}" for name in places.spell(path, has_climbed=path in paths.climbed)]
        probes += [f"{kind} {places.relative(path)}" for kind, path in verdict.conditions]
        probes += ["variable TERM" for path in verdict.inputs if "/terminfo/" in path]
        probes += [f"kernel {path}" for path in paths.kernel_files]
        for row in filtered.rows:
            if row.caches and not (row.program == "python" and filtered.keeps_bytecode):
                probes.append(f"tool {row.program}")
        above = self._spec.base.top.rpartition("/")[0]
        sought = [path[1:] for path, state in verdict.looks.items() if not state and path.count("/") == 1]
        probes += [f"upward {name}" for name in sought if f"{above}/{name}" in verdict.looks]

        for path, state in verdict.outputs.items():
            self._implicit.add_result(chunks_of(path) if state.is_file else [os.fsencode(state.target)])
            self._implicit.add_result([os.fsencode(os.path.basename(path))])
        if record:
            self._implicit.add_result(data for _, _, data in record.stored_pieces())
        if paths.has_read_variables:
            probes += [f"variable {name}" for name in context.variables.ignored]
        return list(dict.fromkeys([*probes, *self._implicit.probes()]))

    def _timed(self) -> list[tuple[str, str]]:
        """Return (kind, path) probes of mtimes: `time` if the value matters, `dated` if only the order."""
        programs, rows = self._tracer.programs, self.filtered.rows
        reading = programs.running(*(row for row in rows if row.reads_times))
        comparing = programs.running(*(row for row in rows if row.compares_times))
        if self._implicit.compares_times:
            comparing = -1  # A mask that matches every program.
        kinds = []
        for path, history in self._histories.items():
            if not history.before or path.startswith("/usr/"):
                continue
            if history.lookers & reading:  # A folder's own time moves with each output that is put in it.
                kinds.append(("time" if history.before.is_file else "dated", path))
            elif history.lookers & comparing and history.before.is_file:
                kinds.append(("dated", path))
        return kinds

    def _kind_of_input(self, path: str, state: PathState) -> str:
        """Return an input file's kind of probe, `input` or `large`, and search it for implicit inputs.

        If the file contains the checkout's path, the outputs may too, so the result is tied to this checkout.
        """
        was_read, is_inside = self._histories[path].was_read, path.startswith(self._inside)
        if not was_read and ((state.size > _LARGE and not is_inside) or not os.access(path, os.R_OK)):
            return "large"
        if was_read and path != self._context.project_file:
            if is_inside and not is_installed(path):
                holds_the_path = self._implicit.add_source(chunks_of(path))
            else:
                holds_the_path = self._implicit.add_other(path, state.size)
            if holds_the_path and self._inside != "/":
                self._embedded_path = repr(path)
        return "input"

    def _facts(self, verdict: Verdict, probes: list[str], started: int) -> Facts:
        prober, places = Prober(self._step, self._context, probes), self._context.places
        # Probes of outputs and mtimes ask about the state before the run, so answer them from the trace.
        facts = {
            f"{kind} {places.relative(path)}": prober.of_start(kind, self._histories[path].before)
            for kind, path in verdict.conditions
        }
        earlier = {name: self._before(places.locate(name)) for name in subjects(probes, "dated", "time")}
        facts |= prober.answer([probe for probe in probes if probe not in facts], {})
        facts |= order_in_time({name: earlier[name] for name in subjects(probes, "dated")})
        facts |= {
            f"time {name}": str(state.mtime) for name in subjects(probes, "time") if (state := earlier[name])
        }

        for path, state in verdict.inputs.items():  # What was just hashed must be what the command saw.
            now = state_of(path)
            if not now or now.version != state.version or min(state.ctime, state.mtime) > started:
                raise refusals.changed_meanwhile(path)
        for path, digest in self._tracer.paths.kernel_files.items():
            if facts[f"kernel {path}"] != digest:
                raise refusals.changed_meanwhile(path)
        for path, seen in verdict.listings.items():
            if differing := prober.names_that_count(path, seen.symmetric_difference(files.names_in(path))):
                raise refusals.changed_meanwhile(os.path.join(path, min(differing)))
        return facts

    def _before(self, path: str) -> PathState | None:
        return self._histories[path].before if path in self._histories else state_of(path)


def _more_than_bytes(path: str) -> str:
    if os.lstat(path).st_uid != os.geteuid():
        return "another owner"
    with suppress(OSError):
        names = os.listxattr(path, follow_symlinks=False)
        if any(name.startswith(("user.", "security.capability")) for name in names):
            return "an extended attribute"
    return ""
