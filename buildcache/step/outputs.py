"""A step's declared outputs: their names in an entry, and which paths they stand for."""

from __future__ import annotations

import stat

from buildcache.errors import Miss, UsageError
from buildcache.format import nodes
from buildcache.fs import files, temp
from buildcache.step.checkout import is_top, readable, shared_start
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator

    from buildcache.step.checkout import Base
    from buildcache.step.patterns import Matcher

_STAND_INS = {"": "%root", ".": "%here", "..": "%up"}
_ORIGINALS = {stand_in: part for part, stand_in in _STAND_INS.items()}


def is_pattern(text: str, cwd: str = "") -> bool:
    """Whether `text` has wildcards, brackets or braces, outside the folders that it shares with `cwd`."""
    text = text.removeprefix(shared_start(text, cwd))
    return "*" in text or "?" in text or "[" in text or "{" in text


class DeclaredOutputs:
    """A step's declared outputs, and the conversion between their paths and their names in an entry.

    `declared` maps each output's name to its absolute path or pattern, and `named` is the same without the
    patterns. A name is the path from the working directory, with stand-ins such as `%up` for `..`.
    """

    def __init__(self, written: list[str], unwanted: list[str], cwd: str, base: Base) -> None:
        self._cwd = cwd
        self._base = base
        self.declared: dict[str, str] = {}
        self.named: dict[str, str] = {}
        self.unwanted = unwanted  # Patterns for the parts of outputs that are excluded.
        self._patterns: list[str] = []
        self.matcher: Matcher | None = None  # For the outputs that are patterns, if there are any.
        self._unwanted = self._compile(unwanted) if unwanted else None
        if is_plain := not unwanted and base.are_own_names(written):
            self.declared = self.named = {name: f"{cwd}/{name}" for name in written}
        else:
            for text in written:
                name = self.name_of(path := os.path.join(cwd, text))
                self.declared[name] = path
                if is_pattern(text, cwd) or (self._unwanted and self._unwanted.state(os.path.normpath(path))):
                    self._patterns.append(text)
                else:
                    self.named[name] = path
        if self._patterns:
            self.matcher, self._clear = self._compile(self._patterns), self._compile(self._patterns, True)
        paths = self.named if is_plain else set(map(os.path.normpath, self.named.values()))
        if len(paths) > 1 and (pair := nodes.overlap(paths)):
            raise UsageError(f"the output {pair[1]!r} lies below the output {pair[0]!r}")

    def __bool__(self) -> bool:
        return bool(self.declared)

    def _compile(self, patterns: list[str], cautiously: bool = False) -> Matcher:
        from buildcache.step.patterns import Matcher

        return Matcher(patterns, self._cwd, cautiously=cautiously)

    def name_of(self, path: str) -> str:
        plain = os.path.normpath(path)
        if f"{self._cwd}/".startswith(f"{plain.rstrip('/')}/"):
            raise UsageError(f"the output {plain!r} holds the working directory")
        parts = readable(self._base.portable(plain)).split("/")
        return "/".join(
            _STAND_INS.get(part, f"%{part}" if part.startswith(("%", temp.PREFIX)) else part)
            for part in parts
        )

    def path_of(self, name: str, start: str) -> str:
        """Map an output's name to its path. Raises Miss unless it is below `start`, through no symlink."""
        text = "/".join(_ORIGINALS.get(part, part.removeprefix("%")) for part in name.split("/"))
        path = os.path.normpath(os.path.join(self._cwd, self._base.unlabelled(text)))
        is_below = f"{path}/".startswith(os.path.join(start, "")) and not f"{self._cwd}/".startswith(
            f"{path}/"
        )
        if not is_below or is_top(path) or self.name_of(path) != name:
            raise Miss("mismatch", f"the entry has an output {name!r} that is not the step's")
        for folder in nodes.parents(path):
            if len(folder) > len(start) and os.path.islink(folder):
                raise Miss("blocked", f"{folder!r} is a symlink where the entry needs a folder")
        return path

    def paths_for(self, stored: list[nodes.Node]) -> dict[str, str]:
        """Map an entry's output names to paths. Raises Miss unless they are the declared outputs."""
        paths = {node.name: self.declared.get(node.name) or self.matching(node.name) for node in stored}
        if not self.named.keys() <= paths.keys():
            raise Miss("mismatch", "the entry has other outputs than the expected ones")
        return paths

    def matching(self, name: str) -> str:
        miss = Miss("mismatch", "the entry has other outputs than the expected ones")
        if not self.matcher:
            raise miss
        for start, _ in self.matcher.starts:
            try:
                if self.matcher.covers(path := self.path_of(name, start)) and not self.is_unwanted(path):
                    return path
            except Miss as error:
                miss = error if error.kind == "blocked" else miss
        raise miss

    def is_unwanted(self, path: str) -> bool:
        return bool(self._unwanted and self._unwanted.covers(path))

    def is_clear(self, name: str, path: str) -> bool:
        """Whether a path is surely an output. `i.js` is not for `[id].js`, which may be a literal name."""
        return name in self.named or self._clear.covers(path)

    def is_inner_match(self, folder: str) -> bool:
        """Whether an output pattern surely matches `folder`: for `dist/**`, `dist/a` but not `dist`."""
        return bool(self.matcher) and self._clear.covers(folder) and folder not in dict(self._clear.starts)

    def present(self) -> dict[str, str]:
        """Map output names to paths: each literal output even if absent, and what the patterns match."""
        paths = dict(self.named)
        if self._patterns:
            covered = tuple(f"{os.path.normpath(path)}/" for path in paths.values())
            paths |= {
                self.name_of(path): path for path in self._matches() if not f"{path}/".startswith(covered)
            }
        return paths

    def _matches(self) -> Iterator[str]:
        """Yield the matching files, symlinks and empty folders, but no other folder: steps may share it."""
        wanted, streams = self._compile(self._patterns), files.open_streams()  # The run may have added names.
        paths = list(seen := dict.fromkeys(start for start, _ in wanted.starts))
        for path in paths:
            is_start = path in seen and not wanted.covers(path)
            status = files.status_of(path)
            if not status or self.is_unwanted(path) or (status.st_dev, status.st_ino) in streams:
                continue
            is_folder = os.path.isdir(path) if is_start else stat.S_ISDIR(status.st_mode)
            children = os.listdir(path) if is_folder and wanted.state(path) else []
            paths += [f"{path}/{child}" for child in children if not child.startswith(temp.PREFIX)]
            if not children and wanted.covers(path) and not (is_folder and path in seen):
                yield path

    def unmatched(self, paths: Collection[str]) -> str | None:
        """Return the first output pattern that matches none of `paths`, if there is one."""
        for pattern in self._patterns:
            if not any(map(self._compile([pattern]).covers, map(os.path.normpath, paths))):
                return pattern
        return None
