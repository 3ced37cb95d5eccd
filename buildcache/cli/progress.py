"""A progress bar on standard error, for work that turns out to be long, and only on a terminal."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from buildcache.base.events import Progress

_DELAY = 0.5


@contextmanager
def progress_bar(title: str) -> Iterator[Progress | None]:
    """The bar pulses under `title` until the work reports how far it is."""
    if not (sys.stderr and sys.stderr.isatty()) or title == "serve":
        yield None
        return
    from rich import progress
    from rich.console import Console

    columns = (progress.TextColumn("{task.description}"), progress.BarColumn(), progress.TaskProgressColumn())
    bar = progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    task = bar.add_task(title, total=None)
    timer = threading.Timer(_DELAY, bar.start)
    timer.start()
    try:
        yield lambda name, done, total: bar.update(task, description=name, completed=done, total=total)
    finally:
        timer.cancel()
        timer.join()
        if bar.live.is_started:
            bar.stop()
