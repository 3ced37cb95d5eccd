"""Computing git tree hashes by Julia's rules: no `.git`, no empty directories, only the owner's execute bit.

As in Julia, a folder whose only files lie in a `.git` is kept, as a tree with no children.

A git tree is held as buildcache's nodes with git's hashes in them, so `format/trees.py` can walk it.
"""

from __future__ import annotations

import hashlib
import re
from collections.abc import Callable, Collection, Mapping

from buildcache.base import limits
from buildcache.errors import Miss, UsageError
from buildcache.format import trees
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE
from buildcache.format.nodes import Node, parents
from buildcache.fs import temp
from buildcache.system import os

IGNORED = ".git"
SKELETON_BYTES = 16 * 2**20  # The most tree data to send (some 300,000 files). Larger artifacts go whole.

_MODES = {FILE: b"100644", EXECUTABLE: b"100755", SYMLINK: b"120000", TREE: b"40000"}
_KINDS = {mode: kind for kind, mode in _MODES.items()}
_HEADER = re.compile(rb"tree (\d{1,9})\0")
_ROW = re.compile(rb"(100644|100755|120000|40000) ([^/\0]{1,255})\0(.{20})", re.DOTALL)

Leaves = dict[str, Node]  # Files, symlinks and empty trees, by path.
EMPTY_TREE = "4b825dc642cb6eb9a060e54bf8d69288fbee4904"


def check_hash(text: str) -> str:
    if isinstance(text, str) and re.fullmatch("[0-9a-f]{40}", text.lower()):
        return text.lower()
    raise UsageError(f"{repr(text)[:80]} is not a git hash: that is 40 hex digits, as `pkg list` shows")


def blob_hasher(size: int) -> hashlib._Hash:
    return hashlib.sha1(b"blob %d\0" % size)


def link_hash(target: str) -> str:
    state = blob_hasher(len(data := os.fsencode(target)))
    state.update(data)
    return state.hexdigest()


def is_safe_name(name: str) -> bool:
    return name not in ("", ".", "..") and not name.startswith(temp.PREFIX) and len(os.fsencode(name)) < 256


def empty_trees(beside_git: Collection[str], leaves: Collection[str]) -> set[str]:
    """Return the folders in `beside_git` that hold only a `.git`. Each of them hashes as an empty tree."""
    return set(beside_git) - {"", *(parent for path in (*leaves, *beside_git) for parent in parents(path))}


def fold(leaves: Mapping[str, Node], make_tree: Callable[[str, list[Node]], Node]) -> Node:
    """Build each folder above `leaves` with `make_tree(path, children)`, deepest first. Return the top."""
    children: dict[str, list[Node]] = {"": []}
    for path, leaf in leaves.items():
        folder, _, name = path.rpartition("/")
        if folder not in children:
            children |= {parent: [] for parent in parents(path) if parent not in children}
        children[folder].append(make_tree(path, []) if leaf.kind == TREE else leaf.named(name))
    if clash := children.keys() & leaves.keys():
        raise Miss("damaged", f"{min(clash)!r} is both a folder and a file or symlink")
    for path in sorted(children.keys() - {""}, key=len, reverse=True):
        children[path.rpartition("/")[0]].append(make_tree(path, children[path]))
    return make_tree("", children[""])


class Skeleton:
    """All the git tree objects of an artifact. They prove each node's path, mode and hash."""

    def __init__(self, root: str, listings: trees.Listings) -> None:
        self.root = Node("", TREE, root, 0)
        self._listings = listings
        self._nodes: dict[str, Node] = {}

    @classmethod
    def of(cls, leaves: Leaves) -> Skeleton:
        listings: trees.Listings = {}

        def make_tree(path: str, children: list[Node]) -> Node:
            digest = hashlib.sha1(_tree_object(children)).hexdigest()
            listings[digest] = children
            return Node(path.rpartition("/")[2], TREE, digest, 0)

        return cls(fold(leaves, make_tree).digest, listings)

    def encode(self) -> bytes:
        return b"".join(map(_tree_object, self._listings.values()))

    @classmethod
    def decode(cls, root: str, data: bytes) -> Skeleton:
        """Parse untrusted tree objects. Each is found by its own hash, so a forged one is never reached."""
        bodies: dict[str, bytes] = {}
        offset = 0
        while offset < len(data):
            if not (header := _HEADER.match(data, offset)) or len(bodies) > limits.FILES:
                raise Miss("damaged", "the list of trees is malformed")
            end = header.end() + int(header[1])
            bodies[hashlib.sha1(data[offset:end]).hexdigest()] = data[header.end() : end]
            offset = end

        def read(tree: Node) -> list[Node]:
            if tree.digest not in bodies:
                raise Miss("damaged", f"the list of trees does not lead to the hash {root}")
            return _parse_tree(bodies[tree.digest])

        return cls(root, trees.load(read, [Node("", TREE, root, 0)]))

    def nodes(self) -> dict[str, Node]:
        """Return every node by path, each folder before what it holds. The top folder's path is empty."""
        self._nodes = self._nodes or {"": self.root} | dict(trees.walk(self._listings, self.root))
        return self._nodes

    def leaves(self, wanted: Collection[str]) -> Leaves:
        """Return by path the files, symlinks and empty trees at or below any node with a `wanted` hash."""
        nodes = self.nodes()
        if unknown := set(wanted) - {node.digest for node in nodes.values()}:
            raise UsageError(f"{min(unknown)} is not a primal hash of the artifact {self.root.digest}")
        chosen: dict[str, Node] = {}
        for path, node in nodes.items():
            if node.digest in wanted or (path and path.rpartition("/")[0] in chosen):
                chosen[path] = node
        return {path: node for path, node in chosen.items() if _is_leaf(path, node)}

    def cover(self, missing: Collection[str]) -> list[str]:
        """Return the hashes of the largest subtrees and files that consist only of the `missing` paths."""
        nodes = self.nodes()
        others = [path for path, node in nodes.items() if _is_leaf(path, node) and path not in missing]
        mixed = {*others, *(parent for path in others for parent in parents(path)), *([""] if others else [])}
        pure = (path for path in nodes if path not in mixed)
        tops = (path for path in pure if not path or path.rpartition("/")[0] in mixed)
        return list(dict.fromkeys(nodes[path].digest for path in tops))


def _is_leaf(path: str, node: Node) -> bool:
    return node.kind != TREE or (node.digest == EMPTY_TREE and path != "")


def _tree_object(children: list[Node]) -> bytes:
    # Git sorts a folder as if its name ended in a slash.
    ordered = sorted(children, key=lambda each: os.fsencode(each.name) + (b"/" if each.kind == TREE else b""))
    body = b"".join(
        b"%b %b\0%b" % (_MODES[child.kind], os.fsencode(child.name), bytes.fromhex(child.digest))
        for child in ordered
    )
    return b"tree %d\0%b" % (len(body), body)


def _parse_tree(body: bytes) -> list[Node]:
    children, offset = {}, 0
    while offset < len(body):
        row = _ROW.match(body, offset)
        if not row or not is_safe_name(name := os.fsdecode(row[2])) or name in children or name == IGNORED:
            raise Miss("damaged", "a tree has a malformed or unsafe name")
        children[name] = Node(name, _KINDS[row[1]], row[3].hex(), 0)
        offset = row.end()
    return list(children.values())
