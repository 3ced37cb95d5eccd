"""The backend for an `http://` or `https://` remote. It creates WebDAV folders where a server needs them."""

from collections.abc import Iterator

from buildcache.base.config import Settings
from buildcache.errors import RemoteError
from buildcache.remote import faults
from buildcache.remote.faults import Fault
from buildcache.remote.stores import Found, Taken, absent, logins
from buildcache.remote.stores.http_client import HttpClient
from buildcache.remote.stores.http_protocol import Response, Url

_CONTENT = ("files/", "values/")


class HttpStore:
    def __init__(self, settings: Settings, timeout: float, *, writing: bool) -> None:
        try:
            url = Url(settings.remote_url or "")
        except ValueError:
            raise RemoteError("cannot be opened: check its host and port") from None
        self._top, self._is_writer = url.path, writing
        self._client = HttpClient(url, logins.headers(settings, url.host), timeout)

    def get(self, name: str) -> Found:
        response = self._read("GET", name)
        found = Found(response.length, response.age(), self._client.chunks(response))
        return found.decoded(response.headers.get("content-encoding", ""))

    def head(self, name: str) -> Found:
        self._client.drain(response := self._read("HEAD", name))
        return Found(response.length, response.age())

    def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        condition = {"If-None-Match": "*"} if if_absent else {}
        response = self._write("PUT", name, condition, data)
        if response.status in (404, 409):  # WebDAV makes no folder unasked.
            parts = name.split("/")
            for depth in range(1, len(parts)):
                self._write("MKCOL", "/".join([*parts[:depth], ""]), {}, b"")
            response = self._write("PUT", name, condition, data)
        if if_absent and response.status in (304, 412):
            raise Taken
        if response.status in (301, 302, 303):
            raise faults.of_the_login(
                f"redirects uploads with {response.status}, as a sign-in page does: "
                "correct the login or the URL",
                faults.WRITING,
            )
        if response.status >= 300:
            raise _fault(response, writing=True)

    def delete(self, name: str) -> None:
        response = self._write("DELETE", name, {}, None)
        if response.status >= 300 and response.status not in (404, 410):
            raise _fault(response, writing=True)

    def names_below(self, prefix: str) -> Iterator[list[str]]:
        raise Fault("cannot list what it has", faults.NOTHING)

    def _read(self, method: str, name: str) -> Response:
        # Content never changes, so a reader may take it from an HTTP cache on the way. But a record can be
        # replaced or withdrawn, and a writer must learn what the server itself has.
        may_be_cached = method == "GET" and name.startswith(_CONTENT) and not self._is_writer
        headers = {} if may_be_cached else {"Cache-Control": "no-cache"}
        response = self._client.request(method, f"{self._top}/{name}", headers)
        if response.status in (200, 203):
            return response
        self._client.drain(response)
        raise absent() if response.status in (404, 410) else _fault(response, writing=False)

    def _write(self, method: str, name: str, headers: dict[str, str], body: bytes | None) -> Response:
        self._client.drain(response := self._client.request(method, f"{self._top}/{name}", headers, body))
        return response


def _fault(response: Response, *, writing: bool) -> Fault:
    fault = faults.of_status(response.status, writing=writing)
    if fault.retries:
        fault.retry_after = response.retry_after()
    return fault
