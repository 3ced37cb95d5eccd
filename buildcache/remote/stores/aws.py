"""AWS profiles, through botocore: the credentials file, `credential_process`, roles and single sign-on."""

from __future__ import annotations

import os
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from buildcache.errors import RemoteError, missing_extra

_OF_THE_MACHINE = ("iam-role", "container-role")  # botocore's steps that ask a metadata address.
_ASK_AGAIN = timedelta(minutes=10)  # botocore renews credentials a quarter of an hour before they expire.


def files() -> dict[str, int]:
    """The shared files that exist, with their mtimes."""
    found = {}
    for variable, name in (("AWS_SHARED_CREDENTIALS_FILE", "credentials"), ("AWS_CONFIG_FILE", "config")):
        with suppress(OSError):
            path = os.path.expanduser(os.getenv(variable) or f"~/.aws/{name}")
            found[path] = os.stat(path).st_mtime_ns
    return found


def has_profile(auth: str) -> bool:
    return bool(os.getenv("AWS_PROFILE") or (auth == "environment" and files()))


def options(auth: str, bundles: dict[str, str]) -> dict[str, Any] | None:
    """obstore's options for the chosen profile, or None if it has no credentials.

    Its CA file joins `bundles`.
    """
    try:
        import botocore.session
    except ImportError:
        raise RemoteError(f"cannot be used: {missing_extra('an AWS profile', 'aws')}") from None

    session = botocore.session.Session()
    name = session.profile or "default"
    try:
        profile = session.get_scoped_config()
        if auth != "instance":
            _refuse_the_machines_identity(session, name)
        if (credentials := session.get_credentials()) is None:
            return None
        credentials.get_frozen_credentials()
    except RemoteError:
        raise
    except Exception as error:  # Its text may hold what a credential_process printed.
        raise RemoteError(f"cannot be used with the AWS profile {name!r}: {_remedy(error)}") from None

    def provide() -> dict[str, object]:
        now = credentials.get_frozen_credentials()
        keys = {"access_key_id": now.access_key, "secret_access_key": now.secret_key, "token": now.token}
        return keys | {"expires_at": datetime.now(UTC) + _ASK_AGAIN}

    found: dict[str, Any] = {"credential_provider": provide}
    for option, setting, variables in (
        ("region", "region", ("AWS_REGION", "AWS_DEFAULT_REGION")),
        ("endpoint", "endpoint_url", ("AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT")),
    ):
        if setting in profile and not any(map(os.getenv, variables)):
            found[option] = profile[setting]
    if "ca_bundle" in profile:
        bundles.setdefault("AWS_CA_BUNDLE", os.path.expanduser(profile["ca_bundle"]))
    return found


def _refuse_the_machines_identity(session: Any, name: str) -> None:
    for step in _OF_THE_MACHINE:
        session.get_component("credential_provider").remove(step)
    profiles, chain = session.full_config["profiles"], [name]
    for each in chain:
        profile = profiles.get(each, {})
        if profile.get("credential_source", "Environment").lower() != "environment":
            remedy = "set BUILDCACHE_REMOTE_AUTH=instance to allow that"
            raise RemoteError(
                f"would use this machine's cloud identity, through the AWS profile {each!r}: {remedy}"
            )
        chain += {profile.get("source_profile", each)} - set(chain)


def _remedy(error: Exception) -> str:
    kind = type(error).__name__
    if kind == "ProfileNotFound":
        return "there is no such profile"
    if "SSO" in kind or "Token" in kind:
        return "its token has expired: run `aws sso login`"
    if kind == "CredentialRetrievalError" or isinstance(error, OSError | ValueError):
        return "its credential_process failed: run that yourself to see why"
    return f"botocore raised {kind}: try `aws sts get-caller-identity`"
