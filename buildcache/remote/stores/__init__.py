"""Where a remote's objects lie: in a bucket, on a web server or in a folder."""

from __future__ import annotations

import os

from buildcache.errors import Miss

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    from buildcache.config import Settings

    class Store(Protocol):
        """Any number of threads may call it. Each failure is a Fault, or the Miss of an absent object."""

        def get(self, name: str) -> Found: ...

        def head(self, name: str) -> Found: ...

        def put(self, name: str, data: bytes) -> None: ...

        def delete(self, name: str) -> None: ...

        def names_below(self, prefix: str) -> Iterator[list[str]]:
            """A page at a time."""


CHUNK = 256 * 1024
AUTHORITIES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}  # Of each kind of bucket's variables.


class Found:
    """An object. Its `chunks` are fetched only as they are read. Its `length` may be unknown, and its `age`,
    in seconds, is 0 if that is.
    """

    __slots__ = ("age", "chunks", "length")

    def __init__(self, length: int | None, age: float, chunks: Iterator[bytes] | None = None) -> None:
        self.length, self.age, self.chunks = length, age, chunks or iter(())


def absent() -> Miss:
    return Miss("absent", "the remote does not have it")


def scheme_of(settings: Settings) -> str:
    return (settings.remote_url or "").partition("://")[0]


def can_list(settings: Settings) -> bool:
    return not scheme_of(settings).startswith("http")


def open_store(settings: Settings, silence: float, *, writing: bool) -> Store:
    """Makes no request, but raises RemoteError for what can be seen to be wrong without one.

    `silence` is how many seconds a request may go without an answer before its thread gives up.
    """
    if (scheme := scheme_of(settings)) == "file":
        from buildcache.remote.stores.folder import Folder

        return Folder(settings, writing=writing)
    if scheme in PREFIXES:
        from buildcache.remote.stores.bucket import Bucket

        return Bucket(settings, silence)
    from buildcache.remote.stores.web import Web

    return Web(settings, silence)


def identity(settings: Settings) -> list[object]:
    """All that decides whom we reach, how, and as whom. It holds secrets, so it is only ever hashed."""
    prefixes = (PREFIXES.get(scheme_of(settings), "SSL_CERT_"), "SSL_CERT_", *AUTHORITIES)
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(prefixes) or name.lower().endswith("_proxy")
    }
    edited = {}
    if scheme_of(settings) == "s3":
        from buildcache.remote.stores import aws

        edited = aws.files()
    elif not can_list(settings):
        from buildcache.remote.stores import logins

        edited = logins.netrc_files()
    return [
        settings.remote_url,
        settings.remote_auth,
        settings.remote_token,
        settings.remote_login,
        settings.remote_headers,
        variables,
        edited,
    ]
