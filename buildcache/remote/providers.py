"""Opening a URL's object store, with credentials from each provider's usual variables."""

from __future__ import annotations

import os
from datetime import timedelta
from typing import TYPE_CHECKING, Any
from urllib.parse import unquote

from buildcache.config import Settings
from buildcache.errors import RemoteError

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
_ENDPOINTS = ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT", "AZURE_STORAGE_ENDPOINT")


def _scheme(settings: Settings) -> str:
    return (settings.remote_url or "").partition("://")[0]


def can_list(settings: Settings) -> bool:
    return not _scheme(settings).startswith("http")


def identity(settings: Settings) -> list[str | None]:
    """All that decides whom we reach and as whom. It holds secrets, so it is only ever hashed."""
    variables = [name for group in _LOGINS.get(_scheme(settings), ()) for name in group]
    values = map(os.environ.get, (*variables, *_ENDPOINTS))
    return [settings.remote_url, settings.remote_auth, settings.remote_token, *values]


def _folder(settings: Settings) -> str:
    return unquote((settings.remote_url or "").removeprefix("file://").removeprefix("localhost"))


def check(settings: Settings, *, writing: bool) -> None:
    """Raise for what can be seen to be wrong without making a request."""
    if _scheme(settings) == "file" and not writing and not os.path.isdir(_folder(settings)):
        raise RemoteError("is not a folder")
    groups = _LOGINS.get(_scheme(settings))
    for name, value in os.environ.items() if groups else ():
        if name.startswith(("AWS_", "AZURE_")) and not value.isprintable():
            raise RemoteError(f"cannot be used: {name} has a line break or another control character in it")
    if (
        groups
        and settings.remote_auth == "environment"
        and not any(all(map(os.getenv, group)) for group in groups)
    ):
        raise RemoteError(
            f"has no credentials: set {' and '.join(groups[0])}, "
            "or BUILDCACHE_REMOTE_AUTH=instance or anonymous"
        )


def open_store(settings: Settings, silence: float) -> ObjectStore:
    """`silence` is how many seconds a request may go without an answer before its thread gives up."""
    from obstore.store import LocalStore, from_url

    url, scheme = settings.remote_url or "", _scheme(settings)
    if scheme == "file":
        return LocalStore(_folder(settings), mkdir=not os.path.isdir(_folder(settings)))
    client: dict[str, Any] = {"timeout": timedelta(days=1), "read_timeout": timedelta(seconds=silence)}
    if scheme == "http" or any(os.getenv(name, "").startswith("http://") for name in _ENDPOINTS):
        client["allow_http"] = True
    if scheme.startswith("http") and settings.remote_token:
        client["default_headers"] = {"Authorization": f"Bearer {settings.remote_token}"}
    pause = {"init_backoff": timedelta(seconds=0.05), "max_backoff": timedelta(seconds=0.2), "base": 2}
    options: dict[str, Any] = {
        "client_options": client,
        "retry_config": {"max_retries": 2, "retry_timeout": timedelta(seconds=2), "backoff": pause},
    }
    if settings.remote_auth == "anonymous" and scheme in _LOGINS:
        options["skip_signature"] = True
    store: ObjectStore = from_url(url, **options)
    return store
