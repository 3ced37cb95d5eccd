"""The graph of the storage outside the vault: what may be deleted, and where the root's bytes are."""

from __future__ import annotations

import stat
from collections.abc import Collection, Iterator

from buildcache import system
from buildcache.base import events
from buildcache.disk.root import Root
from buildcache.disk.storage import FORMATS, Storage
from buildcache.format.entries import is_id
from buildcache.fs import files
from buildcache.reports import Usage
from buildcache.state import pending_uploads
from buildcache.system import os
from buildcache.upkeep import reader
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, STATE, VALUE, Graph
from buildcache.upkeep.shards import Shards


class Survey(Graph):
    """The graph of all that a trim may consider deleting.

    `held` has the ids of the vault's entries. `pinned` flags the nodes to keep: entries with those ids,
    pending uploads if `spares_uploads`, and all that these refer to.
    """

    def __init__(self, root: Root, progress: events.Progress, *, spares_uploads: bool = False) -> None:
        super().__init__()
        reader.read(self, reader.ordinary_storages(root), progress)
        self.root = root
        self._evictable_state = root.layout.hashes, root.layout.runs
        for folder in self._evictable_state:
            state = {
                path.encode(errors="surrogateescape"): status
                for path, status in _below(folder)
                if stat.S_ISREG(status.st_mode)
            }
            self.add(STATE, list(state), list(state.values()))
        self.held = set(Shards(Storage(root, is_vault=True).meta, is_id, self.failures).names())
        self.pinned = bytearray(len(self))
        self._pin(self.held)
        self.spared_blocks = self._pin(pending_uploads.of_all_processes(root)) if spares_uploads else 0

    def _pin(self, ids: set[str]) -> int:
        """Protect these entries and all that they refer to. Return the disk bytes newly protected."""
        nodes = self.reach(node for node in self.present(ENTRY) if self.name(node) in ids) if ids else []
        blocks = sum(self.blocks[node] for node in nodes if self.is_reclaimable(node))
        for node in nodes:
            self.pinned[node] = 1
        return blocks

    def is_reclaimable(self, node: int) -> bool:
        return self.links[node] == 1 and not self.pinned[node]

    def reclaimable(self, *kinds: int) -> Iterator[int]:
        links, pinned = self.links, self.pinned
        return (node for node in self.of_kinds(*kinds) if links[node] == 1 and not pinned[node])

    def reclaimable_blocks(self) -> int:
        return sum(map(self.blocks.__getitem__, self.reclaimable(FILE, VALUE, LISTING, ENTRY, STATE)))

    def files_read(self) -> int:
        """Return how many files the next survey will have to read, if nothing is added."""
        return len(self) - self.links.count(0) + len(self.held)

    def measure(self, usage: Usage) -> None:
        """Fill in `usage` with the root's sizes, leaving out the nodes that have been deleted."""
        own, shared, reclaimable = self.overhead(), 0, 0
        for links, pinned, size, blocks in zip(self.links, self.pinned, self.sizes, self.blocks, strict=True):
            if links == 1 and not pinned:
                reclaimable += size
                own += blocks
            elif links:
                shared += blocks
                if links > 1:
                    usage.linked_bytes += size
                else:
                    usage.pooled_bytes += size
        usage.reclaimable_bytes = reclaimable
        root = self.root
        content = (f"{root.layout.vault}/files/", f"{root.layout.vault}/values/")
        for path, status in _below(root.layout.pools):
            is_content = path.startswith(content) and not stat.S_ISDIR(status.st_mode)
            if is_content:
                usage.pooled_bytes += status.st_size
            # Trees link the vault's files, which count once.
            if is_content or stat.S_ISDIR(status.st_mode) or status.st_nlink == 1:
                shared += system.disk_usage(status)
        for _, status in _below(root.layout.temp):
            if stat.S_ISREG(status.st_mode):
                usage.temporary_bytes += status.st_size
            shared += system.disk_usage(status)
        for area, folder in root.layout.versioned_folders().items():
            for version in sorted(files.names_in(folder)):
                if version not in FORMATS and version.startswith("v") and version[1:].isdigit():
                    usage.unknown_versions.append(f"{area}/{version}")
                    for _, status in _below(f"{folder}/{version}"):
                        if stat.S_ISREG(status.st_mode):
                            usage.unknown_version_bytes += status.st_size
                        shared += system.disk_usage(status)
        usage.own_disk_bytes, usage.disk_bytes = own, own + shared

    def overhead(self) -> int:
        """Return the bytes on disk that no eviction frees: folders, locks and counters."""
        root = self.root
        counted = [*self._evictable_state, root.layout.temp]
        for folder in root.layout.versioned_folders().values():
            counted += [f"{folder}/{name}" for name in files.names_in(folder)]
        statuses = [files.status_of(root.path), *(status for _, status in _below(root.path, counted))]
        return self.folder_blocks + sum(system.disk_usage(status) for status in statuses if status)


def _below(top: str, skipped: Collection[str] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """Yield each readable path below `top` with its status, without entering the `skipped` folders."""
    folders = [top]
    for folder in folders:
        try:
            for path in [f"{folder}/{name}" for name in os.listdir(folder)]:
                if status := files.status_of(path):
                    yield path, status
                    if stat.S_ISDIR(status.st_mode) and path not in skipped:
                        folders.append(path)
        except OSError:
            continue
