"""The headers that say who we are to an HTTP remote."""

from __future__ import annotations

import os
from binascii import b2a_base64

from buildcache.errors import RemoteError, suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.base.config import Settings


def basic(login: bytes) -> str:
    return f"Basic {b2a_base64(login, newline=False).decode()}"


def headers(settings: Settings, host: str) -> dict[str, str]:
    """A token comes first, then the URL's login, a header of the user's, and `.netrc`."""
    given = settings.remote_headers or {}
    others = {name: value for name, value in given.items() if name.lower() != "authorization"}
    if settings.remote_token:
        return others | {"Authorization": f"Bearer {settings.remote_token}"}
    login = settings.remote_login or (None if len(others) < len(given) else _from_netrc(host))
    return others | {"Authorization": basic(login)} if login else given


def netrc_files() -> dict[str, int]:
    """That file with its mtime, if there is one."""
    with suppress(OSError):
        return {(path := os.getenv("NETRC") or os.path.expanduser("~/.netrc")): os.stat(path).st_mtime_ns}
    return {}


def _from_netrc(host: str) -> bytes | None:
    """Its `default` entry is not used, since that would go to any host that a URL happens to name."""
    for path in netrc_files():
        import netrc

        try:
            with open(path, "rb") as file:
                if host.encode() not in (data := file.read(2**20)).lower():
                    return None
            if data.startswith(b"\xef\xbb\xbf"):
                raise RemoteError(
                    f"cannot be used: {path} starts with a byte order mark, so save it without one"
                )
            hosts = {name.lower(): entry for name, entry in netrc.netrc(path).hosts.items()}
        except (netrc.NetrcParseError, OSError, ValueError) as error:  # Its text may quote a password.
            where = f" near line {error.lineno}" if isinstance(error, netrc.NetrcParseError) else ""
            raise RemoteError(f"cannot be used: {path} cannot be read{where}") from None
        if host in hosts and host != "default":
            return f"{hosts[host][0]}:{hosts[host][2]}".encode()
    return None
