"""Running work on several cores. No thread outlives its call, so the process can safely fork afterwards."""

from __future__ import annotations

from _thread import LockType, allocate_lock, start_new_thread
from collections import deque

from buildcache import system
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import TypeVar

    T = TypeVar("T")
    U = TypeVar("U")


def for_each(work: Callable[[T], object], items: Sequence[T], threads: int = 64) -> None:
    """Apply `work` to each item. An error or Ctrl-C stops the rest, and is raised once every thread is idle.

    The caller's thread works too, so unlike an executor this also runs where no thread can start. It uses
    `_thread`, because Ctrl-C inside `threading.Thread.start` leaves a thread that cannot be joined.
    """
    queue = deque(items)  # Unlike an iterator, it gives each item out once even without the GIL.
    errors: list[BaseException] = []
    busy = [allocate_lock() for _ in range(min(threads, len(items), system.cores()) - 1)]
    started: list[int] = []
    finished: set[LockType] = set()

    def serve() -> None:
        while not errors:
            try:
                item = queue.popleft()
            except IndexError:
                return
            work(item)

    def assist(lock: LockType) -> None:
        try:
            serve()
        except BaseException as error:
            errors.append(error)
        finished.add(lock)
        lock.release()

    def join() -> None:
        for lock in busy[: len(started)]:
            if lock not in finished:
                lock.acquire()

    for lock in busy:
        lock.acquire()
    try:
        with suppress(RuntimeError):  # One call starts and counts the threads, so Ctrl-C cannot part the two.
            started.extend(map(start_new_thread, [assist] * len(busy), zip(busy)))
        serve()
        join()
    except BaseException as error:
        errors.append(error)
        join()
        raise
    if errors:
        raise errors[0]


def pipeline(first: Callable[[T], U], second: Callable[[U], object], items: Iterator[T]) -> None:
    """Call `second(first(item))` for each item, on two threads. Only one at a time may be in `first`."""
    turn = allocate_lock()
    errors: list[BaseException] = []

    def serve(_: int) -> None:
        try:
            while not errors:
                if turn.acquire(timeout=0.1):  # A thread that fails never releases the lock.
                    if (item := next(items, None)) is None:
                        return turn.release()
                    result = first(item)
                    turn.release()
                    second(result)
        except BaseException as error:
            errors.append(error)
            raise

    for_each(serve, range(2))
