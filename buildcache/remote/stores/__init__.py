"""Where a remote's objects lie: in a bucket, on a web server or in a folder."""

from __future__ import annotations

from buildcache.errors import Miss
from buildcache.remote import faults

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    from buildcache.base.config import Settings

    class Store(Protocol):
        """Any number of threads may call it. Each failure is a Fault, or the Miss of an absent object."""

        def get(self, name: str) -> Found: ...

        def head(self, name: str) -> Found: ...

        def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
            """With `if_absent`, raise Taken if the name is in use. A server may ignore that condition."""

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

    def decoded(self, coding: str) -> Found:
        """Return the object with an HTTP `Content-Encoding` undone. Some servers apply one unasked."""
        coding = coding.strip().lower()
        if coding in ("br", "zstd", "compress"):
            raise faults.Fault(f"sends its answers in the encoding {coding}, unasked: turn that off")
        if coding in ("gzip", "x-gzip", "deflate"):
            return Found(None, self.age, _inflated(self.chunks))
        return self


def _inflated(chunks: Iterator[bytes]) -> Iterator[bytes]:
    import zlib

    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS)  # It takes a gzip or a zlib header.
    try:
        for chunk in chunks:
            while data := inflater.decompress(chunk, CHUNK):
                yield data
                chunk = inflater.unconsumed_tail
            if inflater.unused_data:
                break
    except zlib.error:
        raise faults.Fault("sent a body that does not match its Content-Encoding", faults.NOTHING) from None
    if not inflater.eof:
        raise faults.broken_off()


class Taken(Miss):
    """An upload was to create an object, and another writer has created it first."""

    def __init__(self) -> None:
        super().__init__("blocked", "another machine has just uploaded it")


def absent() -> Miss:
    return Miss("absent", "the remote does not have it")


def scheme_of(settings: Settings) -> str:
    return (settings.remote_url or "").partition("://")[0]


def can_list(settings: Settings) -> bool:
    return not scheme_of(settings).startswith("http")
