"""Answers a trace's probes from the files as they are now.

A probe is a question about one thing that a run depended on, such as `input a.c` or `listing src`. A stored
result is a hit only if each of its probes gets the same answer again.
"""

from __future__ import annotations

import os
import stat

from buildcache.errors import suppress
from buildcache.format import hashing
from buildcache.format.nodes import parents
from buildcache.fs import temp
from buildcache.step.metadata import usual_bits
from buildcache.step.model import FILE_KINDS, OUTPUT_KINDS, parts
from buildcache.trace.history import PathState, state_of
from buildcache.trace.kernel_files import MADE_UP, hash_kernel_file

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.step.model import Facts, Step
    from buildcache.step.patterns import Matcher
    from buildcache.trace.context import TraceContext

FREE, MISSING = "free", "missing"

_OF_METADATA = ("dated", "time", "attributes")
KINDS = (*FILE_KINDS, "path", "listing", "upward", *_OF_METADATA, "kernel", *OUTPUT_KINDS)
KINDS_OF_NO_PATH = ("variable", "name", "machine", "tool")


class Prober:
    """Answers the probes of one manifest. Paths in `cleaned` count as absent, as `--clean` deletes them."""

    def __init__(
        self, step: Step, context: TraceContext, probes: list[str], cleaned: Iterable[str] = ()
    ) -> None:
        self._step, self._spec, self._context, self._locate = step, step.spec, context, context.places.locate
        self._subjects: dict[str, list[str]] = {}
        for kind, subject in map(parts, probes):
            self._subjects.setdefault(kind, []).append(subject)
        self.outputs = set(self.paths(*OUTPUT_KINDS))
        self._cleaned = set(cleaned)
        self._caches: Matcher | None = None

    def paths(self, *kinds: str) -> list[str]:
        return [self._locate(name) for kind in kinds for name in self._subjects.get(kind, ())]

    def answer(self, probes: list[str], known: Facts) -> Facts:
        """Return each probe's answer. `known` caches the answers that also hold for other manifests."""
        facts, inputs = {}, {}
        for probe in probes:
            if probe in known:
                continue
            kind, _, subject = probe.partition(" ")
            if kind in KINDS_OF_NO_PATH or kind in ("upward", "kernel"):
                known[probe] = self._of_no_file(kind, subject)
                continue
            status = self._status(path := self._locate(subject))
            if kind in OUTPUT_KINDS:
                facts[probe] = self._of_output(kind, path, state_of(path) if status else None)
            elif kind == "listing":
                facts[probe] = self._listing(path if status else None)
            elif status is None:
                known[probe] = MISSING
            elif kind == "input" and stat.S_ISREG(status.st_mode) and not path.startswith(MADE_UP):
                inputs[probe] = path, status
            elif kind != "dated":
                known[probe] = self._of_input(kind, path, status)
        paths, statuses = [path for path, _ in inputs.values()], [status for _, status in inputs.values()]
        digests, inside = self._step.session.hashes.hash(paths, statuses), f"{self._spec.base.top}/"
        odd_modes = {mode for mode in {status.st_mode for status in statuses} if self.describe(mode)}
        for (probe, (path, status)), digest in zip(inputs.items(), digests, strict=True):
            is_odd = status.st_mode in odd_modes
            known[probe] = (
                digest + self.describe(status.st_mode, not path.startswith(inside)) if is_odd else digest
            )
        dated = zip(self._subjects.get("dated", ()), self.paths("dated"), strict=True)
        facts |= order_in_time({name: state_of(path) if self._status(path) else None for name, path in dated})
        return {probe: facts.get(probe) or known[probe] for probe in probes}

    def _status(self, path: str) -> os.stat_result | None:
        if not self._cleaned or self._cleaned.isdisjoint((path, *parents(path))):
            try:
                return os.lstat(path)
            except (OSError, ValueError):
                pass
        return None

    def _of_no_file(self, kind: str, subject: str) -> str:
        spec = self._spec
        if kind == "variable":
            return spec.hash_variable(subject)
        if kind == "name":
            return self._context.names().get(subject.removeprefix("of "), "")
        if kind == "machine":
            return _of_the_machine(subject)
        if kind == "kernel":
            return hash_kernel_file(subject)
        if kind == "upward":
            # The command sought this name in every folder above the checkout, and their number can vary.
            above = [f"{folder}/{subject}" for folder in parents(spec.base.top)][::-1]
            return " ".join(str(depth) for depth, path in enumerate(above) if self._status(path)) or MISSING
        return FREE

    def _of_input(self, kind: str, path: str, status: os.stat_result) -> str:
        mode, base = status.st_mode, self._spec.base
        if kind == "attributes":
            return _attributes(path)
        if kind == "time":
            return str(status.st_mtime_ns)
        if stat.S_ISDIR(mode):
            return "a directory" + (self.describe(mode) if path.startswith(f"{base.top}/") else "")
        if stat.S_ISLNK(mode):
            return f"a link to {base.portable(os.readlink(path))}"
        if not stat.S_ISREG(mode):
            return "a special file"
        return f"a file of {status.st_size} bytes, of {status.st_mtime_ns}, with mode {mode:o}"

    def describe(self, mode: int, is_installed: bool = False) -> str:
        """Return " with mode 600" or the like, or "" if the mode fits the umask (or 022, if installed)."""
        bits = mode & (0o777 if stat.S_ISDIR(mode) else 0o7777)
        is_usual = bits == usual_bits(mode, self._context.umask) or (
            is_installed and bits == usual_bits(mode, 0o022)
        )
        return "" if is_usual else f" with mode {bits:03o}"

    def names_that_count(self, folder: str, names: Iterable[str]) -> list[str]:
        spec, top = self._spec, folder.rstrip("/")
        self._caches = caches = self._caches or self._context.caches_of(self._subjects.get("tool", []))
        covering = [each for each in (caches, spec.exclusions) if each and each.state(folder)]
        return sorted(
            name
            for name in names
            if not (
                (path := f"{top}/{name}") in self.outputs
                or path in self._cleaned
                or name.startswith(temp.PREFIX)
            )
            and not (covering and any(each.covers(path) for each in covering))
            and not spec.outputs.is_unwanted(path)
        )

    def _listing(self, path: str | None) -> str:
        """Hash a folder's names. An absent folder hashes as empty, and another probe checks existence."""
        text = ""
        if path:
            try:
                with os.scandir(path) as listing:
                    # A listing gives each name's type too, and many tools ask no further.
                    marks = {each.name: _type_mark(each) for each in listing}
            except OSError:
                return "unreadable"
            text = "\0".join(f"{name}\0{marks[name]}" for name in self.names_that_count(path, marks))
        return hashing.hash_bytes(hashing.VALUE, os.fsencode(text))

    def _of_output(self, kind: str, path: str, state: PathState | None) -> str:
        if kind == "deleted" and not self._context.receipt.owns(path):
            return "not the command's own"
        return self.of_start(kind, state)

    def of_start(self, kind: str, state: PathState | None) -> str:
        """Return the answer to a `kind` of output probe, given the path's `state` before the command runs."""
        if kind in ("found", "made", "examined"):
            if state is None:
                return MISSING
            if state.is_file and kind == "examined":
                what = "an executable" if state.is_executable else "a file"
                return f"{what} of {state.size} bytes{self.describe(state.mode)}"
            return f"type {stat.S_IFMT(state.mode):o} {self._spec.base.portable(state.target)}"
        if state is None or kind == "deleted":
            return FREE
        if kind == "replaced":
            return "in the way" if state.is_folder else FREE
        if not (state.is_file and state.links == 1 and state.owner == os.geteuid()):
            return "in the way"
        # A file that is written in place passes its permissions on to the result.
        what = "an executable" if kind == "written" and state.is_executable else FREE
        return what + self.describe(state.mode)


def order_in_time(states: dict[str, PathState | None]) -> Facts:
    """Answer the `dated` probes: each path's rank by mtime, and which of the paths are the same file."""
    times = {name: state.mtime if state else 0 for name, state in states.items()}
    places = {time: f"number {place}" for place, time in enumerate(sorted(set(times.values())))}
    facts, first_names = {}, dict[object, str]()
    for name, state in sorted(states.items()):
        first = first_names.setdefault(state.version, name) if state else name
        facts[f"dated {name}"] = places[times[name]] + ("" if first == name else f", and the same as {first}")
    return facts


def _type_mark(entry: os.DirEntry[str]) -> str:
    if entry.is_symlink():
        return "@"
    return "/" if entry.is_dir() else ""


def _of_the_machine(subject: str) -> str:
    if subject == "limits":
        return hash_kernel_file("/proc/self/limits")
    answers = {
        "processors": (sorted(os.sched_getaffinity(0)), os.cpu_count()),
        "kernel": os.uname()[2:],
        "user": (os.getuid(), os.geteuid(), os.getegid()),
    }
    return repr(answers.get(subject))


def _attributes(path: str) -> str:
    found = []
    with suppress(OSError):
        for name in sorted(os.listxattr(path, follow_symlinks=False)):
            if not name.startswith(("security.selinux", "user.buildcache.")):
                found += [os.fsencode(name), os.getxattr(path, name, follow_symlinks=False).hex().encode()]
    return hashing.hash_bytes(hashing.VALUE, b"\0".join(found))
