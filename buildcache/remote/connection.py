"""Requests for objects, many at once, with one rule for waiting. Every way in which one fails is a Miss."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, TypeVar

from buildcache.errors import Miss
from buildcache.remote.faults import ALWAYS, Fault, Stops
from buildcache.remote.health import Health
from buildcache.remote.native import Native
from buildcache.remote.waiting import Backoff, WaitBudget
from buildcache.remote.workers import map_on_threads

if TYPE_CHECKING:
    from obstore import GetResult
    from obstore.store import ObjectStore

    from buildcache.events import Progress

T = TypeVar("T")
R = TypeVar("R")

_CHUNK = 256 * 1024
_DOWNLOADS, _UPLOADS = 32, 16  # At once.
_UPLOAD_SILENCE = 600  # Seconds. Callers give up sooner, so this only ends the threads that they abandon.


class Connection:
    """Call `get`, `size_of`, `put` and `names_below` from work that is given to `map`.

    A `quiet` connection leaves the warning to its user.
    """

    def __init__(
        self,
        health: Health,
        waiting: WaitBudget | Backoff,
        progress: Progress,
        *,
        writing: bool,
        quiet: bool = False,
    ) -> None:
        self.health = health
        self._waiting = waiting
        self._progress = progress
        self._writing = writing
        self._quiet = quiet
        self._backs_off = isinstance(waiting, Backoff)
        self._stopped_by = [
            Stops.EVERYTHING,
            *[Stops.WRITING] * writing,
            *[Stops.BUILDS] * (not self._backs_off),
        ]
        self._guard = threading.Lock()
        self._objects: Native[ObjectStore] | None = None

    def check(self, *, own_only: bool = False) -> None:
        """Raise Miss if the remote is in its cooldown or cannot be used."""
        self.health.check(self._stopped_by, own_only=own_only)
        self._provider = self.health.provider(writing=self._writing)

    def map(self, task: str, work: Callable[[T], R], items: Sequence[T]) -> list[R | Miss]:
        def watch(done: int) -> None:
            self._progress(task, done, len(items))
            self.health.check(self._stopped_by, own_only=True)
            if self._waiting.has_run_out():
                raise self.health.report(Fault("is too slow, or hangs"), quietly=self._quiet)

        if isinstance(self._waiting, Backoff):
            self._waiting.restart()
        width = _UPLOADS if self._writing else _DOWNLOADS
        return map_on_threads(
            lambda item: self._persist(work, item), items, width, watch, or_here=self._backs_off
        )

    def _persist(self, work: Callable[[T], R], item: T) -> R:
        attempts = 0
        while True:
            try:
                result = work(item)
            except Fault as fault:
                if (attempts := attempts + 1) <= fault.retries and self._waiting.back_off(attempts):
                    continue
                gave_up = self._backs_off and fault.retries == ALWAYS
                final = Fault(f"{fault.reason}, and went on doing so") if gave_up else fault
                raise self.health.report(final, quietly=self._quiet) from None
            except Miss:
                self._waiting.succeeded()  # It has answered.
                raise
            self._waiting.succeeded()
            return result

    def get(self, name: str) -> tuple[int, Iterator[bytes]]:
        """An object's length and its bytes. Those of a large one are fetched only as they are read."""

        def fetch(objects: ObjectStore) -> tuple[int, Iterator[bytes]]:
            response = Native(objects.get(name))
            if (length := response.value.meta["size"]) > _CHUNK:
                return length, self._stream(response)
            self._waiting.moved(length)
            try:
                return length, iter([bytes(response.value.bytes())])
            except Exception:
                raise _broken_off() from None

        return self._request(fetch)

    def _stream(self, response: Native[GetResult]) -> Iterator[bytes]:
        self._waiting.opened(0)
        try:
            chunks = Native(response.value.stream(_CHUNK))
            for chunk in chunks.value:
                self._waiting.moved(len(chunk))
                self.health.check(self._stopped_by, own_only=True)
                yield bytes(chunk)
        except Miss:
            raise
        except Exception:
            raise _broken_off() from None
        finally:
            self._waiting.closed(float("inf"))

    def size_of(self, name: str) -> int | None:
        try:
            return self._request(lambda objects: objects.head(name)["size"])
        except Miss as miss:
            if miss.kind != "absent":
                raise
        return None

    def put(self, name: str, data: bytes) -> None:
        self._request(lambda objects: objects.put(name, data, use_multipart=False), len(data))

    def delete(self, name: str) -> None:
        self._request(lambda objects: objects.delete(name), 0)

    def names_below(self, prefix: str) -> list[str]:
        def fetch(objects: ObjectStore) -> list[str]:
            names = []
            for page in objects.list(prefix, chunk_size=1000):
                names += [found["path"] for found in page]
                self._waiting.moved(0)
            return names

        return self._request(fetch)

    def _request(self, make: Callable[[ObjectStore], R], sent: int | None = None) -> R:
        self.health.check(self._stopped_by, own_only=True)
        started = time.monotonic()
        self._waiting.opened(sent or 0)
        try:
            return make((self._objects or self._open()).value)
        except Miss:
            raise
        except BaseException as error:  # A panic in obstore is no Exception.
            is_open = self._objects is not None
            raise self._provider.diagnose(error, writing=sent is not None, is_open=is_open) from None
        finally:
            self._waiting.closed(time.monotonic() - started)

    def _open(self) -> Native[ObjectStore]:
        with self._guard:
            if self._objects is None:
                silence = _UPLOAD_SILENCE if self._writing else self._waiting.limit + 1
                self._objects = Native(self._provider.open(silence, self._waiting.retries))
            return self._objects


def _broken_off() -> Fault:
    return Fault("broke off a download", Stops.NOTHING, ALWAYS)
