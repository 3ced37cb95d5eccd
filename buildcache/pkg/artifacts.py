"""Storing artifacts on this machine: each is one binding in the pool `pkg`, named by its git tree hash.

While an artifact is partial, the binding's metadata holds its skeleton (all of its git tree objects). So the
installed files and the record of what is still missing always change together.
"""

import hashlib
import json
from base64 import b64decode, b64encode
from contextlib import suppress

from buildcache import system
from buildcache.base import events
from buildcache.disk.storage import Storage
from buildcache.engine import restore, scan
from buildcache.engine.placement import contains_cache
from buildcache.engine.scan import Scan, ScannedFile
from buildcache.errors import DamagedError, Miss, NonDeterminismError, UsageError
from buildcache.format import trees
from buildcache.format.entries import ACTION
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.format.pool_records import PoolRecord
from buildcache.keys import action_hash
from buildcache.pkg import git
from buildcache.pkg.git import Leaves, Skeleton
from buildcache.session import Session, writes
from buildcache.system import os
from buildcache.vault import holders
from buildcache.vault.bindings import Bindings

POOL = "pkg"


class Artifact:
    """A local artifact: `skeleton` lists all of it by git hash, and `tree` is the installed part."""

    def __init__(self, vault: Storage, skeleton: Skeleton, tree: Node | None, lacking: int | None) -> None:
        self.skeleton = skeleton
        self.tree = tree
        self._vault = vault
        self._folders: dict[str, dict[str, Node]] = {}
        if lacking is None:
            lacking = sum(self.at(path) is None for path in skeleton.leaves([skeleton.root.digest]))
        self.lacking = lacking  # How many files, symlinks and empty trees are not installed.

    def children(self, folder: str) -> dict[str, Node]:
        if folder not in self._folders:
            tree = self.at(folder)
            listing = self._vault.read_listing(tree) if tree and tree.kind == TREE else []
            self._folders[folder] = {child.name: child for child in listing}
        return self._folders[folder]

    def at(self, path: str) -> Node | None:
        folder, _, name = path.rpartition("/")
        return self.children(folder).get(name) if path else self.tree


class Artifacts:
    """Adds, extends and finds the artifacts in one cache's vault."""

    def __init__(self, session: Session) -> None:
        self.session = session
        self.vault = session.storage.vault
        self.bindings = Bindings(session.vault(), POOL)

    def add(self, directory: str) -> str:
        if not os.path.isdir(directory):
            raise UsageError(f"{directory!r} is not a directory")
        if contains_cache(directory, self.vault):
            raise UsageError(f"{directory!r} holds the cache itself")
        top, beside_git = os.path.realpath(directory), set()

        def is_git(path: str) -> bool:
            if (found := os.path.basename(path) == git.IGNORED) and _has_files(path):
                beside_git.add(os.path.dirname(path)[len(top) + 1 :])
            return found

        content = scan.of_paths({"": top}, is_git)
        leaves = {path: node for path, node in content.below(content.nodes[0]) if node.kind != TREE}
        for path in git.empty_trees(beside_git, leaves):
            leaves[path] = Node.of(path, TREE, trees.encode([]))
        if link := trees.escaping_link(leaves.items()):
            events.warn(f"the symlink {link!r} leaves the tree, so clients will refuse this artifact")
        skeleton = Skeleton.of({path: _as_git(leaf, f"{top}/{path}") for path, leaf in leaves.items()})
        for file in content.files:  # Git's hash and buildcache's must cover the same bytes.
            file.confirm()
        self.install(Artifact(self.vault, skeleton, None, len(leaves)), leaves, content.files, "copy")
        return skeleton.root.digest

    def install(self, old: Artifact, leaves: Leaves, new: list[ScannedFile], mode: str) -> Artifact:
        """Return `old` with `leaves` installed too. Their content is in the vault or in the `new` files."""
        content, name = Scan(), old.skeleton.root.digest
        content.files = new

        def make_tree(path: str, children: list[Node]) -> Node:
            merged = old.children(path) | {child.name: child for child in children}
            tree = Node.of(path.rpartition("/")[2], TREE, data := trees.encode(merged.values()))
            content.values.append((tree, data))
            return tree

        tree = git.fold(leaves, make_tree).named(name)
        lacking = old.lacking - sum(old.at(path) is None for path in leaves)
        notes = {"skeleton": b64encode(old.skeleton.encode()).decode(), "lacking": lacking} if lacking else {}
        record = PoolRecord(name, 0, tree, json.dumps(notes), folder=name)
        only = leaves if old.tree and lacking else None
        self.bindings.add(record, content, force=True, mode=mode, only=only)
        if not lacking:
            self._remember(tree, old.skeleton)
            self.session.upload_later((POOL, name))
        return Artifact(self.vault, old.skeleton, tree, lacking)

    def find(self, name: str) -> Artifact | None:
        record = self.bindings.read(name)
        if record is None or record.node is None or record.folder != name:
            return None
        try:
            if partial := (metadata := json.loads(record.metadata)).get("skeleton"):
                skeleton = Skeleton.decode(name, b64decode(partial))
                return Artifact(self.vault, skeleton, record.node, metadata.get("lacking"))
            return Artifact(self.vault, self._skeleton(name, record.node), record.node, 0)
        except (Miss, ValueError, TypeError, AttributeError, FileNotFoundError) as error:
            raise DamagedError(f"the artifact {name} is damaged: {error}") from None

    def still_loaded(self, name: str) -> Leaves:
        """Return the files of a removed artifact that processes still use. A reinstall must keep them."""
        leaves: Leaves = {}
        for holder in holders.processes(self.vault.root):
            for record in holder.holds.values():
                with suppress(Miss):
                    if record.node and record.folder == name:
                        leaves |= self._leaves(record.node)
        return {path: leaf for path, leaf in leaves.items() if not leaf.is_stored or self.vault.has(leaf)}

    def _leaves(self, tree: Node) -> Leaves:
        listings = trees.load(self.vault.read_listing, [tree])
        nodes = trees.walk(listings, tree)
        return {path: node for path, node in nodes if node.kind != TREE or not listings[node.digest]}

    def _skeleton(self, name: str, tree: Node) -> Skeleton:
        """Return a whole artifact's git trees, which are cached as a value and rebuilt if evicted."""
        found = self.session.find(_skeleton_key(tree) + ACTION, restore.restore_value)
        with suppress(Miss):
            if not isinstance(found, Miss):
                return Skeleton.decode(name, found[1])
        leaves = self._leaves(tree).items()
        skeleton = Skeleton.of({path: _as_git(leaf, self.vault.path(leaf)) for path, leaf in leaves})
        if skeleton.root.digest != name:
            raise Miss("damaged", "its files do not add up to its hash")
        self._remember(tree, skeleton)
        return skeleton

    def _remember(self, tree: Node, skeleton: Skeleton) -> None:
        with suppress(NonDeterminismError):  # The stored skeleton may list its trees in another order.
            writes.store_value(self.session, _skeleton_key(tree), skeleton.encode())


def _skeleton_key(tree: Node) -> str:
    return action_hash("pkg skeleton", [tree.digest])


def _has_files(path: str) -> bool:
    is_folder = os.path.isdir(path) and not os.path.islink(path)
    return not is_folder or any(_has_files(f"{path}/{name}") for name in os.listdir(path))


def _as_git(leaf: Node, path: str) -> Node:
    if leaf.kind == TREE:
        return Node(leaf.name, TREE, git.EMPTY_TREE, 0)
    if leaf.kind == SYMLINK:
        return Node(leaf.name, SYMLINK, git.link_hash(leaf.target), 0)
    state = git.blob_hasher(leaf.size)
    if leaf.size:
        with open(os.open(path, system.READ), "rb", buffering=0) as file:
            hashlib.file_digest(file, lambda: state)
    return Node(leaf.name, leaf.kind, state.hexdigest(), 0)
