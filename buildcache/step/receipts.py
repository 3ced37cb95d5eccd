"""Receipts, which list the files that a step has made in one checkout, to tell them from the user's.

`clear` and trim do not evict receipts, but a trim deletes those that have gone unused for 90 days.
"""

from __future__ import annotations

import stat
from collections.abc import Iterable, Mapping

import msgpack

from buildcache import system
from buildcache.disk.root import PRIVATE
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, UsageError, suppress
from buildcache.format import trees
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.session import Session
from buildcache.system import os

_FOLDER = "a folder"
_MOST_VERSIONS = 8  # How many marks are kept for one path.
_MOST_GONE = 1000  # How many extra paths a receipt may gather before the deleted ones are dropped.
_MOST_BYTES = 2**28


class Receipt:
    """The files that one step has made: for each real path, marks (short hashes) of its latest versions.

    A trace keeps three more things here. `programs` are the tools that the last run used. `obstacle` says why
    tracing broke the command. `misleading` has the mtimes of edited sources that a tool's own cache may take
    for unchanged.
    """

    def __init__(self, session: Session, step: list[str], cwd: str, kind: str) -> None:
        self._session = session
        self._path = f"{session.root.layout.receipts}/{action_hash([system.user_id(), step, cwd, kind])}"
        self._versions: dict[str, list[str]] = {}
        self.programs: list[str] = []
        self.obstacle = ""
        self.misleading: dict[str, int] = {}
        self._saved = b""
        with suppress(OSError, Miss, ValueError, TypeError, AttributeError):
            if os.lstat(self._path).st_uid == system.user_id():
                data = files.read(self._path, _MOST_BYTES)
                versions, programs, obstacle, misleading = msgpack.unpackb(
                    data, unicode_errors="surrogateescape"
                )
                self._versions = {str(path): list(map(str, marks)) for path, marks in versions.items()}
                self.programs, self.misleading = list(map(str, programs)), dict(misleading)
                self.obstacle, self._saved = str(obstacle), data

    def owns(self, path: str) -> bool:
        """Whether `path` is as some run of the step left it. For a folder, its content is not checked."""
        return path in self._versions and self.mark(path) in self._versions[path]

    def owned(self) -> set[str]:
        return set(filter(self.owns, self._versions))

    def removable(self) -> set[str]:
        """Return the paths of the files that the step made, and of its folders that hold nothing else."""
        found: set[str] = set()
        for path in sorted(self.owned(), reverse=True):
            with suppress(OSError):
                names = os.listdir(path) if stat.S_ISDIR(os.lstat(path).st_mode) else ()
                if real(path) == path and all(f"{path}/{name}" in found for name in names):
                    found.add(path)
        return found

    def mark(self, path: str) -> str:
        """Return a path's mark: a short hash, a link's target or "a folder". It is "" if unreadable."""
        with suppress(OSError, UsageError):
            status = os.lstat(path)
            if stat.S_ISREG(status.st_mode):
                return self._session.hashes.hash([path], [status])[0][:32]
            return _FOLDER if stat.S_ISDIR(status.st_mode) else f"a link to {os.readlink(path)}"
        return ""

    def note(self, paths: Iterable[str], nodes: Mapping[str, Node] | None = None) -> None:
        """Record `paths` as they are now and `nodes` as just stored or restored, and save the receipt."""
        marks = {path: self.mark(path) for path in paths}
        marks |= {path: mark_of(node) for path, node in (nodes or {}).items()}
        for path, mark in marks.items():
            if mark and mark not in (earlier := self._versions.get(path, [])):
                self._versions[path] = [mark, *earlier[: _MOST_VERSIONS - 1]]
        if len(self._versions) > 4 * len(marks) + _MOST_GONE:
            self._versions = {path: each for path, each in self._versions.items() if os.path.lexists(path)}
        data = msgpack.packb(
            [self._versions, self.programs, self.obstacle, self.misleading], unicode_errors="surrogateescape"
        )
        with suppress(OSError):
            if data == self._saved:
                os.utime(self._path)  # A trim deletes receipts that have gone unused for months.
            elif self._versions or self.obstacle or self.misleading or self._saved:
                self._session.root.write(self._path, data, mode=PRIVATE, replace=True)
                self._session.root.grew(len(data))
                self._saved = data


def mark_of(node: Node) -> str:
    if node.kind == SYMLINK:
        return f"a link to {node.target}"
    return _FOLDER if node.kind == TREE else node.digest[:32]


def real(path: str) -> str:
    """Return the path with the symlinks among its folders resolved, but not a symlink at its end."""
    folder, name = os.path.split(path)
    return os.path.normpath(os.path.join(os.path.realpath(folder), name))


def expand(storage: Storage, nodes: list[Node], tops: Mapping[str, str]) -> dict[str, Node]:
    """Map paths to `nodes` and to every node below them. `tops` has the path of each of `nodes`, by name."""
    listings = trees.load(storage.read_listing, nodes)
    found = {tops[node.name]: node for node in nodes}
    for tree in (node for node in nodes if node.kind == TREE):
        found.update(trees.walk(listings, tree, f"{tops[tree.name]}/"))
    return found


def in_result(storage: Storage, nodes: list[Node], paths: Mapping[str, str]) -> dict[str, Node]:
    """Like `expand`, but with the symlinks above each of `paths` resolved, as they are in a receipt."""
    return expand(storage, nodes, {name: real(path) for name, path in paths.items()})
