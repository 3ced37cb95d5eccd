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
) -> list[Node]:
    """Put an entry's outputs, or `only` some, in place, or raise and change nothing. Returns those outputs.

    `declared`, if given, has the path of each output that the caller expects, by name.
    """
    nodes = entry.nodes
    if declared is not None and declared.keys() != {node.name for node in nodes}:
        raise Miss("mismatch", "the entry has other outputs than the expected ones")
    if only is not None:
        nodes = trees.select(storage.read_listing, nodes, only)
    restore_nodes(storage, entry, nodes, build_dir, declared, mode, is_slice=only is not None)
    return nodes


def restore_nodes(
    storage: Storage,
    entry: Entry,
    nodes: list[Node],
    build_dir: str,
    declared: dict[str, str] | None,
    mode: str,
    is_slice: bool = False,
) -> None:
    """Place `nodes`, which may be none, and record a use of their entry and of all that it needs."""
    needed = _needed_by(storage, entry) if entry.needs else ()
    stale_before = storage.root.stale_before()
    only_linked = not nodes or _place(storage, entry, nodes, build_dir, declared, mode)

    # Making or removing a link moves a file's ctime, which tells the trimmer that it was used. Any other use
    # must touch the entry. So must a link now and then, since a root that is copied keeps only its mtimes.
    if not only_linked or needed or is_slice or entry.mtime <= stale_before:
        storage.touch_entry(entry.id)
        for tier, other in needed:
            tier.touch_entry(other.id)


def _place(
    storage: Storage,
    entry: Entry,
    nodes: list[Node],
    build_dir: str,
    declared: dict[str, str] | None,
    mode: str,
) -> bool:
    """Put all of `nodes` in the build directory, or none. Return whether each was simply a new hard link."""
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
    """Return each node's destination, or "" if the folders that lead there must be checked first."""
    if declared:
        return [declared.get(node.name, "") for node in nodes]
    return ["" if "/" in node.name else f"{build_dir}/{node.name}" for node in nodes]


def restore_value(storage: Storage, entry: Entry) -> bytes:
    """Return an entry's value, checked against its hash. The caller records the use of `entry` itself."""
    needed = _needed_by(storage, entry) if entry.needs else ()
    node, value = entry.nodes[0], entry.value
    if value is None or hash_bytes(VALUE, value) != node.digest:
        value = storage.read_value(node)
    for tier, other in needed:
        tier.touch_entry(other.id)
    return value


def open_value(storage: Storage, entry: Entry) -> IO[bytes]:
    """Open an entry's value, checked against its hash, without reading a large one into memory."""
    if entry.value is not None or entry.needs:
        return BytesIO(restore_value(storage, entry))
    return storage.open_value(entry.nodes[0])


def _needed_by(storage: Storage, entry: Entry) -> list[tuple[Storage, Entry]]:
    from buildcache.engine import needs

    return needs.closure(storage, entry.needs)
