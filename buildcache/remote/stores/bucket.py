"""The backend for an `s3://`, `gs://` or `az://` remote: obstore, with each provider's usual logins."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from ctypes import py_object, pythonapi
from datetime import timedelta
from importlib.util import find_spec
from itertools import chain
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from buildcache.base.config import Settings
from buildcache.errors import Miss, RemoteError, missing_extra
from buildcache.remote import faults, stores
from buildcache.remote.stores import CHUNK, Found, Taken, aws, bucket_faults, google, proxies
from buildcache.remote.stores.http_protocol import Url
from buildcache.system import os

if TYPE_CHECKING:
    from obstore import GetResult, ObjectMeta
    from obstore.store import ObjectStore

R = TypeVar("R")

# Any one group of variables is a login. Without one obstore would ask the cloud's metadata address,
# which hangs on a laptop and on a server borrows an identity that nobody chose.
_LOGINS = {
    "s3": (("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"), ("AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN")),
    "gs": (
        ("GOOGLE_APPLICATION_CREDENTIALS",),
        ("GOOGLE_SERVICE_ACCOUNT",),
        ("GOOGLE_SERVICE_ACCOUNT_PATH",),
        ("GOOGLE_SERVICE_ACCOUNT_KEY",),
    ),
    "az": (
        ("AZURE_STORAGE_ACCOUNT_KEY",),
        ("AZURE_STORAGE_ACCESS_KEY",),
        ("AZURE_STORAGE_SAS_KEY",),
        ("AZURE_STORAGE_SAS_TOKEN",),
        ("AZURE_STORAGE_TOKEN",),
        ("AZURE_CLIENT_ID", "AZURE_CLIENT_SECRET", "AZURE_TENANT_ID"),
        ("AZURE_CLIENT_ID", "AZURE_FEDERATED_TOKEN_FILE", "AZURE_TENANT_ID"),
    ),
}
_ENDPOINTS = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "az": ("AZURE_STORAGE_ENDPOINT",),
}
_IN_HEADERS = ("AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION", "AZURE_STORAGE_ACCOUNT_NAME")
# Client options to copy from variables such as AWS_PROXY_URL, which obstore reads only if given no options.
_CLIENT_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "connect_timeout", "timeout", "read_timeout", "user_agent"),
    *("proxy_url", "proxy_ca_certificate", "proxy_excludes", "randomize_addresses"),
    *("http1_only", "http2_only"),
    *("http2_keep_alive_interval", "http2_keep_alive_timeout", "http2_keep_alive_while_idle"),
    *("pool_idle_timeout", "pool_max_idle_per_host", "default_content_type"),
)

_environment = threading.Lock()
_runtime_owner: int | None = None  # The pid that started obstore, whose threads cannot restart after a fork.


class Native(Generic[R]):
    """A holder for an obstore object, which frees it only in the process that made it.

    Freeing a client or a response takes a lock of obstore's runtime. If one of its threads held that lock at
    the fork, the child would wait for ever.
    """

    def __init__(self, value: R) -> None:
        self.value = value
        self._owner = os.getpid()
        # Python clears module globals at exit, so bind these now, and leak by refcount, not by a global list.
        self._getpid, self._leak, self._pointer = os.getpid, pythonapi.Py_IncRef, py_object

    def __del__(self) -> None:
        if self._getpid() != self._owner:
            self._leak(self._pointer(self.value))


class Bucket:
    def __init__(self, settings: Settings, timeout: float) -> None:
        if _runtime_owner not in (None, os.getpid()):
            raise RemoteError(
                "cannot be used after a fork from a process that used it: spawn the child instead"
            )
        if not find_spec("obstore"):
            raise RemoteError(f"cannot be used: {missing_extra('a bucket', 'remote')}")
        self._settings, self._url = settings, settings.remote_url or ""
        self._scheme = stores.scheme_of(settings)
        self._prefix = stores.PREFIXES[self._scheme]
        self._guard = threading.Lock()
        self._objects: Native[ObjectStore] | None = None
        self._options: dict[str, Any] = {}
        self._client: dict[str, Any] = {"timeout": timedelta(days=1)}
        self._client["read_timeout"] = timedelta(seconds=timeout)
        if settings.remote_headers:  # obstore would send them on to any host that it is redirected to.
            raise RemoteError("cannot be used with remote_headers, which is for http:// and https:// alone")
        bundles: dict[str, str] = {}
        self._log_in()
        endpoint = next(filter(None, map(os.getenv, _ENDPOINTS.get(self._scheme, ()))), None)
        if self._scheme == "s3":
            self._options["disable_bulk_delete"] = True  # Every store has DELETE, but not `POST ?delete`.
            profile = aws.Profile()
            endpoint = None if profile.ignores_endpoints else endpoint or profile.endpoint
            if profile.region:
                self._options["region"] = profile.region
            if endpoint:
                self._options["endpoint"] = endpoint
            else:
                self._options |= aws.partition_options(profile.region)
            bundles["AWS_CA_BUNDLE"] = os.getenv("AWS_CA_BUNDLE") or profile.ca_bundle
        self.endpoint = self._options.get("endpoint") or endpoint or self._url
        if self.endpoint.startswith("http://"):
            self._client["allow_http"] = True
        elif trusted := proxies.certificates(bundles):
            self._client["root_certificate"] = trusted
        for option in _CLIENT_OPTIONS:
            if value := os.getenv(f"{self._prefix}{option.upper()}"):
                self._client[option] = value

    def _log_in(self) -> None:
        groups, auth = _LOGINS[self._scheme], self._settings.remote_auth
        names = chain(*groups, _ENDPOINTS.get(self._scheme, ()), _IN_HEADERS) if self._scheme != "gs" else ()
        for name in names:
            if name.startswith(self._prefix) and not os.getenv(name, "").isprintable():
                raise RemoteError(
                    f"cannot be used: {name} has a line break or another control character in it"
                )
        if auth == "anonymous":
            self._options["skip_signature"] = True
            # Only unsigned requests get these headers. Shared HTTP caches keep no response to a signed one,
            # and a gateway that changed a header would break its signature.
            self._client["default_headers"] = {"Cache-Control": "no-cache", "Accept-Encoding": "identity"}
        elif any(all(map(os.getenv, group)) for group in groups):
            if self._scheme == "gs" and (path := os.getenv("GOOGLE_APPLICATION_CREDENTIALS")):
                google.check_file(path, "the file in GOOGLE_APPLICATION_CREDENTIALS")
        elif self._scheme == "gs" and os.path.exists(default := google.default_file()):
            google.check_file(default, default)
            self._options["application_credentials"] = default
        elif self._scheme == "s3" and aws.has_profile(auth) and (options := aws.options(auth)):
            self._options |= options
        elif auth == "environment":
            others = "or AWS_PROFILE, or" if self._scheme == "s3" else "or"
            remedy = f"set {' and '.join(groups[0])}, {others} BUILDCACHE_REMOTE_AUTH=instance or anonymous"
            if self._scheme == "gs":
                remedy += f", or run {google.LOGIN}"
            raise RemoteError(f"has no credentials: {remedy}")

    def get(self, name: str) -> Found:
        response = self._request(lambda objects: Native(objects.get(name)))
        found = Found(response.value.meta["size"], _age(response.value.meta), _chunks(response))
        return found.decoded(response.value.attributes.get("Content-Encoding", ""))

    def head(self, name: str) -> Found:
        meta = self._request(lambda objects: objects.head(name))
        return Found(meta["size"], _age(meta))

    def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        from obstore.exceptions import AlreadyExistsError, PreconditionError

        def create(objects: ObjectStore) -> None:
            try:
                objects.put(name, data, mode="create", use_multipart=False)
            except (AlreadyExistsError, PreconditionError):
                raise Taken from None

        def overwrite(objects: ObjectStore) -> None:
            objects.put(name, data, use_multipart=False)

        self._request(create if if_absent else overwrite, writing=True)

    def delete(self, name: str) -> None:
        def remove(objects: ObjectStore) -> None:
            with suppress(FileNotFoundError):  # Azure and GCS raise this if the object is already gone.
                objects.delete(name)

        self._request(remove, writing=True)

    def names_below(self, prefix: str) -> Iterator[list[str]]:
        pages = self._request(lambda objects: Native(iter(objects.list(prefix, chunk_size=1000))))
        while page := self._request(lambda _: next(pages.value, None)):
            yield [found["path"] for found in page]

    def _request(self, make: Callable[[ObjectStore], R], *, writing: bool = False) -> R:
        try:
            return make((self._objects or self._open()).value)
        except Miss:
            raise
        except BaseException as error:  # A Rust panic in obstore does not derive from Exception.
            if self._objects is None and "certificate" not in str(error) and isinstance(error, Exception):
                raise faults.Fault("cannot be opened: check its URL and its provider's variables") from None
            may_make_bucket = self._settings.remote_write and not writing
            raise bucket_faults.diagnose(error, writing, self._proxy(), may_make_bucket) from None

    def _open(self) -> Native[ObjectStore]:
        global _runtime_owner
        from obstore.store import from_url

        def opened(client: Any) -> Native[ObjectStore]:
            with _environment_with(dict.fromkeys(hidden, "") | self._proxy_variables()):
                return Native(from_url(self._url, client_options=client, retry_config=once, **self._options))

        # Hide empty variables (CI's undefined secrets) from obstore, and S3's endpoint, which we choose.
        hidden = [name for name, value in os.environ.items() if name.startswith(self._prefix) and not value]
        if self._scheme == "s3":
            hidden += _ENDPOINTS["s3"]
        once: Any = {"max_retries": 0}  # `Connection` does the retrying.
        with self._guard:
            _runtime_owner = os.getpid()
            try:
                self._objects = self._objects or opened(self._client)
            except Exception as error:
                if "No CA certificates" not in str(error) or not self.endpoint.startswith("http://"):
                    raise
                # A plain HTTP endpoint presents no certificate, so skipping the check is safe.
                self._objects = opened(self._client | {"allow_invalid_certificates": True})
            return self._objects

    def _origin(self) -> tuple[str, str, int]:
        try:
            return Url(self.endpoint).origin
        except ValueError:  # No endpoint is set, so obstore uses the provider's own.
            return "https", "", 443

    def _proxy(self) -> str:
        """Return the name of the variable that sends our requests through a proxy, or "" if none does."""
        if "proxy_url" in self._client:
            return f"{self._prefix}PROXY_URL"
        return proxies.proxy_for(*self._origin())[0]

    def _proxy_variables(self) -> dict[str, str]:
        """Return proxy variables for obstore, which would prefer HTTP_PROXY and ignore ports in NO_PROXY."""
        chosen = proxies.from_environment()
        if chosen and not self._proxy():
            chosen["no"] = f"{chosen.get('no', '')},{self._origin()[1]}".strip(",")
        given = [name for name in os.environ if name.lower().endswith("_proxy")]
        return dict.fromkeys(given, "") | {f"{kind}_proxy": value for kind, value in chosen.items()}


@contextmanager
def _environment_with(changes: dict[str, str]) -> Iterator[None]:
    """Temporarily change the C environment, which obstore reads, but not `os.environ`. Empty means unset."""
    with _environment:
        try:
            for name, value in changes.items():
                _set_variable(name, value or None)
            yield
        finally:
            for name in changes:
                _set_variable(name, os.environ.get(name))


def _set_variable(name: str, value: str | None) -> None:
    if value is None:
        os.unsetenv(name)
    else:
        os.putenv(name, value)


def _age(meta: ObjectMeta) -> float:
    """Return an object's age in seconds, or 0 if it has no date, which obstore shows as the epoch."""
    then = meta["last_modified"].timestamp()
    return time.time() - then if then else 0.0


def _chunks(response: Native[GetResult]) -> Iterator[bytes]:
    try:
        if response.value.meta["size"] <= CHUNK:
            yield bytes(response.value.bytes())
        else:
            stream = Native(response.value.stream(CHUNK))
            yield from map(bytes, stream.value)
    except Exception:
        raise faults.broken_off() from None
