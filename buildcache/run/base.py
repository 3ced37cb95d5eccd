"""Paths that mean the same in every checkout.

Within the base directory, an absolute path counts by where it lies from the working directory.
"""

from __future__ import annotations

import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

_MARK = "\0"  # No path or argument can hold one.
_PATH_ENDS = ("", "/", *" \t\r\n:;,='\")")


class Base:
    """Unless it is given, the base is the deepest folder that holds `cwd` and the declared paths near it."""

    def __init__(self, cwd: str, declared: Iterable[str], given: str | None) -> None:
        folders = [cwd]
        while (parent := os.path.dirname(folders[-1])) != "/":
            folders.append(parent)
        self._labels = {
            folder: "/".join([".."] * up) or "." for up, folder in enumerate(folders) if folder != "/"
        }
        if given is None:
            paths = [f"{os.path.normpath(os.path.join(cwd, path))}/" for path in declared]
            holders = [next((f for f in self._labels if path.startswith(f"{f}/")), cwd) for path in paths]
            base = min(holders, key=len, default=cwd)
        else:
            base = os.path.realpath(os.path.join(cwd, given))
        if base in self._labels or base == "/":
            self._labels = {
                folder: label for folder, label in self._labels.items() if len(folder) >= len(base)
            }
        else:
            self._labels = {folder: label for folder, label in self._labels.items() if folder == cwd}
            self._labels = dict(
                sorted({**self._labels, base: "$BASE"}.items(), key=lambda pair: -len(pair[0]))
            )

    def portable(self, text: str, spell: Callable[[str], str] = str) -> str:
        """`text` with a marker for each mention of a folder from `cwd` up to the base."""
        for folder, label in self._labels.items():
            first, *rest = text.split(written := spell(folder))
            marker = f"{_MARK}{label}{_MARK}"
            text = first + "".join((marker if after[:1] in _PATH_ENDS else written) + after for after in rest)
        return text

    def local(self, text: str, spell: Callable[[str], str] = str) -> str:
        """The inverse of `portable`, for this checkout."""
        for folder, label in self._labels.items():
            text = text.replace(f"{_MARK}{label}{_MARK}", spell(folder))
        return text


def readable(portable: str) -> str:
    return portable.replace(f"{_MARK}.{_MARK}/", "").replace(_MARK, "")


def is_local(text: str) -> bool:
    return _MARK not in text
