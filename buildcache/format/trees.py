"""Directories as Merkle trees. Each is stored as a listing, which has one row for each child."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable, Iterator

import msgpack

from buildcache.base import limits
from buildcache.errors import Miss
from buildcache.format.hashing import SYMLINK, TREE, is_digest
from buildcache.format.nodes import ARTIFACT_KINDS, Node, decode_rows, encode_rows, malformed, parents, unpack

Listings = dict[str, list[Node]]  # The children of each tree, by its hash.
Reader = Callable[[Node], list[Node]]

_MOST_HOPS = 40  # The kernel follows no more symlinks in one path.


def encode(children: Iterable[Node]) -> bytes:
    data: bytes = msgpack.packb(encode_rows(children))
    if len(data) > limits.RECORD_BYTES:
        raise limits.exceeded("a directory listing's size in bytes", limits.RECORD_BYTES)
    return data


def decode(data: bytes) -> list[Node]:
    names, table, targets = unpack(data, 3)
    children = decode_rows(names, table, targets, ARTIFACT_KINDS)
    if b"/" in names:
        malformed()
    return children


def load(read: Reader, nodes: list[Node]) -> Listings:
    """Read every listing below `nodes`, each once, and return them by hash.

    A listing can name one subtree many times, so a few nested ones can stand for billions of files. This
    counts the files without expanding the tree, and raises Miss if it is too large or too deep.
    """
    listings: Listings = {}
    total = len(nodes)
    level = [(node, 1) for node in nodes if node.kind == TREE]
    for _ in range(limits.DEPTH):
        if not level:
            break
        below: dict[str, tuple[Node, int]] = {}
        for tree, times in level:
            if tree.digest not in listings:
                listings[tree.digest] = read(tree)
            total += times * len(listings[tree.digest])
            if total > limits.FILES:
                raise limits.exceeded("the number of files", limits.FILES)
            for child in listings[tree.digest]:
                if child.kind == TREE:
                    below[child.digest] = child, below.get(child.digest, (child, 0))[1] + times
        level = list(below.values())
    if level:
        raise limits.exceeded("the depth of directories", limits.DEPTH)
    return listings


def pieces(read: Reader, nodes: list[Node]) -> list[Node]:
    """List each stored file, value and listing among `nodes` or in the folders below them, once."""
    groups = (nodes, *load(read, nodes).values())
    return list({node.digest: node for group in groups for node in group if node.is_stored}.values())


def walk(listings: Listings, tree: Node, prefix: str = "") -> Iterator[tuple[str, Node]]:
    """Yield every node below `tree` with its path, each folder before what it holds."""
    folders = [(prefix, tree)]
    for folder, parent in folders:
        for child in listings[parent.digest]:
            yield folder + child.name, child
            if child.kind == TREE:
                folders.append((f"{folder}{child.name}/", child))


def select(read: Reader, nodes: list[Node], wanted: Collection[str]) -> list[Node]:
    """Return the nodes at or below `nodes` whose path or hash is in `wanted`, named by their full paths.

    A path needs only the listings above it. A hash could be anywhere, so it needs them all.
    """
    wanted = set(wanted)
    above = {parent for path in wanted for parent in parents(path)}
    searching = any(map(is_digest, wanted))
    listings = load(read, nodes) if searching else {}
    missing = set(wanted)
    chosen = []
    queue = [(node, False) for node in nodes]
    for node, covered in queue:
        matches = wanted.intersection([node.name, node.digest, *parents(node.name)])
        missing -= matches
        if matches and not covered:
            chosen.append(node)
        if node.kind == TREE and (searching or node.name in above):
            children = listings[node.digest] if searching else read(node)
            queue += [
                (child.named(f"{node.name}/{child.name}"), bool(matches) or covered) for child in children
            ]
    if missing:
        raise Miss("mismatch", f"the entry has no {min(missing)!r}")
    return chosen


def escaping_link(nodes: Iterable[tuple[str, Node]]) -> str | None:
    """Return the path of a symlink that leads out of its tree, directly or through others, or None."""
    links = {path: node.target for path, node in nodes if node.kind == SYMLINK}
    for path in links:
        here: list[str] = []
        ahead, hops = path.split("/")[::-1], 0
        while ahead and hops <= _MOST_HOPS:
            part = ahead.pop()
            target = links.get("/".join([*here, part]))
            if (part == ".." and not here) or (target and target.startswith("/")):
                return path
            if target:
                ahead += target.split("/")[::-1]
                hops += 1
            elif part == "..":
                here.pop()
            elif part not in ("", "."):
                here.append(part)
    return None
