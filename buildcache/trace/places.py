"""How a probe spells a path, so that it means the right file in another checkout or on another machine."""

from __future__ import annotations

import os

from buildcache.disk.nodes import parents

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.step.spec import Spec
    from buildcache.trace.variables import Variables

_SYSTEM = (
    *("bin", "etc", "home", "lib", "lib32", "lib64", "nix", "opt"),
    *("root", "run", "sbin", "snap", "tmp", "usr", "var"),
)
_SEPARATORS = str.maketrans(" \t\n:;,='\"", "\0" * 9)


class Places:
    """A path in the checkout counts from the working directory. With a strict environment, which leaves HOME
    and TMPDIR out of the key, a path in one of those counts from there.
    """

    def __init__(self, spec: Spec, variables: Variables) -> None:
        self._cwd, self._top, environment = spec.cwd, spec.base.top, variables.environment
        self._inside, self._home = os.path.join(self._top, ""), environment.get("HOME")
        given = (
            {"$TMPDIR": environment.get("TMPDIR") or "/tmp", "~": self._home} if variables.is_strict else {}
        )
        self.anchors = {mark: os.path.realpath(path) for mark, path in given.items() if path and path != "/"}
        self._told: set[str] = set()
        self._spelled_out: tuple[str, ...] = ()

    def locate(self, name: str) -> str:
        if name[0] == "/":
            return name
        mark, slash, rest = name.partition("/")
        if mark in self.anchors:
            return self.anchors[mark] + slash + rest
        is_plain = name[0] != "." and self._cwd != "/"
        return f"{self._cwd}/{name}" if is_plain else os.path.normpath(os.path.join(self._cwd, name))

    def relative(self, path: str) -> str:
        name = (
            path[len(self._cwd) + 1 :]
            if path.startswith(f"{self._cwd}/")
            else os.path.relpath(path, self._cwd)
        )
        return f"./{name}" if name.startswith(("~", "$")) else name

    def learn(self, arguments: str, values: Iterable[str]) -> None:
        """The absolute paths that the command was given."""
        self._spelled_out = tuple(f"{path}/" for path in _paths_in(arguments))
        for path in _paths_in("\0".join([arguments, *values])):
            self._told.update(parents(f"{path}/"))

    def spell(self, path: str, *, has_climbed: bool) -> list[str]:
        """The command may have come by a path near the checkout either as it is or by going up from there.

        So such a path counts both ways, unless it is the system's or the command was given it.
        """
        if f"{path}/".startswith(self._inside):
            return [self.relative(path)]
        names = [path]
        for mark, anchor in self.anchors.items() if not f"{path}/".startswith(self._spelled_out) else ():
            # The temporary folder may hold the home, or the checkout and its neighbours.
            if f"{path}/".startswith(f"{anchor}/") and (
                mark == "~" or path.rpartition("/")[0] in (anchor, anchor.rpartition("/")[0])
            ):
                names = [mark + path[len(anchor) :]]
        shared = next(
            above
            for above in [path, *reversed(list(parents(path))), ""]
            if self._inside.startswith(f"{above}/")
        )
        name = path[len(shared) + 1 :].partition("/")[0]
        is_known = name in _SYSTEM if not shared else shared == self._home and name.startswith(".")
        if has_climbed or not (is_known or (name and f"{shared}/{name}" in self._told)):
            names.append(self.relative(path))
        return names


def _paths_in(text: str) -> set[str]:
    """An option such as `-I` may come before one."""
    words = (
        word[word.find("/") :] if word.startswith("-") else word
        for word in text.translate(_SEPARATORS).split("\0")
    )
    return {
        path.rstrip("/")
        for path in (*words, *text.replace(":", "\0").split("\0"))
        if path.startswith("/") and path.strip("/")
    }


def repository_of(path: str) -> str:
    """The `.git` or its like that the path lies in, if any."""
    for name in ("/.git/", "/.hg/", "/.jj/"):
        if name in path:
            return path.partition(name)[0] + name[:-1]
    return ""
