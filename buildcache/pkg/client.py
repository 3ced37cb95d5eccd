"""Fetching an artifact, or pieces of one. Nothing is visible until it is proved against the root hash."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import dataclass, replace

from buildcache.config import check_token
from buildcache.disk import temp, trees
from buildcache.errors import DamagedError, Miss, NotFoundError, RemoteError
from buildcache.pkg.git import Leaves, Skeleton
from buildcache.pkg.library import Artifact, Library
from buildcache.pkg.unpack import Unpacked
from buildcache.pools import download

MAX_SIZE = "100GB"
HAVE_SKELETON = "Buildcache-Have-Trees"  # A request header: the server may leave the skeleton out.

_HASHES_PER_REQUEST = 20_000


@dataclass(frozen=True, repr=False)
class Server:
    url: str
    token: str | None
    max_size: int

    def __post_init__(self) -> None:
        download.check_url(self.url)
        if self.token:
            check_token(self.token)


class _CannotSlice(Exception):
    pass


def install(library: Library, server: Server, name: str, wanted: set[str], force_partial: bool) -> None:
    """Fetch whatever of the wanted pieces is missing. Two processes that want one artifact take turns."""
    with library.session.keeper().reading(f"pkg-{name}", shared=False):
        try:
            if not _install_pieces(library, server, name, wanted, force_partial):
                _receive(library, server, name, None, None).skeleton.leaves(wanted)
        except Miss as miss:
            raise RemoteError(f"refused the tarball from {download.check_url(server.url)}: {miss}") from None


def _install_pieces(
    library: Library, server: Server, name: str, wanted: set[str], force_partial: bool
) -> bool:
    """False if the whole tarball is what must be fetched."""
    have, damaged = _sound_part(library, name)
    while pieces := _missing(have, wanted, damaged):
        if name in pieces:
            return False
        try:
            have = _receive(library, server, name, have, pieces[:_HASHES_PER_REQUEST])
        except _CannotSlice as error:
            if force_partial and name not in wanted:
                raise RemoteError(f"cannot fetch a part of {name}: {error}") from None
            return False
    return True


def _sound_part(library: Library, name: str) -> tuple[Artifact | None, set[str]]:
    """What is installed and sound, and the paths of the damaged files, which fetching mends."""
    with suppress(DamagedError):
        if found := library.find(name):
            sound = {
                path: leaf
                for path, leaf in found.installed.items()
                if not leaf.is_stored or library.vault.has(leaf)
            }
            return replace(found, installed=sound), found.installed.keys() - sound.keys()
    return None, set()


def _missing(have: Artifact | None, wanted: set[str], damaged: set[str]) -> list[str]:
    if have is None:
        return sorted(wanted)
    missing = (have.skeleton.leaves(wanted).keys() | damaged) - have.installed.keys()
    return have.skeleton.cover(missing) if missing else []


def _receive(
    library: Library, server: Server, name: str, have: Artifact | None, pieces: list[str] | None
) -> Artifact:
    """Ask for `pieces`, or with None for the whole artifact, and install the answer if all of it is right."""
    os.mkdir(folder := library.vault.root.temp_name())
    try:
        received = _download(server, name, pieces, have is not None, folder)
        skeleton = _prove(name, received, have, whole=pieces is None)
        installed: Leaves = (have.installed if have else {}) | received.leaves
        if lacking := skeleton.leaves(pieces or [name]).keys() - installed.keys():
            raise Miss("damaged", f"it lacks {min(lacking)!r}")
        if link := trees.escaping_link(installed.items()):
            raise Miss("damaged", f"the symlink {link!r} leaves the tree")
        complete = len(installed) == len(skeleton.leaves([name]))
        library.install(skeleton, installed, received.files, complete=complete, mode="auto")
        return Artifact(skeleton, installed, complete)
    finally:
        temp.discard(folder)


def _download(
    server: Server, name: str, pieces: list[str] | None, have_skeleton: bool, folder: str
) -> Unpacked:
    url, body, headers = f"{server.url.rstrip('/')}/artifact/{name}", None, {}
    if pieces is not None:
        url, body = f"{url}/partial", "".join(f"{piece}\n" for piece in pieces).encode()
        headers = {"Content-Type": "text/plain"} | ({HAVE_SKELETON: "1"} if have_skeleton else {})
    try:
        with download.get(url, token=server.token, body=body, headers=headers) as response:
            return Unpacked(response, folder, server.max_size)
    except NotFoundError as error:
        if pieces is None:
            raise
        raise _CannotSlice(error) from None


def _prove(name: str, received: Unpacked, have: Artifact | None, *, whole: bool) -> Skeleton:
    """The artifact's skeleton, once every file received has been found in it with its path, mode and hash."""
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
