"""Daemon threads for requests, so that a caller can abandon a request that hangs.

`ThreadPoolExecutor` will not do. It takes no work while the interpreter exits, which is when uploads are
finished, and it waits for a stuck request before it lets the process end. obstore's async interface would
need asyncio, which is slow to import, and still a thread if the caller already runs an event loop.
"""

from __future__ import annotations

import threading
from collections import deque

from buildcache.errors import Miss, suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import TypeVar

    T = TypeVar("T")
    R = TypeVar("R")


def start(work: Callable[[], object]) -> bool:
    """Run `work` on a new daemon thread. Return False if no thread can start."""
    with suppress(RuntimeError, MemoryError):
        threading.Thread(target=work, name="buildcache transfer", daemon=True).start()
        return True
    return False


def map_on_threads(
    work: Callable[[T], R], items: Sequence[T], width: int, watch: Callable[[int], None], *, or_here: bool
) -> list[R | Miss]:
    """Run `work` on each item, on up to `width` threads, and return each item's result or Miss.

    `watch` is polled with the number done, and may raise Miss to give up. If no thread can start, the calling
    thread does the work when `or_here` is set, and otherwise every item is a Miss.
    """
    results: dict[int, R | Miss] = {}
    errors: list[BaseException] = []
    finished, queue = threading.Event(), deque(range(len(items)))

    def serve() -> None:
        while not finished.is_set():
            try:
                index = queue.popleft()  # Free-threaded Python may give two threads one item of an iterator.
            except IndexError:
                return
            try:
                results[index] = work(items[index])
            except Miss as miss:
                results[index] = miss
            except BaseException as error:
                errors.append(error)
            if errors or len(results) == len(items):
                finished.set()

    try:
        if items and not sum(start(serve) for _ in range(min(width, len(items)))):
            if not or_here:
                raise Miss("remote", "no thread can start to ask the remote")
            serve()
        while items and not finished.wait(0.05):
            watch(len(results))
    except Miss as miss:
        return [results.get(index, miss) for index in range(len(items))]
    finally:
        finished.set()
    if errors:
        raise errors[0]
    return [results[index] for index in range(len(items))]


def meanwhile(work: Callable[[], R]) -> Callable[[], R]:
    """Start `work` in the background, and return a function that waits for its result."""
    results: list[R] = []
    finished = threading.Event()

    def serve() -> None:
        try:
            results.append(work())
        finally:
            finished.set()

    def result() -> R:
        return results[0] if finished.wait() and results else work()

    return result if start(serve) else work
