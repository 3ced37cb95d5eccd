"""The backends that hold a remote's objects (bucket, web server, folder), and the interface they share."""

from __future__ import annotations

from buildcache.errors import Miss
from buildcache.remote import faults

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import Protocol

    from buildcache.base.config import Settings

    class Store(Protocol):
        """A thread-safe backend of named objects. A call raises Fault, or Miss for an absent object."""

        def get(self, name: str) -> Found: ...

        def head(self, name: str) -> Found: ...

        def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
            """Write an object. With `if_absent`, raise Taken if it exists and the server can tell."""

        def delete(self, name: str) -> None: ...

        def names_below(self, prefix: str) -> Iterator[list[str]]:
            """Yield the names of the objects below `prefix`, a page at a time."""


CHUNK = 256 * 1024
AUTHORITIES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}  # How each provider's variables begin.


class Found:
    """An object on a remote, whose `chunks` are fetched only as they are read.

    `length` is None if it is unknown. `age` is in seconds, and is 0 if it is unknown.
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

    inflater = zlib.decompressobj(32 + zlib.MAX_WBITS)  # Accept either a gzip or a zlib header.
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
    """Raised when an upload may only create an object, and another writer has created it first."""

    def __init__(self) -> None:
        super().__init__("blocked", "another machine has just uploaded it")


def absent() -> Miss:
    return Miss("absent", "the remote does not have it")


def scheme_of(settings: Settings) -> str:
    return (settings.remote_url or "").partition("://")[0]


def can_list(settings: Settings) -> bool:
    return not scheme_of(settings).startswith("http")
