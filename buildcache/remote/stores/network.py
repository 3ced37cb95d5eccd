"""What the environment says of the way to a server: its proxy, and the authorities to trust."""

from __future__ import annotations

import os

from buildcache.errors import RemoteError, suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from ssl import SSLContext


def proxy_for(scheme: str, host: str) -> str | None:
    """The variable that sends requests for a host through a proxy."""
    names = (spelling for name in (f"{scheme}_proxy", "all_proxy") for spelling in (name.upper(), name))
    if (variable := next(filter(os.getenv, names), None)) is None:
        return None
    exempt = (os.getenv("NO_PROXY") or os.getenv("no_proxy") or "").lower().split(",")
    return None if any(_covers(each.strip(), host) for each in exempt) else variable


def _covers(rule: str, host: str) -> bool:
    if "/" in rule:
        from ipaddress import ip_address, ip_network

        with suppress(ValueError):
            return ip_address(host) in ip_network(rule, strict=False)
    return rule == "*" or f".{host}".endswith(f".{rule.lstrip('*.')}")


def certificates(variables: Iterable[str], more: dict[str, str] | None = None) -> bytes:
    """Those in the files that the variables name, and in `more`. Raises RemoteError."""
    paths = (more or {}) | {name: os.environ[name] for name in variables if os.getenv(name)}
    return b"\n".join(_read(name, path) for name, path in paths.items())


def _read(name: str, path: str) -> bytes:
    try:
        with open(path, "rb") as file:
            if b"BEGIN CERTIFICATE" in (data := file.read(2**24)):
                return data
    except OSError as error:
        raise RemoteError(
            f"cannot be used: the certificates in {name} cannot be read: {error.strerror}"
        ) from None
    raise RemoteError(f"cannot be used: {name} names a file with no PEM certificate in it")


def tls_context(authorities: bytes) -> SSLContext:
    import ssl

    context = ssl.create_default_context()
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13 would refuse many a private authority.
    if authorities:
        context.load_verify_locations(cadata=authorities.decode("ascii", "ignore"))
    return context
