"""Paths that mean the same in every checkout.

Within the base directory, an absolute path counts by where it lies from the working directory.
"""

from __future__ import annotations

import os
from itertools import pairwise

from buildcache.format.nodes import parents

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterable, Iterator

    from buildcache.format.step_records import StepRecord

MARK = "\0"  # No path or argument can hold one.
_PLAIN = "abcdefghijklmnopqrstuvwxyz./_-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_SEPARATORS = " \t\r\n:;,='\"()<>[]|&"


class Base:
    """Unless it is given, the base is the deepest folder that holds `cwd` and the declared paths near it."""

    def __init__(self, cwd: str, declared: Iterable[str], given: str | None) -> None:
        if given is None:
            leaving = [path for path in declared if path[0] == "/" or ".." in path]
            self.top = _guess(cwd, leaving) if leaving else cwd
        else:
            self.top = os.path.realpath(os.path.join(cwd, given))
        self._cwd = cwd
        self._aliases: dict[str, str] | None = None
        self._labels = {cwd: "."} if self.top == cwd != "/" else _labels(cwd, self.top)

    def are_own_names(self, paths: list[str]) -> bool:
        """True of the usual, tidy paths from the working directory, which `portable` would give back."""
        joined = "/".join(["", *paths])
        return (
            "/." not in joined
            and "//" not in joined
            and not joined.strip(_PLAIN)
            and next(iter(self._labels), None) == self._cwd
        )

    def outermost(self) -> list[str]:
        if len(self._labels) == 1:
            return list(self._labels)
        return [folder for folder in self._labels if self._labels.keys().isdisjoint(parents(folder))]

    def aliases(self) -> dict[str, str]:
        """The symlinked paths by which the shell knows the working directory and those above it, if any."""
        if self._aliases is None:
            self._aliases = self._find_aliases()
        return self._aliases

    def _find_aliases(self) -> dict[str, str]:
        found, alias, folder = {}, os.environ.get("PWD", ""), self._cwd
        while alias != folder and alias.strip("/") and folder in self._labels and _are_one(alias, folder):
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
            self.local(f"{MARK}$BASE{MARK}{path[5:]}")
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
                joined += [f"{MARK}{label}{MARK}" if is_whole else written, after]
            text = "".join(joined)
        return text

    def portable_value(self, value: object) -> object:
        """`portable` of all the text and paths in some lists and mappings."""
        if isinstance(value, str):
            return self.portable(value)
        if isinstance(value, (list, tuple)):
            if {*map(type, value)} == {str}:
                return list(self.portable_names(value))
            try:
                return list(map(self.portable_value, value))
            except RecursionError:
                return value  # Making the key refuses it.
        if isinstance(value, dict):
            return {name: self.portable_value(item) for name, item in value.items()}
        return self.portable_value(os.fspath(value)) if isinstance(value, os.PathLike) else value

    def portable_names(self, names: Collection[str]) -> Iterable[str]:
        """`portable` of each. Usually none holds the base's path, and one search shows that."""
        joined = "\0".join(names)
        return map(self.portable, names) if any(map(joined.__contains__, self._labels)) else names

    def local(self, text: str, spell: Callable[[str], str] = str) -> str:
        """The inverse of `portable`, for this checkout."""
        for folder, label in self._labels.items():
            text = text.replace(f"{MARK}{label}{MARK}", spell(folder))
        return text


def _are_one(path: str, other: str) -> bool:
    try:
        return os.stat(path)[1:3] == os.stat(other)[1:3]  # The inode and the device.
    except OSError:
        return False


def _above(cwd: str) -> dict[str, str]:
    """The way to each folder from `cwd` up to, but not including, the root."""
    folders = [cwd, *reversed(list(parents(cwd)))]
    return {folder: "/".join([".."] * up) or "." for up, folder in enumerate(folders) if folder.strip("/")}


def _guess(cwd: str, declared: list[str]) -> str:
    above, paths = _above(cwd), [f"{os.path.normpath(os.path.join(cwd, path))}/" for path in declared]
    return min((next((top for top in above if path.startswith(f"{top}/")), cwd) for path in paths), key=len)


def _labels(cwd: str, base: str) -> dict[str, str]:
    """What stands for each folder that has a marker, the deepest first."""
    labels = _above(cwd)
    if base not in labels and base != "/":
        labels[base] = "$BASE"
    inside = [folder for folder in labels if folder == cwd or f"{folder}/".startswith(os.path.join(base, ""))]
    return {folder: labels[folder] for folder in sorted(inside, key=len, reverse=True)}


def checkout_top(cwd: str) -> str | None:
    while cwd.strip("/"):
        for mark in (".git", ".hg", ".jj"):
            if os.access(f"{cwd}/{mark}", os.F_OK):
                return cwd
        cwd = cwd.rpartition("/")[0]
    return None


def _may_precede_a_path(text: str) -> bool:
    """True after a separator or an option such as `-I`, and false in the middle of a longer path."""
    word = text[max(map(text.rfind, _SEPARATORS)) + 1 :]
    return "/" not in word.removeprefix("//") and not word.startswith(".")


def readable(portable: str) -> str:
    return portable.replace(f"{MARK}.{MARK}/", "").replace(MARK, "")


def is_local(text: str) -> bool:
    return MARK not in text


def shared_start(path: str, cwd: str) -> str:
    """The folders that an absolute path has in common with `cwd`, with a slash at the end. Else nothing."""
    if not (cwd and path.startswith("/")):
        return ""
    above = (f"{folder}/" for folder in parents(f"{cwd.rstrip('/')}/"))
    return max((folder for folder in above if f"{path}/".startswith(folder)), key=len)


def portable_piece(data: bytes, base: Base) -> tuple[bool, bytes]:
    """Whether it is text, and if so that text with a marker for each path in the checkout."""
    if 0 in data:
        return False, data
    return True, os.fsencode(base.portable(base.physical(os.fsdecode(data))))


def local_pieces(record: StepRecord, base: Base) -> Iterator[tuple[int, bytes]]:
    """What a command printed, piece by piece with its stream, and with this checkout's paths put back."""
    for stream, is_text, data in record.stored_pieces():
        if is_text and 0 in data:
            data = os.fsencode(base.local(os.fsdecode(data)).replace("\0", ""))
        yield stream, data
