"""Paths that mean the same in every checkout.

Within the base directory, an absolute path counts by where it lies from the working directory.
"""

from __future__ import annotations

import os
from itertools import pairwise

from buildcache.disk.nodes import parents
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterable

_MARK = "\0"  # No path or argument can hold one.
_SEPARATORS = " \t\r\n:;,='\"()<>[]|&"


class Base:
    """Unless it is given, the base is the deepest folder that holds `cwd` and the declared paths near it."""

    def __init__(self, cwd: str, declared: Iterable[str], given: str | None) -> None:
        above = [cwd, *reversed(list(parents(cwd)))]
        labels = {
            folder: "/".join([".."] * up) or "." for up, folder in enumerate(above) if folder.strip("/")
        }
        if given is None:
            paths = [f"{os.path.normpath(os.path.join(cwd, path))}/" for path in declared]
            nearest = [next((top for top in labels if path.startswith(f"{top}/")), cwd) for path in paths]
            base = min(nearest, key=len, default=cwd)
        else:
            base = os.path.realpath(os.path.join(cwd, given))
        if base not in labels and base != "/":
            labels[base] = "$BASE"
        inside = [
            folder for folder in labels if folder == cwd or f"{folder}/".startswith(os.path.join(base, ""))
        ]
        self._labels = {folder: labels[folder] for folder in sorted(inside, key=len, reverse=True)}
        self._cwd = cwd
        self.top = base

    def outermost(self) -> list[str]:
        return [folder for folder in self._labels if self._labels.keys().isdisjoint(parents(folder))]

    def aliases(self) -> dict[str, str]:
        """The symlinked paths by which the shell knows the working directory and those above it, if any."""
        found, alias, folder = {}, os.environ.get("PWD", ""), self._cwd
        with suppress(OSError):
            while (
                alias != folder
                and alias.strip("/")
                and folder in self._labels
                and os.path.samefile(alias, folder)
            ):
                found[alias] = folder
                alias, folder = os.path.dirname(alias), os.path.dirname(folder)
        return found

    def places(self) -> list[str]:
        """Every path by which a command may have known the checkout."""
        return [*self.outermost(), *self.aliases(), *filter(None, [checkout_top(self._cwd)])]

    def physical(self, text: str) -> str:
        for alias, folder in self.aliases().items():
            text = text.replace(f"{alias}/", f"{folder}/")
        return text

    def unlabelled(self, path: str) -> str:
        """The inverse of `readable(portable(path))`, as a path from the working directory."""
        return (
            self.local(f"{_MARK}$BASE{_MARK}{path[5:]}")
            if path.startswith("$BASE/") and "$BASE" in self._labels.values()
            else path
        )

    def portable(self, text: str, spell: Callable[[str], str] = str) -> str:
        """`text` with a marker for each path that starts with a folder from `cwd` up to the base."""
        for folder, label in self._labels.items():
            if (written := spell(folder)) not in text:
                continue
            pieces = text.split(written)
            joined = pieces[:1]
            for before, after in pairwise(pieces):
                is_whole = after[:1] in ("", "/", *_SEPARATORS) and _may_precede_a_path(before)
                joined += [f"{_MARK}{label}{_MARK}" if is_whole else written, after]
            text = "".join(joined)
        return text

    def portable_names(self, names: Collection[str]) -> Iterable[str]:
        """`portable` of each. Usually none holds the base's path, and one search shows that."""
        joined = "\0".join(names)
        return map(self.portable, names) if any(folder in joined for folder in self._labels) else names

    def local(self, text: str, spell: Callable[[str], str] = str) -> str:
        """The inverse of `portable`, for this checkout."""
        for folder, label in self._labels.items():
            text = text.replace(f"{_MARK}{label}{_MARK}", spell(folder))
        return text


def checkout_top(cwd: str) -> str | None:
    folders = [cwd, *reversed(list(parents(cwd)))]
    marks = (".git", ".hg", ".jj")
    return next(
        (
            top
            for top in folders
            if top.strip("/") and any(os.access(f"{top}/{mark}", os.F_OK) for mark in marks)
        ),
        None,
    )


def _may_precede_a_path(text: str) -> bool:
    """True after a separator or an option such as `-I`, and false in the middle of a longer path."""
    word = text[max(map(text.rfind, _SEPARATORS)) + 1 :]
    return "/" not in word.removeprefix("//") and not word.startswith(".")


def readable(portable: str) -> str:
    return portable.replace(f"{_MARK}.{_MARK}/", "").replace(_MARK, "")


def is_local(text: str) -> bool:
    return _MARK not in text
