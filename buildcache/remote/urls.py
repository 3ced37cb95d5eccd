"""Downloading one file for a pool, against the hash that the caller expects."""

from __future__ import annotations

import hashlib
import urllib.error
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from http.client import HTTPException, HTTPResponse
from typing import Any

from buildcache.disk import hashing
from buildcache.errors import CacheError, NotFoundError, RemoteError, UsageError

_SILENCE = 60  # Seconds.
_ERRORS: dict[int, type[CacheError]] = {400: UsageError, **dict.fromkeys((404, 405, 410, 501), NotFoundError)}
CHUNK = 2**20


def check_url(url: str) -> str:
    """The URL as it may be shown: a query can hold a signature."""
    shown = str(url).partition("?")[0]
    if not isinstance(url, str) or not url.startswith(("http://", "https://")) or "@" in shown.split("/")[2]:
        raise UsageError("the URL must start with http:// or https://, and have no login in it")
    return shown


class Refused(RemoteError):
    """The server, or something in front of it, answered with an error."""


class _Redirects(urllib.request.HTTPRedirectHandler):
    """urllib would drop the body, which says which pieces are wanted.

    A token goes only to the same server.
    """

    def redirect_request(self, old: urllib.request.Request, *answer: Any) -> urllib.request.Request | None:
        if new := super().redirect_request(old, *answer):
            new = urllib.request.Request(new.full_url, old.data, old.headers, method="GET")
            if (new.type, new.host) == (old.type, old.host) and (login := old.get_header("Authorization")):
                new.add_unredirected_header("Authorization", login)
        return new


@contextmanager
def get(
    url: str, *, token: str | None = None, body: bytes | None = None, headers: dict[str, str] | None = None
) -> Iterator[HTTPResponse]:
    """A response to read. Failures to connect or to read it become errors that name the server's answer."""
    shown = check_url(url)
    try:
        request = urllib.request.Request(url, data=body, headers=headers or {}, method="GET")
        if token:
            request.add_unredirected_header("Authorization", f"Bearer {token}")
        response = urllib.request.build_opener(_Redirects).open(request, timeout=_SILENCE)
    except urllib.error.HTTPError as error:
        with error:
            if error.code in (401, 403):
                raise (RemoteError if error.code == 401 else Refused)(
                    f"{shown} refused the login ({error.code})"
                ) from None
            kind = _ERRORS.get(error.code, Refused)
            raise kind(f"{shown} answered {error.code} {error.reason}{_explanation(error)}") from None
    except (OSError, HTTPException, ValueError) as error:
        raise RemoteError(f"cannot reach {shown}: {getattr(error, 'reason', type(error).__name__)}") from None
    with response:
        try:
            yield response
        except (HTTPException, ConnectionError, TimeoutError) as error:
            raise RemoteError(f"the download of {shown} was cut short: {type(error).__name__}") from None


def _explanation(error: urllib.error.HTTPError) -> str:
    with suppress(OSError, HTTPException):
        if error.code == 400 and error.headers.get_content_type() == "text/plain":
            return f": {error.read(200).decode(errors='replace').strip()}"
    return ""


def check_expected(expected: str) -> str:
    digest = str(expected).lower().removeprefix("sha256:")
    if not hashing.is_digest(digest):
        raise UsageError(f"{expected!r} is not a hash: give the 64 hex digits of SHA-256 or of hash_file")
    return digest


def download(url: str, expected: str, path: str, limit: int) -> None:
    sha256, ours, size = hashlib.sha256(), hashing.hasher(hashing.FILE), 0
    with get(url) as response, open(path, "xb") as file:
        while chunk := response.read(CHUNK):
            if (size := size + len(chunk)) + (response.length or 0) > limit:
                raise RemoteError(f"{check_url(url)} is larger than the limit of {limit:,} bytes")
            sha256.update(chunk)
            ours.update(chunk)
            file.write(chunk)
    if expected not in (sha256.hexdigest(), ours.hexdigest()):
        raise RemoteError(f"{check_url(url)} has the SHA-256 {sha256.hexdigest()}, not {expected}")
