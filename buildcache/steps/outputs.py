"""A step's declared outputs: their names in an entry, and which paths they stand for."""

from __future__ import annotations

import os
import stat

from buildcache.disk import nodes, temp
from buildcache.errors import Miss, UsageError
from buildcache.steps.base import readable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterator

    from buildcache.steps.base import Base
    from buildcache.steps.patterns import Matcher

_STAND_INS = {"": "%root", ".": "%here", "..": "%up"}
_ORIGINALS = {stand_in: part for part, stand_in in _STAND_INS.items()}


def is_pattern(text: str) -> bool:
    return "*" in text or "?" in text or "[" in text or "{" in text


class DeclaredOutputs:
    """`declared` has each absolute path or pattern by its name in the key. `named` has those that are paths.

    An entry names an output by its path from the working directory, with a stand-in for what it cannot say.
    """

    def __init__(self, written: list[str], unwanted: list[str], cwd: str, base: Base) -> None:
        self._cwd = cwd
        self._base = base
        self.declared: dict[str, str] = {}
        self.named: dict[str, str] = {}
        self.unwanted = unwanted  # Patterns for what is no output, though it lies in one.
        self._patterns: list[str] = []
        self._matchers: tuple[Matcher, Matcher] | None = None
        is_plain = True
        for text in written:
            if base.is_own_name(text):
                name, path = text, f"{cwd}/{text}"
            else:
                name, is_plain = self.name_of(path := os.path.join(cwd, text)), False
            self.declared[name] = path
            if is_pattern(text) or (unwanted and self._is_cut_into(path)):
                self._patterns.append(text)
            else:
                self.named[name] = path
        if pair := nodes.overlap(self.named if is_plain else set(map(os.path.normpath, self.named.values()))):
            raise UsageError(f"the output {pair[1]!r} lies below the output {pair[0]!r}")

    def __bool__(self) -> bool:
        return bool(self.declared)

    def _is_cut_into(self, path: str) -> bool:
        from buildcache.steps.patterns import Matcher

        return bool(Matcher(self.unwanted, self._cwd).state(os.path.normpath(path)))

    @property
    def matcher(self) -> Matcher | None:
        """For the outputs that are patterns, if there are any."""
        return self._compile()[0] if self._patterns else None

    def _compile(self) -> tuple[Matcher, Matcher]:
        if self._matchers is None:
            from buildcache.steps.patterns import Matcher

            self._matchers = Matcher(self._patterns, self._cwd), Matcher(self.unwanted, self._cwd)
        return self._matchers

    def name_of(self, path: str) -> str:
        plain = os.path.normpath(path)
        if f"{self._cwd}/".startswith(f"{plain.rstrip('/')}/"):
            raise UsageError(f"the output {plain!r} holds the working directory")
        parts = readable(self._base.portable(plain)).split("/")
        return "/".join(
            _STAND_INS.get(part, "%" * part.startswith(("%", temp.PREFIX)) + part) for part in parts
        )

    def path_of(self, name: str, start: str) -> str:
        """Where an entry's output goes. Raises Miss unless that is below `start`, by way of real folders."""
        text = "/".join(_ORIGINALS.get(part, part.removeprefix("%")) for part in name.split("/"))
        path = os.path.normpath(os.path.join(self._cwd, self._base.unlabelled(text)))
        is_below = f"{path}/".startswith(os.path.join(start, "")) and not f"{self._cwd}/".startswith(
            f"{path}/"
        )
        if not is_below or path == "/" or self.name_of(path) != name:
            raise Miss("mismatch", f"the entry has an output {name!r} that is not the step's")
        for folder in nodes.parents(path):
            if len(folder) > len(start) and os.path.islink(folder):
                raise Miss("blocked", f"{folder!r} is a symlink where the entry needs a folder")
        return path

    def paths_for(self, names: Collection[str]) -> dict[str, str]:
        """The path for each of an entry's outputs. Raises Miss unless they are the declared ones."""
        paths = {name: self.declared.get(name) or self.matching(name) for name in names}
        if not self.named.keys() <= paths.keys():
            raise Miss("mismatch", "the entry has other outputs than the expected ones")
        return paths

    def matching(self, name: str) -> str:
        miss = Miss("mismatch", "the entry has other outputs than the expected ones")
        for start, _ in self.matcher.starts if self.matcher else ():
            try:
                if self._is_wanted(path := self.path_of(name, start)):
                    return path
            except Miss as error:
                miss = error if error.kind == "blocked" else miss
        raise miss

    def is_unwanted(self, path: str) -> bool:
        return bool(self.unwanted) and self._compile()[1].covers(path)

    def _is_wanted(self, path: str) -> bool:
        wanted, unwanted = self._compile()
        return wanted.covers(path) and not unwanted.covers(path)

    def present(self) -> dict[str, str]:
        """By name, each named output whether or not it is there, and whatever the patterns match now."""
        paths = dict(self.named)
        covered = tuple(f"{os.path.normpath(path)}/" for path in paths.values())
        for path in self._matches() if self._patterns else ():
            if not f"{path}/".startswith(covered):
                paths[self.name_of(path)] = path
        return paths

    def _matches(self) -> Iterator[str]:
        """Files, symlinks and empty folders. A folder with anything in it may be shared with other steps."""
        self._matchers = None  # A name with brackets may have come to exist.
        wanted, unwanted = self._compile()
        paths = list(seen := dict.fromkeys(start for start, _ in wanted.starts))
        for path in paths:
            is_start = path in seen and not wanted.covers(path)
            if not os.path.lexists(path) or unwanted.covers(path):
                continue
            is_folder = os.path.isdir(path) if is_start else stat.S_ISDIR(os.lstat(path).st_mode)
            children = os.listdir(path) if is_folder and wanted.state(path) else []
            paths += [f"{path}/{child}" for child in children if not child.startswith(temp.PREFIX)]
            if not children and wanted.covers(path) and not (is_folder and path in seen):
                yield path

    def unmatched(self, paths: Collection[str]) -> str | None:
        """A pattern that none of the paths matches."""
        for pattern in self._patterns:
            from buildcache.steps.patterns import Matcher

            if not any(map(Matcher([pattern], self._cwd).covers, map(os.path.normpath, paths))):
                return pattern
        return None
