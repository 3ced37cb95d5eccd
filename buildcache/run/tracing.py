"""A miss under `--trace`: run the command under the tracer, and turn the judge's verdict into facts."""

from __future__ import annotations

import os
import stat
import struct
import subprocess
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache
from typing import IO

from buildcache.disk import files
from buildcache.disk.nodes import parents
from buildcache.disk.scan import Scan
from buildcache.errors import Miss
from buildcache.run.execution import Execution
from buildcache.run.inherited import Inherited
from buildcache.run.process import LINGER, Process, keep_reading
from buildcache.run.runner import Runner
from buildcache.run.tool import find_program
from buildcache.run.traced import FREE, TEXT_BYTES, Trace, is_cache
from buildcache.steps import Facts, mentions
from buildcache.steps.attempt import Attempt
from buildcache.trace import seccomp
from buildcache.trace.events import CHANGES, Action, Event, PathState, Refusal, state_of
from buildcache.trace.judge import Verdict, judge
from buildcache.trace.tracer import Tracer

_SYSTEM = {
    "bin",
    "etc",
    "home",
    "lib",
    "lib32",
    "lib64",
    "nix",
    "opt",
    "root",
    "run",
    "sbin",
    "snap",
    "usr",
    "var",
}


class TracedProcess(Process):
    """If tracing cannot start, the command runs without it. `problem` says why the trace cannot be used."""

    def __init__(self, command: list[str], cwd: str, environment: dict[str, str], *, echo: bool) -> None:
        super().__init__(command, cwd, environment)
        self.problem = ""
        self.events: list[Event] = []
        self.inherited = Inherited()
        self._echo = echo
        self._listener: seccomp.Listener | None = None

    def spawn(
        self,
        command: list[str],
        source: int | None,
        pipe: int | None,
        prepare: Callable[[], None] | None = None,
    ) -> subprocess.Popen[bytes]:
        try:
            program = find_program(command[0], self.cwd)
            if program and os.geteuid() and os.stat(program).st_mode & (stat.S_ISUID | stat.S_ISGID):
                raise Refusal(f"{program!r} could not gain its privileges under a trace")
            tracer = Tracer(calls := seccomp.table(), self.inherited.pipes)
            listener = seccomp.Listener(calls, tracer.handle)
        except (Refusal, OSError, RuntimeError) as error:
            self.problem = str(error) if isinstance(error, Refusal) else f"tracing cannot start: {error}"
            return super().spawn(command, source, pipe)
        self.events = tracer.events
        try:
            child = super().spawn(command, source, pipe, listener.install)
        except BaseException as error:
            listener.close(LINGER)
            if not isinstance(error, subprocess.SubprocessError):
                raise
            self.problem = listener.problem or "tracing cannot start"
            return super().spawn(command, source, pipe)
        listener.start_fallback_responder()
        self._listener = listener
        return child

    def finish(self, mark: int | None, pipes: dict[int, IO[bytes]]) -> None:
        if self._listener:
            if not self._listener.close(0 if pipes else LINGER):
                self.problem = "it left a process running, which a trace cannot follow"
            self.problem = self._listener.problem or self.problem
        self.problem = self.problem or self.inherited.used()
        for stream, pipe in pipes.items():  # What is left goes on printing where it would have.
            keep_reading(pipe, stream if self._echo else subprocess.DEVNULL)


class TracedExecution(Execution):
    process: TracedProcess

    def __init__(self, runner: Runner) -> None:
        super().__init__(runner)
        assert isinstance(runner.discovery, Trace)
        self.process = TracedProcess(self.job.command, self.job.cwd, self.job.environment, echo=runner.echo)
        self._trace = runner.discovery
        self._base = self.job.base.top
        self._written: list[str] = []
        self._made: set[str] = set()  # Folders.
        self._read_its_place = False
        keyed = (
            os.environ.get(name.removeprefix("variable "), "")
            for name in runner.facts
            if name.startswith("variable ")
        )
        self._told = "\0".join([*self.job.command, *keyed])  # Paths in this are in the key as they stand.

    def discover(self, attempt: Attempt) -> Facts:
        super().discover(attempt)  # A depfile is restored as ever, but the trace knows its inputs better.
        try:
            if self.process.problem:
                raise Refusal(self.process.problem)
            events = list(self._that_count(self._not_left_out(self.process.events)))
            after = {path: state_of(path) for path in {event.path for event in events}}
            verdict = judge(events, after, self._base, self._is_declared)
            return self._facts(verdict, attempt.started)
        except Refusal as refusal:
            raise Miss("trace", str(refusal)) from None

    def _is_declared(self, path: str) -> bool:
        """Whether the path is a declared output, lies in one, or is a folder above one."""
        outputs = self.job.outputs
        named = (f"{os.path.normpath(each)}/" for each in outputs.named.values())
        is_related = any(f"{path}/".startswith(each) or each.startswith(f"{path}/") for each in named)
        return is_related or bool(outputs.matcher and outputs.matcher.covers(path))

    def _not_left_out(self, events: list[Event]) -> Iterator[Event]:
        """An exclusion is for inputs. Only `-o '!...'` leaves out what the command writes in the base."""
        excluded = self.job.exclusions()
        changed = {event.path for event in events if event.action in CHANGES}
        unwanted = set(filter(self.job.outputs.is_unwanted, changed))
        inside = os.path.join(self._base, "")
        kept = {
            path for path in changed - unwanted if path.startswith(inside) and not self._is_declared(path)
        }
        kept.update(*map(parents, kept.copy()))
        for event in events:
            is_left_out = event.path in unwanted or (excluded and excluded.covers(event.path))
            if not is_left_out or (event.path in kept and event.action is not Action.LIST):
                yield event

    def _that_count(self, events: Iterable[Event]) -> Iterator[Event]:
        real = cache(os.path.realpath)
        root = real(self.session.root.path)
        skipped = {*parents(self._base), "/", *self.job.also_written, *self.process.inherited.job_server}
        prefix = os.path.realpath(given) if (given := os.environ.get("PYTHONPYCACHEPREFIX")) else None
        for event in events:
            path = event.path
            if path.startswith(f"{root}/"):
                raise Refusal(f"it used the cache itself, at {path!r}: trace the steps inside it instead")
            if (is_cache(path) or (prefix and f"{path}/".startswith(f"{prefix}/"))) and not self._is_declared(
                path
            ):
                # Python takes bytecode in place of a source whose size and time it has seen before.
                folder, _, name = path.removeprefix(prefix or "").rpartition("/")
                if event.action is Action.READ and name.endswith(".pyc") and event.state:
                    source = f"{real(folder.removesuffix('/__pycache__'))}/{name.partition('.')[0]}.py"
                    source = real(source) if os.path.islink(source) else source
                    if _is_stale(path, event.state, state := state_of(source)):
                        raise Refusal(f"Python took {path!r} for a source that has changed since: delete it")
                    yield Event(Action.READ, source, state)
            elif path not in skipped or event.action is Action.LIST:
                yield event

    def _facts(self, verdict: Verdict, started: int) -> Facts:
        names = [
            f"{self._kind_of_input(path, state)} {name}"
            for path, state in verdict.inputs.items()
            for name in self._names(path)
        ]
        names += [f"path {name}" for path in verdict.looks for name in self._names(path)]
        names += [f"listing {name}" for path in verdict.listings for name in self._names(path)]
        # A hit creates each folder that was "made". Stored as a tree, it would take in files of other steps.
        self._made = folders = set(filter(_is_folder, verdict.outputs))
        conditions = {*verdict.outputs.items(), *((path, "made") for path in folders)}
        names += [f"{kind} {self._relative(path)}" for path, kind in conditions]
        # A search through every folder above would go further from a checkout that lies deeper.
        above = self._base.rpartition("/")[0]
        names += [
            f"upward {path[1:]}"
            for path, state in verdict.looks.items()
            if state is None and path.count("/") == 1 and above + path in verdict.looks
        ]
        self._trace.known.clear()
        self._trace.cleans = False
        facts = self._trace.observe(names)

        for path, state in verdict.inputs.items():  # They have been hashed, and must be what the command saw.
            now = state_of(path)
            if not now or now[:4] != state[:4] or min(state.ctime, state.mtime) > started:
                raise Refusal(f"{path!r} changed while the command ran")
        for path, seen in verdict.listings.items():
            if self._trace.names_that_count(path, seen) != self._trace.names_that_count(
                path, files.names_in(path)
            ):
                raise Refusal(f"the folder {path!r} changed while the command ran")
        for path, kind in conditions:  # These facts are of how things stood before.
            kept_its_bit = kind == "written" and os.lstat(path).st_mode & stat.S_IXUSR
            facts[f"{kind} {self._relative(path)}"] = "an executable" if kept_its_bit else FREE
        self._written = [path for path in verdict.outputs if path not in folders]
        return facts

    def _kind_of_input(self, path: str, state: PathState) -> str:
        """The scripts of a checkout's own venv hold its path, and are otherwise the same in each checkout.

        Any other file with that path in it may have led the command here, or have given it bytes to encode.
        """
        if state.size > TEXT_BYTES or self._base == "/":
            return "input"
        with suppress(OSError, Miss):
            if os.fsencode(self._base) in (data := files.read(path, TEXT_BYTES, state.size)):
                if path.startswith(f"{self._base}/") and 0 not in data and _is_installed(path):
                    return "text"
                self._read_its_place = True
        return "input"

    def _relative(self, path: str) -> str:
        cwd = self.job.cwd
        return path[len(cwd) + 1 :] if path.startswith(f"{cwd}/") else os.path.relpath(path, cwd)

    def _names(self, path: str) -> list[str]:
        """The command may have come by a path near the checkout either as it is or by going up from there.

        So such a path counts both ways, unless it is the system's or the command was told of it.
        """
        if f"{path}/".startswith(os.path.join(self._base, "")):
            return [self._relative(path)]
        shared = os.path.commonpath([path, self._base]).rstrip("/")
        name = path[len(shared) + 1 :].partition("/")[0]
        is_known = (
            name in _SYSTEM if not shared else shared == os.environ.get("HOME") and name.startswith(".")
        )
        if is_known or (name and f"{shared}/{name}/" in self._told):
            return [path]
        return [path, self._relative(path)]

    def outputs(self, attempt: Attempt, untouched: list[str]) -> dict[str, str]:
        declared = attempt.outputs(untouched)
        traced = (path for path in self._written if not self._is_declared(path))
        return declared | {self.job.outputs.name_of(path): path for path in traced}

    def note_folders(self, content: Scan) -> None:
        content.note_folders({f"{self.job.outputs.name_of(path)}/": f"{path}/" for path in self._made})

    def is_per_checkout(self, found: Facts, outputs: dict[str, str]) -> bool:
        aliases = tuple(f"path {alias}" for alias in self.job.base.aliases())
        if self._read_its_place or any(name.startswith(aliases) for name in found):
            return True
        if not outputs and self.recorder.stdout_names_a_place:
            return True
        return mentions.may_mention(outputs.values(), self.places)


def _is_installed(path: str) -> bool:
    return "/node_modules/" in path or any(os.path.exists(f"{folder}/pyvenv.cfg") for folder in parents(path))


def _is_folder(path: str) -> bool:
    return stat.S_ISDIR(os.lstat(path).st_mode)


def _is_stale(bytecode: str, seen: PathState, source: PathState | None) -> bool:
    """Whether Python accepts bytecode that is older than its source. It compares only whole seconds."""
    if not source or source.mtime < seen.mtime or state_of(bytecode) != seen:
        return False
    seconds, fraction = divmod(source.mtime, 10**9)
    if source.mtime == seen.mtime and not fraction:  # An archive or an image has rounded both times.
        return False
    with open(bytecode, "rb") as file:
        return file.read(16)[4:] == struct.pack("<III", 0, seconds % 2**32, source.size % 2**32)
