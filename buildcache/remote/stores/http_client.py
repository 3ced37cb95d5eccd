"""The HTTP client of remotes, `pkg fetch` and `Pool.add_url`: redirects, proxies, TLS and keep-alive."""

from __future__ import annotations

import socket
from collections.abc import Iterator

from buildcache.errors import RemoteError, suppress
from buildcache.remote import faults
from buildcache.remote.faults import Fault
from buildcache.remote.stores import logins, proxies
from buildcache.remote.stores.http_protocol import HttpConnection, Malformed, Response, Url

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ssl import SSLContext

_MOST_REDIRECTS = 10
_MOST_DRAINED = 2**16  # Bytes of an unwanted body to read. Past that, a new connection is cheaper.
_HEADERS = {"User-Agent": "buildcache", "Accept-Encoding": "identity"}


class HttpClient:
    """A thread-safe HTTP client, which raises a Fault for a request that gets no response.

    The headers in `secrets` go only to `url`'s origin or its `https://` form, even after a redirect. A
    redirect from `https://` to `http://` needs `may_leave_tls`, which is for callers that verify the body.
    """

    def __init__(
        self, url: Url, secrets: dict[str, str], timeout: float, *, may_leave_tls: bool = False
    ) -> None:
        self._url, self._timeout, self._may_leave_tls = url, timeout, may_leave_tls
        self._secrets = secrets
        self._overridden = {name.lower() for name in secrets}
        self._idle: dict[tuple[str, str, int], list[HttpConnection]] = {}
        self._proxies: dict[tuple[str, str, int], tuple[str, str]] = {}
        self._context: SSLContext | None = None

    def request(self, method: str, path: str, headers: dict[str, str], body: bytes | None = None) -> Response:
        """Send a request, follow redirects, and return the response, to be passed to `chunks` or `drain`."""
        url = self._url
        redirects = (301, 302, 303, 307, 308) if method in ("GET", "HEAD") else (307, 308)
        for _ in range(_MOST_REDIRECTS):
            response = self._request_once(method, url, path or "/", self._headers_for(url, headers), body)
            if response.status not in redirects or "location" not in response.headers:
                return response
            self.drain(response)
            target = _redirected(url, path, response.headers["location"])
            if (url.scheme, target.scheme) == ("https", "http") and not self._may_leave_tls:
                raise Fault("redirects from https:// to http://: correct the server")
            url, path = target, target.path
        raise Fault("redirects without end: correct the URL")

    def chunks(self, response: Response) -> Iterator[bytes]:
        """Yield the body as it was sent, and then keep the connection for another request."""
        try:
            yield from response.body()
        except (OSError, Malformed):
            raise faults.broken_off() from None
        if response.connection.is_ready:
            self._idle[response.connection.origin].append(response.connection)

    def drain(self, response: Response) -> None:
        """Discard a response's body, so that its connection can be used again."""
        count = 0
        with suppress(Fault):  # The caller needs only the status, which has arrived.
            for chunk in self.chunks(response):
                if (count := count + len(chunk)) > _MOST_DRAINED:
                    return

    def _headers_for(self, url: Url, given: dict[str, str]) -> dict[str, str]:
        headers = {"Host": url.place} | _HEADERS | given
        is_upgraded = url.origin == ("https", self._url.host, 443) and self._url.origin[::2] == ("http", 80)
        if url.origin != self._url.origin and not is_upgraded:
            return headers
        kept = {name: value for name, value in headers.items() if name.lower() not in self._overridden}
        return kept | self._secrets

    def _request_once(
        self, method: str, url: Url, path: str, headers: dict[str, str], body: bytes | None
    ) -> Response:
        if url.origin not in self._proxies:
            self._proxies[url.origin] = proxies.proxy_for(*url.origin)
        variable, address = self._proxies[url.origin]
        try:
            proxy = Url(address if "://" in address else f"http://{address}") if variable else None
            if proxy and url.scheme == "http":
                path, headers = f"http://{url.place}{path}", headers | _proxy_login(proxy)
            response = self._request_on_an_idle_connection(method, url, path, headers, body)
            response = response or self._connect(url, proxy, variable).request(method, path, headers, body)
        except RemoteError as error:
            raise Fault(str(error)) from None
        except (OSError, Malformed, ValueError) as error:
            raise _diagnose(error, variable) from None
        if response.status == 407 and variable:
            raise faults.proxy_in(variable, "answered 407")
        return response

    def _request_on_an_idle_connection(
        self, method: str, url: Url, path: str, headers: dict[str, str], body: bytes | None
    ) -> Response | None:
        while connection := _take(self._idle.setdefault(url.origin, [])):
            try:
                return connection.request(method, path, headers, body)
            except OSError as error:  # A server may close an idle connection at any time.
                if connection.has_responded or isinstance(error, TimeoutError | BlockingIOError):
                    raise
        return None

    def _connect(self, url: Url, proxy: Url | None, variable: str) -> HttpConnection:
        connection = HttpConnection(url, proxy, self._timeout)
        if proxy and proxy.scheme == "https":  # Start TLS with the proxy first, to encrypt its password.
            try:
                connection.secure(self._tls_context(), proxy.host)
            except OSError as error:
                if cause := _tls_cause(error):
                    raise Fault(f"cannot be reached, since the proxy in {variable} {cause}") from None
                raise
        if proxy and url.scheme == "https":
            place = f"[{url.host}]:{url.port}" if ":" in url.host else f"{url.host}:{url.port}"
            status = connection.request("CONNECT", place, {"Host": place} | _proxy_login(proxy), None).status
            if status >= 300:
                raise faults.proxy_in(variable, f"answered {status}")
        if url.scheme == "https":
            connection.secure(self._tls_context(), url.host)
        return connection

    def _tls_context(self) -> SSLContext:
        self._context = self._context or proxies.tls_context()
        return self._context


def _take(idle: list[HttpConnection]) -> HttpConnection | None:
    try:
        return idle.pop()
    except IndexError:
        return None


def _proxy_login(proxy: Url) -> dict[str, str]:
    if not proxy.login:
        return {}
    from urllib.parse import unquote_to_bytes

    return {"Proxy-Authorization": logins.basic(unquote_to_bytes(proxy.login))}


def _redirected(url: Url, path: str, location: str) -> Url:
    from urllib.parse import quote, urljoin

    try:
        escaped = quote(location, safe="/%?#&=:@+,;~!$'()*[]", encoding="latin-1")  # Keeps the raw bytes.
        return Url(urljoin(f"{url.scheme}://{url.place}{path}", escaped))
    except ValueError:
        raise Fault("redirects to what is no HTTP URL: correct the server") from None


def _tls_cause(error: Exception) -> str | None:
    if (code := getattr(error, "verify_code", None)) is not None:  # OpenSSL's X509_V_ERR_* number.
        return {10: faults.EXPIRED, 62: faults.OTHER_NAME, 64: faults.OTHER_NAME}.get(code, faults.UNTRUSTED)
    if getattr(error, "reason", None) in ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE"):
        return faults.NO_TLS
    return None


def _diagnose(error: Exception, proxy: str) -> Fault:
    if cause := _tls_cause(error):
        return Fault(cause)
    is_broken = isinstance(error, ConnectionError) and not isinstance(error, ConnectionRefusedError)
    if is_broken or type(error).__name__ == "SSLEOFError":
        return faults.reset()
    if proxy:
        return faults.proxy_in(proxy)
    if isinstance(error, Malformed):
        return Fault("does not speak HTTP: correct the URL's scheme or port")
    if isinstance(error, socket.gaierror):
        return Fault(faults.UNKNOWN_HOST)
    if isinstance(error, ConnectionRefusedError):
        return Fault(faults.NO_LISTENER)
    if isinstance(error, TimeoutError | BlockingIOError):
        return Fault(faults.SILENT)
    detail = getattr(error, "reason", None) or getattr(error, "strerror", None) or type(error).__name__
    return Fault(f"cannot be reached ({detail})")
