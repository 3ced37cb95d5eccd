"""The backend for a `file://` remote: a folder, which several users may share."""

from __future__ import annotations

import stat
import time
from collections.abc import Iterator

from buildcache import system
from buildcache.base.config import Settings
from buildcache.errors import RemoteError, suppress
from buildcache.fs import files, temp
from buildcache.fs.atomic import AtomicWriter
from buildcache.remote.faults import EVERYTHING, WRITING, Fault
from buildcache.remote.stores import CHUNK, Found, Taken, absent
from buildcache.system import os


def path_of(settings: Settings) -> str:
    """Return the folder of a `file://` remote, or "" for any other kind of remote."""
    scheme, _, rest = (settings.remote_url or "").partition("://")
    if "%" in rest:
        from urllib.parse import unquote

        rest = unquote(rest, errors="surrogateescape")
    return system.path_in_url(rest.removeprefix("localhost")) if scheme == "file" else ""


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
            with files.opened(f"{self._top}/{name}") as file:
                while chunk := file.read(CHUNK):
                    yield chunk
        except OSError as error:
            raise _diagnose(error, writing=False) from None

    def put(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        try:
            os.makedirs(self._top, exist_ok=True)
            is_written = _Writer(os.stat(self._top)).write(f"{self._top}/{name}", data, replace=not if_absent)
        except OSError as error:
            raise _diagnose(error, writing=True) from None
        if not is_written:
            raise Taken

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
            below = folder[len(self._top) + 1 :]
            yield [f"{below}/{name}" for name in names if not name.startswith(temp.PREFIX)]


class _Writer(AtomicWriter):
    """Writes a remote's files, and makes them group-writable if its top folder is, whatever the umask."""

    def __init__(self, top: os.stat_result) -> None:
        self._top, self._is_shared = top, bool(top.st_mode & stat.S_IWGRP)

    def make_folder(self, path: str) -> None:
        """Create a folder under a temporary name, so that nobody sees it before it has its permissions."""
        if os.path.isdir(path):
            return
        self.make_folder(os.path.dirname(path))
        os.mkdir(staged := temp.name_in(os.path.dirname(path)))
        try:
            if self._is_shared:
                with suppress(PermissionError):
                    system.set_owner(staged, group=self._top.st_gid)
                with suppress(PermissionError):
                    os.chmod(staged, self._top.st_mode & 0o777 | stat.S_ISGID)
            with suppress(FileExistsError):
                system.rename_new(staged, path)
        finally:
            temp.remove(staged)

    def set_permissions(self, descriptor: int, mode: int) -> None:
        if self._is_shared:
            with suppress(PermissionError):
                system.set_owner(descriptor, group=self._top.st_gid)
            with suppress(PermissionError):
                system.set_mode(descriptor, self._top.st_mode & 0o664)


def _diagnose(error: OSError, *, writing: bool) -> Exception:
    if isinstance(error, FileNotFoundError | NotADirectoryError) and not writing:
        return absent()
    what = "permissions" if isinstance(error, PermissionError) else "disk"
    doing = " for writing" if writing else ""
    reason = f"cannot be used{doing} ({error.strerror}): check its folder's {what}"
    fault = Fault(reason, WRITING if writing else EVERYTHING)
    fault.may_be_of_the_object = True
    return fault
