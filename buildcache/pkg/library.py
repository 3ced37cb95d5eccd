"""Artifacts on this machine: each is one binding in the pool `pkg`, named by its git tree hash.

While an artifact is partial, the binding's metadata holds its skeleton. So the record of what is
installed and the tree itself come and go together.
"""

from __future__ import annotations

import json
import os
from base64 import b64decode, b64encode
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from buildcache import events, storing
from buildcache.disk import files, scan, trees
from buildcache.disk.hashing import SYMLINK, TREE
from buildcache.disk.nodes import Node
from buildcache.disk.scan import Scan, ScannedFile
from buildcache.engine.placement import contains_cache
from buildcache.errors import DamagedError, Miss, NonDeterminismError, UsageError
from buildcache.keys import action_hash
from buildcache.pkg import git
from buildcache.pkg.git import Leaves, Skeleton
from buildcache.pools.bindings import Bindings
from buildcache.pools.records import Record
from buildcache.session import Session

POOL = "pkg"


@dataclass(frozen=True)
class Artifact:
    skeleton: Skeleton
    installed: Leaves  # With the engine's hashes.
    is_complete: bool


class Library:
    def __init__(self, session: Session) -> None:
        self.session = session
        self.vault = session.store.vault
        self.bindings = Bindings(session.keeper(), POOL)

    def add(self, directory: str) -> str:
        if not os.path.isdir(directory):
            raise UsageError(f"{directory!r} is not a directory")
        if contains_cache(directory, self.vault):
            raise UsageError(f"{directory!r} holds the cache itself")
        top = os.path.realpath(directory)
        content = scan.of_paths({"": top}, lambda path: os.path.basename(path) == git.IGNORED)
        leaves = _leaves(content.below(content.nodes[0]))
        if link := trees.escaping_link(leaves.items()):
            events.warn(f"the symlink {link!r} leaves the tree, so clients will refuse this artifact")
        skeleton = Skeleton.of({path: _as_git(leaf, f"{top}/{path}") for path, leaf in leaves.items()})
        for file in content.files:  # Both hashes must be of the same bytes.
            file.confirm()
        self.install(skeleton, leaves, content.files, complete=True, mode="copy")
        return skeleton.root.digest

    def install(
        self, skeleton: Skeleton, leaves: Leaves, new: list[ScannedFile], *, complete: bool, mode: str
    ) -> None:
        """Bind the artifact to `leaves`, whose content is either in the vault or among the `new` files."""
        content = Scan()
        content.files = new

        def make_tree(name: str, children: list[Node]) -> Node:
            tree = Node.of(name, TREE, data := trees.encode(children))
            content.values.append((tree, data))
            return tree

        name = skeleton.root.digest
        tree = git.fold(leaves, make_tree).named(name)
        metadata = {} if complete else {"skeleton": b64encode(skeleton.encode()).decode()}
        self.bindings.add(
            Record(name, 0, tree, json.dumps(metadata), folder=name), content, force=True, mode=mode
        )
        if complete:
            self._remember(tree, skeleton)

    def find(self, name: str) -> Artifact | None:
        record = self.bindings.read(name)
        if record is None or record.node is None or record.folder != name:
            return None
        try:
            installed = _leaves(trees.walk(trees.load(self.vault.read_listing, [record.node]), record.node))
            if partial := json.loads(record.metadata).get("skeleton"):
                return Artifact(Skeleton.decode(name, b64decode(partial)), installed, is_complete=False)
            return Artifact(self._skeleton(name, record.node, installed), installed, is_complete=True)
        except (Miss, ValueError, TypeError, AttributeError, FileNotFoundError) as error:
            raise DamagedError(f"the artifact {name} is damaged: {error}") from None

    def _skeleton(self, name: str, tree: Node, installed: Leaves) -> Skeleton:
        """A whole artifact's skeleton can be worked out again, so it is kept as an ordinary value."""
        with suppress(Miss):
            return Skeleton.decode(name, self.session.restore_value(_skeleton_key(tree))[1])
        skeleton = Skeleton.of(
            {path: _as_git(leaf, self.vault.path(leaf)) for path, leaf in installed.items()}
        )
        if skeleton.root.digest != name:
            raise Miss("damaged", "its files do not add up to its hash")
        self._remember(tree, skeleton)
        return skeleton

    def _remember(self, tree: Node, skeleton: Skeleton) -> None:
        with suppress(NonDeterminismError):  # The same objects in another order.
            storing.store_value(self.session, _skeleton_key(tree), skeleton.encode())


def _skeleton_key(tree: Node) -> str:
    return action_hash("pkg skeleton", [tree.digest])


def _leaves(nodes: Iterable[tuple[str, Node]]) -> Leaves:
    return {path: node for path, node in nodes if node.kind != TREE}


def _as_git(leaf: Node, path: str) -> Node:
    if leaf.kind == SYMLINK:
        return Node(leaf.name, SYMLINK, git.link_hash(leaf.target), 0)
    state = git.blob_hasher(leaf.size)
    if leaf.size:
        with open(os.open(path, files.READ), "rb", buffering=0) as file:
            while chunk := file.read(2**20):
                state.update(chunk)
    return Node(leaf.name, leaf.kind, state.hexdigest(), 0)
