"""Requests for objects, many at once, with one rule for waiting. Every way in which one fails is a Miss."""

from __future__ import annotations

import time
from itertools import chain

from buildcache.errors import Miss, RemoteError
from buildcache.remote import stores
from buildcache.remote.faults import ALWAYS, BUILDS, EVERYTHING, WRITING, Fault
from buildcache.remote.waiting import Backoff, WaitBudget
from buildcache.remote.workers import map_on_threads

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import TypeVar

    from buildcache.events import Progress
    from buildcache.remote.health import Health
    from buildcache.remote.stores import Found, Store

    T = TypeVar("T")
    R = TypeVar("R")

_DOWNLOADS, _UPLOADS = 32, 16  # At once.
_UPLOAD_SILENCE = 600  # Seconds. Callers give up sooner, so this only ends the threads that they abandon.


class Connection:
    """Call `get`, `head`, `put` and `names_below` from work that is given to `map`.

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
        self._stopped_by = [EVERYTHING, *[WRITING] * writing, *[BUILDS] * (not self._backs_off)]
        self._store: Store | None = None

    def check(self, *, own_only: bool = False) -> None:
        """Raise Miss if the remote is in its cooldown or cannot be used."""
        self.health.check(self._stopped_by, own_only=own_only)
        settings, silence = (
            self.health.settings,
            _UPLOAD_SILENCE if self._writing else self._waiting.limit + 1,
        )
        try:
            may_write = self._writing or settings.remote_write
            self._store = self._store or stores.open_store(settings, silence, writing=may_write)
        except RemoteError as error:
            raise self.health.warn(str(error)) from None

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

    def get(self, name: str, most: int) -> Found:
        """An object's length stays unknown only if the server does not state it and it is over `most`."""

        def fetch(store: Store) -> Found:
            found = store.get(name)
            if found.length is not None and found.length > stores.CHUNK:
                found.chunks = self._stream(found.chunks)
                return found
            held, count = [], 0
            for chunk in found.chunks:
                held.append(chunk)
                self._waiting.moved(len(chunk))
                if (count := count + len(chunk)) > max(most, stores.CHUNK):
                    found.chunks = chain(held, self._stream(found.chunks))
                    return found
            found.length, found.chunks = count, iter([b"".join(held)])
            return found

        return self._request(fetch)

    def _stream(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        self._waiting.opened(0)
        try:
            for chunk in chunks:
                self._waiting.moved(len(chunk))
                self.health.check(self._stopped_by, own_only=True)
                yield chunk
        finally:
            self._waiting.closed(float("inf"))

    def head(self, name: str) -> Found | None:
        try:
            return self._request(lambda store: store.head(name))
        except Miss as miss:
            if miss.kind != "absent":
                raise
        return None

    def put(self, name: str, data: bytes) -> None:
        self._request(lambda store: store.put(name, data), len(data))

    def delete(self, name: str) -> None:
        self._request(lambda store: store.delete(name))

    def names_below(self, prefix: str) -> list[str]:
        def fetch(store: Store) -> list[str]:
            names = []
            for page in store.names_below(prefix):
                names += page
                self._waiting.moved(0)
            return names

        return self._request(fetch)

    def _request(self, make: Callable[[Store], R], sent: int = 0) -> R:
        assert self._store, "`check` comes first"
        self.health.check(self._stopped_by, own_only=True)
        started = time.monotonic()
        self._waiting.opened(sent)
        try:
            return make(self._store)
        finally:
            self._waiting.closed(time.monotonic() - started)
