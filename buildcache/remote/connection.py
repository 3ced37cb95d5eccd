"""Parallel requests to a remote, with retries, time limits and logins. Every failure is a Miss."""

from __future__ import annotations

import codecs
import time
from itertools import chain, islice

from buildcache.base import limits
from buildcache.base.units import format_size
from buildcache.errors import Miss, RemoteError, suppress
from buildcache.remote import faults, stores
from buildcache.remote.faults import ALWAYS, BUILDS, EVERYTHING, WRITING, Fault
from buildcache.remote.stores.opening import open_store
from buildcache.remote.waiting import Backoff, WaitBudget
from buildcache.remote.workers import map_on_threads
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator, Sequence
    from typing import TypeVar

    from buildcache.base.config import Settings
    from buildcache.base.events import Progress
    from buildcache.remote.health import Health
    from buildcache.remote.renewal import Seen
    from buildcache.remote.stores import Found, Store

    T = TypeVar("T")
    R = TypeVar("R")

_DOWNLOADS, _UPLOADS = 32, 16  # How many requests run in parallel.
_LOOK_UPS = 128  # How many requests for entries run in parallel. Each needs a socket, but no open file.
_TRIES = 5  # After this many retries, test whether the fault lies with one object and not with the remote.
_SLOW_FAILURE = 1.5  # Seconds. A login that takes longer to fail is not tried again for each look-up.
_UPLOAD_TIMEOUT = 600  # Seconds. Callers give up sooner, so this only ends the threads that they abandon.


class Connection:
    """Makes requests to the remote's backend, and retries them for as long as `waiting` allows.

    Call `check` first. Then call `get`, `head`, `put` and `names_below` from work that is given to `map`. A
    `quiet` connection records faults, but leaves it to the caller to warn of them.
    """

    def __init__(
        self,
        health: Health,
        seen: Seen,
        waiting: WaitBudget | Backoff,
        progress: Progress,
        *,
        writing: bool,
        quiet: bool = False,
    ) -> None:
        self.health, self.seen = health, seen
        self.signing_key = health.settings.signing_key
        self._waiting = waiting
        self._progress = progress
        self._writing = writing
        self._quiet = quiet
        self._backs_off = isinstance(waiting, Backoff)
        self._stopped_by = [EVERYTHING]
        if writing:
            self._stopped_by.append(WRITING)
        if not self._backs_off:
            self._stopped_by.append(BUILDS)
        self._store: Store | None = None
        self._login = ""  # `health.name` when the backend was opened. It changes with the credentials.
        self._is_trusted = False
        self._has_kept = False  # Whether an upload was found again. A retry need not repeat that check.
        self._takes_conditions = True
        self._last_probe = {False: (0.0, False), True: (0.0, False)}

    def check(self, *, own_only: bool = False) -> None:
        """Open the backend, or raise Miss if the remote is unusable or in its cooldown after a fault."""
        try:
            self.health.check(self._stopped_by, own_only=own_only)
        except Miss:
            if not self.health.take_new_login():
                raise
        self._open()

    def _open(self) -> None:
        """Open the backend on another thread, since a login may wait for a server or program that hangs."""
        if self._store and self._login == self.health.name:
            return
        settings, login, limit = self.health.settings, self.health.name, self._waiting.limit
        timeout = _UPLOAD_TIMEOUT if self._writing else limit + 1
        started = time.monotonic()

        def log_in(settings: Settings) -> Store:
            return open_store(settings, timeout, writing=self._writing or settings.remote_write)

        def watch(done: int) -> None:
            if time.monotonic() > started + limit:
                raise Fault(f"cannot be used, since opening it and logging in took over {limit:.0f} s")

        try:
            (store,) = map_on_threads(log_in, [settings], 1, watch, or_here=True)
        except RemoteError as error:
            if time.monotonic() < started + _SLOW_FAILURE:
                raise self.health.warn(str(error)) from None
            store = Fault(str(error))
        if isinstance(store, Miss):
            raise self.health.report(Fault(store.reason), quietly=False)
        self._store, self._login = store, login

    def is_due(self, age: float) -> bool:
        """Whether an object of `age` seconds is older than `remote_renew`, and so should be sent again."""
        return (renew := self.health.settings.remote_renew) is not None and age > renew

    def map(
        self,
        task: str,
        work: Callable[[T], R],
        items: Sequence[T],
        meanwhile: Callable[[], object] = lambda: None,
        *,
        of_entries: bool = False,
    ) -> list[R | Miss]:
        """Run `work` on each item in parallel, with retries, and return each item's result or Miss.

        `task` labels the progress display. A call with an empty one shows none, and may overlap other calls.
        The calling thread runs `meanwhile` now and then, while it waits.
        """

        def watch(done: int) -> None:
            meanwhile()
            if task:
                self._progress(task, done, len(items))
            self.health.check(self._stopped_by, own_only=True)
            if self._waiting.has_run_out():
                raise self.health.report(Fault(faults.SILENT), quietly=self._quiet)

        if items and task and isinstance(self._waiting, Backoff):
            self._waiting.restart()
        width = _UPLOADS if self._writing else _LOOK_UPS if of_entries else _DOWNLOADS
        return map_on_threads(
            lambda item: self._persist(work, item), items, width, watch, or_here=self._backs_off
        )

    def one(self, task: str, work: Callable[[T], R], item: T) -> R:
        """Run `work` on one item, with retries. Return its result, or raise its Miss."""
        (result,) = self.map(task, work, [item])
        if isinstance(result, Miss):
            raise result
        return result

    def failures(self, task: str, work: Callable[[str], None], names: list[str]) -> dict[str, Miss]:
        """Run `work` on each name in parallel, with retries. Return a Miss for each name that failed."""
        return {name: miss for name, miss in zip(names, self.map(task, work, names), strict=True) if miss}

    def _persist(self, work: Callable[[T], R], item: T) -> R:
        """Run `work` on one item. Retry a fault while both `Fault.retries` and the waiting policy allow."""
        attempts = 0
        while True:
            login = self._login
            try:
                result = work(item)
            except Fault as fault:
                attempts += 1
                if fault.is_of_the_login and (self.health.take_new_login() or login != self.health.name):
                    self._open()
                    continue
                may_retry = attempts <= fault.retries
                is_suspect = (
                    self._backs_off and fault.may_be_of_the_object and (attempts > _TRIES or not may_retry)
                )
                if is_suspect and self._passes_a_probe(writing=fault.sent is not None):
                    raise self.health.report(fault.of_the_object(), quietly=True) from None
                if may_retry and self._waiting.back_off(attempts):
                    continue
                gave_up = self._backs_off and fault.retries == ALWAYS
                final = Fault(f"{fault.reason}, and went on doing so") if gave_up else fault
                if fault.is_of_the_login:  # Logging in again may give new credentials.
                    self._login = ""
                raise self.health.report(final, quietly=self._quiet) from None
            except Miss:
                self._waiting.succeeded()  # A miss is still a response, so the remote is alive.
                raise
            self._waiting.succeeded()
            return result

    def _passes_a_probe(self, *, writing: bool) -> bool:
        """Whether a test read or write of a random name works, which shows that the remote itself is well."""
        when, has_passed = self._last_probe[writing]
        if time.monotonic() > when + 1:
            name, has_passed = f"probe-{os.urandom(8).hex()}", False
            with suppress(Miss):
                if writing:
                    self._request(lambda store: store.put(name, b"probe"))
                    with suppress(Miss):
                        self.delete(name)
                has_passed = writing or self.head(name) is None
            self._last_probe[writing] = time.monotonic(), has_passed
        return has_passed

    def get_small(self, name: str, most: int = 4096) -> tuple[bytes, float] | None:
        """Return a record of at most `most` bytes and its age, or None if the remote lacks it."""
        try:
            found = self.get(name, most)
        except Miss as miss:
            if miss.kind == "absent":
                return None
            raise
        chunks = chain([first := next(found.chunks, b"")], found.chunks)
        if first.removeprefix(codecs.BOM_UTF8).lstrip()[:1] == b"<":
            raise faults.of_the_login(faults.A_PAGE)
        if found.length is None or found.length > most:
            raise limits.exceeded("the size of a record on the remote", most)
        return b"".join(chunks), found.age

    def get(self, name: str, most: int) -> Found:
        """Start a download. `Found.length` is None only if the server omits it and exceeds `most` bytes."""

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
            self.health.count("downloaded", count)
            return found

        return self._request(fetch)

    def _stream(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        self._waiting.opened(0)
        try:
            for chunk in chunks:
                self._waiting.moved(len(chunk))
                self.health.count("downloaded", len(chunk))
                self.health.check(self._stopped_by, own_only=True)
                yield chunk
        finally:
            self._waiting.closed(float("inf"), 0)

    def head(self, name: str) -> Found | None:
        def describe(store: Store) -> Found:
            try:
                return store.head(name)
            except Fault as fault:
                if fault.retries or not fault.status:
                    raise
            # A response to HEAD has no body to say why it was refused, and some servers allow only GET.
            found = store.get(name)
            return stores.Found(found.length, found.age)

        try:
            return self._request(describe)
        except Miss as miss:
            if miss.kind == "absent":
                return None
            raise

    def put(
        self, name: str, data: bytes, what: str = "", *, is_read_back: bool = False, if_absent: bool = False
    ) -> None:
        """Upload an object, which error messages call `what`.

        `is_read_back` reads the first such upload back, since some servers return 200 and keep nothing. With
        `if_absent`, this raises Taken if the server can tell that the name is in use.
        """

        def send(store: Store) -> None:
            if if_absent and self._takes_conditions:
                try:
                    return store.put(name, data, if_absent=True)
                except Fault as fault:
                    if fault.status not in (400, 501):
                        raise
            store.put(name, data)
            if if_absent:
                self._takes_conditions = False
            return None

        try:
            self._request(send, len(data))
        except Fault as fault:
            fault.sent = f"{what or name}, of {format_size(len(data))}"
            # An earlier try may have worked after all, and some servers never overwrite.
            if not (fault.may_be_there and self._has(name, data)):
                raise
        self.health.count("uploaded", len(data))
        if is_read_back and not self._is_trusted:
            self._is_trusted = True  # So that other threads do not read theirs back meanwhile.
            try:
                self._read_back(name, lambda: self.put(name, data, what, if_absent=if_absent))
            except BaseException:
                self._is_trusted = False
                raise

    def _read_back(self, name: str, send_again: Callable[[], None]) -> None:
        """Raise Fault unless the server has kept an upload, or has been seen to keep one before."""
        if not (proof := self.health.shared("proven")).read(own_only=self.health.is_explicit_transfer):
            self._has_kept = self._has_kept or self._exists(name)
            if not self._has_kept:  # Another machine may just have deleted it.
                send_again()
                self._has_kept = self._exists(name)
            if not self._has_kept or self.get_small(f"probe-{os.urandom(8).hex()}"):
                raise Fault(faults.KEEPS_NOTHING, WRITING)
            proof.write("a record was read back")

    def _exists(self, name: str) -> bool:
        return self.get_small(name, limits.RECORD_BYTES * 2) is not None

    def _has(self, name: str, data: bytes) -> bool:
        with suppress(Miss):
            return b"".join(islice(self.get(name, len(data)).chunks, 2 + len(data) // 1024)) == data
        return False

    def delete(self, name: str) -> None:
        self._request(lambda store: store.delete(name))

    def names_below(self, prefix: str, enough: int | None = None) -> list[str]:
        def fetch(store: Store) -> list[str]:
            names = []
            for page in store.names_below(prefix):
                names += page
                self._waiting.moved(0)
                if enough and len(names) >= enough:
                    break
            return names

        return self._request(fetch)

    def _request(self, make: Callable[[Store], R], sent: int = 0) -> R:
        assert self._store, "`check` comes first"
        while seconds := self.health.pause_left():
            if not self._waiting.pause(seconds):
                raise Fault(faults.LONG_PAUSE, EVERYTHING if self._backs_off else BUILDS)
        self.health.check(self._stopped_by, own_only=True)
        started = time.monotonic()
        self._waiting.opened(sent)
        try:
            return make(self._store)
        except Fault as fault:
            self.health.pause(fault.retry_after)
            raise
        finally:
            self._waiting.closed(time.monotonic() - started, sent)
