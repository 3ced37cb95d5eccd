"""Rewriting paths so that they mean the same in every checkout.

Within the base directory, the start of an absolute path is replaced by a marker: its relative path from the
working directory, between two NULs. Text in that form is called portable.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import pairwise

from buildcache import system
from buildcache.format.nodes import parents
from buildcache.format.step_records import StepRecord
from buildcache.keys import Composite, take_apart
from buildcache.system import os

MARK = "\0"  # No path or argument can hold one.
_BACKSLASHED = "\1"  # It ends the marker of a path that was written with backslashes.
_PLAIN = "abcdefghijklmnopqrstuvwxyz./_-0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"
_MOST_KNOWN = 1024
_known_labels: dict[tuple[str, str], dict[str, str]] = {}  # What `_labels` has returned. Nobody changes it.
_SEPARATORS = " \t\r\n:;,='\"()<>[]|&"


class Base:
    """The base directory, whose paths are replaced by markers so that text is the same in every checkout.

    By default it is the deepest folder that holds `cwd` and each declared path that shares more than `/` with
    `cwd`. `roots` maps names to further folders, whose markers are `$name`.
    """

    def __init__(
        self, cwd: str, declared: list[str], given: str | None, roots: Mapping[str, str] | None = None
    ) -> None:
        self.top = self._cwd = cwd
        if given is not None:
            self.top = os.path.realpath(os.path.join(cwd, given))
        elif declared:
            self.top = _guess(cwd, declared, {*(roots or {}).values()})
        self._aliases: dict[str, str] | None = None
        self._labels = _labels(cwd, self.top)
        if roots:
            labels = {folder: f"${name}" for name, folder in roots.items()} | self._labels
            self._labels = {folder: labels[folder] for folder in sorted(labels, key=len, reverse=True)}
        self._spellings = self._labels if system.SLASHES == "/" else _in_each_spelling(self._labels)

    def are_own_names(self, paths: list[str]) -> bool:
        """Whether all the paths are plain relative ones, which need no rewriting to serve as names."""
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
        """Map each symlinked path by which $PWD names `cwd`, or a folder above it, to the real path."""
        if self._aliases is None:
            self._aliases = self._find_aliases()
        return self._aliases

    def _find_aliases(self) -> dict[str, str]:
        found, alias, folder = {}, system.cwd_as_typed(), self._cwd
        while alias != folder and alias.strip("/") and folder in self._labels and _are_one(alias, folder):
            found[alias.rstrip("/")] = folder
            alias, folder = os.path.dirname(alias), os.path.dirname(folder)
        return found

    def places(self) -> list[str]:
        """List every path by which a command may have known the checkout."""
        return [*self.outermost(), *self.aliases(), *filter(None, [checkout_top(self._cwd)])]

    def physical(self, text: str) -> str:
        for alias, folder in self.aliases().items():
            text = text.replace(f"{alias}/", f"{folder}/")
        return text

    def unlabelled(self, path: str) -> str:
        """Replace a leading `$name/` in a path with the folder that it stands for in this checkout."""
        label, slash, rest = path.partition("/")
        is_named = label.startswith("$") and slash and label in self._labels.values()
        return self.local(f"{MARK}{label}{MARK}/{rest}") if is_named else path

    def portable(self, text: str, spell: Callable[[str], str] = str, *, is_log: bool = False) -> str:
        """Return `text` with a marker in place of the path of each folder from `cwd` up to the base.

        Only with `is_log` is a path found before a colour code: finding it elsewhere would change old keys.
        """
        for folder, label in self._spellings.items():
            if len(pieces := _split(text, written := spell(folder))) == 1:
                continue
            joined = pieces[:1]
            for before, after in pairwise(pieces):
                following = _past_colour_codes(after) if is_log else after
                is_whole = following[:1] in system.SLASHES + _SEPARATORS and _may_precede_a_path(before)
                joined += [f"{MARK}{label}{MARK}" if is_whole else written, after]
            text = "".join(joined)
        return text

    def portable_value(self, value: object) -> object:
        """Replace the checkout's paths with markers, in all text in nested lists, dicts and dataclasses."""
        if isinstance(value, str):
            return self.portable(value)
        if isinstance(value, (list, tuple)):
            try:
                return list(self.portable_names(value))
            except TypeError:  # They are not all strings.
                return list(map(self.portable_value, value))
        if isinstance(value := take_apart(value), Composite):
            return Composite(value.kind, list(map(self.portable_value, value.items)))
        if isinstance(value, dict):
            return {name: self.portable_value(item) for name, item in value.items()}
        return self.portable_value(os.fspath(value)) if isinstance(value, os.PathLike) else value

    def portable_names(self, names: Collection[str]) -> Iterable[str]:
        """Replace the checkout's paths with markers in each name, unless one search shows there are none."""
        joined = "\0".join(names)
        for folder in self._spellings:
            if folder in joined or system.IGNORES_CASE:
                return map(self.portable, names)
        return names

    def local(self, text: str, spell: Callable[[str], str] = str) -> str:
        """Replace each marker with its path in this checkout. This is the inverse of `portable`."""
        for folder, label in self._spellings.items():
            text = text.replace(f"{MARK}{label}{MARK}", spell(folder))
        return text


def is_top(folder: str) -> bool:
    """Whether an absolute path is the top of a file system: `/`, `C:/` or `//server/share`."""
    return not os.path.splitdrive(folder)[1].strip("/")


def split_top(path: str) -> tuple[str, list[str]]:
    """Split a path into its top and its names: `/a/b` gives `("/", ["a", "b"])`. A relative top is ""."""
    drive, rest = os.path.splitdrive(path)
    return drive + "/" * (rest[:1] == "/"), [part for part in rest.split("/") if part not in ("", ".")]


def _in_each_spelling(labels: dict[str, str]) -> dict[str, str]:
    spellings: dict[str, str] = {}
    for folder, label in labels.items():
        spellings |= {folder: label, system.usual_spelling(folder): label + _BACKSLASHED}
    return spellings


def _split(text: str, folder: str) -> list[str]:
    if not (system.IGNORES_CASE and folder.lower() in text.lower()):
        return text.split(folder)
    import re

    return re.split(re.escape(folder), text, flags=re.IGNORECASE)


def _are_one(path: str, other: str) -> bool:
    try:
        return os.stat(path)[1:3] == os.stat(other)[1:3]  # The inode and the device.
    except OSError:
        return False


def _guess(cwd: str, declared: list[str], roots: set[str]) -> str:
    top, above = cwd, _labels(cwd, "")
    for path in declared:
        if system.is_absolute(path) or ".." in path:
            inside = f"{os.path.normpath(os.path.join(cwd, path))}/"
            if not (roots and roots.intersection(parents(inside))):
                top = min(top, next((each for each in above if inside.startswith(f"{each}/")), cwd), key=len)
    return top


def _labels(cwd: str, base: str) -> dict[str, str]:
    """Map `cwd` and its parents up to `base` (all, if that is "") to their markers' text: `.`, `..`, etc."""
    if known := _known_labels.get((cwd, base)):
        return known
    folders = [cwd, *reversed(list(parents(cwd)))]
    labels = {folder: "/".join([".."] * up) or "." for up, folder in enumerate(folders) if not is_top(folder)}
    if base and base not in labels and not is_top(base):
        labels[base] = "$BASE"
    inside = [folder for folder in labels if folder == cwd or f"{folder}/".startswith(os.path.join(base, ""))]
    if len(_known_labels) > _MOST_KNOWN:
        _known_labels.clear()
    deepest_first = sorted(inside, key=len, reverse=True)
    return _known_labels.setdefault((cwd, base), {folder: labels[folder] for folder in deepest_first})


def checkout_top(cwd: str) -> str | None:
    while not is_top(cwd):
        for mark in (".git", ".hg", ".jj"):
            if os.access(f"{cwd}/{mark}", os.F_OK):
                return cwd
        cwd = cwd.rpartition("/")[0]
    return None


def _may_precede_a_path(text: str) -> bool:
    """Whether a path can start after `text`: after a separator or `-I`, but not inside a longer path."""
    word = text[max(map(text.rfind, _SEPARATORS)) + 1 :]
    return set(system.SLASHES).isdisjoint(word.removeprefix("//")) and not word.startswith(".")


def readable(portable: str) -> str:
    portable = portable.replace(f"{MARK}.{_BACKSLASHED}{MARK}\\", "").replace(_BACKSLASHED + MARK, MARK)
    return portable.replace(f"{MARK}.{MARK}/", "").replace(MARK, "")


def is_local(text: str) -> bool:
    return MARK not in text


def shared_start(path: str, cwd: str) -> str:
    """Return the leading folders that an absolute path shares with `cwd`, ending in a slash, or ""."""
    if not (cwd and system.is_absolute(path)):
        return ""
    above = (f"{folder}/" for folder in parents(f"{cwd.rstrip('/')}/"))
    return max((folder for folder in above if f"{path}/".startswith(folder)), key=len, default="")


def _past_colour_codes(text: str) -> str:
    while text.startswith("\x1b[") and (rest := text[2:].lstrip("0123456789;")).startswith(("m", "K")):
        text = rest[1:]
    return text


def portable_piece(data: bytes, base: Base) -> tuple[bool, bytes]:
    """Return whether a chunk of a log is text, and the chunk. In text, checkout paths become markers."""
    if 0 in data:
        return False, data
    return True, os.fsencode(base.portable(base.physical(os.fsdecode(data)), is_log=True))


def local_pieces(record: StepRecord, base: Base) -> Iterator[tuple[int, bytes]]:
    """Yield the stream and bytes of each piece that a command printed, with this checkout's paths."""
    for stream, is_text, data in record.stored_pieces():
        if is_text and 0 in data:
            data = os.fsencode(base.local(os.fsdecode(data)).replace("\0", ""))
        yield stream, data
