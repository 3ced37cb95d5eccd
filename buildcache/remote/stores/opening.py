"""Choosing and opening the remote's backend from the settings. Each is imported only when it is used."""

from __future__ import annotations

from buildcache.base.config import Settings
from buildcache.errors import suppress
from buildcache.remote import stores
from buildcache.remote.stores import AUTHORITIES, PREFIXES, can_list, scheme_of
from buildcache.system import os


def open_store(settings: Settings, timeout: float, *, writing: bool) -> stores.Store:
    """Open the backend and log in, without a request to it. A wrong setting or login raises RemoteError.

    `timeout` is how many seconds a request may go without a response before its thread gives up.
    """
    if (scheme := scheme_of(settings)) == "file":
        from buildcache.remote.stores.folder import Folder

        return Folder(settings, writing=writing)
    if scheme in PREFIXES:
        from buildcache.remote.stores.bucket import Bucket

        return Bucket(settings, timeout)
    from buildcache.remote.stores.http_store import HttpStore

    return HttpStore(settings, timeout, writing=writing)


def identity(settings: Settings) -> list[object]:
    """Return everything that selects the remote, proxy and login. It holds secrets, so only hash it."""
    prefixes = (PREFIXES.get(scheme_of(settings), "SSL_CERT_"), "SSL_CERT_", *AUTHORITIES)
    variables = {
        name: value
        for name, value in os.environ.items()
        if name.startswith(prefixes) or name.lower().endswith("_proxy")
    }
    edited = {}
    for path in _login_files(settings):
        with suppress(OSError):
            edited[path] = os.stat(path).st_mtime_ns
    login = [settings.remote_auth, settings.remote_token, settings.remote_login, settings.remote_headers]
    return [settings.remote_url, *login, variables, edited]


def _login_files(settings: Settings) -> list[str]:
    if scheme_of(settings) == "s3":
        from buildcache.remote.stores import aws

        return aws.files()
    if scheme_of(settings) == "gs":
        from buildcache.remote.stores import google

        return [google.default_file()]
    if not can_list(settings):
        from buildcache.remote.stores import logins

        return [logins.netrc_file()]
    return []
