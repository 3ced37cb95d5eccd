"""Where a remote's objects lie: in a bucket, on a web server or in a folder."""

from __future__ import annotations

from buildcache.errors import Miss

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    from buildcache.base.config import Settings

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
