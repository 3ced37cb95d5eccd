"""Running a stage of a step without blocking asyncio's loop."""

import asyncio
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

T = TypeVar("T")


async def off_the_loop(work: Callable[[], T], undo: Callable[[], object] | None = None) -> T:
    """Run `work` in a thread. If the task is cancelled, wait for the work to end, and then call `undo`.

    A thread cannot be stopped, so without the wait its outputs could appear after the task had ended.
    """
    loop = asyncio.get_running_loop()
    running = loop.run_in_executor(None, work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await _wait_despite_cancellation(running)
        if undo and not running.exception():
            await _wait_despite_cancellation(loop.run_in_executor(None, undo))
        raise


async def _wait_despite_cancellation(future: asyncio.Future[T]) -> None:
    while not future.done():
        with suppress(asyncio.CancelledError):
            await asyncio.wait([future])
