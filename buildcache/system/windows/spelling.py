"""The ways to write a path on Windows, and the names that no file can have there."""

import ctypes
import ntpath
import os

from buildcache.errors import suppress
from buildcache.system.windows import api

_DEVICES = {"con", "prn", "aux", "nul", "conin$", "conout$"}
_DEVICES |= {port + number for port in ("com", "lpt") for number in "123456789¹²³"}
_FORBIDDEN = frozenset('<>:"\\|?*' + "".join(map(chr, range(32))))
_LONGEST_NAME = 255


def is_absolute(path: str) -> bool:
    return path[:1] in ("/", "\\") or (path[1:2] == ":" and path[2:3] in ("", "/", "\\"))


def plain(path: str) -> str:
    r"""Return the path with forward slashes, a capital for its drive, and no `\\?\`."""
    path = path.replace("\\", "/")
    if path.startswith("//?/UNC/"):
        return f"//{path[8:]}"
    if path.startswith("//?/") and path[5:6] == ":":
        path = path[4:]
    return path[0].upper() + path[1:] if path[1:2] == ":" and is_absolute(path) else path


def full(path: str | os.PathLike[str]) -> str:
    text = os.fsdecode(path)
    return plain(ntpath.abspath(f"{text}/" if text[1:] == ":" else text))


def native(path: str | os.PathLike[str]) -> str:
    r"""Return the path as Windows' calls take it. With `\\?\` before it, it can exceed 260 characters."""
    if "\0" in (text := os.fsdecode(path)):
        raise ValueError("embedded null character")
    text = full(text).replace("/", "\\") if text else ""
    if not text or text.startswith(("\\\\.\\", "\\\\?\\")):
        return text
    return f"\\\\?\\UNC{text[1:]}" if text.startswith("\\\\") else f"\\\\?\\{text}"


def own_path(given: str) -> str:
    r"""Convert a user's path to the package's form. `\src` and `C:src` become absolute."""
    # Windows ignores dots and spaces at the end of a name.
    path = "/".join(name.rstrip(". ") or name for name in plain(given).split("/"))
    lacks_a_drive = path[:1] == "/" != path[1:2]
    if lacks_a_drive or (path[1:2] == ":" and not is_absolute(path)):
        return full(path) + "/" * path.endswith("/")
    return path


def path_in_url(rest: str) -> str:
    if rest[2:3] == ":" and rest[0] == "/":  # file:///C:/cache
        return plain(rest[1:])
    return own_path(rest if is_absolute(rest) else f"//{rest}")  # file://server/share


def usual_spelling(path: str) -> str:
    return path.replace("/", "\\")


def spellings(folder: str) -> list[bytes]:
    r"""Return a folder's spellings without its drive: `C:\src` may be `c:/src`, `/c/src` or `C%3A/src`."""
    forms, short = {folder}, ctypes.create_unicode_buffer(2**15)
    with suppress(OSError):
        api.call("GetShortPathNameW", native(folder), short, len(short))
        forms.add(plain(short.value))
    tails = {ntpath.splitdrive(form)[1].rstrip("/") or f"{form.rstrip('/')}/" for form in forms}
    texts = {tail.replace("/", slash) for tail in tails for slash in ("/", "\\")}
    texts |= set(map(str.lower, texts))
    return [text.encode(code, "replace") for text in texts for code in ("utf-8", "mbcs", "oem")]


def why_unfit(name: str) -> str:
    if forbidden := _FORBIDDEN.intersection(name):
        return f"Windows allows no {min(forbidden)!r} in a name"
    if name.endswith((".", " ")):
        return "Windows allows no dot or space at the end of a name"
    if name.partition(".")[0].rstrip(" ").lower() in _DEVICES:
        return "Windows keeps that name for a device"
    if any("\ud800" <= char <= "\udfff" for char in name):
        return "Windows needs a name to be valid Unicode"
    if len(name.encode("utf-16-le")) > 2 * _LONGEST_NAME:
        return f"Windows allows {_LONGEST_NAME} characters in a name"
    return ""
