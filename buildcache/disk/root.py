"""The cache's root folder: recognising it, creating it, and the permissions of what is made in it."""

from __future__ import annotations

import errno
import stat
import time

from buildcache import system
from buildcache.base.events import Warnings
from buildcache.disk.layout import TOP_NAMES, Layout
from buildcache.disk.trim_times import TrimTimes
from buildcache.errors import Miss, UsageError, suppress
from buildcache.format.hashing import is_hex
from buildcache.fs import files, temp
from buildcache.fs.atomic import AtomicWriter
from buildcache.system import os

VERSION = 1

PRIVATE = 0o600  # For what no other user may read, whoever owns the root.
REREAD_NS = 10**7  # Every process knows of a trim this soon after it starts.

BLOCK = 4096
_VERSION_TEXT = f"buildcache {VERSION}\n".encode()
_TAG_TEXT = b"Signature: 8a477f597d28d172789f06886806bc55\n# buildcache can rebuild what is in this folder.\n"
# What a file system, a file manager or version control leaves in a folder that is otherwise empty.
_PLACEHOLDERS = {"lost+found", ".gitignore", ".gitkeep", ".keep", ".DS_Store", "Thumbs.db", "desktop.ini"}


class Root(AtomicWriter):
    """The cache's root folder, which creates the files and folders in it with the right permissions.

    If its group can write to it, it is shared: all that is made in it is then the group's too. What the
    superuser makes in another user's root is given to that user, who could not use it otherwise.
    """

    def __init__(self, path: str, *, claim: bool = True, private: bool = False) -> None:
        self._mode = 0o700 if private else 0o777  # For the root folder, if this process creates it.
        self.path = path
        self.layout = Layout(path)
        self.warnings = Warnings(path)
        self._shared: os.stat_result | None = None
        self._owner: tuple[int, int] | None = None
        self._was_ours = False
        self.grown = 0  # Bytes that this process has added, and that automatic trimming has yet to count.
        self._stale_before = self._stale_known_at = self._trimmed = 0
        if claim:
            with suppress(OSError):  # A cache that cannot be created is empty, and the first store says why.
                self.claim()

    @property
    def is_shared(self) -> bool:
        return self._shared is not None

    def claim(self) -> None:
        """Check that the folder is a cache that this release can share, or make it one if it is empty."""
        if (status := files.status_of(f"{self.path}/.")) is None:
            if os.path.isfile(self.path):
                raise UsageError(f"the cache root {self.path!r} is not a directory")
            _make_folders(self.path, self._mode)
            status = os.stat(self.path)
        self._owner = _other_owner(status)
        self._shared = status if status.st_mode & stat.S_IWGRP else None
        if self._read_version() != _VERSION_TEXT:
            names = {name for name in os.listdir(self.path) if not name.startswith(temp.PREFIX)}
            # VERSION comes first in a new root, so if another process made any of these, it is there now.
            if (text := self._read_version()) != _VERSION_TEXT:
                self._adopt(names - _PLACEHOLDERS, text)
        self._was_ours = True

    def _adopt(self, names: set[str], version: bytes) -> None:
        looks_ours = names <= TOP_NAMES and (self._was_ours or self._has_our_shape())
        number = version.removeprefix(b"buildcache").strip()
        if number.isdigit() and int(number) > VERSION and (looks_ours or version.startswith(b"buildcache")):
            raise UsageError(
                f"the cache at {self.path!r} has version {int(number)}, which is newer than this "
                f"release's {VERSION}: upgrade buildcache or use another root"
            )
        if names and not looks_ours:
            raise UsageError(
                f"{self.path!r} is not a buildcache root and is not empty: choose another folder"
            )
        self._create(mend=bool(names))

    def _has_our_shape(self) -> bool:
        """Whether the folder looks like what a power cut or an `rm -rf` leaves of a cache root.

        The signs are pooled trees, which `rm` cannot empty, or shards like `ab/`, which running builds make.
        """
        if (trees := files.names_in(self.layout.trees)) and all(map(is_hex, trees)):
            return True
        folders = list(filter(os.path.isdir, self.layout.areas()))
        shards = [name for folder in folders for name in files.names_in(folder) if name[0] != "."]
        return bool(folders) and all(len(name) == 2 and is_hex(name) for name in shards)

    def _read_version(self) -> bytes:
        try:
            return files.read(self.layout.version, limit=64, expected=64)
        except (FileNotFoundError, IsADirectoryError, Miss):
            return b""

    def _create(self, *, mend: bool) -> None:
        self.write(self.layout.version, _VERSION_TEXT, replace=mend, durable=True)
        for folder in (self.layout.temp, self.layout.state, *self.layout.areas()):
            self.make_folder(folder)
        if not os.path.exists(self.layout.pools):
            self.write(self.layout.tag, _TAG_TEXT)
        self.write(self.layout.gitignore, b"*\n")
        self.stale_before()

    def is_own_part(self, real_path: str) -> bool:
        """Whether a resolved path is, or lies in, one of the cache's own files or folders, such as `meta/`.

        Paths inside `temp/` do not count, since `Pool.add` hands its caller a folder there to fill.
        """
        if TOP_NAMES.isdisjoint(real_path.split("/")):
            return False
        inside = real_path.removeprefix(f"{os.path.realpath(self.path)}/")
        return inside.partition("/")[0] in TOP_NAMES and not inside.startswith("temp/")

    def grew(self, size: int) -> None:
        self.grown += -(-size // BLOCK) * BLOCK

    def stale_before(self) -> int:
        """Return a cutoff in nanoseconds: a hit must touch its entry if the entry's mtime is no later."""
        if not 0 <= (now := time.time_ns()) - self._stale_known_at < REREAD_NS:
            if (times := TrimTimes(self.layout)).is_unsaved:
                times.save(self)
            self._stale_before, self._stale_known_at = times.stale_before(time.time_ns()), now
            self._trimmed = times.trimmed
        return self._stale_before

    def last_trim(self) -> int:
        """Return the time, in nanoseconds, at which any process last began to trim this cache."""
        self.stale_before()
        return self._trimmed

    def hand_over(self, file: int | str) -> None:
        """As the superuser, give something that we have just made to the root's owner."""
        if self._owner:
            with suppress(OSError):
                system.set_owner(file, *self._owner)

    def expose_to_backups(self) -> None:
        """Move CACHEDIR.TAG from the root down to what can be rebuilt, so that backups see the pools."""
        if os.path.exists(self.layout.tag):
            for tag in self.layout.area_tags():
                self.write(tag, _TAG_TEXT)
            temp.remove(self.layout.tag)

    def make_folder(self, path: str) -> None:
        parent = path.rpartition("/")[0]
        if self._shared is None and self._owner is None and parent != self.path:
            try:
                os.mkdir(path)
                self.grown += BLOCK
                return
            except OSError:
                pass
        if os.path.isdir(path):
            return
        if parent != self.path:
            self.make_folder(parent)
        elif self._read_version() != _VERSION_TEXT:  # Never created, or deleted while we had it open.
            try:
                self.claim()
            except UsageError as error:  # The caller's root was good when it was opened.
                raise OSError(errno.ENOTEMPTY, str(error)) from None
        if self._shared is None and self._owner is None:
            with suppress(FileExistsError):
                os.mkdir(path)
            return
        # Another user must never find the folder before it has its permissions.
        staged = temp.name_in(parent)
        try:
            os.mkdir(staged)
            self.hand_over(staged)
            if self._shared is not None:
                with suppress(PermissionError):
                    system.set_owner(staged, group=self._shared.st_gid)
                with suppress(OSError):  # A file system that keeps no modes shows every folder as shared.
                    os.chmod(staged, self._shared.st_mode & 0o775 | stat.S_ISGID)
            with suppress(FileExistsError):
                system.rename_new(staged, path)
        finally:
            temp.discard(staged)

    def append(self, path: str, data: bytes, mode: int = 0o666) -> int:
        """Append `data` to a file in one write. Return the file's new size, or 0 if it cannot be written.

        If `mode` is PRIVATE, nothing is written to a file that another user owns, and so could read.
        """
        with suppress(OSError):
            descriptor = self.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | system.NO_WAIT, mode)
            try:
                if mode != PRIVATE or os.fstat(descriptor).st_uid == system.user_id():
                    os.write(descriptor, data)
                    return os.fstat(descriptor).st_size
            finally:
                os.close(descriptor)
        return 0

    def temp_name(self) -> str:
        """Return a free path in `temp/`. This creates `temp/`, as only `Root.open` would do so by itself."""
        self.make_folder(self.layout.temp)
        return temp.name_in(self.layout.temp)

    def staging_folder(self, path: str) -> str:
        return self.path if path == self.layout.version else self.layout.temp  # VERSION comes before `temp/`.

    def set_permissions(self, descriptor: int, mode: int) -> None:
        """Set a new file's mode despite the umask, in a shared root. As superuser, give it to the owner."""
        if self._shared is not None:
            with suppress(OSError):  # Another user's file has had this done.
                system.set_mode(descriptor, mode & 0o775)
        if self._owner and mode != PRIVATE and not os.fstat(descriptor).st_size:
            self.hand_over(descriptor)

    def replace(self, staged: str, path: str) -> None:
        """Rename `staged` over `path`. A folder at `path` is damage, so it is deleted first."""
        try:
            super().replace(staged, path)
        except IsADirectoryError:
            temp.remove(path)
            super().replace(staged, path)

    def fall_back_to_copy(self, error: OSError, mode: str) -> None:
        """Handle a failed hard link: return if the caller should copy instead, or else raise `error`."""
        if error.errno == errno.EMLINK:
            return
        if mode == "hardlink" or error.errno not in (*files.CANNOT_LINK, errno.EROFS):
            raise error
        self.warnings.once(
            "copying", f"cannot link to the cache at {self.path!r} ({error.strerror}): copying instead"
        )

    def sync(self, paths: list[str]) -> None:
        """Force files of the cache to disk, with every folder that leads to them."""
        everything = set(paths)
        for path in paths:
            while len(path) > len(self.path) and (path := os.path.dirname(path)) not in everything:
                everything.add(path)
        system.sync(everything)


def _other_owner(status: os.stat_result) -> tuple[int, int] | None:
    return (status.st_uid, status.st_gid) if status.st_uid and not system.user_id() else None


def _make_folders(path: str, mode: int = 0o777) -> None:
    """Make a folder and its parents. The superuser, as under `sudo -E`, gives each to its parent's owner."""
    if not os.path.isdir(parent := os.path.dirname(path)) and not os.path.lexists(parent):
        _make_folders(parent)
    with suppress(FileExistsError):
        os.mkdir(path, mode)
        if owner := _other_owner(os.stat(parent)):
            with suppress(PermissionError):
                system.set_owner(path, *owner)
