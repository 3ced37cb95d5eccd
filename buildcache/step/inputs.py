"""Finding a step's input files, and hashing them for the key."""

from __future__ import annotations

import stat
from operator import attrgetter

from buildcache import system
from buildcache.base import limits
from buildcache.errors import MissingInput, UsageError
from buildcache.format import nodes
from buildcache.fs import temp
from buildcache.step.outputs import is_pattern
from buildcache.system import fold_case, is_absolute, os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.session import Session
    from buildcache.session.deferred import Output
    from buildcache.step.patterns import Matcher, MatchState
    from buildcache.step.spec import Spec

    # A path, and the part of a pattern that is left to match below it. None matches everything.
    Place = tuple[str, MatchState | None]

BYTECODE = "__pycache__"
MISSING, FOLDER, SPECIAL = "missing", "a directory", "a special file"

_BATCH = 1024  # Files whose status is in memory at once.
_stamp = attrgetter("st_ino", "st_mtime_ns", "st_mode", "st_nlink", "st_ctime_ns")


class Inputs:
    """The state of some input paths at one moment. `found` has each file's hash, or words such as MISSING.

    The other fields are in no key. `stamps` has each file's inode and times, which show even an undone edit.
    `listed` has each walked folder, with its mtime. `covered` has the step's outputs that the walk met and
    skipped, as `src/a.o` under the input `src`. `may_cover` is also true if such an output is yet to be made.
    `deferred` has the inputs that are other steps' deferred outputs.
    """

    def __init__(self, session: Session, spec: Spec) -> None:
        self.found: dict[str, str] = {}
        self.stamps: dict[str, tuple[int, ...]] = {}
        self.listed: list[tuple[str, int, MatchState | None, Walk]] = []
        self.covered: set[str] = set()
        self.may_cover = False
        self.unmatched: list[str] = []  # The input patterns that matched nothing.
        self.deferred: list[Output] = []
        self._session, self._spec = session, spec
        self._names: list[str] = []
        self._statuses: list[os.stat_result] = []

    def add(self, name: str) -> os.stat_result | None:
        """Add one path, following symlinks, and return its status. A folder's content is not added."""
        path = name if is_absolute(name) else f"{self._spec.cwd}/{name}"
        if output := self.deferred_at(path):
            self.found[name] = output.node.digest
            self.deferred.append(output)
            return None
        try:
            status = os.stat(path)
        except OSError as error:
            if os.path.islink(path):
                self.found[name] = f"a link to {os.readlink(path)}"
            elif isinstance(error, FileNotFoundError | NotADirectoryError):
                self.found[name] = MISSING
            else:
                raise
            return None
        if stat.S_ISREG(status.st_mode):
            self.add_file(name, status)
        else:
            self.found[name] = FOLDER if stat.S_ISDIR(status.st_mode) else SPECIAL
        return status

    def deferred_at(self, path: str) -> Output | None:
        """Return the deferred file at `path`, if nothing is on disk. A deferred folder or link is created."""
        deferred = self._session.deferred
        return deferred.file_at(path) if deferred and not os.path.exists(path) else None

    def deferred_in(self, folder: str) -> list[str]:
        return self._session.deferred.names_in(folder) if self._session.deferred else []

    def add_file(self, name: str, status: os.stat_result) -> None:
        self._names.append(name)
        self._statuses.append(status)
        if len(self._names) >= _BATCH:
            self.finish()

    def add_declared(self, names: Iterable[str], *, with_outputs: bool = False) -> None:
        """Add files, whole folders and patterns' matches. Raises UsageError for an invalid input."""
        walks, names = [], sorted(names)
        if statuses := self._statuses_if_files(names):
            self._names += names
            self._statuses += statuses
            return
        for name in names:
            status = self.add(name)
            if status and stat.S_ISDIR(status.st_mode):
                walks.append(name)
            elif status and not stat.S_ISREG(status.st_mode):
                raise UsageError(f"the input {name!r} is a FIFO, socket or device")
            elif self.found.get(name) == MISSING:
                if not is_pattern(name, self._spec.cwd):
                    raise MissingInput(f"the input {name!r} does not exist")
                walks.append(name)
        if walks:
            self._walk({name: self.found.pop(name, None) == MISSING for name in walks}, with_outputs)

    def _walk(self, are_patterns: dict[str, bool], with_outputs: bool) -> None:
        spec, root = self._spec, self._session.root.path
        roots = {os.path.realpath(root), root}
        others = roots.union(map(os.path.normpath, spec.unkept))
        left_out = others.union(map(os.path.normpath, () if with_outputs else spec.outputs.named.values()))
        matcher = None if with_outputs else spec.outputs.matcher
        entered: dict[tuple[int, int, MatchState | None], str] = {}
        for name, is_a_pattern in are_patterns.items():
            # A folder or a pattern that is also an output is rewritten in place, so all of it is input.
            if not is_a_pattern:
                path = os.path.normpath(spec.locate(name))
                Walk(self, spec, name, left_out - {path, *nodes.parents(path)}, matcher, entered).add(
                    name, None
                )
                continue
            from buildcache.step import patterns

            outputs = None if spec.locate(name) in spec.outputs.declared.values() else matcher
            matched = False
            for start, state in patterns.split(name, spec.cwd):
                if self.deferred_at(path := spec.locate(start)) or os.path.lexists(path):
                    # The cache is no input, unless the pattern starts inside it, as at a pool's path.
                    asked_for = roots.intersection(nodes.parents(f"{os.path.normpath(path)}/*"))
                    walk = Walk(self, spec, name, left_out - asked_for, outputs, entered)
                    matched |= walk.add(start, None if state is patterns.EVERYTHING else state)
            if not matched:
                self.unmatched.append(name)
        self.covered -= others
        self.may_cover |= bool(self.covered)

    def finish(self) -> dict[str, str]:
        """Hash the files that are still queued, and return `found`."""
        names, statuses = self._names, self._statuses
        for name, status, digest in zip(names, statuses, self._hash(names, statuses)):  # noqa: B905
            self.found[name], self.stamps[name] = digest, _stamp(status)
        if len(self.found) > limits.FILES:
            raise UsageError(f"the inputs hold more than {limits.FILES:,} files")
        self._names, self._statuses = [], []
        return self.found

    def _statuses_if_files(self, names: list[str]) -> list[os.stat_result]:
        """Return the status of every path if all are regular files, or else an empty list."""
        cwd, statuses = self._spec.cwd, []
        for name in names:
            try:
                statuses.append(status := os.stat(name if is_absolute(name) else f"{cwd}/{name}"))
            except OSError:
                return []
            if not stat.S_ISREG(status.st_mode):
                return []
        return statuses

    def _hash(self, names: list[str], statuses: list[os.stat_result]) -> list[str]:
        return self._session.hashes.hash(names, statuses, self._spec.cwd)

    def answer(self, paths: dict[str, str], *, with_stamps: bool = True) -> dict[str, str]:
        """Map each probe to the hash of its path, or to words such as MISSING."""
        if statuses := self._statuses_if_files(names := list(paths.values())):
            if with_stamps:
                self.stamps.update(zip(names, map(_stamp, statuses), strict=True))
            return dict(zip(paths, self._hash(names, statuses), strict=True))
        for name in names:
            self.add(name)
        found = self.finish()
        return {probe: found[path] for probe, path in paths.items()}


class Names(Inputs):
    """Lists inputs without reading them, so only the keys of `found` mean anything."""

    def _hash(self, names: list[str], statuses: list[os.stat_result]) -> list[str]:
        return names


class Walk:
    """Adds a declared folder, or a pattern's matches, to `inputs`, through symlinks.

    It leaves out what is excluded, and what the step itself writes: the paths in `left_out`, and the matches
    of `outputs`. Each folder is `entered` once, so cycles end.
    """

    def __init__(
        self,
        inputs: Inputs,
        spec: Spec,
        declared: str,
        left_out: set[str],
        outputs: Matcher | None,
        entered: dict[tuple[int, int, MatchState | None], str],
    ) -> None:
        self._inputs, self._cwd, self._excluded = inputs, spec.cwd, spec.exclusions
        self._with_bytecode = BYTECODE in declared
        self._left_out = tuple(fold_case(f"{path}/") for path in left_out)
        self._outputs, self._entered = outputs, entered
        self._has_matched = False

    def add(self, start: str, state: MatchState | None) -> bool:
        """Walk `start`, and return whether anything matched. Symlinks go last, to prefer real paths."""
        links = [(start, state)]
        while ahead := sorted(links, key=lambda place: place[0], reverse=True):
            links = []
            while ahead:
                self._visit(*ahead.pop(), ahead, links)
        return self._has_matched

    def is_output(self, path: str) -> bool:
        return fold_case(f"{path}/").startswith(self._left_out) or bool(
            self._outputs and self._outputs.covers(path)
        )

    def holds_outputs(self, folder: str) -> bool:
        inside = fold_case(f"{folder.rstrip('/')}/")
        return any(path.startswith(inside) for path in self._left_out) or bool(
            self._outputs and self._outputs.state(folder)
        )

    def would_take(self, path: str, state: MatchState | None, *, is_folder: bool) -> bool:
        """Whether the walk would add or enter `path`. `state` is the pattern's match state in its parent."""
        from buildcache.step import patterns

        name = path.rpartition("/")[2]
        below = patterns.EVERYTHING if state is None else patterns.step(state, name)
        return bool(below if is_folder else below is patterns.EVERYTHING) and not (
            self._is_ignored(name)
            or self.is_output(path)
            or (is_folder and self.holds_outputs(path))
            or (self._excluded and self._excluded.covers(path))
        )

    def _is_ignored(self, name: str) -> bool:
        return (name == BYTECODE and not self._with_bytecode) or name.startswith(temp.PREFIX)

    def _visit(self, name: str, state: MatchState | None, ahead: list[Place], links: list[Place]) -> None:
        inputs, path = self._inputs, os.path.join(self._cwd, name)
        plain = os.path.normpath(path)
        if self._excluded and self._excluded.covers(plain):
            return
        if self.is_output(plain):
            self._has_matched |= state is None
            if state is None or os.path.isdir(path):
                inputs.covered.add(plain)
            return
        if state is None:
            self._has_matched, status = True, inputs.add(name)
        else:
            inputs.deferred_at(path)  # This creates a deferred folder that a symlink leads to.
            status = os.stat(path) if os.path.isdir(path) else None
        if not status or not stat.S_ISDIR(status.st_mode):
            return
        if holds_outputs := self.holds_outputs(plain):  # The step may be about to create that folder.
            inputs.found.pop(name, None)
            inputs.may_cover = True
        first = self._entered.setdefault((status.st_dev, status.st_ino, state), name)
        if first != name:
            inputs.found[name] = f"the same as {os.path.relpath(os.path.join(self._cwd, first), plain)}"
            return
        inputs.listed.append((plain, status.st_mtime_ns, state, self))
        is_plain = not (holds_outputs or (self._excluded and self._excluded.state(plain)))
        ahead += sorted(
            self._list(name, path, state, is_plain, links), key=lambda place: place[0], reverse=True
        )

    def _list(
        self, name: str, path: str, state: MatchState | None, is_plain: bool, links: list[Place]
    ) -> list[Place]:
        """Add a folder's plain input files, queue its symlinks in `links`, and return its other children."""
        prefix, below = "" if name == "." else f"{name.rstrip('/')}/", None
        others: list[Place] = []
        if state is not None:
            from buildcache.step import patterns
        deferred = self._inputs.deferred_in(path)  # First, since another thread may be placing them.
        with system.Folder(path) as folder:
            for child in dict.fromkeys(folder.names() + deferred) if deferred else folder.names():
                if child[0] in "._" and self._is_ignored(child):
                    continue
                if state is not None:
                    if not (below := patterns.step(state, child)):
                        continue
                    below = None if below is patterns.EVERYTHING else below
                if deferred and self._inputs.deferred_at(f"{path}/{child}"):
                    others += [(prefix + child, None)] if below is None else []
                    continue
                try:
                    status = folder.status(child)
                except FileNotFoundError:
                    continue
                if not stat.S_ISREG(status.st_mode):
                    (links if stat.S_ISLNK(status.st_mode) else others).append((prefix + child, below))
                elif below is None and is_plain:
                    self._has_matched = True
                    self._inputs.add_file(prefix + child, status)
                elif below is None:
                    others.append((prefix + child, None))
        return others
