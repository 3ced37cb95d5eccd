"""Fetching all or part of an artifact from a Pkg server. Only what matches its tree hash is installed."""

import io

from buildcache.base.config import check_token
from buildcache.errors import DamagedError, Miss, NotFoundError, RemoteError, UsageError
from buildcache.format import trees
from buildcache.format.hashing import SYMLINK
from buildcache.fs import temp
from buildcache.pkg.artifacts import Artifact, Artifacts
from buildcache.pkg.git import Leaves, Skeleton
from buildcache.pkg.unpack import Unpacked
from buildcache.remote import urls
from buildcache.system import os

MAX_SIZE = "100GB"
HAVE_SKELETON = "Buildcache-Have-Trees"  # A request header: the server may leave out git's tree objects.

_HASHES_PER_REQUEST = 20_000


class Server:
    def __init__(self, url: str, token: str | None, max_size: int) -> None:
        urls.check_url(url)
        self.url, self.token, self.max_size = url, token and check_token(token), max_size


class _CannotSlice(Exception):
    """The server cannot send just a part of an artifact."""


def install(artifacts: Artifacts, server: Server, name: str, wanted: set[str], force_partial: bool) -> Leaves:
    """Fetch what is missing of the `wanted` git hashes. Return all their files, symlinks and empty trees.

    A lock makes two processes that want the same artifact take turns.
    """
    with artifacts.session.vault().lock_if_writable(f"pkg-{name}", shared=False):
        try:
            have = _install_pieces(artifacts, server, name, wanted, force_partial)
            return (have or _receive(artifacts, server, name, None, None)).skeleton.leaves(wanted)
        except Miss as miss:
            raise RemoteError(f"refused the tarball from {urls.check_url(server.url)}: {miss}") from None


def _install_pieces(
    artifacts: Artifacts, server: Server, name: str, wanted: set[str], force_partial: bool
) -> Artifact | None:
    """Fetch missing parts by partial requests. Return the artifact, or None if it must be fetched whole."""
    try:
        have = artifacts.find(name)
        pieces = _missing(artifacts, have, wanted) if have else sorted(wanted)
    except (DamagedError, Miss):
        have, pieces = None, sorted(wanted)
    while pieces:
        if name in pieces:
            return None
        try:
            have = _receive(artifacts, server, name, have, pieces[:_HASHES_PER_REQUEST])
        except _CannotSlice as error:
            if force_partial and name not in wanted:
                raise RemoteError(f"cannot fetch a part of {name}: {error}") from None
            return None
        pieces = _missing(artifacts, have, wanted) if len(pieces) > _HASHES_PER_REQUEST else []
    return have


def _missing(artifacts: Artifacts, have: Artifact, wanted: set[str]) -> list[str]:
    """Return the git hashes to request so as to get the `wanted` files that are absent or damaged here."""
    missing = {
        path
        for path in have.skeleton.leaves(wanted)
        if (leaf := have.at(path)) is None or (leaf.is_stored and not artifacts.vault.has(leaf))
    }
    return have.skeleton.cover(missing) if missing else []


def _receive(
    artifacts: Artifacts, server: Server, name: str, have: Artifact | None, pieces: list[str] | None
) -> Artifact:
    """Download, verify and install the git hashes in `pieces`, or the whole artifact if that is None."""
    os.mkdir(folder := artifacts.vault.root.temp_name())
    try:
        received = _download(server, name, pieces, have is not None, folder)
        skeleton = _prove(name, received, have, whole=pieces is None)
        if lacking := skeleton.leaves(pieces or [name]).keys() - received.leaves.keys():
            # A CDN that ignores the request's body may have sent the pieces that another client requested.
            raise _CannotSlice(f"refused the tarball, which lacks {min(lacking)!r}")
        leaves = received.leaves if have else artifacts.still_loaded(name) | received.leaves
        have = have or Artifact(artifacts.vault, skeleton, None, None)
        if any(leaf.kind == SYMLINK for leaf in leaves.values()):  # One symlink can escape through another.
            links = (path for path, node in skeleton.nodes().items() if node.kind == SYMLINK)
            present = ((path, leaf) for path in links if (leaf := leaves.get(path) or have.at(path)))
            if link := trees.escaping_link(present):
                raise Miss("damaged", f"the symlink {link!r} leaves the tree")
        return artifacts.install(have, leaves, received.files, "auto")
    finally:
        temp.discard(folder)


def _download(server: Server, name: str, pieces: list[str] | None, has_trees: bool, folder: str) -> Unpacked:
    url, body, headers = f"{server.url.rstrip('/')}/artifact/{name}", None, {}
    if pieces is not None:
        url, body = f"{url}/partial", "".join(f"{piece}\n" for piece in pieces).encode()
        headers = {"Content-Type": "text/plain"} | ({HAVE_SKELETON: "1"} if has_trees else {})
    try:
        with urls.get(url, token=server.token, body=body, headers=headers) as response:
            return Unpacked(io.BufferedReader(response), folder, server.max_size)
    except (NotFoundError, urls.Refused, UsageError) as error:
        # A mirror has no such route, and a CDN may forbid a GET with a body, or drop the body.
        if pieces is None or "is not a primal hash" in str(error):
            raise
        raise _CannotSlice(error) from None


def _prove(name: str, received: Unpacked, have: Artifact | None, *, whole: bool) -> Skeleton:
    """Check each received file's path, mode and hash against the artifact's skeleton, and return that."""
    if have:
        skeleton = have.skeleton
    elif received.skeleton is not None and not whole:
        skeleton = Skeleton.decode(name, received.skeleton)
    elif (skeleton := Skeleton.of(received.blobs)).root.digest != name:
        if whole:
            raise Miss("damaged", f"its files have the tree hash {skeleton.root.digest}, not {name}")
        raise _CannotSlice("the server sent no proof that its pieces belong to the artifact")
    expected = skeleton.nodes()
    for path, blob in received.blobs.items():
        if path not in expected or (expected[path].kind, expected[path].digest) != (blob.kind, blob.digest):
            raise Miss("damaged", f"{path!r} is not as the artifact {name} has it")
    return skeleton
