"""Answering a trace's probes, from the files as the command would find them."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, hashing, temp
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, suppress
from buildcache.step.values import parts
from buildcache.trace import modes

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.step.patterns import Matcher
    from buildcache.step.values import Facts, Step
    from buildcache.trace.watcher import Traced

FREE, MISSING = "free", "missing"
# A file up to this long may hold the checkout's path, and still count as the same elsewhere.
TEXT_BYTES = 2**16
RECORD = ".dist-info/RECORD"

# What each output must be beforehand, if a real run is to leave the same:
OUTPUT_KINDS = (
    "written",  # Absent or a file of its own, which keeps its permissions if it is there.
    "rewritten",  # The same, but the result is executable either way.
    "replaced",  # Anything but a folder.
    "new",  # Absent, since the command would have read it, added to it or failed.
    "sought",  # Absent, as the command saw. Or its own, if it is known not to mind.
    "made",  # The same, for a folder.
    "found",  # Its own. The command saw that something was there, and replaced it unread.
    "empty",  # An empty file.
    "remade",  # A folder, which the command deleted and made again.
    "deleted",  # Its own, which a hit deletes too.
    "swept",  # A folder that has only its own in it, which a hit empties too.
)
FILE_KINDS = ("input", "text", "large", "index")
KINDS = (*FILE_KINDS, "path", "listing", "upward", "dated", "attributes", "kernel", "program", *OUTPUT_KINDS)
KINDS_OF_NO_PATH = ("variable", "name", "machine", "tool", "habit")

# In the manifest of a run that began over all of its own outputs, and wrote each again without reading it.
REPEATS = "habit of writing its outputs again"
# A manifest of its own, once two runs have shown that finding those outputs changes the result.
MINDS = "habit of minding its outputs"
# In the manifest of a run that deleted a name of this shape, in a folder that it emptied.
SWEEPS = "habit of sweeping "
_CONTRARY = {"input": "path ", "path": "input "}


def shape(name: str) -> str:
    """The narrowest of the patterns by which commands usually clear a folder."""
    return f"{'.' * name.startswith('.')}*{os.path.splitext(name)[1]}"


class Habits:
    """What a command's runs have shown of how it treats its own outputs.

    A run that found a file where this manifest has none, or the reverse, may have taken another branch.
    """

    def __init__(self, manifests: list[list[str]], manifest: list[str]) -> None:
        repeating = [] if [MINDS] in manifests else [each for each in manifests if REPEATS in each]
        contrary = {
            _CONTRARY[kind] + name
            for kind, name in map(parts, manifest if repeating else ())
            if kind in _CONTRARY
        }
        alike = [each for each in repeating if contrary.isdisjoint(each)]
        self.is_indifferent = bool(alike)
        self.probes = {
            probe
            for each in (*alike, manifest)
            for probe in each
            if probe.startswith(("swept ", "listing ", SWEEPS))
        }


class View:
    """Of one manifest. What is `cleaned` counts as absent."""

    def __init__(self, step: Step, traced: Traced, probes: list[str], cleaned: Iterable[str] = ()) -> None:
        self._step, self._spec, self._traced, self._locate = step, step.spec, traced, traced.places.locate
        self._subjects: dict[str, list[str]] = {}
        for kind, subject in map(parts, probes):
            self._subjects.setdefault(kind, []).append(subject)
        self.outputs = set(self.paths(*OUTPUT_KINDS[:-1]))
        self._cleaned = set(cleaned)
        self._caches: Matcher | None = None
        self._habits = Habits(traced.manifests, probes if self.outputs or "swept" in self._subjects else [])
        learnt = [name for name in self._subjects.get("made", ()) if f"swept {name}" in self._habits.probes]
        self.swept = {*self.paths("swept"), *map(self._locate, learnt)}

    def paths(self, *kinds: str) -> list[str]:
        return [self._locate(name) for kind in kinds for name in self._subjects.get(kind, ())]

    def answer(self, probes: list[str], known: Facts) -> Facts:
        """`known` takes the answers that do not depend on the manifest."""
        facts, inputs = {}, {}
        for probe in probes:
            if probe in known:
                continue
            kind, _, subject = probe.partition(" ")
            if kind in KINDS_OF_NO_PATH or kind in ("program", "upward", "kernel"):
                known[probe] = self._of_no_file(kind, subject)
                continue
            status = self._status(path := self._locate(subject))
            if kind in OUTPUT_KINDS:
                facts[probe] = self._of_output(kind, subject, path, status)
            elif status is None:
                known[probe] = MISSING
            elif kind == "listing":
                facts[probe] = self._listing(path)
            elif (
                kind == "input" and stat.S_ISREG(status.st_mode) and not path.startswith(("/proc/", "/sys/"))
            ):
                inputs[probe] = path, status
            elif kind != "dated":
                known[probe] = self._of_input(kind, path, status)
        paths, statuses = [path for path, _ in inputs.values()], [status for _, status in inputs.values()]
        digests, inside = self._step.session.hashes.hash(paths, statuses), f"{self._spec.base.top}/"
        odd_modes = {mode for mode in {status.st_mode for status in statuses} if modes.describe(mode)}
        for (probe, (path, status)), digest in zip(inputs.items(), digests, strict=True):
            is_odd = status.st_mode in odd_modes
            known[probe] = (
                digest + modes.describe(status.st_mode, not path.startswith(inside)) if is_odd else digest
            )
        facts |= self._ranks()
        return {probe: facts.get(probe) or known[probe] for probe in probes}

    def _status(self, path: str) -> os.stat_result | None:
        if not self._cleaned or self._cleaned.isdisjoint((path, *parents(path))):
            try:
                return os.lstat(path)
            except (OSError, ValueError):
                pass
        return None

    # Inputs

    def _of_no_file(self, kind: str, subject: str) -> str:
        spec = self._spec
        if kind == "variable":
            return spec.hash_variable(subject)
        if kind == "name":
            return self._traced.names().get(subject.removeprefix("of "), "")
        if kind == "machine":
            return _of_the_machine(subject)
        if kind == "kernel":
            return hash_kernel_file(subject)
        if kind == "program":
            found = files.find_program(subject, spec.cwd)
            return (
                self._traced.places.spell(os.path.realpath(found), has_climbed=False)[0] if found else MISSING
            )
        if kind == "upward":
            # A search through every folder above goes further from a checkout that lies deeper.
            above = [f"{folder}/{subject}" for folder in parents(spec.base.top)][::-1]
            return " ".join(str(depth) for depth, path in enumerate(above) if self._status(path)) or MISSING
        return FREE

    def _of_input(self, kind: str, path: str, status: os.stat_result) -> str:
        mode, base = status.st_mode, self._spec.base
        if kind == "attributes":
            return _attributes(path)
        if stat.S_ISDIR(mode):
            return "a directory" + (modes.describe(mode) if path.startswith(f"{base.top}/") else "")
        if stat.S_ISLNK(mode):
            return f"a link to {base.portable(os.readlink(path))}"
        if not stat.S_ISREG(mode):
            return "a special file"
        if kind == "index":
            from buildcache.trace import git_index

            return git_index.digest(path)
        with suppress(OSError, Miss):
            if kind == "text":
                text = os.fsdecode(files.read(path, 256 * TEXT_BYTES, status.st_size))
                if path.endswith(RECORD):  # It has the hashes of scripts, which hold the venv's path.
                    rows = text.split("\n")
                    text = "\n".join(row.partition(",")[0] if _is_relocated(row) else row for row in rows)
                return hashing.hash_bytes(hashing.file_kind(mode), os.fsencode(base.portable(text)))
        return f"a file of {status.st_size} bytes, of {status.st_mtime_ns}, with mode {mode:o}"

    def _ranks(self) -> Facts:
        """The order in time of the files that the command compared, and which of them are one file."""
        statuses = {
            name: self._status(self._locate(name)) for name in sorted(self._subjects.get("dated", ()))
        }
        times = {name: status.st_mtime_ns if status else 0 for name, status in statuses.items()}
        ranks = {time: f"number {rank}" for rank, time in enumerate(sorted(set(times.values())))}
        facts, first_names = {}, dict[tuple[int, int], str]()
        for name, status in statuses.items():
            first = first_names.setdefault((status.st_dev, status.st_ino), name) if status else name
            facts[f"dated {name}"] = ranks[times[name]] + f", and the same as {first}" * (first != name)
        return facts

    def names_that_count(self, folder: str, names: Iterable[str]) -> list[str]:
        spec, top = self._spec, folder.rstrip("/")
        self._caches = caches = self._caches or self._traced.caches_of(self._subjects.get("tool", []))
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

    def _listing(self, path: str) -> str:
        with suppress(OSError), os.scandir(path) as listing:
            # A listing gives each name's type too, and many tools ask no further.
            marks = {each.name: "@" if each.is_symlink() else "/" * each.is_dir() for each in listing}
            text = "\0".join(f"{name}\0{marks[name]}" for name in self.names_that_count(path, marks))
            return hashing.hash_bytes(hashing.VALUE, os.fsencode(text))
        return "unreadable"

    # Outputs

    def _of_output(self, kind: str, name: str, path: str, status: os.stat_result | None) -> str:
        receipt, habits = self._traced.receipt, self._habits
        if status is None:
            return MISSING if kind in ("found", "empty", "remade", "deleted", "swept") else FREE
        if self.swept and not self.swept.isdisjoint(parents(path)):  # That folder's own probe has checked it.
            return FREE
        is_folder = stat.S_ISDIR(status.st_mode)
        if kind in ("written", "rewritten"):
            is_own_file = stat.S_ISREG(status.st_mode) and status.st_nlink == 1
            is_own_file = is_own_file and status.st_uid == os.geteuid()
            return kept_mode(kind, status.st_mode) if is_own_file else "in the way"
        if kind == "made":
            is_free = is_folder and habits.is_indifferent and self._may_stay_in(name, path)
        elif kind == "swept":
            is_free = is_folder and self._would_sweep(path)
        elif kind in ("sought", "found", "deleted"):
            is_free = (kind != "sought" or habits.is_indifferent) and receipt.owns(path)
            is_free = is_free and (not is_folder or (kind == "deleted" and receipt.owns_all_in(path)))
        elif kind == "empty":
            is_free = stat.S_ISREG(status.st_mode) and not status.st_size
        else:
            is_free = kind == ("remade" if is_folder else "replaced")
        return FREE if is_free else "in the way"

    def _may_stay_in(self, name: str, folder: str) -> bool:
        """Whether the command would make nothing of what else is in a folder that it once made."""
        if folder in self.swept:
            return self._would_sweep(folder)
        is_listed = f"listing {name}" in self._habits.probes
        return not (is_listed and self.names_that_count(folder, files.names_in(folder)))

    def _would_sweep(self, folder: str) -> bool:
        shapes = {SWEEPS + shape(name) for name in files.names_in(folder)}
        return shapes <= self._habits.probes and self._traced.receipt.owns_all_in(folder)


def hash_kernel_file(path: str) -> str:
    """Some of those wait for news, or are used up by reading. Only root may read such a one."""
    with suppress(OSError, Miss):
        if path.startswith(("/proc/", "/sys/")) and os.stat(path).st_mode & stat.S_IROTH:
            return hashing.hash_bytes(hashing.VALUE, files.read(path, TEXT_BYTES, TEXT_BYTES))
    return "unreadable"


def _of_the_machine(subject: str) -> str:
    if subject == "limits":
        return hash_kernel_file("/proc/self/limits")
    answers = {
        "processors": (sorted(os.sched_getaffinity(0)), os.cpu_count()),
        "kernel": os.uname()[2:],
        "user": (os.getuid(), os.geteuid(), os.getegid()),
    }
    return repr(answers.get(subject))


def kept_mode(kind: str, mode: int) -> str:
    """What a file that is written in place passes on to the result."""
    return ("an executable" if kind == "written" and mode & stat.S_IXUSR else FREE) + modes.describe(mode)


def _is_relocated(row: str) -> bool:
    return row.startswith("../") or any(mark in row for mark in (".pth,", "direct_url.json,", "__editable__"))


def _attributes(path: str) -> str:
    found = []
    with suppress(OSError):
        for name in sorted(os.listxattr(path, follow_symlinks=False)):
            if not name.startswith(("security.selinux", "user.buildcache.")):
                found += [os.fsencode(name), os.getxattr(path, name, follow_symlinks=False).hex().encode()]
    return hashing.hash_bytes(hashing.VALUE, b"\0".join(found))
