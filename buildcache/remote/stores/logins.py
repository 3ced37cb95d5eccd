"""Choosing the authentication headers for an HTTP remote, from the settings or from `.netrc`."""

from binascii import b2a_base64
from collections.abc import Iterator

from buildcache.base.config import Settings
from buildcache.errors import RemoteError
from buildcache.system import os

_ESCAPES = {b"n": b"\n", b"r": b"\r", b"t": b"\t"}


def basic(login: bytes) -> str:
    return f"Basic {b2a_base64(login, newline=False).decode()}"


def headers(settings: Settings, host: str) -> dict[str, str]:
    """Return the login headers, from the first that is set: token, URL login, `remote_headers`, `.netrc`."""
    given = settings.remote_headers or {}
    others = {name: value for name, value in given.items() if name.lower() != "authorization"}
    if settings.remote_token:
        return others | {"Authorization": f"Bearer {settings.remote_token}"}
    login = settings.remote_login or (None if len(others) < len(given) else _from_netrc(host))
    return others | {"Authorization": basic(login)} if login else given


def netrc_file() -> str:
    return os.getenv("NETRC") or os.path.expanduser("~/.netrc")


def _from_netrc(host: str) -> bytes | None:
    """Return the `login:password` of the host's first entry.

    The `default` entry is not used, since that would go to any host that a URL happens to name.
    """
    if not os.path.exists(path := netrc_file()):
        return None
    try:
        with open(path, "rb") as file:
            data = file.read(2**20).removeprefix(b"\xef\xbb\xbf")
    except OSError as error:
        raise RemoteError(f"cannot be used: {path} cannot be read ({error.strerror})") from None
    if host.encode() in data.lower():
        for entry in _netrc_entries(data):
            if entry.get(b"machine", b"").lower() == host.encode() and len(entry) > 1:
                return entry.get(b"login", b"") + b":" + entry.get(b"password", b"")
    return None


def _netrc_entries(data: bytes) -> list[dict[bytes, bytes]]:
    """Parse a `.netrc` as curl does. Python's `netrc` drops backslashes, and fails on an unknown keyword."""
    entries: list[dict[bytes, bytes]] = [{}]
    keyword, is_in_macro = b"", False
    for line in data.splitlines():
        if is_in_macro:
            is_in_macro = bool(line.strip())
            continue
        for word in _netrc_words(line):
            if keyword:
                entries[-1][keyword], keyword = word, b""
                continue
            word = word.lower()
            if word.startswith(b"#") or word == b"macdef":
                is_in_macro = word == b"macdef"
                break
            if word in (b"machine", b"default"):
                entries.append({})
            if word in (b"machine", b"login", b"password"):
                keyword = word
    return entries


def _netrc_words(line: bytes) -> Iterator[bytes]:
    """Split a `.netrc` line into words. A backslash escapes a character only between double quotes."""
    import re

    for quoted, plain in re.findall(rb'"((?:\\.|[^"\\])*)"|(\S+)', line):
        yield plain or re.sub(rb"\\(.)", lambda found: _ESCAPES.get(found[1], found[1]), quoted)
