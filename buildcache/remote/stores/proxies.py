"""Reading the proxy and the trusted certificate authorities from environment variables."""

from __future__ import annotations

from buildcache.errors import RemoteError, suppress
from buildcache.remote.stores import AUTHORITIES
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from ssl import SSLContext


def from_environment() -> dict[str, str]:
    """Return urllib's reading of the proxy variables, with the keys `http`, `https`, `all` and `no`."""
    if not any(name.lower() in ("http_proxy", "https_proxy", "all_proxy") for name in os.environ):
        return {}  # This spares the slow import of urllib.
    from urllib.request import getproxies_environment

    return getproxies_environment()


def proxy_for(scheme: str, host: str, port: int) -> tuple[str, str]:
    """Return the variable that names a server's proxy, and its value. Both are empty if it has none."""
    found = from_environment()
    kind = scheme if scheme in found else "all"
    if kind not in found or _is_exempt(host, port, found.get("no", "")):
        return "", ""
    variable = f"{kind}_proxy"
    return variable if os.getenv(variable) else variable.upper(), found[kind]


def _is_exempt(host: str, port: int, rules: str) -> bool:
    """Whether urllib or curl would bypass the proxy. Only curl matches address ranges, only urllib ports."""
    from ipaddress import ip_address, ip_network
    from urllib.request import proxy_bypass_environment  # type: ignore[attr-defined]

    place = f"[{host}]:{port}" if ":" in host else f"{host.rstrip('.')}:{port}"
    for rule in rules.replace(",", " ").split():
        if proxy_bypass_environment(place, {"no": rule.removeprefix("*.").rstrip(".")}):
            return True
        with suppress(ValueError):
            if ip_address(host) in ip_network(rule, strict=False):
                return True
    return False


def certificates(more: dict[str, str]) -> bytes:
    """Return the PEM certificates in the files that `AUTHORITIES` and `more` name. Raises RemoteError."""
    paths = more | {name: os.getenv(name, "") for name in AUTHORITIES}
    return b"\n".join(_read(name, path) for name, path in paths.items() if path)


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


def tls_context() -> SSLContext:
    """Return a context that trusts the system's authorities, and those in the files of `AUTHORITIES`."""
    import ssl

    context = ssl.create_default_context()
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # Python 3.13 would refuse many a private authority.
    for path, name in {os.environ[name]: name for name in AUTHORITIES if os.getenv(name)}.items():
        try:
            context.load_verify_locations(cadata=_read(name, path).decode("ascii", "ignore"))
        except ssl.SSLError:
            raise RemoteError(f"cannot be used: {name} names a file with a damaged certificate") from None
    return context
