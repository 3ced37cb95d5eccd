"""What the cache has done for each command, for `stats --commands`.

An argument can be a secret, so each user has a file that nobody else can read. A run appends one row.
"""

from __future__ import annotations

import msgpack

from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, suppress
from buildcache.fs import files, temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.root import Root

    # Hits, misses and refusals, and the seconds that were saved and added.
    Totals = list[float]

_COMPACT_AT, _MOST_COMMANDS, _MOST_LETTERS = 2**19, 1000, 200
_COLUMNS = 5


def add(root: Root, words: list[str], totals: Totals) -> None:
    text = " ".join(words)
    name = (
        text
        if len(text) <= _MOST_LETTERS
        else f"{text[: _MOST_LETTERS // 2]} ... {text[-_MOST_LETTERS // 2 :]}"
    )
    if os.path.isdir(root.path) and root.append(_path(root), _pack(name, totals), PRIVATE) > _COMPACT_AT:
        latest = list(read(root).items())[-_MOST_COMMANDS:]
        with suppress(OSError):
            root.write(_path(root), b"".join(_pack(*row) for row in latest), mode=PRIVATE, replace=True)


def read(root: Root) -> dict[str, Totals]:
    """The most recently run comes last."""
    found: dict[str, Totals] = {}
    rows = msgpack.Unpacker(unicode_errors="replace", max_array_len=_COLUMNS + 1)
    with suppress(OSError, Miss, ValueError, TypeError):
        rows.feed(files.read(_path(root)))
        for name, *totals in rows:
            before = found.pop(str(name), [0.0] * _COLUMNS)
            found[str(name)] = [old + float(new) for old, new in zip(before, totals, strict=True)]
    return found


def zero(root: Root) -> None:
    temp.discard(_path(root))


def _pack(name: str, totals: Totals) -> bytes:
    return bytes(msgpack.packb([name, *totals], unicode_errors="surrogateescape"))


def _path(root: Root) -> str:
    return root.layout.command_stats()
