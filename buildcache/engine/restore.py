"""Restoring an entry: check every file, and put every output in place or none."""

from __future__ import annotations

from io import BytesIO

from buildcache import system
from buildcache.engine.output_writer import OutputWriter
from buildcache.engine.placement import Placement
from buildcache.errors import Miss
from buildcache.format import trees
from buildcache.format.hashing import VALUE, hash_bytes
from buildcache.fs import temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import IO

    from buildcache.disk.storage import Storage
    from buildcache.format.entries import Entry
    from buildcache.format.nodes import Node


def restore_artifacts(
    storage: Storage,
    entry: Entry,
    build_dir: str,
    declared: dict[str, str] | None,
    only: list[str] | None,
    mode: str,
    missing: list[Node] | None = None,
) -> list[Node]:
    """Put an entry's outputs in place, or raise and change nothing. Returns what was placed.

    `declared`, if given, has the path of each output that the caller expects, by name. A caller that has just
    checked those names, and seen some outputs to be links to the stored files, gives the others as `missing`.
    """
    nodes = entry.nodes
    if declared is not None and missing is None and declared.keys() != {node.name for node in nodes}:
        raise Miss("mismatch", "the entry has other outputs than the expected ones")
    if only is not None:
        nodes = trees.select(storage.read_listing, nodes, only)
    needed = _needed_by(storage, entry) if entry.needs else ()
    stale_before = storage.root.stale_before()
    missing = nodes if missing is None else missing
    only_linked = not missing or _place(storage, entry, missing, build_dir, declared, mode)

    # A new link moves a file's ctime, which tells the trimmer that it was used, and so does the removal of
    # one that was in place. Other uses must say so, and so must those now and then, for a root that is
    # carried elsewhere keeps only its mtimes.
    if not only_linked or needed or only is not None or entry.mtime <= stale_before:
        storage.touch_entry(entry.id)
        for tier, other in needed:
            tier.touch_entry(other.id)
    return nodes


def _place(
    storage: Storage,
    entry: Entry,
    nodes: list[Node],
    build_dir: str,
    declared: dict[str, str] | None,
    mode: str,
) -> bool:
    """Place all of `nodes` or none. Returns whether that took nothing but new links."""
    sources, mode = storage.check_files(nodes), "copy" if storage.is_vault else mode

    # Files are linked where they belong for as long as that works. The other outputs take a Placement.
    is_simple = mode != "copy" and not entry.private and system.LINKS_ARE_HARMLESS
    paths = _plain_paths(nodes, build_dir, declared) if is_simple else []
    linked: list[None] = []
    placement = None
    try:
        try:  # noqa: SIM105 - on the path of a hit
            linked.extend(map(os.link, sources, paths))  # One call links and counts: Ctrl-C cannot part them.
        except OSError:
            pass
        if (done := len(linked)) < len(nodes):
            writer = OutputWriter(storage, mode, nodes, entry.private)
            writer.check_names(nodes, lambda name: (declared or {}).get(name) or f"{build_dir or '.'}/{name}")
            placement = Placement(storage, writer)
            for node, source in zip(nodes[done:], sources[done:], strict=True):
                placement.add(node, source, build_dir, declared)
            placement.commit()
    except BaseException:
        if placement is None or placement.roll_back():
            for path in paths[: len(linked)]:
                temp.discard(path)
        raise
    return placement is None or placement.only_linked


def _plain_paths(nodes: list[Node], build_dir: str, declared: dict[str, str] | None) -> list[str]:
    """Where each node belongs, or "" if the folders that lead there must be looked at first."""
    if declared:
        return [declared.get(node.name, "") for node in nodes]
    return ["" if "/" in node.name else f"{build_dir}/{node.name}" for node in nodes]


def restore_value(storage: Storage, entry: Entry) -> bytes:
    """The caller has touched the entry as it read it."""
    needed = _needed_by(storage, entry) if entry.needs else ()
    node, value = entry.nodes[0], entry.value
    if value is None or hash_bytes(VALUE, value) != node.digest:
        value = storage.read_value(node)
    for tier, other in needed:
        tier.touch_entry(other.id)
    return value


def open_value(storage: Storage, entry: Entry) -> IO[bytes]:
    """`restore_value`, in bounded memory."""
    if entry.value is not None or entry.needs:
        return BytesIO(restore_value(storage, entry))
    return storage.open_value(entry.nodes[0])


def _needed_by(storage: Storage, entry: Entry) -> list[tuple[Storage, Entry]]:
    from buildcache.engine import needs

    return needs.closure(storage, entry.needs)
