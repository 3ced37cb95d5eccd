"""The public API for artifacts, whole or partial, that are shared over Julia's Pkg protocol.

Git tree hashes and tarballs stay inside this package.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from buildcache.base.units import parse_size
from buildcache.cache import Cache, session_of
from buildcache.errors import NotFoundError, missing_extra, reporting
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE
from buildcache.keys import StrPath, check_path, check_paths
from buildcache.pkg import client, git
from buildcache.pkg.artifacts import Artifacts
from buildcache.system import os

__all__ = ["Primal", "add", "fetch", "listing", "serve"]

_KINDS = {FILE: "file", EXECUTABLE: "executable", SYMLINK: "symlink", TREE: "directory"}


@dataclass(frozen=True, kw_only=True)
class Primal:
    """A file, symlink or directory of an artifact, with its git ("primal") hash. The top's path is `.`."""

    hash: str
    kind: str
    path: str


def add(cache: Cache, directory: StrPath) -> str:
    """Store a directory as an artifact, held by the pool `pkg`, and return its git tree hash."""
    with reporting("add the artifact"):
        session_of(cache).materialize([folder := check_path(directory)])
        return Artifacts(session_of(cache)).add(folder)


def listing(cache: Cache, hash: str) -> list[Primal]:
    """List every node of a local artifact with its git hash, even if only a part is installed."""
    with reporting("list the artifact"):
        artifact = Artifacts(session_of(cache)).find(git.check_hash(hash))
        if artifact is None:
            raise NotFoundError(f"there is no artifact {hash} here")
        nodes = sorted(artifact.skeleton.nodes().items(), key=lambda item: item[0].split("/"))
    return [Primal(hash=node.digest, kind=_KINDS[node.kind], path=path or ".") for path, node in nodes]


def fetch(
    cache: Cache,
    hash: str,
    server: str,
    *,
    only: Iterable[str] | None = None,
    force_partial: bool = False,
    token: str | None = None,
    max_size: int | str = client.MAX_SIZE,
) -> Path:
    """Fetch an artifact, or just the parts whose git hashes are in `only`, and return its read-only path.

    Only what is missing is fetched. A server that cannot send parts sends the whole tarball, unless
    `force_partial` makes that an error. `max_size` bounds the unpacked bytes.
    """
    wanted = [git.check_hash(piece) for piece in check_paths(only or [hash], "only")]
    source = client.Server(server, token or os.environ.get("BUILDCACHE_PKG_TOKEN"), parse_size(max_size))
    with reporting("fetch the artifact"):
        artifacts, name = Artifacts(session_of(cache)), git.check_hash(hash)
        leaves = client.install(artifacts, source, name, set(wanted), force_partial)
        return Path(artifacts.bindings.load(name, only=None if name in wanted else leaves))


def serve(
    cache: Cache,
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    token: str | None = None,
    upstream: str | None = None,
) -> None:
    """Serve artifacts, and the cache as a read-only remote, until interrupted. Prints its URL when ready."""
    try:
        from buildcache.pkg import server
    except ModuleNotFoundError:
        raise missing_extra("buildcache serve", "serve") from None
    with reporting("serve"):
        server.serve(session_of(cache), host, port, token or os.environ.get("BUILDCACHE_PKG_TOKEN"), upstream)
