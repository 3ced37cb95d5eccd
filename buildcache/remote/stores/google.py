"""Finding and checking the credentials file for a `gs://` remote."""

import json

from buildcache.errors import RemoteError
from buildcache.system import os

LOGIN = "`gcloud auth application-default login`"


def default_file() -> str:
    """Return the path of the credentials file that `gcloud auth application-default login` writes."""
    home = os.getenv("APPDATA") or os.path.expanduser("~/.config")
    folder = os.getenv("CLOUDSDK_CONFIG") or f"{home}/gcloud"
    return f"{folder}/application_default_credentials.json"


def check_file(path: str, shown: str) -> None:
    """Raise RemoteError unless obstore can log in with the file at `path`. Messages call it `shown`."""
    try:
        with open(path, "rb") as file:
            kind = str(json.loads(file.read(2**20))["type"])
    except OSError as error:
        raise RemoteError(f"cannot be used: {shown} cannot be read ({error.strerror})") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise RemoteError(f"cannot be used: {shown} is not a credentials file") from None
    if kind not in ("service_account", "authorized_user"):
        raise RemoteError(
            f"cannot be used with Google credentials of the type {kind[:40]!r}: "
            f"use a service account's key, or {LOGIN}"
        )
