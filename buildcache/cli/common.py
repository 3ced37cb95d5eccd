"""What the commands share: global options, opening the cache, and printing."""

from __future__ import annotations

import dataclasses
import json
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain, islice
from typing import Annotated, Any

import typer

from buildcache.base.units import format_duration, format_size, printable
from buildcache.cache import Cache
from buildcache.cli.progress import progress_bar
from buildcache.reports import Hold, Usage

Json = Annotated[bool, typer.Option("--json", help="Print the report as JSON.")]
Key = Annotated[str, typer.Argument(metavar="KEY", help="16 to 128 hex digits.")]
Mode = Annotated[str | None, typer.Option("--mode", metavar="MODE", help="auto, hardlink or copy.")]
Remote = Annotated[str | None, typer.Option("--remote", metavar="URL", help="The team's cache.")]

_MEASURED_ROWS = 200


@dataclasses.dataclass
class Globals:
    root: str | None = None
    mode: str | None = None
    remote: str | None = None
    json: bool = False


def group(help: str | None = None) -> typer.Typer:
    return typer.Typer(help=help, rich_markup_mode=None, pretty_exceptions_enable=False, add_completion=False)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  buildcache {line}" for line in lines)


@contextmanager
def opened(context: typer.Context, *, mode: str | None = None, remote: str | None = None) -> Iterator[Cache]:
    options: Globals = context.obj
    with (
        progress_bar(context.info_name or "") as progress,
        Cache(
            options.root, mode or options.mode, remote=remote or options.remote, progress=progress
        ) as cache,
    ):
        yield cache


def report(context: typer.Context, as_json: bool, data: Any, lines: Iterable[str], status: int = 0) -> None:
    """Print `data` as JSON, or else `lines`, and end the command."""
    if as_json or context.obj.json:
        print(json.dumps(data, indent=2, default=dataclasses.asdict))
    else:
        for line in lines:
            print(printable(line))
    raise typer.Exit(status)


def report_path(context: typer.Context, as_json: bool, path: object) -> None:
    """A path is for `$(...)`, so it is escaped only on a terminal."""
    if as_json or context.obj.json or not sys.stdout or sys.stdout.isatty():
        report(context, as_json, {"path": str(path)}, [str(path)])
    sys.stdout.buffer.write(str(path).encode(sys.getfilesystemencoding(), "surrogateescape") + b"\n")


def table(rows: Iterable[tuple[str, ...]]) -> Iterator[str]:
    """Not rich's, which would wrap or cut the hashes and paths that scripts read.

    The first rows set the widths, so that `| head` need not wait for the rest.
    """
    cells = ([printable(cell) for cell in row] for row in rows)
    first = list(islice(cells, _MEASURED_ROWS))
    widths = [max(map(len, column)) for column in zip(*first, strict=True)]
    return ("  ".join(map(str.ljust, row, widths)).rstrip() for row in chain(first, cells))


def count(number: int, noun: str, plural: str | None = None) -> str:
    return f"{number:,} {noun if number == 1 else plural or noun + 's'}"


def usage_rows(usage: Usage) -> list[tuple[str, ...]]:
    rows: list[tuple[str, ...]] = [
        ("reclaimable", format_size(usage.reclaimable_bytes)),
        ("linked to builds", format_size(usage.linked_bytes)),
        ("held by pools", format_size(usage.pooled_bytes)),
    ]
    if usage.temporary_bytes:
        rows.append(("temporary", format_size(usage.temporary_bytes)))
    own = f", of which {format_size(usage.own_disk_bytes)} counts toward max_size"
    rows.append(("on disk", format_size(usage.disk_bytes) + own))
    if usage.unknown_versions:
        folders = ", ".join(usage.unknown_versions)
        rows.append(
            ("other versions", f"{format_size(usage.unknown_version_bytes)} in {folders}, left alone")
        )
    return rows


def hold_rows(holds: list[Hold]) -> Iterator[str]:
    rows = []
    for hold in holds:
        holder = f"pool {hold.holder}, owner gone" if hold.kind == "lapsed" else f"{hold.kind} {hold.holder}"
        notes = []
        if hold.last_used is not None:
            notes.append(f"last used {format_duration(max(0, time.time() - hold.last_used))} ago")
        if hold.grace_left is not None:
            notes.append(f"{format_duration(hold.grace_left)} of grace left")
        rows.append((holder, hold.name or "", format_size(hold.bytes), ", ".join(notes)))
    return table(rows)
