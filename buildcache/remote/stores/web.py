"""An `http://` or `https://` remote: GET, HEAD and PUT, with WebDAV's folders where a server wants them."""

from __future__ import annotations

import _socket
import os

from buildcache.errors import RemoteError
from buildcache.remote import faults
from buildcache.remote.faults import Fault
from buildcache.remote.stores import AUTHORITIES, Found, absent, logins, network
from buildcache.remote.stores.http import Answer, HttpConnection, Malformed, Url

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterator
    from ssl import SSLContext

    from buildcache.base.config import Settings

_MOST_REDIRECTS = 10
_MOST_DRAINED = 2**16  # Of an answer that we do not want. Past that, a new connection is cheaper.


class Web:
    """The login goes to the URL's own origin alone, wherever that redirects us."""

    def __init__(self, settings: Settings, silence: float) -> None:
        try:
            self._url = Url(settings.remote_url or "")
        except ValueError:
            raise RemoteError("cannot be opened: check its host and port") from None
        self._silence, self._secrets = silence, logins.headers(settings, self._url.host)
        self._authorities = network.certificates(AUTHORITIES) if self._url.scheme == "https" else b""
        self._idle: dict[tuple[str, str, int], list[HttpConnection]] = {}
        self._proxies: dict[tuple[str, str, int], str | None] = {}  # The variable that names each.
        self._context: SSLContext | None = None

    def get(self, name: str) -> Found:
        answer = self._succeed("GET", name)
        return Found(answer.length, answer.age(), self._chunks(answer))

    def head(self, name: str) -> Found:
        self._drain(answer := self._succeed("HEAD", name))
        return Found(answer.length, answer.age())

    def put(self, name: str, data: bytes) -> None:
        if (status := self._status("PUT", name, data)) in (404, 409):  # WebDAV makes no folder unasked.
            parts = name.split("/")
            for depth in range(1, len(parts)):
                self._status("MKCOL", "/".join([*parts[:depth], ""]), b"")
            status = self._status("PUT", name, data)
        if status in (301, 302, 303):
            raise faults.of_the_login(
                f"redirects uploads with {status}, as a sign-in page does: correct the login or the URL",
                faults.WRITING,
            )
        if status >= 300:
            raise faults.of_status(status, writing=True)

    def delete(self, name: str) -> None:
        if (status := self._status("DELETE", name, None)) >= 300 and status != 404:
            raise faults.of_status(status, writing=True)

    def names_below(self, prefix: str) -> Iterator[list[str]]:
        raise Fault("cannot list what it has", faults.NOTHING)

    def _succeed(self, method: str, name: str) -> Answer:
        if (answer := self._follow(method, name, None)).status == 200:
            return answer
        self._drain(answer)
        raise absent() if answer.status in (404, 410) else faults.of_status(answer.status, writing=False)

    def _status(self, method: str, name: str, body: bytes | None) -> int:
        self._drain(answer := self._follow(method, name, body))
        return answer.status

    def _follow(self, method: str, name: str, body: bytes | None) -> Answer:
        url, path = self._url, f"{self._url.path}/{name}"
        redirects = (301, 302, 303, 307, 308) if method in ("GET", "HEAD") else (307, 308)
        for _ in range(_MOST_REDIRECTS):
            answer = self._ask(method, url, path, body)
            if answer.status not in redirects or "location" not in answer.headers:
                return answer
            self._drain(answer)
            url = _redirected(url, path, answer.headers["location"])
            path = url.path or "/"
        raise Fault("redirects without end: correct the URL")

    def _ask(self, method: str, url: Url, path: str, body: bytes | None) -> Answer:
        headers = {"Host": url.place, "User-Agent": "buildcache"}
        is_upgraded = url.origin == ("https", self._url.host, 443) and self._url.origin[::2] == ("http", 80)
        headers |= self._secrets if url.origin == self._url.origin or is_upgraded else {}
        if url.origin not in self._proxies:
            self._proxies[url.origin] = network.proxy_for(url.scheme, url.host)
        variable, proxy = self._proxies[url.origin], None
        try:
            proxy = Url(_with_scheme(os.environ.get(variable, ""))) if variable else None
            if proxy and url.scheme == "http":
                path, headers = f"http://{url.place}{path}", headers | _proxy_login(proxy)
            answer = self._on_any_connection(url, proxy, lambda each: each.ask(method, path, headers, body))
        except (OSError, Malformed, ValueError) as error:
            raise _diagnose(error, variable) from None
        if answer.status == 407 and variable:
            raise faults.proxy_in(variable)
        return answer

    def _on_any_connection(
        self, url: Url, proxy: Url | None, ask: Callable[[HttpConnection], Answer]
    ) -> Answer:
        while connection := _take(self._idle.setdefault(url.origin, [])):
            try:
                return ask(connection)
            except OSError as error:  # A server may close an idle connection at any time.
                if connection.has_answered or isinstance(error, TimeoutError | BlockingIOError):
                    raise
        return ask(self._connect(url, proxy))

    def _connect(self, url: Url, proxy: Url | None) -> HttpConnection:
        connection = HttpConnection(url, proxy, self._silence)
        if proxy and url.scheme == "https":
            place = f"[{url.host}]:{url.port}" if ":" in url.host else f"{url.host}:{url.port}"
            if connection.ask("CONNECT", place, {"Host": place} | _proxy_login(proxy), None).status != 200:
                raise ConnectionRefusedError
        if tls := url if url.scheme == "https" else proxy if proxy and proxy.scheme == "https" else None:
            self._context = self._context or network.tls_context(self._authorities)
            connection.secure(self._context, tls.host)
        return connection

    def _chunks(self, answer: Answer) -> Iterator[bytes]:
        try:
            yield from answer.body()
        except (OSError, Malformed):
            raise faults.broken_off() from None
        if answer.connection.is_ready:
            self._idle[answer.connection.origin].append(answer.connection)

    def _drain(self, answer: Answer) -> None:
        count = 0
        try:
            for chunk in self._chunks(answer):
                if (count := count + len(chunk)) > _MOST_DRAINED:
                    return
        except Fault:  # Its status is all that we wanted.
            pass


def _take(idle: list[HttpConnection]) -> HttpConnection | None:
    try:
        return idle.pop()
    except IndexError:
        return None


def _with_scheme(proxy: str) -> str:
    return proxy if "://" in proxy else f"http://{proxy}"


def _proxy_login(proxy: Url) -> dict[str, str]:
    if not proxy.login:
        return {}
    from urllib.parse import unquote_to_bytes

    return {"Proxy-Authorization": logins.basic(unquote_to_bytes(proxy.login))}


def _redirected(url: Url, path: str, location: str) -> Url:
    from urllib.parse import urljoin

    try:
        target = Url(urljoin(f"{url.scheme}://{url.place}{path}", location))
    except ValueError:
        raise Fault("redirects to what is no HTTP URL: correct the server") from None
    if (url.scheme, target.scheme) == ("https", "http"):
        raise Fault("redirects from https:// to http://: correct the server")
    return target


def _diagnose(error: Exception, proxy: str | None) -> Fault:
    if (code := getattr(error, "verify_code", None)) is not None:  # As OpenSSL numbers the causes.
        return Fault(
            {10: faults.EXPIRED, 62: faults.OTHER_NAME, 64: faults.OTHER_NAME}.get(code, faults.UNTRUSTED)
        )
    if getattr(error, "reason", None) in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return Fault(faults.NO_TLS)
    is_broken = isinstance(error, ConnectionError) and not isinstance(error, ConnectionRefusedError)
    if is_broken or type(error).__name__ == "SSLEOFError":
        return faults.reset()
    if proxy:
        return faults.proxy_in(proxy)
    if isinstance(error, Malformed):
        return Fault("does not speak HTTP: correct the URL's scheme or port")
    if isinstance(error, _socket.gaierror):
        return Fault(faults.UNKNOWN_HOST)
    return Fault(faults.NO_LISTENER if isinstance(error, ConnectionRefusedError) else "cannot be reached")
