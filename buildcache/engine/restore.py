"""Restoring an entry: check every piece, then place every piece."""

from __future__ import annotations

from buildcache.disk import trees
from buildcache.disk.hashing import EXECUTABLE, TREE
from buildcache.engine import needs
from buildcache.engine.placement import Placement
from buildcache.errors import Miss

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.entries import Entry
    from buildcache.disk.nodes import Node
    from buildcache.disk.store import Store


def restore_artifacts(
    store: Store, key: str, build_dir: str, declared: dict[str, str] | None, only: list[str] | None, mode: str
) -> tuple[Entry, list[Node]]:
    """Put an entry's outputs in place, or raise and change nothing. Returns the entry and what was placed.

    `declared`, if given, has the path of each output that the caller expects, by name.
    """
    entry = store.read_entry(key)
    nodes = entry.nodes
    if declared is not None and declared.keys() != {node.name for node in nodes}:
        raise Miss("mismatch", "the entry has other outputs than the expected ones")
    if only is not None:
        nodes = trees.select(store.read_listing, nodes, only)

    needed = needs.closure(store, entry.needs) if entry.needs else None
    listings = check_files(store, nodes)

    placement = Placement(store, listings, "copy" if store.is_vault else mode)
    placement.place(nodes, build_dir, declared)

    # A new link moves a file's ctime, which tells the trimmer that it was used. Other uses must say so.
    if needed or only is not None or not placement.only_linked:
        store.touch_entry(key)
        needs.refresh(needed or [])
    return entry, nodes


def restore_value(store: Store, entry_id: str) -> tuple[Entry, bytes]:
    entry = store.read_entry(entry_id)
    needed = needs.closure(store, entry.needs) if entry.needs else []
    value = store.read_value(entry.nodes[0])
    store.touch_entry(entry_id)
    needs.refresh(needed)
    return entry, value


def check_files(store: Store, nodes: list[Node]) -> trees.Listings:
    """Raise Miss unless every file in or below `nodes` is sound. Returns the listings that lead to them."""
    has_trees = False
    for node in nodes:
        if node.kind == TREE:
            has_trees = True
        elif node.kind <= EXECUTABLE and node.size:
            store.check_file(node)
    if not has_trees:
        return {}
    listings = trees.load(store.read_listing, nodes)
    for children in listings.values():
        for node in children:
            if node.kind <= EXECUTABLE and node.size:
                store.check_file(node)
    return listings
