"""Checking that this system and this disk can hold an entry's names, before anything is placed."""

from __future__ import annotations

from buildcache import system
from buildcache.errors import Miss
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import parents
from buildcache.fs import files, temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Collection, Iterator

    from buildcache.format.nodes import Node
    from buildcache.format.trees import Listings


def check(
    nodes: list[Node], listings: Listings, path_of: Callable[[str], str], scratch: Callable[[str], str]
) -> None:
    """Raise Miss if a name is illegal on this system, or if two collide on this disk, as `a` and `A` may.

    `path_of` gives each node's destination. `scratch` gives a free name beside a path, for a trial folder.
    """
    if system.RESTRICTS_NAMES:
        for node in nodes:
            _check_fit(node, os.path.splitdrive(path_of(node.name))[1])
        for node in (child for children in listings.values() for child in children):
            _check_fit(node, node.name)
    if len(nodes) > 1:
        tops = {each: node.name for node in nodes for each in (*parents(node.name), node.name)}
        for first, second in _alike(tops):
            _check_apart(first, second, path_of(tops[second]), scratch)
    trees, seen = [(node, node.name) for node in nodes if node.kind == TREE], set()
    for tree, top in trees:
        if tree.digest in listings and tree.digest not in seen:
            seen.add(tree.digest)
            children = listings[tree.digest]
            trees += [(child, top) for child in children if child.kind == TREE]
            for first, second in _alike([child.name for child in children]):
                _check_apart(first, second, f"{path_of(top)}/{second}", scratch)


def _check_fit(node: Node, path: str) -> None:
    if node.kind == SYMLINK:
        raise Miss("blocked", f"{node.name!r} is a symlink, which needs a privilege on this system")
    for part in path.split("/"):
        if part not in ("", ".", "..") and (why := system.why_unfit(part)):
            raise Miss("blocked", f"{node.name!r} cannot be made here: {why}")


def _alike(names: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield the pairs of names that differ only in case, or in how an accent is written."""
    text = "\0".join(names)
    if text.isascii():
        folded = text.lower()
    else:
        from unicodedata import normalize

        folded = normalize("NFD", text).upper().casefold()
    if folded != text and len(set(forms := folded.split("\0"))) < len(forms):
        earlier: dict[str, str] = {}
        for name, form in zip(names, forms, strict=True):
            if form in earlier:
                yield earlier[form], name
            earlier[form] = name


def _check_apart(first: str, second: str, destination: str, scratch: Callable[[str], str]) -> None:
    """Raise Miss if two names mean one file near `destination`. This varies by folder, so a file is tried."""
    one, other = first.rpartition("/")[2], second.rpartition("/")[2]
    if one == other:  # Only their folders differ, and those are checked as a pair of their own.
        return
    while not os.path.isdir(folder := os.path.dirname(destination) or "."):
        destination = folder
    os.mkdir(trial := scratch(destination))
    try:
        os.close(os.open(f"{trial}/{one}", files.CREATE))
        if os.path.lexists(f"{trial}/{other}"):
            raise Miss("blocked", f"this disk takes {first!r} and {second!r} for one name")
    finally:
        temp.discard(trial)
