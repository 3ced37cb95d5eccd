"""Downloading one URL outside the remote: a tarball for `pkg fetch`, or a file for `Pool.add_url`."""

from __future__ import annotations

import hashlib
import io
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import responses
from typing import TYPE_CHECKING

from buildcache.errors import CacheError, NotFoundError, RemoteError, UsageError
from buildcache.format import hashing
from buildcache.remote import faults
from buildcache.remote.faults import Fault
from buildcache.remote.stores import CHUNK, Found
from buildcache.remote.stores.http_client import HttpClient
from buildcache.remote.stores.http_protocol import Response, Url
from buildcache.remote.waiting import Backoff

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

_TIMEOUT = 60  # Seconds.
_ERRORS: dict[int, type[CacheError]] = {400: UsageError, **dict.fromkeys((404, 405, 410, 501), NotFoundError)}


def check_url(url: str) -> str:
    """Validate a URL, and return it for use in messages: without its query, which can hold a signature."""
    shown = str(url).partition("?")[0]
    if not isinstance(url, str) or not url.startswith(("http://", "https://")) or "@" in shown.split("/")[2]:
        raise UsageError("the URL must start with http:// or https://, and have no login in it")
    return shown


class Refused(RemoteError):
    """The server, or a proxy in front of it, responded with an error status."""


class Body(io.RawIOBase):
    """A response's body as a file. `length` is None if unknown, and `coding` is its `Content-Encoding`."""

    def __init__(self, found: Found, coding: str) -> None:
        self.length, self.coding = found.length, coding
        self._chunks, self._rest = found.chunks, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer) -> int:
        target = memoryview(buffer)
        self._rest = self._rest or memoryview(next(self._chunks, b""))
        count = min(len(target), len(self._rest))
        target[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


@contextmanager
def get(
    url: str,
    *,
    token: str | None = None,
    body: bytes | None = None,
    headers: dict[str, str] | None = None,
    decodes: bool = True,
) -> Iterator[Body]:
    """Request a URL and yield its body. A network failure or an error status raises a CacheError."""
    shown = check_url(url)
    try:
        target = Url(url)
    except ValueError:
        raise UsageError(f"{shown} is not a URL: check its host and port") from None
    secrets = {"Authorization": f"Bearer {token}"} if token else {}
    client, backoff = HttpClient(target, secrets, _TIMEOUT, may_leave_tls=True), Backoff(_TIMEOUT)
    try:
        response = client.request("GET", target.path, headers or {}, body)
        while response.status in (429, 503) and (seconds := response.retry_after()):
            client.drain(response)
            if not backoff.pause(seconds):
                raise Fault(faults.LONG_PAUSE)
            response = client.request("GET", target.path, headers or {}, body)
        with closing(response.connection):
            found = Found(response.length, 0.0, client.chunks(response))
            if response.status >= 300:
                raise _error(shown, response, found)
            coding = response.headers.get("content-encoding", "")
            yield Body(found.decoded(coding) if decodes else found, coding)
    except Fault as fault:
        raise RemoteError(f"{shown} {fault.reason}") from None


def _error(shown: str, response: Response, found: Found) -> CacheError:
    status = response.status
    if status in (401, 403):
        return (RemoteError if status == 401 else Refused)(f"{shown} refused the login ({status})")
    message = f"{shown} answered {status} {responses.get(status, '')}".strip()
    if status == 400 and response.headers.get("content-type", "").startswith("text/plain"):
        message += f": {next(found.chunks, b'')[:200].decode(errors='replace').strip()}"
    return _ERRORS.get(status, Refused)(message)


def check_expected(expected: str) -> str:
    digest = str(expected).lower().removeprefix("sha256:")
    if not hashing.is_digest(digest):
        raise UsageError(f"{expected!r} is not a hash: give the 64 hex digits of SHA-256 or of hash_file")
    return digest


def download(url: str, expected: str, path: str, limit: int) -> None:
    """Save a URL's body at `path`, and raise RemoteError unless it has the expected hash.

    A `Content-Encoding` often just labels a `.gz` file, so the bytes are first tried as they were sent.
    """
    for decodes in (False, True):
        sha256, ours, size = hashlib.sha256(), hashing.hasher(hashing.FILE), 0
        with get(url, decodes=decodes) as body, open(path, "wb") as file:
            while chunk := body.read(CHUNK):
                size += len(chunk)
                if max(size, body.length or 0) > limit:
                    raise RemoteError(f"{check_url(url)} is larger than the limit of {limit:,} bytes")
                sha256.update(chunk)
                ours.update(chunk)
                file.write(chunk)
        if expected in (sha256.hexdigest(), ours.hexdigest()):
            return
        if not body.coding:
            break
    raise RemoteError(f"{check_url(url)} has the SHA-256 {sha256.hexdigest()}, not {expected}")
