"""Requests for single objects. Every way in which one can fail leaves here as a Miss.

obstore's messages can quote a server's answer, and that can quote a key. None of their text is kept.
"""

from __future__ import annotations

import os
import re
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from typing import TYPE_CHECKING

from buildcache.config import Settings
from buildcache.disk.root import Root
from buildcache.errors import Miss, RemoteError, missing_extra
from buildcache.keys import action_hash
from buildcache.remote import providers
from buildcache.remote.patience import LIMIT, PROMPT, REST, SLOWEST, Note, Patience
from buildcache.remote.workers import Workers

if TYPE_CHECKING:
    from obstore import GetResult
    from obstore.store import ObjectStore

_CHUNK = 256 * 1024
_UPLOAD_SILENCE = 600  # The server says nothing until it has the whole body.
_DENIED = ("UnauthenticatedError", "PermissionDeniedError")

_runtime_owner: int | None = None  # obstore's threads do not survive a fork, and it cannot start new ones.


class Bucket:
    def __init__(self, settings: Settings, root: Root) -> None:
        self._settings = settings
        self._root = root
        self._warned: dict[str, Note] = {}
        self._outspoken = False
        self._usable = False
        self._name = name = action_hash(providers.identity(settings))[:12]
        self._down, self._read_only = Note(root, f"{name}.down"), Note(root, f"{name}.read-only")
        self._patience = Patience(Note(root, f"{name}.debt"))
        self._guard = threading.Lock()
        self._stores: dict[bool, ObjectStore] = {}
        self._uploads: dict[object, float] = {}  # The time by which each one in flight should be done.
        self._probing = False

    def check(self, *, writing: bool = False, insist: bool = False) -> None:
        """Raise Miss if the remote is resting or cannot be used. To `insist` is to ignore other processes."""
        for note in (self._down, self._read_only) if writing else (self._down,):
            if reason := note.read(own_only=insist):
                raise Miss("remote", reason)
        if self._usable:
            return
        try:
            if not (find_spec("obstore") and find_spec("zstandard")):
                raise RemoteError(f"cannot be used: {missing_extra('a remote', 'remote')}")
            if _runtime_owner not in (None, os.getpid()):
                raise RemoteError(
                    "cannot be used after a fork from a process that used it: spawn the child instead"
                )
            providers.check(self._settings, writing=writing or self._settings.remote_write)
            self._usable = True
        except RemoteError as error:
            raise self.complain(str(error)) from None

    def watch(self, workers: Workers) -> None:
        """Called often by whoever waits. Raises Miss when it is time to stop waiting."""
        self.check(insist=True)
        debt = self._patience.account()
        if debt > LIMIT:
            raise self._rest(self._down, "is too slow, or hangs")
        # A large upload shows no progress until it ends, so ask whether the server is still there.
        if debt > 1 and not self._probing and time.monotonic() < max(list(self._uploads.values()), default=0):
            self._probing = True
            workers.submit(self._probe)

    def _probe(self) -> None:
        with suppress(Miss):
            self.size_of("VERSION")
            self._patience.account(paid=LIMIT)
        self._probing = False

    @contextmanager
    def get(self, name: str) -> Iterator[tuple[int, Iterator[bytes]]]:
        """An object's length and its bytes, which are fetched only as they are read."""
        with self._request():
            with self._translating():
                response = self._store().get(name)
            yield (length := response.meta["size"]), self._body(response, length)

    def _body(self, response: GetResult, length: int) -> Iterator[bytes]:
        try:
            for chunk in [response.bytes()] if length <= _CHUNK else response.stream(_CHUNK):
                self._patience.account(paid=len(chunk) / SLOWEST)
                self.check(insist=True)
                yield bytes(chunk)
        except Miss:
            raise
        except Exception:
            raise self.complain("broke off a download") from None

    def size_of(self, name: str) -> int | None:
        try:
            with self._request(), self._translating():
                return self._store().head(name)["size"]
        except Miss as miss:
            if miss.kind != "absent":
                raise
        return None

    def put(self, name: str, data: bytes) -> None:
        self.check(writing=True, insist=True)
        ticket = object()
        self._uploads[ticket] = time.monotonic() + len(data) / SLOWEST
        try:
            with self._request(), self._translating(writing=True):
                self._store(writing=True).put(name, data, use_multipart=False)
                self._patience.account(paid=len(data) / SLOWEST)
        finally:
            del self._uploads[ticket]

    def names_below(self, prefix: str) -> list[str]:
        names = []
        with self._request(), self._translating():
            for page in self._store().list(prefix, chunk_size=1000):
                names += [found["path"] for found in page]
                self._patience.account(paid=LIMIT)
        return names

    def close(self) -> None:
        self._patience.save()

    def _store(self, *, writing: bool = False) -> ObjectStore:
        global _runtime_owner
        with self._guard:
            if writing not in self._stores:
                _runtime_owner = os.getpid()
                self._stores[writing] = providers.open_store(
                    self._settings, _UPLOAD_SILENCE if writing else LIMIT + 1
                )
            return self._stores[writing]

    @contextmanager
    def _request(self) -> Iterator[None]:
        self.check(insist=True)
        started = time.monotonic()
        self._patience.account(opened=1)
        try:
            yield
        finally:
            self._patience.account(opened=-1, paid=PROMPT if time.monotonic() - started < PROMPT else 0)

    @contextmanager
    def _translating(self, *, writing: bool = False) -> Iterator[None]:
        try:
            yield
        except BaseException as error:  # A panic in obstore is no Exception.
            raise self._diagnose(error, writing) from None

    def _diagnose(self, error: BaseException, writing: bool) -> Miss:
        text = str(error)
        status = re.search(r"status code: (\d{3})", text)
        refusing, doing = (self._read_only, " for writing") if writing else (self._down, "")
        if isinstance(error, FileNotFoundError) and not writing:
            if "NoSuchBucket" in text and not self._settings.remote_write:  # Some make it on the first write.
                return self._rest(self._down, "has no such bucket")
            return Miss("absent", "the remote does not have it")
        if type(error).__name__ in _DENIED or (status and status[1] in ("401", "403")):
            return self._rest(refusing, f"refused the login{doing}")
        if status:
            return self._rest(refusing, f"answered {status[1]}{doing}")
        if "Content-Length" in text:
            return self.complain("sent an object of no stated length")
        if not self._stores:
            return self._rest(self._down, "cannot be opened: check its URL and its provider's variables")
        return self._rest(refusing if "LocalFileSystem" in text else self._down, "cannot be reached")

    def speak_up(self) -> None:
        """From now on, warn even of what another process has warned of: the user has asked for a transfer."""
        self._outspoken = True

    def complain(self, what: str, cause: str = "remote") -> Miss:
        """Warn once, however many `buildcache run` processes meet the same trouble."""
        reason = f"the remote {self._settings.remote_url} {what}"
        note = self._warned.setdefault(cause, Note(self._root, f"{self._name}.{cause}"))
        if not note.read(own_only=self._outspoken):
            self._root.warnings.once(cause, reason)
            note.write(reason)
        return Miss("remote", reason)

    def _rest(self, note: Note, what: str) -> Miss:
        miss = self.complain(f"{what}; leaving it alone for {REST:.0f} s")
        if not note.read(own_only=True):
            note.write(miss.reason)
        self._patience.account(paid=float("inf"))
        return miss
