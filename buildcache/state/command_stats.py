"""What the cache has done for each command, for `stats --commands`.

An argument can be a secret, so each user has a file that nobody else can read. A run appends one row.
"""

import msgpack

from buildcache.disk.root import PRIVATE, Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files, temp
from buildcache.system import os

Totals = list[float]  # Hits, misses and refusals, and the seconds that were saved and added.

_COMPACT_AT, _MOST_COMMANDS, _MOST_LETTERS = 2**19, 1000, 200
_COLUMNS = 5


def add(root: Root, words: list[str], totals: Totals) -> None:
    name, path = " ".join(words), root.layout.command_stats()
    if len(name) > _MOST_LETTERS:
        name = f"{name[: _MOST_LETTERS // 2]} ... {name[-_MOST_LETTERS // 2 :]}"
    if os.path.isdir(root.path) and root.append(path, _pack(name, totals), PRIVATE) > _COMPACT_AT:
        latest = list(read(root).items())[-_MOST_COMMANDS:]
        with suppress(OSError):
            root.write(path, b"".join(_pack(*row) for row in latest), mode=PRIVATE, replace=True)


def read(root: Root) -> dict[str, Totals]:
    """Return the totals by command line, with the most recently run command last."""
    found: dict[str, Totals] = {}
    rows = msgpack.Unpacker(unicode_errors="replace", max_array_len=_COLUMNS + 1)
    with suppress(OSError, Miss, ValueError, TypeError):
        rows.feed(files.read(root.layout.command_stats()))
        for name, *totals in rows:
            before = found.pop(str(name), [0.0] * _COLUMNS)
            found[str(name)] = [old + float(new) for old, new in zip(before, totals, strict=True)]
    return found


def zero(root: Root) -> None:
    temp.discard(root.layout.command_stats())


def _pack(name: str, totals: Totals) -> bytes:
    return bytes(msgpack.packb([name, *totals], unicode_errors="surrogateescape"))
