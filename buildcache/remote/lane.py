"""Concurrent requests in one direction, watched for a remote that has stopped being worth the wait."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from buildcache.errors import Miss
from buildcache.remote.bucket import Bucket
from buildcache.remote.workers import Workers

if TYPE_CHECKING:
    from buildcache.events import Progress

T = TypeVar("T")
R = TypeVar("R")


class Lane:
    def __init__(self, bucket: Bucket, width: int, progress: Progress) -> None:
        self.bucket = bucket
        self._progress = progress
        self._workers = Workers(width)
        self._prober = Workers(1)

    def map(self, task: str, work: Callable[[T], R], items: Sequence[T]) -> list[R | Miss]:
        def watch(done: int) -> None:
            self._progress(task, done, len(items))
            self.bucket.watch(self._prober)

        return self._workers.map(work, items, watch)

    def one(self, task: str, work: Callable[[T], R], item: T) -> R:
        (result,) = self.map(task, work, [item])
        if isinstance(result, Miss):
            raise result
        return result

    def close(self) -> None:
        self._workers.close()
        self._prober.close()
