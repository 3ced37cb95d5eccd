"""A `file://` remote."""

from __future__ import annotations

import os
import stat
import time

from buildcache.disk import files, system, temp
from buildcache.errors import RemoteError, suppress
from buildcache.remote.faults import EVERYTHING, WRITING, Fault
from buildcache.remote.stores import CHUNK, Found, Taken, absent

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.base.config import Settings


def path_of(settings: Settings) -> str:
    """Empty for any other kind of remote."""
    scheme, _, rest = (settings.remote_url or "").partition("://")
    if "%" in rest:
        from urllib.parse import unquote

        rest = unquote(rest, errors="surrogateescape")
    return rest.removeprefix("localhost") if scheme == "file" else ""


class Folder:
    def __init__(self, settings: Settings, *, writing: bool) -> None:
        self._top = path_of(settings)
        if "\0" in self._top:
            raise RemoteError("cannot be opened, since its path has a NUL in it: correct the URL")
        if not writing and not os.path.isdir(self._top):
            raise RemoteError("is not a folder: create it, or correct the URL")

    def get(self, name: str) -> Found:
        found = self.head(name)
        found.chunks = self._read(name)
        return found

    def head(self, name: str) -> Found:
        try:
            status = os.stat(f"{self._top}/{name}")
        except OSError as error:
            raise _diagnose(error, writing=False) from None
        if not stat.S_ISREG(status.st_mode):
            raise absent()
        return Found(status.st_size, time.time() - status.st_mtime)

    def _read(self, name: str) -> Iterator[bytes]:
        try:
            with open(f"{self._top}/{name}", "rb", buffering=0) as file:
                while chunk := file.read(CHUNK):
                    yield chunk
        except OSError as error:
            raise _diagnose(error, writing=False) from None

    def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        folder = os.path.dirname(path := f"{self._top}/{name}")
        staged = temp.name_in(folder)
        try:
            os.makedirs(self._top, exist_ok=True)
            top = os.stat(self._top)
            shared = top if top.st_mode & stat.S_IWGRP else None
            _make_folder(folder, shared)
            with open(staged, "xb", buffering=0) as file:
                files.write_all(file.fileno(), data)
            if shared:
                _share(staged, shared, 0o664)
            (system.rename_new if if_absent else os.rename)(staged, path)
        except OSError as error:
            temp.discard(staged)
            if if_absent and isinstance(error, FileExistsError):
                raise Taken from None
            raise _diagnose(error, writing=True) from None

    def delete(self, name: str) -> None:
        try:
            with suppress(FileNotFoundError):
                os.unlink(f"{self._top}/{name}")
        except OSError as error:
            raise _diagnose(error, writing=True) from None

    def names_below(self, prefix: str) -> Iterator[list[str]]:
        def fail(error: OSError) -> None:
            if not isinstance(error, FileNotFoundError):
                raise _diagnose(error, writing=False)

        for folder, _, names in os.walk(f"{self._top}/{prefix}", onerror=fail):
            yield [
                f"{folder[len(self._top) + 1 :]}/{name}" for name in names if not name.startswith(temp.PREFIX)
            ]


def _make_folder(path: str, shared: os.stat_result | None) -> None:
    """In a group's folder, it gets its name only once every member can write to it."""
    if os.path.isdir(path):
        return
    _make_folder(os.path.dirname(path), shared)
    os.mkdir(staged := temp.name_in(os.path.dirname(path)))
    try:
        if shared:
            _share(staged, shared, 0o2777)
        with suppress(FileExistsError):
            system.rename_new(staged, path)
    finally:
        temp.remove(staged)


def _share(path: str, top: os.stat_result, most: int) -> None:
    """The umask has no say there."""
    with suppress(PermissionError):
        os.chown(path, -1, top.st_gid)
    with suppress(PermissionError):
        os.chmod(path, (top.st_mode | stat.S_ISGID) & most)


def _diagnose(error: OSError, *, writing: bool) -> Exception:
    if isinstance(error, FileNotFoundError | NotADirectoryError) and not writing:
        return absent()
    what = "permissions" if isinstance(error, PermissionError) else "disk"
    reason = f"cannot be used{' for writing' * writing} ({error.strerror}): check its folder's {what}"
    fault = Fault(reason, WRITING if writing else EVERYTHING)
    fault.may_be_of_the_object = True
    return fault
