"""How a probe spells a path, so that it means the right file in another checkout or on another machine."""

import os
from collections.abc import Iterable

from buildcache.format.nodes import parents
from buildcache.step.spec import Spec

_SYSTEM = (
    *("bin", "etc", "home", "lib", "lib32", "lib64", "nix", "opt"),
    *("root", "run", "sbin", "snap", "tmp", "usr", "var"),
)
_SEPARATORS = str.maketrans(" \t\n:;,='\"", "\0" * 9)


class Places:
    """Converts between paths and their names in probes. In the checkout, a name is relative to the cwd."""

    def __init__(self, spec: Spec, home: str | None) -> None:
        self._cwd, self._inside, self._home = spec.cwd, os.path.join(spec.base.top, ""), home
        self._told: set[str] = set()

    def locate(self, name: str) -> str:
        if name[0] == "/":
            return name
        is_plain = name[0] != "." and self._cwd != "/"
        return f"{self._cwd}/{name}" if is_plain else os.path.normpath(os.path.join(self._cwd, name))

    def relative(self, path: str) -> str:
        is_below = path.startswith(f"{self._cwd}/")
        return path[len(self._cwd) + 1 :] if is_below else os.path.relpath(path, self._cwd)

    def learn(self, texts: Iterable[str]) -> None:
        """Remember the absolute paths in `texts`, which are the command's arguments and variables."""
        for path in _paths_in("\0".join(texts)):
            self._told.update(parents(f"{path}/"))

    def spell(self, path: str, *, has_climbed: bool) -> list[str]:
        """Return the names under which to probe a path: relative, absolute or both.

        The command may have reached a path outside the checkout by its absolute name or through `..`. So it
        gets both names, unless no `..` was seen and the path is the system's or was given to the command.
        """
        if f"{path}/".startswith(self._inside):
            return [self.relative(path)]
        upward = [path, *reversed(list(parents(path))), ""]
        shared = next(above for above in upward if self._inside.startswith(f"{above}/"))
        name = path[len(shared) + 1 :].partition("/")[0]
        is_known = name in _SYSTEM if not shared else shared == self._home and name.startswith(".")
        if has_climbed or not (is_known or (name and f"{shared}/{name}" in self._told)):
            return [path, self.relative(path)]
        return [path]


def _paths_in(text: str) -> set[str]:
    """Find the absolute paths in a text, including those joined to an option such as `-I`."""
    words = text.translate(_SEPARATORS).split("\0")
    paths = [word[word.find("/") :] if word.startswith("-") else word for word in words]
    paths += text.replace(":", "\0").split("\0")
    return {path.rstrip("/") for path in paths if path.startswith("/") and path.strip("/")}


def repository_of(path: str) -> str:
    """Return the `.git`, `.hg` or `.jj` folder that the path lies in, or "" if there is none."""
    for name in ("/.git/", "/.hg/", "/.jj/"):
        if name in path:
            return path.partition(name)[0] + name[:-1]
    return ""
