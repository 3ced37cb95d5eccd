"""The content hashes of files and directories."""

from __future__ import annotations

from itertools import islice

from buildcache.engine import scan
from buildcache.errors import reporting
from buildcache.format import hashing
from buildcache.keys import StrPath, check_path
from buildcache.state.hash_cache import RememberedHashes
from buildcache.system import os

_BATCH = 1024  # Files whose status is in memory at once.


def hash_file(path: StrPath) -> str:
    """The content hash, in hex, of a file or a whole directory. The executable bit is part of it.

    If `path` is a symlink it is followed, as a compiler would follow it. One that leads nowhere, or lies
    inside a directory, counts by its target's name alone.
    """
    path = check_path(path)
    with reporting(f"hash {path!r}"):
        return scan.of_paths({"": _followed(path)}).nodes[0].digest


def hash_paths(paths: list[str], hashes: RememberedHashes) -> list[str]:
    """Return the content hash of each file or directory, without reading files whose hash is remembered."""
    content = scan.Scan()
    with reporting("hash the files"):
        for path in paths:
            content.add({"": _followed(path)})
        unhashed = iter(content.unhashed())
        while batch := list(islice(unhashed, _BATCH)):
            statuses = [status or os.lstat(path) for path, _, _, status in batch]
            digests = hashes.hash([path for path, *_ in batch], statuses)
            for (_, _, node, _), status, digest in zip(batch, statuses, digests, strict=True):
                node.kind, node.size, node.digest = hashing.file_kind(status.st_mode), status.st_size, digest
        return [node.digest for node in content.finish().nodes]


def _followed(path: str) -> str:
    return os.path.realpath(path) if os.path.islink(path) and os.path.exists(path) else path
