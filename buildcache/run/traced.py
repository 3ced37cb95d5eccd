"""A command whose inputs and outputs come from a trace, and how what a trace recorded is looked at again."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, hashing, limits, temp
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, UsageError, suppress
from buildcache.keys import check_path
from buildcache.run.discovery import Discovery
from buildcache.run.job import Job
from buildcache.steps import Facts, Step, check_variables, chosen_variables, working_directory
from buildcache.steps.base import checkout_top
from buildcache.steps.inputs import BYTECODE, Inputs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from buildcache.disk.entries import Entry
    from buildcache.keys import StrPath
    from buildcache.session import Session

MOST_NAMES = 400_000  # In one list, which also has the limit of any record.
# A file up to this long may hold the checkout's path, and still count as the same elsewhere.
TEXT_BYTES = 2**16

# `trace.judge.Verdict` explains them.
OUTPUT_KINDS = ("new", "sought", "written", "rewritten", "replaced", "made")
_KINDS = ("input", "text", "path", "listing", "upward", *OUTPUT_KINDS)
FREE = "free"
_RULES = "2"  # Raise it when results that were judged by earlier rules can no longer be trusted.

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


class TracedJob(Job):
    is_traced = True

    def __init__(
        self,
        command: Iterable[StrPath],
        *,
        ignore_env: Iterable[str],
        cwd: StrPath | None = None,
        base_dir: StrPath | None = None,
        **declared: Any,
    ) -> None:
        cwd = working_directory(cwd)
        super().__init__(
            command,
            cwd=cwd,
            base_dir=checkout_top(cwd) if base_dir is None else check_path(base_dir),
            **declared,
        )
        ignored = chosen_variables(check_variables(ignore_env, "--ignore-env")).union(_IGNORED.split())
        prefixes = tuple(_IGNORED_PREFIXES.split())
        # Reading a variable takes no system call, so any of them may matter.
        self._environment = [
            name for name in self.environment if name not in ignored and not name.startswith(prefixes)
        ]
        self.has_outputs = True

    def facts(self, session: Session) -> Facts:
        facts = self.command_facts() | Step.facts(self, session)
        facts |= {f"variable {name}": self.hash_variable(name) for name in self._environment}
        facts |= {f"exclusion {self.base.portable(pattern)}": "" for pattern in self.excluded}
        facts["tracing rules"] = _RULES
        return facts | {"traced from": f"{os.path.relpath(self.cwd, self.base.top)} on {os.uname().machine}"}

    def discovery(self, session: Session) -> Trace:
        return Trace(session, self)

    def named_file(self) -> str | None:
        return None

    def identity(self) -> list[str]:
        """With nothing declared, only its arguments tell one compilation from another."""
        words = (word for word in self.command[1:] if not word.startswith("-"))
        return [*super().identity(), *(() if self.declares_files else map(self.base.portable, words))]

    def paths_for(self, names: list[str]) -> dict[str, str]:
        """Whatever an entry says, only a declared output can lie outside the base."""
        paths = {}
        for name in names:
            try:
                paths[name] = self.outputs.declared.get(name) or self.outputs.path_of(name, self.base.top)
            except Miss:
                paths[name] = self.outputs.matching(name)
        return paths


def is_cache(path: str) -> bool:
    """Whether it is in a runtime's own cache, which changes how fast a tool starts and nothing else."""
    return f"/{BYTECODE}/" in f"{path}/" or "/node-compile-cache" in path or "/hsperfdata_" in path


class Trace(Discovery):
    """A fact's name is a kind and a path, which is relative to the working directory if it can be."""

    job: TracedJob

    def knows(self, name: str) -> bool:
        return name.partition(" ")[0] in _KINDS

    def encode(self, names: list[str]) -> bytes:
        value = os.fsencode("\0".join(names))
        if len(names) > MOST_NAMES or len(value) > limits.RECORD_BYTES:
            raise Miss("trace", "it used more paths than can be recorded: exclude some")
        return value

    def decode(self, value: bytes) -> list[str]:
        if len(value) > limits.RECORD_BYTES or value.count(0) >= MOST_NAMES:
            raise limits.exceeded("the number of traced paths", MOST_NAMES)
        names = os.fsdecode(value).split("\0") if value else []
        if not all(
            self.knows(name) and 0 < len(name.partition(" ")[2]) <= limits.NAME_BYTES for name in names
        ):
            raise Miss("damaged", "a list of traced paths is malformed")
        return names

    def observe(self, names: list[str]) -> Facts:
        facts: Facts = {}
        inputs = Inputs(self.session.hashes, self.job.cwd)
        self._own = set(self._paths(names, *OUTPUT_KINDS))
        self._cleaned = set(map(_real_place, self.job.to_clean())) if self.cleans else set()
        for name in names:
            if name in self.known:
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
                self.known[name] = self._hash_text(path, status)
            elif kind in ("listing", "made"):  # What they leave out depends on the other names.
                facts[name] = self._listing(path, status, kind)
            elif kind == "upward":
                above = (f"{folder}/{name.removeprefix('upward ')}" for folder in parents(self.job.base.top))
                self.known[name] = "there" if any(map(_status, above)) else "missing"
            else:
                self.known[name] = self._describe(kind, path, status)
        self.known |= {f"input {name}": digest for name, digest in inputs.finish().items()}
        return {name: facts.get(name) or self.known[name] for name in names}

    def check_outputs(self, facts: Facts, entry: Entry, paths: dict[str, str]) -> None:
        """A command that saw an output absent may read it, keep it or fail once it is there."""
        sought = {path: bool(self._status_at_start(path)) for path in self._paths(facts, "sought", "made")}
        if not any(sought.values()):
            return
        from buildcache.disk import scan
        from buildcache.disk.entries import artifacts

        there = {name: path for name, path in paths.items() if self._status_at_start(path)}
        stored, now = artifacts(entry.nodes), {}
        with suppress(UsageError):  # A pipe in a declared folder is no part of any result.
            now = artifacts(scan.of_paths(there).nodes)
        others = [paths[name] for name in there if now.get(name) != stored[name]]
        if others or not all(sought.values()):
            path = os.path.relpath(min(others or filter(sought.get, sought)), self.job.cwd)
            raise Miss("blocked", f"{path} is there, and the stored run began without it")

    def make_folders(self, facts: Facts, entry: Entry) -> None:
        outputs = self.job.outputs
        for path in sorted(self._paths(facts, "made")):
            if not os.path.isdir(path):
                mode = 0o700 | entry.private.get(name := outputs.name_of(path), 0o077)
                os.makedirs(outputs.path_of(name, self.job.base.top), mode, exist_ok=True)

    def _status_at_start(self, path: str) -> os.stat_result | None:
        """As the command would find the path, after any `--clean`."""
        is_cleaned = self._cleaned and not self._cleaned.isdisjoint((path, *parents(path)))
        return None if is_cleaned else _status(path)

    def _paths(self, names: Iterable[str], *kinds: str) -> list[str]:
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
        excluded, top = self.job.exclusions(), folder.rstrip("/")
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
