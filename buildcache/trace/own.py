"""A traced command's receipt: what it has left in one folder, which tells its own outputs from the user's."""

from __future__ import annotations

import os
import stat

import msgpack

from buildcache.disk import files
from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, UsageError, suppress
from buildcache.keys import action_hash
from buildcache.trace import modes
from buildcache.trace.places import repository_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Mapping

    from buildcache.session import Session

_FOLDER = "a folder"
_MOST_VERSIONS, _MOST_EARLIER = 8, 1000  # Of one path; and paths that are gone.
_MOST_BYTES = 2**28


class Receipt:
    """`programs` are the tools that the last run used.

    `obstacle` says why a trace broke the command, if one did. `misleading` has the sources, with their
    times, for which a tool's cache may be stale.
    """

    def __init__(self, session: Session, words: list[str], cwd: str) -> None:
        self._session = session
        self._path = f"{session.root.state}/receipts/{action_hash([os.geteuid(), words, cwd, 'traced'])}"
        self._versions: dict[str, list[str]] = {}
        self.programs: list[str] = []
        self.obstacle = ""
        self.misleading: dict[str, int] = {}
        self._saved: bytes | None = None

    def load(self) -> Receipt:
        if self._saved is None:
            self._saved = b""
            with suppress(OSError, Miss, ValueError, TypeError, AttributeError):
                if os.lstat(self._path).st_uid == os.geteuid():
                    data = files.read(self._path, _MOST_BYTES)
                    versions, programs, obstacle, misleading = msgpack.unpackb(
                        data, unicode_errors="surrogateescape"
                    )
                    self._versions = {str(path): list(map(str, marks)) for path, marks in versions.items()}
                    self.programs = list(map(str, programs))
                    self.misleading = dict(misleading)
                    self.obstacle, self._saved = str(obstacle), data
        return self

    def paths(self) -> list[str]:
        return list(self.load()._versions)

    def owns(self, path: str) -> bool:
        """Whether it is there as some run left it. For a folder, that says nothing of what is in it."""
        return path in self.load()._versions and self._mark(path) in self._versions[path]

    def owns_all_in(self, folder: str) -> bool:
        with suppress(OSError):
            paths = [f"{folder}/{name}" for name in os.listdir(folder)]
            return all(self.owns(path) and (not _is_folder(path) or self.owns_all_in(path)) for path in paths)
        return False

    def present(self) -> set[str]:
        """The command's own files, and its folders that hold nothing else."""
        found: set[str] = set()
        for path in sorted(self.load()._versions, reverse=True):
            with suppress(OSError):
                is_direct = os.path.realpath(folder := os.path.dirname(path)) == folder
                names = os.listdir(path) if _is_folder(path) else ()
                if is_direct and self.owns(path) and all(f"{path}/{name}" in found for name in names):
                    found.add(path)
        return found

    def _mark(self, path: str, digest: str = "") -> str:
        with suppress(OSError, UsageError):
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode):
                return (digest or self._session.hashes.hash([path], [status])[0])[:32] + modes.describe(
                    status.st_mode
                )
            return _FOLDER if stat.S_ISDIR(status.st_mode) else f"a link to {os.readlink(path)}"
        return ""

    def note(self, paths: Collection[str], programs: Iterable[str], digests: Mapping[str, str]) -> None:
        """`digests` has those that are known.

        A run that wrote in a repository owns nothing, since the user's commits may come to rely on it.
        """
        paths = () if any(map(repository_of, paths)) else paths
        marks = {path: mark for path in paths if (mark := self._mark(path, digests.get(path, "")))}
        versions = self.load()._versions
        for path, mark in marks.items():
            earlier = versions.get(path, [])
            versions[path] = earlier if mark in earlier else [mark, *earlier[: _MOST_VERSIONS - 1]]
        if len(versions) > 4 * len(marks) + _MOST_EARLIER:
            self._versions = {path: each for path, each in versions.items() if os.path.lexists(path)}
        self.programs = sorted(programs)
        self.save()

    def save(self) -> None:
        data = msgpack.packb(
            [self._versions, self.programs, self.obstacle, self.misleading], unicode_errors="surrogateescape"
        )
        with suppress(OSError):
            if data == self._saved:
                os.utime(self._path)
            elif self._versions or self.obstacle or self.misleading or self._saved:
                self._session.root.write(self._path, data, mode=PRIVATE, replace=True)
                self._session.root.grew(len(data))
                self._saved = data


def _is_folder(path: str) -> bool:
    return stat.S_ISDIR(os.lstat(path).st_mode)
