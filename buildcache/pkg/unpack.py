"""Unpacking an untrusted tarball. Files are written as `0`, `1`, ..., so no member's name is used on disk."""

import gzip
import tarfile
import zlib
from base64 import b64decode
from io import BufferedIOBase, BufferedReader
from typing import IO, cast

from buildcache.base import limits
from buildcache.engine.scan import ScannedFile
from buildcache.errors import Miss
from buildcache.format import hashing, trees
from buildcache.format.hashing import EXECUTABLE, SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.fs import files
from buildcache.pkg import git
from buildcache.pkg.git import Leaves
from buildcache.pkg.pack import CHUNK, SKELETON_PREFIX
from buildcache.system import os

_FIRST_HEADER_BYTES = 2 * git.SKELETON_BYTES
_HEADER_BYTES = 2**20
_MALFORMED = (tarfile.TarError, gzip.BadGzipFile, zlib.error, EOFError, ValueError, RecursionError)


class _Metered:
    """A stream that limits reads to an `allowance`, since tarfile would load a header of any length."""

    def __init__(self, stream: BufferedIOBase) -> None:
        self._stream = stream
        self.allowance = _FIRST_HEADER_BYTES

    def read(self, size: int) -> bytes:
        data = self._stream.read(size)
        self.allowance -= len(data)
        if self.allowance < 0:
            raise Miss("damaged", "it has an oversized header or trailer")
        return data


class Unpacked:
    """A tarball's files and symlinks by path: in `leaves` with buildcache's hashes, in `blobs` with git's."""

    def __init__(self, stream: BufferedReader, folder: str, max_size: int) -> None:
        self.leaves: Leaves = {}
        self.blobs: Leaves = {}
        self.files: list[ScannedFile] = []
        self.skeleton: bytes | None = None
        self._folder = folder
        self._max_size = max_size
        self._size = 0
        self._beside_git: set[str] = set()
        try:
            # If the server labelled the gzip as a Content-Encoding, the HTTP client has already undone it.
            is_gzipped = stream.peek(1).startswith(b"\x1f")
            self._read(_Metered(gzip.GzipFile(fileobj=stream) if is_gzipped else stream))
        except _MALFORMED as error:
            raise Miss("damaged", f"it is cut short, or is not a gzipped tarball ({error})") from None
        kept = {leaf.digest for leaf in self.leaves.values()}
        self.files = [file for file in self.files if file.node.digest in kept]
        for path in git.empty_trees(self._beside_git, self.leaves):
            self.leaves[path] = Node.of(path, TREE, trees.encode([]))
            self.blobs[path] = Node(path, TREE, git.EMPTY_TREE, 0)

    def _read(self, stream: _Metered) -> None:
        with tarfile.open(fileobj=cast("IO[bytes]", stream), mode="r|", bufsize=CHUNK) as archive:
            comment = archive.pax_headers.get("comment", "")
            if comment.startswith(SKELETON_PREFIX):
                self.skeleton = b64decode(comment.removeprefix(SKELETON_PREFIX))
            for count, member in enumerate(iter(archive.next, None)):
                self._size += member.size
                if count >= limits.FILES:
                    raise limits.exceeded("the number of files", limits.FILES)
                if member.size < 0 or self._size > self._max_size:
                    raise limits.exceeded("its unpacked size in bytes", self._max_size)
                stream.allowance = member.size + _HEADER_BYTES
                self._add(archive, member)
                archive.members.clear()  # type: ignore[attr-defined]
        while stream.read(CHUNK):  # The gzip checksum comes last.
            pass

    def _add(self, archive: tarfile.TarFile, member: tarfile.TarInfo) -> None:
        path = _check_path(member.name)
        parts = path.split("/")
        if git.IGNORED in parts:  # A `.git` is dropped, but keeps its parent in the tree.
            if not member.isdir():
                self._beside_git.add("/".join(parts[: parts.index(git.IGNORED)]))
            return
        if not member.islnk():  # Of two members with one name, the last counts.
            self.leaves.pop(path, None), self.blobs.pop(path, None)
        if member.isdir():
            return
        if not path:
            raise Miss("damaged", f"{member.name!r} is not a folder")
        target = os.fsencode(member.linkname) if member.issym() else b""
        if 0 < len(target) <= limits.NAME_BYTES and 0 not in target:
            self.leaves[path] = Node.of(path, SYMLINK, target)
            self.blobs[path] = Node(path, SYMLINK, git.link_hash(member.linkname), 0)
        elif member.islnk() and (twin := _check_path(member.linkname)) in self.leaves:
            self.leaves[path], self.blobs[path] = self.leaves[twin], self.blobs[twin]
        elif member.isreg() and not member.issparse() and (source := archive.extractfile(member)):
            self._add_file(path, member, source)
        else:
            raise Miss("damaged", f"{member.name!r} is not a file, a folder or a link within the tree")

    def _add_file(self, path: str, member: tarfile.TarInfo, source: IO[bytes]) -> None:
        kind = hashing.file_kind(member.mode)
        ours, theirs = hashing.hasher(kind), git.blob_hasher(member.size)
        staged = f"{self._folder}/{len(self.files)}"
        with open(os.open(staged, files.CREATE, 0o666), "wb") as file:
            while chunk := source.read(CHUNK):
                ours.update(chunk)
                theirs.update(chunk)
                file.write(chunk)
        if kind == EXECUTABLE:
            files.make_runnable(staged, 0o700)
        self.leaves[path] = Node(path, kind, ours.hexdigest(), member.size)
        self.blobs[path] = Node(path, kind, theirs.hexdigest(), 0)
        self.files.append(ScannedFile(staged, self.leaves[path], os.lstat(staged)))


def _check_path(name: str) -> str:
    parts = [part for part in name.split("/") if part not in ("", ".")]
    if len(parts) > limits.DEPTH or len(name) > limits.NAME_BYTES:
        raise Miss("damaged", f"the name {name[:60]!r}... is too long or too deep")
    if name.startswith("/") or "\0" in name or not all(map(git.is_safe_name, parts)):
        raise Miss("damaged", f"the name {name!r} leaves the tree")
    return "/".join(parts)
