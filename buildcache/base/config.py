"""Settings. An argument overrides the environment, which overrides the config file."""

from __future__ import annotations

import codecs
from collections.abc import Callable, Sequence

from buildcache import system
from buildcache.base.units import DAY, parse_duration, parse_size
from buildcache.errors import UsageError, suppress
from buildcache.system import os

SECRETS = ("remote_token", "remote_headers", "signing_key")

_LARGEST_FILE = 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _text(value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise UsageError("it must be text")
    return value.strip()


def _path(value: object) -> str:
    text = os.fsdecode(value) if isinstance(value, str | bytes | os.PathLike) else ""
    if not text or "\0" in text or any("\ud800" <= char < "\udc80" for char in text):
        raise UsageError(f"{value!r} is not a path")
    if (text := os.path.expanduser(text)).partition("/")[0] == "~":
        raise UsageError("this user has no home directory for ~ to stand for")
    # After a symlink, `..` does not lead where the text suggests.
    return os.path.realpath(text) if ".." in text.split("/") else os.path.abspath(text)


def _expand(path: str, start: str) -> str:
    """Expand `~` and variables in a path that no shell has seen. A relative path begins at `start`."""
    literal = os.path.join(start, os.path.expanduser(path))
    # An earlier release may have made a folder of the literal name.
    if not {"$", "%"} & set(path) or os.path.lexists(literal):
        return literal
    import re

    for name in re.findall(r"\$\{?([A-Za-z_]\w*)", path):
        if not os.environ.get(name):
            raise UsageError(f"{path!r} names the variable {name}, which is not set")
    return os.path.join(start, os.path.expanduser(os.path.expandvars(path)))


def _one_of(*choices: str) -> Callable[[object], str]:
    def choose(value: object) -> str:
        if (choice := str(value).strip().lower()) not in choices:
            raise UsageError(f"{value!r} is not one of {', '.join(choices)}")
        return choice

    return choose


def _switch(value: object) -> bool:
    on, off = ("true", "1", "yes", "on"), ("false", "0", "no", "off")
    return _one_of(*on, *off)(value) in on


def _url(value: object) -> str | None:
    if value is False:
        return None
    url = _text(value)
    scheme, separator, rest = url.partition("://")
    # No message repeats the URL, in case it holds a password.
    if not separator or scheme not in ("s3", "gs", "az", "http", "https", "file") or not rest.strip("/"):
        raise UsageError("it must be an s3://, gs://, az://, http://, https:// or file:// URL")
    past_any_login = rest.partition("/")[2] if scheme.startswith("http") else rest
    if scheme != "file" and ("?" in rest or "#" in rest or "@" in past_any_login):
        raise UsageError(
            "it must have no query, and only an HTTP URL can have a login, with any / ? # in it escaped"
        )
    return url.rstrip("/")


def check_token(value: object) -> str:
    token = _text(value)
    if not (token.isascii() and token.isprintable()):
        raise UsageError("a token must be printable ASCII")
    return token


def check_names(value: object) -> list[str]:
    """Parse variable names, or patterns for them, from a list or from text split by commas or spaces."""
    names = value.replace(",", " ").split() if isinstance(value, str) else value
    if not isinstance(names, list | tuple | set | frozenset) or not all(
        isinstance(name, str) and name.isprintable() and name and not {"=", " ", ","} & set(name)
        for name in names
    ):
        raise UsageError("it must be a list of the names of variables, without values")
    return list(names)


def _headers(value: object) -> dict[str, str]:
    """Parse HTTP headers from a table or from `Name: value` lines. No error shows a header's value."""
    if isinstance(value, str):
        pairs = [line.partition(":")[::2] for line in value.splitlines() if line.strip()]
    else:
        pairs = list(value.items()) if hasattr(value, "items") else [("", "")]
    for name, text in pairs:
        is_text = isinstance(name, str) and isinstance(text, str) and (name + text).isascii()
        is_named = is_text and name.strip().replace("-", "").replace("_", "").isalnum()
        if not (is_named and text.strip() and text.isprintable()):
            raise UsageError("it must give each header as `Name: value`, in printable ASCII")
        if name.strip().lower() in ("host", "content-length", "transfer-encoding", "connection"):
            raise UsageError(f"it cannot set {name.strip()}")
    return {name.strip(): text.strip() for name, text in pairs}


def _renewal(value: object) -> float | None:
    return None if value is False or str(value).strip().lower() in ("off", "never") else parse_duration(value)  # type: ignore[arg-type]


_PARSERS: dict[str, Callable[..., object]] = {
    "root": _path,
    "enabled": _switch,
    "mode": _one_of("auto", "hardlink", "copy"),
    "verify": _one_of("seal", "always"),
    "max_size": parse_size,
    "grace": parse_duration,
    "base_dir": _path,
    "ignore_env": check_names,
    "remote_url": _url,
    "remote_write": _switch,
    "remote_auth": _one_of("environment", "instance", "anonymous"),
    "remote_token": check_token,
    "remote_headers": _headers,
    "remote_renew": _renewal,
    "signing_key": _text,
}


class Settings:
    """Each setting's value, and in `sources` where it came from. An argument of None counts as absent."""

    root: str
    enabled: bool = True
    mode: str = "auto"
    verify: str = "seal"
    max_size: int | None = None
    grace: float = 7.0 * DAY
    base_dir: str | None = None
    ignore_env: Sequence[str] = ()
    remote_url: str | None = None
    remote_write: bool = False
    remote_auth: str = "environment"
    remote_token: str | None = None
    remote_headers: dict[str, str] | None = None
    remote_renew: float | None = 7.0 * DAY
    signing_key: str | None = None
    effective_mode: str  # `mode`, except that `auto` becomes `copy` where hard links get in a tool's way.
    remote_login: bytes | None = None  # The URL's `user:password`, which is removed from `remote_url`.

    def __init__(self, **arguments: object) -> None:
        named = os.environ.get("BUILDCACHE_CONFIG")
        usual_file = f"{system.user_config_folder()}/buildcache/config.toml"
        self.file = system.own_path(named) if named else usual_file
        usual_root = f"{system.user_cache_folder()}/buildcache"
        self.root = os.path.normpath(usual_root)
        self.sources = dict.fromkeys(_PARSERS, "default")
        written = _read_file(self.file, required=bool(named)) if named or os.path.isabs(self.file) else {}
        for name, parse in _PARSERS.items():
            variable = f"BUILDCACHE_{name.upper()}"
            if (value := arguments.get(name)) is not None:
                source = "argument"
            elif value := os.environ.get(variable):
                source = variable
            elif (value := written.get(name)) is not None:
                source = self.file
            else:
                continue
            try:
                if parse is _path and source != "argument" and isinstance(value, str) and value:
                    value = _expand(value, os.path.dirname(self.file) if source == self.file else "")
                setattr(self, name, parse(value))
            except OSError as error:
                raise UsageError(f"bad {name}: the working directory is unknown ({error.strerror})") from None
            except UsageError as error:
                where = "" if source == "argument" else f" in {source}"
                raise UsageError(f"bad {name}{where}: {error}") from None
            self.sources[name] = source
        self.effective_mode = "copy" if self.mode == "auto" and not system.LINKS_ARE_HARMLESS else self.mode
        if not os.path.isabs(usual_root) and self.enabled and self.sources["root"] == "default":
            raise UsageError("this user has no home directory to keep the cache in: set BUILDCACHE_ROOT")
        if (url := self.remote_url or "").startswith("http") and "@" in url:
            from urllib.parse import unquote_to_bytes

            scheme, _, rest = url.partition("://")
            login, _, place = rest.rpartition("@")
            self.remote_url = f"{scheme}://{place}"
            self.remote_login = unquote_to_bytes(os.fsencode(login if ":" in login else f"{login}:"))

    def with_renewed_secrets(self) -> Settings:
        """Return a copy with the remote's token, headers and login read again, unless its URL has changed."""
        from copy import copy

        renewed = copy(self)
        with suppress(UsageError):
            given_url = self.remote_url if self.sources["remote_url"] == "argument" else None
            now = Settings(root=self.root, remote_url=given_url)
            if now.remote_url == self.remote_url:
                for name in ("remote_token", "remote_headers"):
                    if self.sources[name] != "argument" and getattr(now, name):
                        setattr(renewed, name, getattr(now, name))
                renewed.remote_login = now.remote_login or self.remote_login
        return renewed


def read_toml(path: str) -> dict[str, object]:
    """Read a TOML file in UTF-8, UTF-16 or UTF-32. Raise UsageError if that fails."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_FILE + 1)
    except OSError as error:
        raise UsageError(f"cannot read the config file {path!r}: {error.strerror}") from None
    if len(data) > _LARGEST_FILE:
        raise UsageError(f"the config file {path!r} is larger than {_LARGEST_FILE:,} bytes")
    try:
        return parse_toml(_decode(data).replace("\r\n", "\n").replace("\r", "\n"))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UsageError(f"line {line} of the config file {path!r} is not UTF-8: save it as UTF-8") from None
    except (ValueError, RecursionError) as error:
        raise UsageError(f"the config file {path!r} is not valid TOML: {error}") from None


def _read_file(path: str, *, required: bool) -> dict[str, object]:
    written = read_toml(path) if required or os.path.exists(path) else {}
    for name in written:
        if name not in _PARSERS:
            from difflib import get_close_matches

            close = get_close_matches(name.lower(), _PARSERS, n=1)
            hint = f"did you mean {close[0]!r}?" if close else f"the settings are {', '.join(_PARSERS)}"
            raise UsageError(f"unknown setting {name!r} in {path!r}: {hint}")
    return written


def parse_toml(text: str) -> dict[str, object]:
    """Parse TOML. Plain `name = "text"` lines are read here, as importing tomllib slows a `run` hit."""
    written: dict[str, object] = {}
    for line in text.split("\n"):
        setting = line.partition("#")[0].strip(" ")
        name, _, value = (part.strip(" ") for part in setting.partition("="))
        is_text = len(value) > 1 and value[0] == value[-1] == '"' and not {'"', "\\"} & set(value[1:-1])
        is_plain = name in _PARSERS and name not in written and (is_text or value in ("true", "false"))
        if not line.isprintable() or (setting and not is_plain):
            import tomllib

            return tomllib.loads(text)
        if setting:
            written[name] = value[1:-1] if is_text else value == "true"
    return written


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    if 0 in data[:2]:  # TOML starts with ASCII, so this is UTF-16 without its mark.
        return data.decode("utf-16-le" if data[0] else "utf-16-be")
    return data.decode("utf-8-sig")
