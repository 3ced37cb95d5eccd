"""From a finished trace to the facts of its result."""

from __future__ import annotations

import os
import stat
import struct
from collections.abc import Iterable, Iterator
from functools import cache

from buildcache.disk import files
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, suppress
from buildcache.step import depfile
from buildcache.step.refusals import Untraceable
from buildcache.step.values import Facts, Findings, Step
from buildcache.trace.events import CHANGES, Action, Event, PathState, state_of
from buildcache.trace.judge import Verdict, judge
from buildcache.trace.launch import Launch
from buildcache.trace.watcher import FREE, TEXT_BYTES, View, is_cache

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


class Finder:
    def __init__(self, step: Step, variables: list[str]) -> None:
        self._step, self.session, self.job = step, step.session, step.spec
        self._base = self.job.base.top
        self._written: list[str] = []
        self._made: set[str] = set()  # Folders.
        self._tie = ""
        # Paths in this are in the key as they stand.
        self._told = "\0".join([step.action.text, *(os.environ.get(name, "") for name in variables)])

    def find(self, launch: Launch, started: int) -> Findings:
        text = depfile.read(self.job, started)[2]  # It is restored, but the trace knows its inputs better.
        if launch.problem:
            raise Untraceable(launch.problem)
        events = list(self._that_count(self._not_left_out(launch.events)))
        after = {path: state_of(path) for path in {event.path for event in events}}
        found = self._facts(judge(events, after, self._base, self._is_declared), started)
        aliases = tuple(f"path {alias}" for alias in self.job.base.aliases())
        tie = self._tie or "a path that it used" * any(name.startswith(aliases) for name in found)
        outputs = [path for path in self._written if not self._is_declared(path)]
        return Findings(found, depfile=text, outputs=outputs, folders=self._made, tie=tie)

    def _is_declared(self, path: str) -> bool:
        """Whether the path is a declared output, lies in one, or is a folder above one."""
        outputs = self.job.outputs
        named = (f"{os.path.normpath(each)}/" for each in outputs.named.values())
        is_related = any(f"{path}/".startswith(each) or each.startswith(f"{path}/") for each in named)
        return is_related or bool(outputs.matcher and outputs.matcher.covers(path))

    def _not_left_out(self, events: list[Event]) -> Iterator[Event]:
        """An exclusion is for inputs. Only `-o '!...'` leaves out what the command writes in the base."""
        excluded = self.job.exclusions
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
        skipped = {*parents(self._base), "/", *self.job.unkept, *_job_server()}
        prefix = os.path.realpath(given) if (given := os.environ.get("PYTHONPYCACHEPREFIX")) else None
        for event in events:
            path = event.path
            if path.startswith(f"{root}/"):
                raise Untraceable(f"it used the cache itself, at {path!r}: trace the steps inside it instead")
            if (is_cache(path) or (prefix and f"{path}/".startswith(f"{prefix}/"))) and not self._is_declared(
                path
            ):
                # Python takes bytecode in place of a source whose size and time it has seen before.
                folder, _, name = path.removeprefix(prefix or "").rpartition("/")
                if event.action is Action.READ and name.endswith(".pyc") and event.state:
                    source = f"{real(folder.removesuffix('/__pycache__'))}/{name.partition('.')[0]}.py"
                    source = real(source) if os.path.islink(source) else source
                    if _is_stale(path, event.state, state := state_of(source)):
                        raise Untraceable(
                            f"Python took {path!r} for a source that has changed since: delete it"
                        )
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
        view = View(self._step, names, cleans=False)
        facts = view.answer(names, {})

        for path, state in verdict.inputs.items():  # They have been hashed, and must be what the command saw.
            now = state_of(path)
            if not now or now[:4] != state[:4] or min(state.ctime, state.mtime) > started:
                raise Untraceable(f"{path!r} changed while the command ran")
        for path, seen in verdict.listings.items():
            if view.names_that_count(path, seen) != view.names_that_count(path, files.names_in(path)):
                raise Untraceable(f"the folder {path!r} changed while the command ran")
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
                self._tie = repr(path)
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


def _job_server() -> list[str]:
    words = " ".join(os.environ.get(name, "") for name in ("MAKEFLAGS", "CARGO_MAKEFLAGS")).split()
    return [
        os.path.realpath(word.partition(":")[2])
        for word in words
        if word.startswith("--jobserver-auth=fifo:")
    ]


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
