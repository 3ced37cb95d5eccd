"""Printing a command's report, as text or as JSON."""

import dataclasses
import json
import sys
import time
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import Any

import typer

from buildcache.base.units import format_duration, format_size, printable
from buildcache.reports import Hold, Usage

_MEASURED_ROWS = 200


def report(context: typer.Context, as_json: bool, data: Any, lines: Iterable[str], status: int = 0) -> None:
    """Print `data` as JSON, or else `lines`, and end the command."""
    if as_json or context.obj.json:
        print(json.dumps(data, indent=2, default=dataclasses.asdict))
    else:
        for line in lines:
            print(printable(line))
    raise typer.Exit(status)


def report_path(context: typer.Context, as_json: bool, path: object) -> None:
    """Print a path. It is escaped only on a terminal, so that `$(...)` gets the exact bytes."""
    if as_json or context.obj.json or not sys.stdout or sys.stdout.isatty():
        report(context, as_json, {"path": str(path)}, [str(path)])
    sys.stdout.buffer.write(str(path).encode(sys.getfilesystemencoding(), "surrogateescape") + b"\n")


def table(rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    """Return rows as aligned lines. rich's table would wrap or cut the hashes and paths that scripts read.

    The first rows set the widths, so that `| head` need not wait for the rest.
    """
    cells = ([printable(cell) for cell in row] for row in rows)
    first = list(islice(cells, _MEASURED_ROWS))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in chain(first, cells))


def count(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def ago(when: float) -> str:
    return f"{format_duration(max(0, time.time() - when))} ago"


def usage_rows(usage: Usage) -> list[tuple[str, str]]:
    rows = [
        ("reclaimable", format_size(usage.reclaimable_bytes)),
        ("linked to builds", format_size(usage.linked_bytes)),
        ("held by pools", format_size(usage.pooled_bytes)),
    ]
    if usage.temporary_bytes:
        rows.append(("temporary", format_size(usage.temporary_bytes)))
    own = f", of which {format_size(usage.own_disk_bytes)} counts toward max_size"
    rows.append(("on disk", format_size(usage.disk_bytes) + own))
    if usage.unknown_versions:
        size, folders = format_size(usage.unknown_version_bytes), ", ".join(usage.unknown_versions)
        rows.append(("other versions", f"{size} in {folders}, left alone"))
    return rows


def hold_rows(holds: list[Hold]) -> Iterator[str]:
    rows = []
    for hold in holds:
        holder = f"pool {hold.holder}, owner gone" if hold.kind == "lapsed" else f"{hold.kind} {hold.holder}"
        notes = []
        if hold.last_used is not None:
            notes.append(f"last used {ago(hold.last_used)}")
        if hold.grace_left is not None:
            notes.append(f"{format_duration(hold.grace_left)} of grace left")
        rows.append((holder, hold.name or "", format_size(hold.bytes), ", ".join(notes)))
    return table(rows)
