"""What the commands share: their options, and opening the cache."""

from __future__ import annotations

import dataclasses
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

from buildcache.base import events
from buildcache.base.config import Settings
from buildcache.cache import Cache

Json = Annotated[bool, typer.Option("--json", help="Print the report as JSON.")]
Key = Annotated[str, typer.Argument(metavar="KEY", help="16 to 128 hex digits.")]
Mode = Annotated[str | None, typer.Option("--mode", metavar="MODE", help="auto, hardlink or copy.")]
Remote = Annotated[str | None, typer.Option("--remote", metavar="URL", help="The team's cache.")]

_BAR_DELAY = 0.5  # Seconds.


@dataclasses.dataclass
class Globals:
    root: str | None
    mode: str | None
    remote: str | None
    json: bool

    def settings(self, remote: str | None = None) -> Settings:
        return Settings(root=self.root, mode=self.mode, remote_url=remote or self.remote)


def group(help: str | None = None) -> typer.Typer:
    return typer.Typer(help=help, rich_markup_mode=None, pretty_exceptions_enable=False, add_completion=False)


def option(metavar: str, help: str, default: object = None) -> Any:
    return typer.Option(default, metavar=metavar, help=help)


def switch(flag: str, help: str) -> Any:
    return typer.Option(False, flag, help=help)


def examples(*lines: str) -> str:
    return "\b\nExamples:\n" + "\n".join(f"  buildcache {line}" for line in lines)


@contextmanager
def opened(context: typer.Context, *, mode: str | None = None, remote: str | None = None) -> Iterator[Cache]:
    given: Globals = context.obj
    with (
        _progress_bar(context.info_name or "") as progress,
        Cache(given.root, mode or given.mode, remote=remote or given.remote, progress=progress) as cache,
    ):
        yield cache


@contextmanager
def _progress_bar(title: str) -> Iterator[events.Progress | None]:
    """Show long work on a terminal. The bar pulses under `title` until the work reports how far it is."""
    if not (sys.stderr and sys.stderr.isatty()) or title == "serve":
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TaskProgressColumn())
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(title, total=None)
    timer = threading.Timer(_BAR_DELAY, bar.start)
    timer.start()
    try:
        yield lambda name, done, total: bar.update(task, description=name, completed=done, total=total)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
