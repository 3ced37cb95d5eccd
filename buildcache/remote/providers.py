"""Opening a URL's object store, with the credentials and options that each provider's users already have."""

from __future__ import annotations

import json
import os
from base64 import b64encode
from datetime import timedelta
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote, urlsplit

from buildcache.config import Settings
from buildcache.errors import Miss, RemoteError
from buildcache.remote import aws, faults

if TYPE_CHECKING:
    from obstore.store import ObjectStore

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
_PREFIXES = {"s3": "AWS_", "gs": "GOOGLE_", "az": "AZURE_"}
_ENDPOINTS = {
    "s3": ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"),
    "az": ("AZURE_STORAGE_ENDPOINT",),
}
_IN_HEADERS = ("AWS_SESSION_TOKEN", "AWS_REGION", "AWS_DEFAULT_REGION", "AZURE_STORAGE_ACCOUNT_NAME")
_AUTHORITIES = ("SSL_CERT_FILE", "REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE")
# obstore reads these from the provider's variables, such as AWS_PROXY_URL, only if it is given no options.
_CLIENT_OPTIONS = (
    *("allow_http", "allow_invalid_certificates", "connect_timeout", "timeout", "read_timeout", "user_agent"),
    *(
        "proxy_url",
        "proxy_ca_certificate",
        "proxy_excludes",
        "http1_only",
        "http2_only",
        "randomize_addresses",
    ),
    *("http2_keep_alive_interval", "http2_keep_alive_timeout", "http2_keep_alive_while_idle"),
    *("pool_idle_timeout", "pool_max_idle_per_host", "default_content_type"),
)


def _scheme(settings: Settings) -> str:
    return (settings.remote_url or "").partition("://")[0]


def folder_of(settings: Settings) -> str:
    """The path of a `file://` remote. Empty for any other."""
    scheme, _, rest = (settings.remote_url or "").partition("://")
    return unquote(rest.removeprefix("localhost")) if scheme == "file" else ""


def can_list(settings: Settings) -> bool:
    return not _scheme(settings).startswith("http")


def identity(settings: Settings) -> list[object]:
    """All that decides whom we reach, how, and as whom. It holds secrets, so it is only ever hashed."""
    prefixes = (_PREFIXES.get(_scheme(settings), "SSL_CERT_"), "SSL_CERT_", *_AUTHORITIES)
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(prefixes) or name.lower().endswith("_proxy")
    }
    edited = aws.files() if _scheme(settings) == "s3" else {}
    return [
        settings.remote_url,
        settings.remote_auth,
        settings.remote_token,
        settings.remote_login,
        variables,
        edited,
    ]


class Provider:
    """Raises RemoteError for what can be seen to be wrong without making a request."""

    def __init__(self, settings: Settings, *, writing: bool) -> None:
        self._settings = settings
        self._url, self._scheme = settings.remote_url or "", _scheme(settings)
        self._prefix = _PREFIXES.get(self._scheme)
        self._options: dict[str, Any] = {}
        self._client: dict[str, Any] = {}
        if self._scheme == "file":
            self._folder = folder_of(settings)
            if not writing and not os.path.isdir(self._folder):
                raise RemoteError("is not a folder")
            return
        authorities = [*["AWS_CA_BUNDLE"] * (self._scheme == "s3"), *_AUTHORITIES]
        bundles = {name: os.environ[name] for name in authorities if os.getenv(name)}
        if self._prefix:
            self._log_in(bundles)
        elif settings.remote_token:
            self._client["default_headers"] = {"Authorization": f"Bearer {settings.remote_token}"}
        elif settings.remote_login:
            self._client["default_headers"] = {
                "Authorization": f"Basic {b64encode(settings.remote_login).decode()}"
            }
        given = (os.getenv(name) for name in _ENDPOINTS.get(self._scheme, ()))
        self._endpoint = next(filter(None, given), None) or self._options.get("endpoint") or self._url
        if self._endpoint.startswith("http://"):
            self._client["allow_http"] = True
        elif bundles:
            self._client["root_certificate"] = b"\n".join(map(_certificates, bundles.items()))
        for option in _CLIENT_OPTIONS if self._prefix else ():
            if value := os.getenv(f"{self._prefix}{option.upper()}"):
                self._client[option] = value

    def _log_in(self, bundles: dict[str, str]) -> None:
        groups, auth = _LOGINS[self._scheme], self._settings.remote_auth
        names = [
            *(name for group in groups for name in group),
            *_ENDPOINTS.get(self._scheme, ()),
            *_IN_HEADERS,
        ]
        for name in names if self._scheme != "gs" else ():
            if name.startswith(self._prefix or "") and not os.getenv(name, "").isprintable():
                raise RemoteError(
                    f"cannot be used: {name} has a line break or another control character in it"
                )
        if auth == "anonymous":
            self._options["skip_signature"] = True
        elif any(all(map(os.getenv, group)) for group in groups):
            if self._scheme == "gs" and (path := os.getenv("GOOGLE_APPLICATION_CREDENTIALS")):
                _check_google_file(path)
        elif self._scheme == "s3" and aws.has_profile(auth) and (options := aws.options(auth, bundles)):
            self._options |= options
        elif auth == "environment":
            others = "or AWS_PROFILE, or" if self._scheme == "s3" else "or"
            remedy = f"set {' and '.join(groups[0])}, {others} BUILDCACHE_REMOTE_AUTH=instance or anonymous"
            raise RemoteError(f"has no credentials: {remedy}")

    def open(self, silence: float, retries: int) -> ObjectStore:
        """`silence` is how many seconds a request may go without an answer before its thread gives up."""
        from obstore.store import LocalStore

        if self._scheme == "file":
            return LocalStore(self._folder, mkdir=not os.path.isdir(self._folder))
        client = {"timeout": timedelta(days=1), "read_timeout": timedelta(seconds=silence)} | self._client
        try:
            return self._open_with(client, retries)
        except Exception as error:
            if "No CA certificates" not in str(error) or not self._endpoint.startswith("http://"):
                raise
        return self._open_with(client | {"allow_invalid_certificates": True}, retries)  # It will meet none.

    def _open_with(self, client: Any, retries: int) -> ObjectStore:
        from obstore.store import HTTPStore, from_url

        pause = {"init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=0.2), "base": 2}
        retry: Any = {"max_retries": retries, "retry_timeout": timedelta(seconds=2), "backoff": pause}
        # `from_url` would take some hosts for buckets, and then look for the machine's cloud identity.
        if not self._prefix:
            return HTTPStore.from_url(self._url, client_options=client, retry_config=retry)
        objects: ObjectStore = from_url(self._url, client_options=client, retry_config=retry, **self._options)
        return objects

    def diagnose(self, error: BaseException, *, writing: bool, is_open: bool) -> Miss:
        if not is_open and "certificate" not in str(error) and isinstance(error, Exception):
            return faults.Fault("cannot be opened: check its URL and its provider's variables")
        may_make_bucket = self._settings.remote_write and not writing
        return faults.diagnose(
            error, writing=writing, scheme=self._scheme, proxy=self._proxy(), may_make_bucket=may_make_bucket
        )

    def _proxy(self) -> str | None:
        """The variable that sends our requests through a proxy."""
        if self._scheme == "file":
            return None
        if "proxy_url" in self._client:
            return f"{self._prefix}PROXY_URL"
        from urllib.request import proxy_bypass

        parts = urlsplit(self._endpoint)
        own = "http_proxy" if parts.scheme == "http" else "https_proxy"
        names = (spelling for name in (own, "all_proxy") for spelling in (name.upper(), name))
        name = next(filter(os.getenv, names), None)
        return None if name is None or proxy_bypass(parts.hostname or "") else name


def _certificates(bundle: tuple[str, str]) -> bytes:
    name, path = bundle
    try:
        with open(path, "rb") as file:
            if b"BEGIN CERTIFICATE" in (data := file.read(2**24)):
                return data
    except OSError as error:
        raise RemoteError(
            f"cannot be used: the certificates in {name} cannot be read: {error.strerror}"
        ) from None
    raise RemoteError(f"cannot be used: {name} names a file with no PEM certificate in it")


def _check_google_file(path: str) -> None:
    try:
        with open(path, "rb") as file:
            kind = str(json.loads(file.read(2**20))["type"])
    except (OSError, ValueError, KeyError, TypeError):
        raise RemoteError(
            "cannot be used: GOOGLE_APPLICATION_CREDENTIALS does not name a credentials file"
        ) from None
    if kind not in ("service_account", "authorized_user"):
        raise RemoteError(
            f"cannot be used with Google credentials of the type {kind[:40]!r}: "
            "use a service account's key, or `gcloud auth application-default login`"
        )
