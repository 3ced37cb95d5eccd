"""Threads that make requests, so that whoever waits for them can walk away from one that hangs."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from functools import partial
from queue import SimpleQueue
from typing import TypeVar

from buildcache.errors import Miss

T = TypeVar("T")
R = TypeVar("R")


class Workers:
    """Daemon threads, all started at once: `concurrent.futures` takes no work while the interpreter exits,
    and waits for a stuck request before it lets it.
    """

    def __init__(self, count: int) -> None:
        self._count = count
        self._tasks: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        for _ in range(count):
            threading.Thread(target=self._serve, name="buildcache transfer", daemon=True).start()

    def _serve(self) -> None:
        while task := self._tasks.get():
            task()

    def submit(self, task: Callable[[], None]) -> None:
        self._tasks.put(task)

    def map(self, work: Callable[[T], R], items: Sequence[T], watch: Callable[[int], None]) -> list[R | Miss]:
        """Each item's result, or its Miss. `watch` gets the number done, and may raise Miss to give up."""
        results: dict[int, R | Miss] = {}
        faults: list[BaseException] = []
        finished = threading.Event()

        def attempt(index: int) -> None:
            if finished.is_set():
                return
            try:
                results[index] = work(items[index])
            except Miss as miss:
                results[index] = miss
            except BaseException as error:
                faults.append(error)
            if faults or len(results) == len(items):
                finished.set()

        for index in range(len(items)):
            self.submit(partial(attempt, index))
        try:
            while items and not finished.wait(0.05):
                watch(len(results))
        except Miss as miss:
            return [results.get(index, miss) for index in range(len(items))]
        finally:
            finished.set()
        if faults:
            raise faults[0]
        return [results[index] for index in range(len(items))]

    def close(self) -> None:
        for _ in range(self._count):
            self._tasks.put(None)
