"""Reads a checkout's `buildcache.toml`. A cloned file is untrusted, so it may hold only rules for tracing."""

import os

from buildcache.base.config import check_names, read_toml
from buildcache.errors import UsageError
from buildcache.keys import action_hash
from buildcache.trace.tools import Row

_MOST_ROWS = 1000  # Also the most items in any one list.


class Project:
    """The checked content of a `buildcache.toml`. Raises UsageError for a mistake in the file."""

    def __init__(self, path: str) -> None:
        self.path = path
        if not os.path.isfile(self.path):
            raise UsageError(f"{self.path!r} is not a file")
        written = read_toml(self.path)
        try:
            _only(written, ("ignore_env", "tool"), "")
            self.ignore_env = _names(written.get("ignore_env", []), "ignore_env")
            tables = written.get("tool", [])
            if not isinstance(tables, list) or len(tables) > _MOST_ROWS:
                raise UsageError(f"'tool' must be up to {_MOST_ROWS:,} tables, each headed [[tool]]")
            self.rows = [_row(table, f" of tool {number}") for number, table in enumerate(tables, 1)]
        except UsageError as error:
            raise UsageError(f"in {self.path!r}, {error}") from None
        self.digest = action_hash(written) if written else ""


def _row(table: object, where: str) -> Row:
    if not isinstance(table, dict):
        raise UsageError("'tool' must be tables, each headed [[tool]]")
    _only(table, ("program", "caches", "unless", "clean"), where)
    program, clean = table.get("program"), table.get("clean", False)
    if not isinstance(program, str) or not program.strip() or "/" in program:
        raise UsageError(f"'program'{where} must be the name of a program, with no folder")
    if not isinstance(clean, bool):
        raise UsageError(f"'clean'{where} must be true or false")
    caches, unless = (_texts(table.get(key, []), f"{key!r}{where}") for key in ("caches", "unless"))
    for pattern in caches:
        names = [name for name in pattern.removeprefix("~").split("/") if name.strip(".*")]
        if not names or ".." in pattern.split("/") or "\\" in pattern:
            raise UsageError(f"'caches'{where} has {pattern!r}: name the cache itself, with / and no ..")
    return Row(program.strip(), caches, unless=unless, by_time=True, clean=clean)


def _texts(value: object, what: str) -> list[str]:
    if not isinstance(value, list) or not all(
        isinstance(each, str) and each and "\0" not in each for each in value
    ):
        raise UsageError(f'{what} must be a list of text, as in ["one", "two"]')
    if len(value) > _MOST_ROWS:
        raise UsageError(f"{what} has more than {_MOST_ROWS:,} items")
    return value


def _names(value: object, key: str) -> list[str]:
    texts = _texts(value, repr(key))
    try:
        return check_names(texts)
    except UsageError as error:
        raise UsageError(f"{key!r} is wrong: {error}") from None


def _only(table: dict[str, object], keys: tuple[str, ...], where: str) -> None:
    for key in table:
        if key not in keys:
            raise UsageError(
                f"the key {key!r}{where} is not one that it can set, which are {', '.join(keys)}"
            )
