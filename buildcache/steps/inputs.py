"""Finding a step's input files, and what the key says of each."""

from __future__ import annotations

import os
import stat

from buildcache.disk import files, limits, temp
from buildcache.errors import UsageError

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.hashes import RememberedHashes
    from buildcache.steps.patterns import Matcher, MatchState

    # A path, and what a pattern still asks below it. None asks nothing.
    Place = tuple[str, MatchState | None]

BYTECODE = "__pycache__"

_BATCH = 1024  # Files whose status is in memory at once.


class Inputs:
    """One look at some paths. `found` has, by name, each file's hash, or a few words for anything else."""

    def __init__(self, hashes: RememberedHashes, cwd: str) -> None:
        self.found: dict[str, str] = {}
        self.versions: dict[str, int] = {}  # Any write changes one, even if it is undone.
        self._hashes = hashes
        self._cwd = cwd
        self._names: list[str] = []
        self._statuses: list[os.stat_result] = []

    def add(self, name: str) -> os.stat_result | None:
        """Take in what a path leads to, and return its status. Of a folder, only that it is one."""
        path = name if name[0] == "/" else f"{self._cwd}/{name}"
        try:
            status = os.stat(path)
        except OSError as error:
            if os.path.islink(path):
                self.found[name] = f"a link to {os.readlink(path)}"
            elif isinstance(error, FileNotFoundError | NotADirectoryError):
                self.found[name] = "missing"
            else:
                raise
            return None
        if stat.S_ISREG(status.st_mode):
            self.add_file(name, status)
        else:
            self.found[name] = "a directory" if stat.S_ISDIR(status.st_mode) else "a special file"
        return status

    def add_file(self, name: str, status: os.stat_result) -> None:
        self._names.append(name)
        self._statuses.append(status)
        if len(self._names) >= _BATCH:
            self.finish()

    def finish(self) -> dict[str, str]:
        """Hash the files that wait, and return `found`."""
        names, statuses = self._names, self._statuses
        self.found.update(zip(names, self._hashes.hash(names, statuses, self._cwd), strict=True))
        self.versions.update(zip(names, [each.st_mtime_ns ^ each.st_ino for each in statuses], strict=True))
        if len(self.found) > limits.FILES:
            raise UsageError(f"the inputs hold more than {limits.FILES:,} files")
        self._names, self._statuses = [], []
        return self.found


class Names(Inputs):
    """Only the names in `found` mean anything, since no file is read."""

    def add_file(self, name: str, status: os.stat_result) -> None:
        self.found[name] = "a file"


class Walk:
    """Adds directories and the matches of patterns to `inputs`, through symlinks.

    It leaves out what is `excluded`, and what the step itself writes: the `outputs` that are patterns, and
    the paths in `left_out`. `met` collects those of the last two that were there.
    """

    def __init__(self, inputs: Inputs, cwd: str, excluded: Matcher | None, outputs: Matcher | None) -> None:
        self.left_out: tuple[str, ...] = ()  # Each ends in a slash.
        self.met: set[str] = set()
        self.may_meet = False  # It entered a folder where an output would lie.
        self._inputs = inputs
        self._cwd = cwd
        self._excluded = excluded
        self.outputs = outputs
        self._entered: dict[tuple[int, int, MatchState | None], str] = {}  # By device and inode.

    def add(self, start: str, state: MatchState | None, *, with_bytecode: bool) -> bool:
        """Returns whether anything matched.

        Each folder is entered once, so cycles end. Symlinks wait until the rest is done, so that a folder
        goes by its real name.
        """
        self._with_bytecode, self._has_matched = with_bytecode, False
        links = [(start, state)]
        while ahead := sorted(links, key=lambda place: place[0], reverse=True):
            links = []
            while ahead:
                self._visit(*ahead.pop(), ahead, links)
        return self._has_matched

    def _visit(self, name: str, state: MatchState | None, ahead: list[Place], links: list[Place]) -> None:
        path = os.path.join(self._cwd, name)
        plain = os.path.normpath(path)
        if self._excluded and self._excluded.covers(plain):
            return
        if f"{plain}/".startswith(self.left_out) or (self.outputs and self.outputs.covers(plain)):
            self._has_matched |= state is None
            if state is None or os.path.isdir(path):
                self.met.add(plain)
            return
        if state is None:
            self._has_matched, status = True, self._inputs.add(name)
        else:
            status = os.stat(path) if os.path.isdir(path) else None
        if not status or not stat.S_ISDIR(status.st_mode):
            return
        holds_outputs = any(out.startswith(f"{plain.rstrip('/')}/") for out in self.left_out) or bool(
            self.outputs and self.outputs.state(plain)
        )
        if holds_outputs:  # The step may be about to create that folder.
            self._inputs.found.pop(name, None)
            self.may_meet = True
        first = self._entered.setdefault((status.st_dev, status.st_ino, state), name)
        if first != name:
            self._inputs.found[name] = f"the same as {os.path.relpath(os.path.join(self._cwd, first), plain)}"
            return
        is_plain = not (holds_outputs or (self._excluded and self._excluded.state(plain)))
        ahead += sorted(
            self._list(name, path, state, is_plain, links), key=lambda place: place[0], reverse=True
        )

    def _list(
        self, name: str, path: str, state: MatchState | None, is_plain: bool, links: list[Place]
    ) -> list[Place]:
        """Add the files that need no further thought, and return the rest."""
        prefix, below = "" if name == "." else f"{name.rstrip('/')}/", None
        others: list[Place] = []
        if state is not None:
            from buildcache.steps import patterns
        with files.OpenFolder(path) as folder:
            for child in os.listdir(folder):
                if (child == BYTECODE and not self._with_bytecode) or (
                    child[0] == "." and child.startswith(temp.PREFIX)
                ):
                    continue
                if state is not None:
                    if not (below := patterns.step(state, child)):
                        continue
                    below = None if below is patterns.EVERYTHING else below
                try:
                    status = os.lstat(child, dir_fd=folder)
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
