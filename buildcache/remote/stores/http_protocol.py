"""A minimal HTTP/1.1 implementation: URLs, keep-alive connections and response parsing.

Importing `http.client`, pycurl or obstore would slow each `run` hit from a remote. Besides,
obstore's client needs a length for every response.
"""

from __future__ import annotations

import socket
import time
from functools import lru_cache

from buildcache import system
from buildcache.errors import suppress
from buildcache.remote.stores import CHUNK
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from ssl import SSLContext
    from typing import Any

_MOST_HEAD_BYTES, _MOST_HEADERS = 2**16, 256
_PORTS = {"http": 80, "https": 443}


class Malformed(Exception):
    """The server's response is not valid HTTP."""


class Url:
    """A parsed `http://` or `https://` URL; any other raises ValueError. `origin` is (scheme, host, port)."""

    def __init__(self, text: str) -> None:
        self.scheme, _, rest = text.partition("#")[0].partition("://")
        place, slash, path = rest.partition("/")
        login, _, place = place.rpartition("@")
        if "?" in place:  # A query may follow the host directly.
            place, _, query = place.partition("?")
            slash, path = "/", f"?{query}{slash}{path}"
        self.login, self.place = login, place if place.isascii() else place.encode("idna").decode()
        host, colon, port = self.place.rpartition(":")
        has_port = colon and "]" not in port
        self.host = (host if has_port else self.place).strip("[]").lower()
        self.port = int(port) if has_port and port else _PORTS.get(self.scheme, 0)
        if not (self.scheme in _PORTS and self.host and 0 < self.port < 2**16 and _is_plain(self.place)):
            raise ValueError("not an HTTP URL")
        self.origin, self.path = (self.scheme, self.host, self.port), slash + path
        if not _is_plain(path):
            from urllib.parse import quote

            self.path = quote(os.fsencode(self.path), safe="/%?&=:@+,;~!$'()*")


def _is_plain(text: str) -> bool:
    return text.isascii() and text.isprintable() and " " not in text


class HttpConnection:
    """A socket to a server or proxy, for one request at a time. Its methods raise OSError or Malformed.

    `is_ready` says that the last response was read to its end, so another request may follow.
    """

    _socket: Any = None
    _is_secure = False

    def __init__(self, url: Url, proxy: Url | None, timeout: float) -> None:
        self.origin, url = url.origin, proxy or url
        self.is_ready, self.has_responded, self._buffer = False, False, b""
        *others, last = socket.getaddrinfo(url.host.encode(), url.port, 0, socket.SOCK_STREAM)
        for family, _, _, _, address in others:
            with suppress(OSError):
                return self._connect(family, address, min(timeout, 2), timeout)
        return self._connect(last[0], last[4], timeout, timeout)

    def _connect(self, family: int, address: Any, patience: float, timeout: float) -> None:
        self.close()
        self._socket = socket.socket(family, socket.SOCK_STREAM)
        self._socket.settimeout(patience)
        self._socket.connect(address)
        self._timeout = timeout
        system.set_socket_timeout(self._socket, timeout)
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def secure(self, context: SSLContext, host: str) -> None:
        """Start TLS with `host`. After TLS with a proxy, a second call starts it with the server too."""
        if self._is_secure:
            from buildcache.remote.stores.tunnel import Tunnel

            self._socket = Tunnel(self._socket, context, host)
            return
        self._socket.settimeout(self._timeout)
        self._socket = context.wrap_socket(self._socket, server_hostname=host)
        self._is_secure = True

    def close(self) -> None:
        if self._socket is not None:
            self._socket.close()

    __del__ = close

    def request(self, method: str, target: str, headers: dict[str, str], body: bytes | None) -> Response:
        """Send a request, and return its final response with the body still unread."""
        self.is_ready = self.has_responded = False
        lines = [f"{method} {target} HTTP/1.1", *map(": ".join, headers.items())]
        lines += [] if body is None else [f"Content-Length: {len(body)}"]
        try:
            self._socket.sendall("\r\n".join([*lines, "", ""]).encode() + (body or b"")[:CHUNK])
            for start in range(CHUNK, len(body or b""), CHUNK):  # Each chunk gets the whole timeout.
                self._socket.sendall(memoryview(body or b"")[start : start + CHUNK])
            is_sent = True
        except ConnectionError:  # A server that refuses a body may have said why.
            is_sent = False
        while (response := Response(self, method, is_sent)).status < 200:
            pass
        return response

    def line(self) -> str:
        while (end := self._buffer.find(b"\n")) < 0:
            if len(self._buffer) > _MOST_HEAD_BYTES:
                raise Malformed
            if not (more := self._socket.recv(_MOST_HEAD_BYTES)):
                raise ConnectionResetError
            self._buffer, self.has_responded = self._buffer + more, True
        line, self._buffer = self._buffer[:end], self._buffer[end + 1 :]
        return line.decode("latin-1").strip()

    def lines(self) -> list[str]:
        """Read the header lines, up to the next empty line. Usually all are already in the buffer."""
        if (end := self._buffer.find(b"\r\n\r\n")) > 0 and self._buffer[0] not in b"\r\n":
            lines = self._buffer[:end].decode("latin-1").split("\r\n")
            if self._buffer.count(b"\n", 0, end) == len(lines) - 1 < _MOST_HEADERS:
                self._buffer = self._buffer[end + 4 :]
                return lines
        lines = []
        while line := self.line():
            lines.append(line)
            if len(lines) > _MOST_HEADERS:
                raise Malformed
        return lines

    def read(self, count: int | None) -> Iterator[bytes]:
        """Yield the next `count` bytes or, if `count` is None, all bytes until the other side closes."""
        while count is None or count > 0:
            most = CHUNK if count is None else min(count, CHUNK)
            chunk, self._buffer = self._buffer[:most] or self._socket.recv(most), self._buffer[most:]
            if not chunk and count is None:
                return
            if not chunk:
                raise ConnectionResetError
            count = count and count - len(chunk)
            yield chunk


class Response:
    """An HTTP response. `headers` has lower-case keys, and `length` is None if the server states none."""

    def __init__(self, connection: HttpConnection, method: str, is_sent: bool) -> None:
        version, _, rest = connection.line().partition(" ")
        if not version.startswith("HTTP/1.") or not _is_number(rest[:3]):
            raise Malformed
        self.status, self.connection = int(rest[:3]), connection
        self.headers = self._read_headers()
        self._is_chunked = "chunked" in self.headers.get("transfer-encoding", "").lower()
        stated = self.headers.get("content-length", "")
        self.length = int(stated) if _is_number(stated) and not self._is_chunked else None
        self._has_body = method != "HEAD" and self.status not in (204, 304)
        self._stays_open = is_sent and version == "HTTP/1.1"
        self._stays_open &= "close" not in self.headers.get("connection", "").lower()

    def age(self) -> float:
        """Return the seconds since `Last-Modified` by the server's clock, or 0 if that header is absent."""
        then = _seconds(self.headers.get("last-modified", ""))
        return self._now() - then if then else 0.0

    def retry_after(self) -> float:
        """Return the seconds for which `Retry-After` asks us to wait, or 0 if that header is absent."""
        if _is_number(value := self.headers.get("retry-after", "")):
            return float(value)
        return max(0.0, then - self._now()) if (then := _seconds(value)) else 0.0

    def _now(self) -> float:
        return _seconds(self.headers.get("date", "")) or time.time()

    def _read_headers(self) -> dict[str, str]:
        fields = (line.partition(":") for line in self.connection.lines())
        return {name.lower(): value.strip() for name, _, value in fields}

    def body(self) -> Iterator[bytes]:
        connection = self.connection
        if self._has_body and self._is_chunked:
            while size := self._chunk_size():
                yield from connection.read(size)
                connection.line()
            self._read_headers()
        elif self._has_body:
            yield from connection.read(self.length)
        is_framed = not self._has_body or self._is_chunked or self.length is not None
        connection.is_ready = self._stays_open and is_framed and not connection._buffer

    def _chunk_size(self) -> int:
        digits = self.connection.line().partition(";")[0].strip()
        if not 0 < len(digits) < 16 or digits.strip("0123456789abcdefABCDEF"):
            raise Malformed
        return int(digits, 16)


def _is_number(text: str) -> bool:
    return text.isascii() and text.isdigit() and len(text) < 20


@lru_cache
def _seconds(date: str) -> float | None:
    """Convert an HTTP date, such as `Sun, 06 Nov 1994 08:49:37 GMT`, to Unix time. None if it is invalid."""
    with suppress(ValueError, OverflowError):
        _, day, month, year, clock, _ = date.split()
        hour, minute, second = map(int, clock.split(":"))
        number = "JanFebMarAprMayJunJulAugSepOctNovDec".index(month) // 3 + 1
        fields = (int(year), number, int(day), hour, minute, second, 0, 0, 0)
        return time.mktime(fields) - time.timezone
    if not date:
        return None
    from email.utils import mktime_tz, parsedate_tz  # It knows the two obsolete forms, but is slow to import.

    with suppress(ValueError, OverflowError, IndexError):
        if parsed := parsedate_tz(date):
            return float(mktime_tz((*parsed[:9], parsed[9] or 0)))
    return None
