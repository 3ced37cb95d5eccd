"""The watcher that finds a command's inputs and outputs in a trace, and looks at them again for a hit."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, hashing, limits, temp
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, UsageError, suppress
from buildcache.step.inputs import BYTECODE, Inputs
from buildcache.step.values import Watcher, parts

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.step.miss import Ran
    from buildcache.step.spec import Spec
    from buildcache.step.values import Facts, Findings, Result, Snapshot, Step
    from buildcache.trace.launch import Launch

# A file up to this long may hold the checkout's path, and still count as the same elsewhere.
TEXT_BYTES = 2**16

# `trace.judge.Verdict` explains them.
OUTPUT_KINDS = ("new", "sought", "written", "rewritten", "replaced", "made")
_KINDS = ("input", "text", "path", "listing", "upward", *OUTPUT_KINDS)
FREE = "free"
_RULES = "3"  # Raise it when results that were judged by earlier rules can no longer be trusted.

# These describe the terminal, the shell or the CI job. docs/trace.md lists them too.
_IGNORED = (
    "_ PWD OLDPWD SHLVL PS1 PS2 PROMPT_COMMAND HISTFILE HOSTNAME TERM COLORTERM COLUMNS LINES LS_COLORS "
    "DISPLAY WAYLAND_DISPLAY WINDOWID XAUTHORITY DBUS_SESSION_BUS_ADDRESS GPG_TTY STY WINDOW TMUX "
    "TMUX_PANE MAKEFLAGS MFLAGS MAKELEVEL MAKE_TERMOUT MAKE_TERMERR CARGO_MAKEFLAGS INVOCATION_ID "
    "JOURNAL_STREAM SYSTEMD_EXEC_PID BUILD_ID BUILD_NUMBER BUILD_TAG BUILD_URL EXECUTOR_NUMBER NODE_NAME "
)
_IGNORED_PREFIXES = (
    "BUILDCACHE_ TERM_ SSH_ XDG_SESSION_ VTE_ KITTY_ WEZTERM_ ITERM_ KONSOLE_ ALACRITTY_ GNOME_TERMINAL_ WT_ "
    "VSCODE_ DIRENV_ GITHUB_ RUNNER_ ACTIONS_ CI_ GITLAB_ BUILDKITE_ CIRCLE_ JENKINS_"
)


class Traced(Watcher):
    """A probe's path is relative to the working directory if it can be."""

    discovers = True

    def __init__(self, environment: dict[str, str], ignored: set[str]) -> None:
        ignored, prefixes = ignored.union(_IGNORED.split()), tuple(_IGNORED_PREFIXES.split())
        # Reading a variable takes no system call, so any of them may matter.
        self._variables = [
            name for name in environment if name not in ignored and not name.startswith(prefixes)
        ]

    def facts(self, spec: Spec) -> Facts:
        facts = {f"variable {name}": spec.hash_variable(name) for name in self._variables}
        facts |= {f"exclusion {spec.base.portable(pattern)}": "" for pattern in spec.excluded}
        facts["tracing rules"] = _RULES
        return facts | {"traced from": f"{os.path.relpath(spec.cwd, spec.base.top)} on {os.uname().machine}"}

    def knows(self, probe: str) -> bool:
        kind, path = parts(probe)
        return kind in _KINDS and 0 < len(path) <= limits.NAME_BYTES and "\0" not in path

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        if not all(map(self.knows, probes)):
            raise Miss("damaged", "a list of traced paths is malformed")
        return View(step, probes, cleans=step.clean).answer(probes, known)

    def destinations(self, step: Step, result: Result) -> dict[str, str]:
        """Whatever an entry says, only a declared output can lie outside the base."""
        outputs, paths = step.spec.outputs, {}
        for name in (node.name for node in result.entry.nodes):
            try:
                paths[name] = outputs.declared.get(name) or outputs.path_of(name, step.spec.base.top)
            except Miss:
                paths[name] = outputs.matching(name)
        View(step, (), cleans=step.clean).check_outputs(result, paths)
        return paths

    def complete(self, step: Step, result: Result) -> None:
        outputs = step.spec.outputs
        for path in sorted(View(step, (), cleans=False).paths(result.found, "made")):
            if not os.path.isdir(path):
                mode = 0o700 | result.entry.private.get(name := outputs.name_of(path), 0o077)
                os.makedirs(outputs.path_of(name, step.spec.base.top), mode, exist_ok=True)

    def audit(self, step: Step, snapshot: Snapshot, found: Facts) -> list[str]:
        return View(step, (), cleans=False).audit(found, snapshot.facts)

    def launcher(self, step: Step) -> Launch:
        from buildcache.trace.launch import Launch

        self._launch = Launch()
        return self._launch

    def finish(self, step: Step, ran: Ran) -> Findings:
        from buildcache.trace.findings import Finder

        return Finder(step, self._variables).find(self._launch, ran.start.time)


def is_cache(path: str) -> bool:
    """Whether it is in a runtime's own cache, which changes how fast a tool starts and nothing else."""
    temporary = os.environ.get("TMPDIR", "/tmp").rstrip("/")
    places = f"{temporary}/node-compile-cache/", "/tmp/hsperfdata_"
    return f"/{BYTECODE}/" in f"{path}/" or f"{path}/".startswith(places)


class View:
    """The files as the command would find them."""

    def __init__(self, step: Step, probes: Iterable[str], *, cleans: bool) -> None:
        self.session, self.job = step.session, step.spec
        self._own = set(self.paths(probes, *OUTPUT_KINDS))
        cleaned = [*step.spec.outputs.present().values(), *step.spec.unkept] if cleans else []
        self._cleaned = set(map(_real_place, cleaned))

    def answer(self, names: list[str], known: Facts) -> Facts:
        facts: Facts = {}
        inputs = Inputs(self.session, self.job)
        for name in names:
            if name in known:
                continue
            kind, path = name.partition(" ")[0], self._locate(name)
            status = self._status_at_start(path)
            is_file = (
                status is not None
                and stat.S_ISREG(status.st_mode)
                and not path.startswith(("/proc/", "/sys/"))
            )
            if kind == "input" and status and is_file:
                inputs.add_file(name.removeprefix("input "), status)
            elif kind == "text" and status and is_file and status.st_size <= TEXT_BYTES:
                known[name] = self._hash_text(path, status)
            elif kind in ("listing", "made"):  # What they leave out depends on the other names.
                facts[name] = self._listing(path, status, kind)
            elif kind == "upward":
                above = (f"{folder}/{name.removeprefix('upward ')}" for folder in parents(self.job.base.top))
                known[name] = "there" if any(map(_status, above)) else "missing"
            else:
                known[name] = self._describe(kind, path, status)
        known |= {f"input {name}": digest for name, digest in inputs.finish().items()}
        return {name: facts.get(name) or known[name] for name in names}

    def check_outputs(self, result: Result, paths: dict[str, str]) -> None:
        """A command that saw an output absent may read it, keep it or fail once it is there."""
        sought = {
            path: bool(self._status_at_start(path)) for path in self.paths(result.found, "sought", "made")
        }
        if not any(sought.values()):
            return
        from buildcache.disk import scan
        from buildcache.disk.entries import artifacts

        there = {name: path for name, path in paths.items() if self._status_at_start(path)}
        stored, now = artifacts(result.entry.nodes), {}
        with suppress(UsageError):  # A pipe in a declared folder is no part of any result.
            now = artifacts(scan.of_paths(there).nodes)
        others = [paths[name] for name in there if now.get(name) != stored[name]]
        if others or not all(sought.values()):
            path = os.path.relpath(min(others or filter(sought.get, sought)), self.job.cwd)
            raise Miss("blocked", f"{path} is there, and the stored run began without it")

    def _status_at_start(self, path: str) -> os.stat_result | None:
        """As the command would find the path, after any `--clean`."""
        is_cleaned = self._cleaned and not self._cleaned.isdisjoint((path, *parents(path)))
        return None if is_cleaned else _status(path)

    def paths(self, names: Iterable[str], *kinds: str) -> list[str]:
        return [self._locate(name) for name in names if name.partition(" ")[0] in kinds]

    def _locate(self, name: str) -> str:
        path = name.partition(" ")[2]
        return path if path[0] == "/" else os.path.normpath(f"{self.job.cwd}/{path}")

    def _hash_text(self, path: str, status: os.stat_result) -> str:
        text = self.job.base.portable(os.fsdecode(files.read(path, TEXT_BYTES, TEXT_BYTES)))
        return hashing.hash_bytes(hashing.file_kind(status.st_mode), os.fsencode(text))

    def _describe(self, kind: str, path: str, status: os.stat_result | None) -> str:
        if status is None:
            return FREE if kind in OUTPUT_KINDS else "missing"
        mode = status.st_mode
        if stat.S_ISDIR(mode):
            return "a directory"
        if kind in ("sought", "replaced"):
            return FREE
        if stat.S_ISLNK(mode):
            return f"a link to {self.job.base.portable(os.readlink(path))}"
        if not stat.S_ISREG(mode):
            return "a special file"
        what = "an executable" if mode & stat.S_IXUSR else "a file"
        if kind in ("written", "rewritten") and status.st_nlink == 1:
            return what if kind == "written" and mode & stat.S_IXUSR else FREE
        return f"{what} of {status.st_size} bytes"

    def names_that_count(self, folder: str, names: Iterable[str]) -> list[str]:
        excluded, top = self.job.exclusions, folder.rstrip("/")
        return sorted(
            name
            for name in names
            if not ((path := f"{top}/{name}") in self._own or is_cache(path) or name.startswith(temp.PREFIX))
            and not (excluded and excluded.covers(path))
            and not (path in self._cleaned or self.job.outputs.is_unwanted(path))
        )

    def _listing(self, path: str, status: os.stat_result | None, kind: str) -> str:
        if status is None or not stat.S_ISDIR(status.st_mode):
            return self._describe(kind, path, status)
        with suppress(OSError), os.scandir(path) as listing:
            # A listing gives each name's type too, and many tools ask no further.
            marks = {each.name: "@" if each.is_symlink() else "/" * each.is_dir() for each in listing}
            text = "\0".join(f"{name}\0{marks[name]}" for name in self.names_that_count(path, marks))
            return hashing.hash_bytes(hashing.VALUE, os.fsencode(text)) if text or kind != "made" else FREE
        return "unreadable"

    def audit(self, facts: Facts, declared: Facts) -> list[str]:
        """What the command used in the base directory, beyond what was declared."""
        job, inside, lines = self.job, os.path.join(self.job.base.top, ""), []
        outputs = tuple(f"{os.path.normpath(path)}/" for path in job.outputs.present().values())
        named = {
            os.path.realpath(job.locate(job.base.local(name.removeprefix("input "))))
            for name in declared
            if name.startswith("input ")
        }
        for name in sorted(facts) if job.declares_files else ():
            kind, _, shown = name.partition(" ")
            if name in declared or kind not in _KINDS or not (path := self._locate(name)).startswith(inside):
                continue
            if kind in ("input", "text") and path not in named:
                lines.append(f"undeclared input {shown}")
            elif kind in OUTPUT_KINDS and kind != "made" and not f"{path}/".startswith(outputs):
                lines.append(f"undeclared output {shown}")
        return lines


def _real_place(path: str) -> str:
    folder, name = os.path.split(path)
    return os.path.join(os.path.realpath(folder), name)


def _status(path: str) -> os.stat_result | None:
    try:
        return os.lstat(path)
    except (OSError, ValueError):
        return None
