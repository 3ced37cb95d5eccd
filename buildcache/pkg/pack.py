"""Writing a gzipped tarball as a stream of chunks."""

import tarfile
import zlib
from base64 import b64encode
from collections.abc import Iterator

from buildcache import system
from buildcache.disk.storage import Storage
from buildcache.errors import Miss
from buildcache.format import hashing
from buildcache.format.hashing import FILE, SYMLINK, TREE
from buildcache.format.nodes import Node, parents
from buildcache.pkg.git import IGNORED, Leaves
from buildcache.system import os

# Git's tree objects are sent in the comment of a global pax header, where `git archive` puts a commit id.
# Every tar program ignores that comment.
SKELETON_PREFIX = "git-trees "
CHUNK = 256 * 1024

_LEVEL = 1  # The fastest gzip level, because the first client waits for the compression.


def tarball(vault: Storage, leaves: Leaves, skeleton: bytes | None) -> Iterator[bytes]:
    """Yield a gzipped tarball of `leaves`. A damaged file raises Miss, leaving the stream truncated."""
    compressor = zlib.compressobj(_LEVEL, wbits=31)
    pending = bytearray()
    for block in _blocks(vault, leaves, skeleton):
        pending += compressor.compress(block)
        if len(pending) >= CHUNK:
            yield bytes(pending)
            pending.clear()
    yield bytes(pending) + compressor.flush()


def _blocks(vault: Storage, leaves: Leaves, skeleton: bytes | None) -> Iterator[bytes]:
    if skeleton is not None:
        comment = SKELETON_PREFIX + b64encode(skeleton).decode()
        yield tarfile.TarInfo.create_pax_global_header({"comment": comment})
    folders: set[str] = set()
    for path in sorted(leaves, key=lambda path: path.split("/")):
        for folder in parents(path):
            if folder not in folders:
                folders.add(folder)
                yield _header(folder, tarfile.DIRTYPE, 0o755)
        leaf = leaves[path]
        if leaf.kind == SYMLINK:
            yield _header(path, tarfile.SYMTYPE, 0o777, target=leaf.target)
        elif leaf.kind == TREE:  # Pkg would leave out a folder with nothing in it.
            yield _header(path, tarfile.DIRTYPE, 0o755)
            yield _header(f"{path}/{IGNORED}", tarfile.REGTYPE, 0o644)
        else:
            yield _header(path, tarfile.REGTYPE, 0o644 if leaf.kind == FILE else 0o755, leaf.size)
            if leaf.size:
                yield from _content(vault, leaf.named(path))
    yield bytes(2 * tarfile.BLOCKSIZE)


def _content(vault: Storage, leaf: Node) -> Iterator[bytes]:
    state = hashing.hasher(leaf.kind)
    with open(os.open(vault.path(leaf), system.READ), "rb", buffering=0) as file:
        while chunk := file.read(CHUNK):
            state.update(chunk)
            yield chunk
    if state.hexdigest() != leaf.digest:
        raise Miss("damaged", f"{leaf.name!r} does not match its hash")
    yield bytes(-leaf.size % tarfile.BLOCKSIZE)


def _header(path: str, kind: bytes, mode: int, size: int = 0, target: str = "") -> bytes:
    member = tarfile.TarInfo(path)
    member.type, member.mode, member.size, member.linkname = kind, mode, size, target
    return member.tobuf(tarfile.GNU_FORMAT)
