"""TLS to a server inside TLS to a proxy. An `SSLSocket` cannot wrap another one, so this works in memory."""

import ssl
from collections.abc import Callable
from typing import TypeVar

R = TypeVar("R")

_READ = 2**16


class Tunnel:
    """A TLS stream through an HTTPS proxy, with the socket methods that `HttpConnection` calls."""

    def __init__(self, proxy: ssl.SSLSocket, context: ssl.SSLContext, host: str) -> None:
        self._proxy = proxy
        self._incoming, self._outgoing = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._incoming, self._outgoing, server_hostname=host)
        self._complete(self._tls.do_handshake)

    def sendall(self, data: bytes) -> None:
        self._complete(lambda: self._tls.write(data))

    def recv(self, most: int) -> bytes:
        try:
            return self._complete(lambda: self._tls.read(most))
        except (ssl.SSLEOFError, ssl.SSLZeroReturnError):
            return b""

    def close(self) -> None:
        self._proxy.close()

    def _complete(self, operation: Callable[[], R]) -> R:
        """Repeat a TLS operation, and carry its bytes to and from the proxy, until it succeeds."""
        while True:
            try:
                result = operation()
            except ssl.SSLWantReadError:
                self._flush()
                if data := self._proxy.recv(_READ):
                    self._incoming.write(data)
                else:
                    self._incoming.write_eof()
            else:
                self._flush()
                return result

    def _flush(self) -> None:
        if self._outgoing.pending:
            self._proxy.sendall(self._outgoing.read())
