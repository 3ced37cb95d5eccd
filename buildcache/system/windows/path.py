"""`os.path` for the package's own spelling of a path: `C:/src/a.c`, or `//server/share/a.c`.

Forward slashes let other code treat a path as it does on POSIX. Cutting `C:/src` at its slash gives `C:`,
just as cutting `/src` gives nothing, so `C:` means the top of that drive here.
"""

import ntpath
import os
from collections.abc import Callable
from ntpath import basename, expandvars, samestat, splitdrive
from stat import S_IFDIR, S_ISDIR, S_ISLNK, S_ISREG

from buildcache.system.windows import status
from buildcache.system.windows.spelling import full, is_absolute, native, plain

__all__ = ["basename", "expandvars", "samestat", "splitdrive"]

abspath, isabs = full, is_absolute


def _text(path: str | os.PathLike[str]) -> str:
    text = plain(os.fspath(path))
    return f"{text}/" if text[1:] == ":" else text


def join(start: str, *more: str) -> str:
    path = _text(start)
    for part in map(_text, more):
        path = part if is_absolute(part) or not path else f"{path.removesuffix('/')}/{part}"
    return path


def split(path: str) -> tuple[str, str]:
    return ntpath.split(_text(path))


def dirname(path: str) -> str:
    return split(path)[0]


def normpath(path: str) -> str:
    return plain(ntpath.normpath(_text(path)))


def realpath(path: str) -> str:
    """Resolve a path's symlinks, and give each name its long form and the case that it has on disk."""
    try:
        return plain(ntpath.realpath(native(path)))
    except OSError:  # Not every volume can say. Then only the folders above it are resolved.
        folder, name = split(full(path))
        return join(realpath(folder), name) if name else folder


def relpath(path: str, start: str = ".") -> str:
    try:
        return plain(ntpath.relpath(full(path), full(start)))
    except ValueError:  # They are on two drives.
        return full(path)


def expanduser(path: str) -> str:
    return plain(ntpath.expanduser(path))


def _mode(ask: Callable[[str], os.stat_result], path: str) -> int:
    try:
        return ask(path).st_mode
    except (OSError, ValueError):
        # A drive that is absent still ends every walk up a path, as `/` does.
        return S_IFDIR if is_absolute(path) and dirname(path) == _text(path) else 0


def exists(path: str) -> bool:
    return bool(_mode(status.stat, path))


def lexists(path: str) -> bool:
    return bool(_mode(status.lstat, path))


def isfile(path: str) -> bool:
    return S_ISREG(_mode(status.stat, path))


def isdir(path: str) -> bool:
    return S_ISDIR(_mode(status.stat, path))


def islink(path: str) -> bool:
    return S_ISLNK(_mode(status.lstat, path))


def samefile(path: str, other: str) -> bool:
    return samestat(status.stat(path), status.stat(other))
