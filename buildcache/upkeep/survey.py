"""The graph of the ordinary storage, with what may be deleted from it and where the root's bytes are."""

from __future__ import annotations

import os
import stat
from collections.abc import Collection, Iterator

from buildcache.disk import entries, files, pending
from buildcache.disk.root import AREAS, Root
from buildcache.disk.storage import FORMATS, Storage
from buildcache.reports import Usage
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, STATE, VALUE, Graph, ordinary_storages
from buildcache.upkeep.shards import Shards

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress

_EVICTABLE_STATE = ("hashes", "runs")


class Survey(Graph):
    """`held` has the ids of the entries in the vault.

    `pinned` flags those, any spared uploads, and all below.
    """

    def __init__(self, root: Root, progress: Progress, *, spares_uploads: bool = False) -> None:
        super().__init__(ordinary_storages(root), progress)
        self.root = root
        for folder in _EVICTABLE_STATE:
            for path, status in _below(f"{root.state}/{folder}"):
                if stat.S_ISREG(status.st_mode):
                    self.add(STATE, path, status)
        self.held = set(Shards(Storage(root, is_vault=True).meta, entries.is_id, self.failures).names())
        self.pinned = bytearray(len(self))
        spared = pending.of_all_processes(root) if spares_uploads else set()
        self.has_spared = bool(spared)
        if ids := self.held | spared:
            for node in self.reach(node for node in self.present(ENTRY) if self.name(node) in ids):
                self.pinned[node] = 1

    def is_reclaimable(self, node: int) -> bool:
        """Only a file is linked from builds. If anything else has several links, a backup tool made them."""
        links = self.links[node]
        return (links == 1 or (links > 1 and self.kinds[node] != FILE)) and not self.pinned[node]

    def measure(self, usage: Usage) -> None:
        """Fill in `usage`, for the root as it is now that some nodes may have been deleted."""
        own = self.overhead()
        shared = 0
        for node in self.present(FILE, VALUE, LISTING, ENTRY, STATE):
            size = self.sizes[node] if self.kinds[node] <= LISTING else 0
            if self.is_reclaimable(node):
                usage.reclaimable_bytes += size
                own += self.blocks[node]
                continue
            shared += self.blocks[node]
            if self.links[node] > 1:
                usage.linked_bytes += size
            else:
                usage.pooled_bytes += size
        root = self.root
        content = (f"{root.pools}/vault/files/", f"{root.pools}/vault/values/")
        for path, status in _below(root.pools):
            is_content = path.startswith(content) and not stat.S_ISDIR(status.st_mode)
            usage.pooled_bytes += status.st_size * is_content
            if (
                is_content or stat.S_ISDIR(status.st_mode) or status.st_nlink == 1
            ):  # Trees link the vault's files.
                shared += status.st_blocks * 512
        for _, status in _below(root.temp):
            usage.temporary_bytes += status.st_size * stat.S_ISREG(status.st_mode)
            shared += status.st_blocks * 512
        for area in (*AREAS, "pools"):
            for version in sorted(files.names_in(f"{root.path}/{area}")):
                if version not in FORMATS and version.startswith("v") and version[1:].isdigit():
                    usage.unknown_versions.append(f"{area}/{version}")
                    for _, status in _below(f"{root.path}/{area}/{version}"):
                        usage.unknown_version_bytes += status.st_size * stat.S_ISREG(status.st_mode)
                        shared += status.st_blocks * 512
        usage.own_disk_bytes, usage.disk_bytes = own, own + shared

    def overhead(self) -> int:
        """The bytes on disk that no eviction frees: folders, locks and counters."""
        root = self.root
        counted = [f"{root.state}/{folder}" for folder in _EVICTABLE_STATE] + [root.temp]
        counted += [
            f"{root.path}/{area}/{name}"
            for area in (*AREAS, "pools")
            for name in files.names_in(f"{root.path}/{area}")
        ]
        statuses = [files.status_of(root.path), *(status for _, status in _below(root.path, counted))]
        return self.folder_blocks + sum(status.st_blocks * 512 for status in statuses if status)


def _below(top: str, skipped: Collection[str] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """All that can be seen below a folder, without going into the `skipped` ones."""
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
