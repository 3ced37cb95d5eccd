"""Reading AWS profiles. botocore does their logins: keys, `credential_process`, roles and single sign-on."""

from __future__ import annotations

from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import Any

from buildcache.errors import RemoteError, describe, missing_extra
from buildcache.system import os

_OF_THE_MACHINE = ("iam-role", "container-role")  # botocore's providers that query a metadata address.
_ASK_AGAIN = timedelta(minutes=10)  # botocore renews credentials a quarter of an hour before they expire.
# The domains of the regions that are not under amazonaws.com, by how their names begin.
_PARTITIONS = {
    "cn-": "amazonaws.com.cn",
    "eusc-": "amazonaws.eu",
    "us-iso-": "c2s.ic.gov",
    "us-isob-": "sc2s.sgov.gov",
    "us-isof-": "csp.hci.ic.gov",
    "eu-isoe-": "cloud.adc-e.uk",
}


def files() -> list[str]:
    """Return the paths of AWS's config file and credentials file."""
    config = os.getenv("AWS_CONFIG_FILE") or "~/.aws/config"
    credentials = os.getenv("AWS_SHARED_CREDENTIALS_FILE") or "~/.aws/credentials"
    return [os.path.expanduser(os.path.expandvars(path)) for path in (config, credentials)]


def _name() -> str | None:
    return os.getenv("AWS_DEFAULT_PROFILE") or os.getenv("AWS_PROFILE")


def has_profile(auth: str) -> bool:
    return bool(_name() or (auth == "environment" and any(map(os.path.exists, files()))))


class Profile:
    """The chosen AWS profile's endpoint, region and CA bundle, which apply even to keys from elsewhere.

    It is read without botocore, which may not be installed. A named profile that cannot be read is a
    RemoteError, since ignoring its endpoint would send a private store's uploads to AWS.
    """

    def __init__(self) -> None:
        name, (config, credentials) = _name() or "default", map(_sections, files())
        titles = ["profile default", "default"] if name == "default" else [f"profile {name}"]
        found = [config[title] for title in titles if title in config]
        if _name() and not found and name not in credentials:
            raise _unusable(name, "there is no such profile")
        settings = {key: value for each in (*found, credentials.get(name, {})) for key, value in each.items()}
        services = config.get(f"services {settings['services']}") if settings.get("services") else {}
        if services is None:
            raise _unusable(name, "its services section is not there")
        rows = (line.partition("=") for line in services.get("s3", "").split("\n"))
        of_s3 = {key.strip(): value.strip() for key, _, value in rows}
        self.endpoint = of_s3.get("endpoint_url") or settings.get("endpoint_url")
        ignoring = settings.get("ignore_configured_endpoint_urls", "")
        ignoring = os.getenv("AWS_IGNORE_CONFIGURED_ENDPOINT_URLS") or ignoring
        self.ignores_endpoints = ignoring.lower() == "true"
        self.region = os.getenv("AWS_REGION") or os.getenv("AWS_DEFAULT_REGION") or settings.get("region")
        self.ca_bundle = os.path.expanduser(settings.get("ca_bundle", ""))


def _unusable(name: str, why: str) -> RemoteError:
    return RemoteError(f"cannot be used with the AWS profile {name!r}: {why}")


def partition_options(region: str | None) -> dict[str, Any]:
    """Return the endpoint options that obstore needs for a region outside amazonaws.com, such as China's."""
    for start, domain in _PARTITIONS.items():
        if region and region.startswith(start):
            return {
                "endpoint": f"https://s3.{region}.{domain}",
                "endpoint_url_sts": os.getenv("AWS_ENDPOINT_URL_STS") or f"https://sts.{region}.{domain}",
                "virtual_hosted_style_request": False,
            }
    return {}


def _sections(path: str) -> dict[str, dict[str, str]]:
    if not os.path.isfile(path):
        return {}
    import configparser

    parser = configparser.RawConfigParser()
    try:
        with open(path, encoding="utf-8-sig") as file:
            parser.read_file(file)
    except (OSError, ValueError, configparser.Error) as error:  # The error's text may quote a secret key.
        raise RemoteError(f"cannot be used: {path} cannot be read ({type(error).__name__})") from None
    return {
        " ".join(title.replace('"', " ").replace("'", " ").split()): dict(parser[title])
        for title in parser.sections()
    }


def options(auth: str) -> dict[str, Any] | None:
    """Return obstore's options for the chosen profile's login, or None if the profile has no login."""
    for path in files():
        with suppress(OSError), open(path, "rb") as file:
            if file.read(3) == b"\xef\xbb\xbf":
                raise RemoteError(
                    f"cannot be used: {path} starts with a byte order mark, so save it without one"
                )
    try:
        import botocore.session
    except ImportError:
        raise RemoteError(f"cannot be used: {missing_extra('an AWS profile', 'aws')}") from None

    session = botocore.session.Session()
    name = session.profile or "default"
    try:
        session.get_scoped_config()
        if auth != "instance":
            for step in _OF_THE_MACHINE:
                session.get_component("credential_provider").remove(step)
        _check_roles(session.full_config["profiles"], name, auth)
        if (credentials := session.get_credentials()) is None:
            return None
        credentials.get_frozen_credentials()
    except RemoteError:
        raise
    except Exception as error:  # The error's text may hold what a credential_process printed.
        raise _unusable(name, _remedy(error)) from None

    def provide() -> dict[str, object]:
        now = credentials.get_frozen_credentials()
        keys = {"access_key_id": now.access_key, "secret_access_key": now.secret_key, "token": now.token}
        return keys | {"expires_at": datetime.now(UTC) + _ASK_AGAIN}

    return {"credential_provider": provide}


def _check_roles(profiles: dict[str, dict[str, str]], name: str, auth: str) -> None:
    """Raise RemoteError if a profile's roles would prompt for MFA, or use the machine's identity unasked."""
    chain = [name]
    for each in chain:
        profile = profiles.get(each, {})
        if "role_arn" in profile and "mfa_serial" in profile:
            raise RemoteError(
                f"cannot ask for the MFA code of the AWS profile {each!r}: "
                "set the variables that `aws configure export-credentials --format env` prints"
            )
        if auth != "instance" and profile.get("credential_source", "Environment").lower() != "environment":
            remedy = "set BUILDCACHE_REMOTE_AUTH=instance to allow that"
            raise RemoteError(
                f"would use this machine's cloud identity, through the AWS profile {each!r}: {remedy}"
            )
        chain += {profile.get("source_profile", each)} - set(chain)


def _remedy(error: Exception) -> str:
    from botocore import exceptions

    kind = type(error).__name__
    if isinstance(error, exceptions.ConnectionError | exceptions.HTTPClientError):
        return f"its login service cannot be reached ({kind})"
    if isinstance(error, exceptions.ClientError):
        return "its login service refused it: run `aws sts get-caller-identity` to see why"
    if isinstance(error, OSError) and error.filename:
        return f"it names a file that cannot be used ({describe(error)})"
    if kind == "ProfileNotFound":
        return "there is no such profile"
    if "SSO" in kind or "Token" in kind:
        return "its token has expired: run `aws sso login`"
    if kind == "CredentialRetrievalError" or isinstance(error, OSError | ValueError):
        return "its credential_process failed: run that yourself to see why"
    return f"botocore raised {kind}: try `aws sts get-caller-identity`"
