"""Removes from a trace the paths that do not count: tools' own caches, and what the user has excluded."""

import os
import struct

from buildcache.errors import Miss, suppress
from buildcache.format.nodes import parents
from buildcache.fs import files
from buildcache.step.model import Step
from buildcache.step.spec import job_server
from buildcache.trace import tools
from buildcache.trace.analysis import refusals
from buildcache.trace.context import TraceContext
from buildcache.trace.history import READ, UPDATE, PathHistory, PathState, state_of
from buildcache.trace.kernel.tracer import Tracer


class FilteredTrace:
    """A trace without the paths that do not count, and what was learnt while removing them.

    histories   what the command did to each remaining path
    relied_on   the files that a tool read from its own cache, if it is marked `Row.overlooks`
    doubt       a refusal to raise, as when a tool's cache may have misled it
    misleading  the mtime of each changed source that a tool's cache may have taken for unchanged
    """

    def __init__(self, step: Step, context: TraceContext, tracer: Tracer) -> None:
        tracer.paths.settle()
        self._step, self._spec, self._context, self._programs = step, step.spec, context, tracer.programs
        self._inside = os.path.join(step.spec.base.top, "")
        self.histories = dict(tracer.paths.histories)
        settings = self._settings() if any(row.unless for row in tracer.programs.active()) else ""
        active = (row for row in tracer.programs.active() if not row.is_disabled_in(settings))
        self.rows = sorted(active, key=lambda row: row.program)
        self.relied_on: list[str] = []
        self.misleading: dict[str, int] = {}
        self.doubt: Exception | None = None
        self.keeps_bytecode = self._is_bytecode_the_purpose()
        for row in self.rows:
            self._drop_caches(row)
        self._drop_excluded()
        if self._spec.exclusions:
            for path in list(filter(self._spec.exclusions.covers, tracer.paths.kernel_files)):
                del tracer.paths.kernel_files[path]
        self._drop_surroundings()

    def _settings(self) -> str:
        """Return the text that may give a tool more options: variables, and the checkout's settings files."""
        texts = list(self._context.variables.environment.values())
        folders = (self._spec.base.top, self._spec.cwd)
        for path, history in self.histories.items():
            is_settings = path.endswith((".ini", ".toml", ".cfg")) and os.path.dirname(path) in folders
            if is_settings and history.was_read and path != self._context.project_file:
                with suppress(OSError, Miss):
                    lines = os.fsdecode(files.read(path)).splitlines()
                    texts += [line for line in lines if not line.lstrip().startswith("#")]
        return "\n".join(texts)

    def _is_bytecode_the_purpose(self) -> bool:
        text = self._step.action.text
        named = any(word in text for word in ("compileall", "py_compile", "__pycache__", ".pyc"))
        return named or any("/py_compile." in path and each.was_read for path, each in self.histories.items())

    def _drop_caches(self, row: tools.Row) -> None:
        if not row.caches:
            return
        spec, others = self._spec, ~self._programs.running(row, or_below=True)
        caches = tools.matcher(row.caches, spec.base.top, spec.cwd, self._context.variables.environment)
        is_python = row.program == "python"
        above = {folder for start, _ in caches.starts for folder in parents(f"{start}/")}
        written = 0  # The latest mtime among the cache files that the tool read.
        for path, history in list(self.histories.items()):
            before = history.before
            if caches.covers(path):
                is_wanted = is_python and self.keeps_bytecode and self._is_the_projects(path)
                if history.users & others or is_wanted or is_declared(self._step, path):
                    continue
                if before and before.is_file and history.was_read:
                    written = max(written, before.mtime)
                    may_be_as_read = history.first_change in ("", UPDATE)
                    if row.overlooks and may_be_as_read and not _is_rewritten(before, path):
                        self.relied_on.append(path)
                    if is_python and path.endswith(".pyc"):
                        self._count_the_source(path, before)
            elif not self._only_leads_to(path, history, above):
                continue
            del self.histories[path]
        if row.by_time and written:
            self._check_sources(row, written)

    def _is_the_projects(self, path: str) -> bool:
        return path.startswith(self._inside) and not is_installed(path)

    def _count_the_source(self, bytecode: str, seen: PathState) -> None:
        """Count a bytecode file's source as read, since Python checks only that source's size and time."""
        prefix = self._context.variables.environment.get("PYTHONPYCACHEPREFIX")
        folder, _, name = bytecode.removeprefix(os.path.realpath(prefix) if prefix else "").rpartition("/")
        source = f"{folder.removesuffix('/__pycache__')}/{name.partition('.')[0]}.py"
        if not (history := self.histories.get(source)) or (history.before and history.before.is_link):
            source = os.path.realpath(source)
            history = self.histories.setdefault(source, PathHistory(state_of(source)))
        if not history.was_read and _is_stale(bytecode, seen, history.before):
            self.doubt = refusals.stale_bytecode(bytecode)
        history.add(READ, history.before)

    def _only_leads_to(self, path: str, history: PathHistory, above: set[str]) -> bool:
        """Whether the path matters only as a parent of a tool's cache, as `~/.cache` does."""
        if history.names is not None or (history.before and not history.before.is_folder):
            return False
        return path.endswith("/node_modules/.cache") if path.startswith(self._inside) else path in above

    def _check_sources(self, row: tools.Row, written: int) -> None:
        """Set `doubt` if a tool may have missed an edit because the source kept an old mtime (as by `cp -p`).

        `written` is when the tool's cache was last written. The doubt lasts until the source's mtime changes.
        """
        lookers, misleading = self._programs.running(row), self._context.receipt.misleading
        for path, history in self.histories.items():
            if not ((state := history.before) and state.is_file and history.lookers & lookers):
                continue
            # Some tools compare whole seconds. One that has read the file too has usually seen the edit.
            seems = state.mtime if history.users else state.mtime // 10**9 * 10**9
            is_in_doubt = state.ctime > written >= seems or misleading.get(path) == state.mtime
            if is_in_doubt and self._is_the_projects(path) and not ("/.git/" in path or history.first_change):
                self.doubt, self.misleading[path] = refusals.stale_cache(row.program, path), state.mtime

    def _drop_excluded(self) -> None:
        """Drop excluded paths. An undeclared write in the checkout is dropped only by `-o '!...'`."""
        spec, histories = self._spec, self.histories
        changed = {path for path, each in histories.items() if each.first_change}
        unwanted = set(filter(spec.outputs.is_unwanted, changed))
        inside = (path for path in changed - unwanted if path.startswith(self._inside))
        kept = {path for path in inside if not is_declared(self._step, path)}
        kept.update(*map(parents, kept.copy()))
        if spec.exclusions:
            unwanted.update(filter(spec.exclusions.covers, histories))
        for path in unwanted:
            if path in kept:
                histories[path].names = None
            else:
                del histories[path]

    def _drop_surroundings(self) -> None:
        """Drop the checkout's parents, the depfile, redirected outputs and make's pipe."""
        spec, root = self._spec, os.path.realpath(self._step.session.root.path)
        for path in self.histories:
            if path.startswith(f"{root}/"):  # A command that uses buildcache's own folder is not stored.
                self.doubt = refusals.used_the_cache(path)
        fifos = [os.path.realpath(name[5:])] if (name := job_server()).startswith("fifo:") else []
        for path in {"/", *spec.unkept, *fifos, *parents(spec.base.top)}:
            if (history := self.histories.get(path)) and history.names is None:
                del self.histories[path]


def is_declared(step: Step, path: str) -> bool:
    """Whether the path is a declared output, lies in one, or is a folder above one."""
    if not (outputs := step.spec.outputs):
        return False
    named = (f"{os.path.normpath(each)}/" for each in outputs.named.values())
    is_related = any(f"{path}/".startswith(each) or each.startswith(f"{path}/") for each in named)
    return is_related or bool(outputs.matcher and outputs.matcher.covers(path))


def is_installed(path: str) -> bool:
    """Whether the path lies in `node_modules` or in a venv."""
    if "/node_modules/" in path or "/site-packages/" in path or path.endswith("/pyvenv.cfg"):
        return True
    folder = os.path.dirname(path)
    return folder.endswith("/bin") and os.path.exists(f"{folder[:-4]}/pyvenv.cfg")


def _is_rewritten(before: PathState, path: str) -> bool:
    """Whether a tool's cache file has a new inode, size or mode. Telemetry always counts as rewritten."""
    return not (after := state_of(path)) or after.version[:3] != before.version[:3] or "/telemetry/" in path


def _is_stale(bytecode: str, seen: PathState, source: PathState | None) -> bool:
    """Whether Python will use this bytecode although its source was edited later, as in the same second."""
    if not source or source.ctime <= seen.ctime or state_of(bytecode) != seen:
        return False
    with open(bytecode, "rb") as file:
        header = file.read(16)[4:]
    if source.mtime < seen.mtime or (source.mtime == seen.mtime and not source.mtime % 10**9):
        return False  # A copy, an archive or an image has kept or rounded both times.
    matching = struct.pack("<III", 0, source.mtime // 10**9 % 2**32, source.size % 2**32)
    return header == matching or header[:1] == b"\1"
