"""Wrappers that make the product give wrong results. `sabotage.py` adds them to a copy of the package.

The file `fault` beside that copy names the one that is on, and the file `fired` shows that it did its harm.
"""

from __future__ import annotations

import atexit
import os
from collections.abc import Callable
from contextlib import suppress
from typing import Any

Function = Callable[..., Any]

TOP = "."  # The copy has its own folder here.


def _is_on(fault: str) -> bool:
    with suppress(FileNotFoundError), open(f"{TOP}/fault") as file:
        return file.read() == fault
    return False


def _fire() -> None:
    open(f"{TOP}/fired", "w").close()


def _garbage(size: int) -> bytes:
    _fire()
    return b"?" * size


def _spoil(path: str) -> None:
    """Garbage of the same size and mode, in a new file, since the old one may be a link to the cache's."""
    if os.path.isdir(path):
        os.chmod(path, 0o755)
        for name in os.listdir(path):
            _spoil(f"{path}/{name}")
    elif os.path.isfile(path):
        status = os.stat(path)
        os.unlink(path)
        with open(path, "wb") as file:
            file.write(_garbage(status.st_size))
        os.chmod(path, status.st_mode)


def files(restore: Function) -> Function:
    def wrapped(
        storage: Any, entry: Any, nodes: Any, folder: str, declared: Any, *more: Any, **named: Any
    ) -> None:
        restore(storage, entry, nodes, folder, declared, *more, **named)
        for node in nodes or entry.nodes:  # There are none to place if all are in place.
            path = os.path.abspath((declared or {}).get(node.name) or os.path.join(folder, node.name))
            if _is_on("hit"):
                _spoil(path)
            elif _is_on("late hit"):
                atexit.register(_spoil, path)

    return wrapped


def value(restore: Function) -> Function:
    def wrapped(*arguments: Any, **named: Any) -> Any:
        found = restore(*arguments, **named)
        return type(found)(_garbage(len(found.value))) if found and _is_on("hit") else found

    return wrapped


def rule_value(enter: Function) -> Function:
    """The first half stays, so that a tool can still unpack the value and use the garbage in it."""

    def wrapped(rule: Any) -> Any:
        enter(rule)
        if rule.hit and rule.value and _is_on("hit"):
            half = len(rule.value) // 2
            rule._value = rule.value[:half] + _garbage(len(rule.value) - half)
        return rule

    return wrapped


def artifact(fetch: Function) -> Function:
    def wrapped(*arguments: Any, **named: Any) -> Any:
        path = fetch(*arguments, **named)
        if _is_on("hit"):
            _spoil(str(path))
        return path

    return wrapped


def trim(real: Function) -> Function:
    def wrapped(*arguments: Any, **named: Any) -> Any:
        if _is_on("trim"):
            _fire()
            named["dry_run"] = True
        return real(*arguments, **named)

    return wrapped


def report(dispatch: Function) -> Function:
    def wrapped(arguments: list[str]) -> Any:
        if not _is_on("report"):
            return dispatch(arguments)
        print(_garbage(80).decode())
        return 0

    return wrapped


def compression(compress: Function) -> Function:
    return lambda data: compress(_garbage(len(data)) if _is_on("compression") else data)
