"""Running a stage of a step without blocking asyncio's loop."""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


async def off_the_loop(work: Callable[[], T], undo: Callable[[], object] | None = None) -> T:
    """A thread cannot be stopped, so a task that is cancelled waits for the work, and then undoes it.

    Otherwise outputs could still appear once the task had ended.
    """
    loop = asyncio.get_running_loop()
    running = loop.run_in_executor(None, work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await _outwait(running)
        if undo and not running.exception():
            await _outwait(loop.run_in_executor(None, undo))
        raise


async def _outwait(future: asyncio.Future[T]) -> None:
    while not future.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([future])
