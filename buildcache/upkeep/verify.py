"""Hashing everything again, whatever its seal says. It takes no lock, and deletes only to repair."""

from __future__ import annotations

import stat
from contextlib import suppress
from functools import partial

from buildcache import system
from buildcache.base import events
from buildcache.disk import seal
from buildcache.disk.root import Root
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, describe
from buildcache.format import entries, hashing
from buildcache.format.nodes import Node
from buildcache.fs import files, parallel
from buildcache.reports import Damage, VerifyReport
from buildcache.system import os
from buildcache.upkeep.graph import FILE, LISTING
from buildcache.upkeep.pooled import Pooled
from buildcache.upkeep.reader import ordinary_storages
from buildcache.upkeep.shards import Shards, Step
from buildcache.vault import holders

_WORTH_A_THREAD = 128 * 1024
_BATCH_BYTES = 2**30


def verify(root: Root, repair: bool, progress: events.Progress) -> VerifyReport:
    check = _Check(root, repair)
    for storage in (*ordinary_storages(root), check.ordinary.vault):
        task = "Hashing pooled data" if storage.is_vault else "Hashing"
        check.content(storage, storage.files, partial(progress, task))
        check.content(storage, storage.values, partial(progress, task))
        check.entries(storage, partial(progress, "Checking entries"))
    check.pools()
    check.report.damaged += [Damage(path=root.path, reason=failure) for failure in check.failures]
    check.report.damaged.sort(key=lambda damage: damage.path)
    return check.report


class _Check:
    def __init__(self, root: Root, repair: bool) -> None:
        self.ordinary = Storage(root, keep_damaged=True)
        self.report = VerifyReport()
        self.failures: list[str] = []
        self._repair = repair

    def content(self, storage: Storage, folder: str, step: Step) -> None:
        """Rehash the content in `folder`. Only large files go to threads, as small ones are slower there."""
        rehash = partial(self._rehash, storage, folder)
        batch, batch_bytes = [], 0
        for digest, status in Shards(folder, hashing.is_digest, self.failures, step).files():
            self.report.checked_files += 1
            self.report.checked_bytes += status.st_size
            if status.st_size < _WORTH_A_THREAD:
                rehash(digest)
                continue
            batch.append(digest)
            batch_bytes += status.st_size
            if batch_bytes > _BATCH_BYTES and len(batch) > 1:
                parallel.for_each(rehash, batch)
                batch, batch_bytes = [], 0
        parallel.for_each(rehash, batch)

    def _rehash(self, storage: Storage, folder: str, digest: str) -> None:
        path = f"{folder}/{digest[:2]}/{digest}"
        try:
            descriptor = os.open(path, system.READ)
            try:
                status = os.fstat(descriptor)
                kind = hashing.file_kind(status.st_mode) if folder == storage.files else hashing.VALUE
                is_file = stat.S_ISREG(status.st_mode)
                if is_file and hashing.hash_open_file(kind, descriptor, status.st_size) == digest:
                    return
            finally:
                os.close(descriptor)
            may_differ = folder == storage.files and (storage.is_vault or not system.EXECUTABLE_BITS)
            if may_differ and self._has_only_a_wrong_mode(path, digest, status):
                return
            self._found(storage, path, "it does not match its hash", status)
        except FileNotFoundError:
            pass  # A trim took it.
        except OSError as error:
            self._found(storage, path, f"it cannot be read: {error.strerror}", files.status_of(path))

    def _has_only_a_wrong_mode(self, path: str, digest: str, status: os.stat_result) -> bool:
        """Whether a file is right but for its executable bit, as after `chmod -R`. Report a wrong bit."""
        node = Node(digest, hashing.file_kind(~status.st_mode), digest, status.st_size)
        if not seal.hashes_right(path, node, any_mode=True):
            return False
        if not seal.has_kind(node, status):
            is_repaired = self._repair and seal.recheck(path, node, status, mend_mode=True)
            self.report.damaged.append(Damage(path=path, reason="its mode has changed", repaired=is_repaired))
        return True

    def entries(self, storage: Storage, step: Step) -> None:
        for entry_id, status in Shards(storage.meta, entries.is_id, self.failures, step).files():
            self.report.checked_entries += 1
            try:
                storage.read_entry(entry_id)
            except (Miss, OSError) as error:
                if not (isinstance(error, Miss) and error.kind == "absent"):
                    self._found(storage, storage.entry_path(entry_id), describe(error), status, linked=False)

    def _found(
        self, storage: Storage, path: str, reason: str, status: os.stat_result | None, *, linked: bool = True
    ) -> None:
        damage = Damage(path=path, reason=reason)
        self.report.damaged.append(damage)
        if status and linked:
            with suppress(OSError):  # Break its seal, or it would go on being served.
                os.utime(path, follow_symlinks=False)
        if status is None or storage.is_vault:  # Pooled data is never deleted: `pools` mends what it can.
            return
        damage.build_directories = status.st_nlink - 1 if linked else 0
        if self._repair:
            with suppress(OSError):
                # A store may have put a sound file under this name meanwhile.
                if (now := files.status_of(path)) and os.path.samestat(now, status):
                    os.unlink(path)
                damage.repaired = True

    def pools(self) -> None:
        """Report which pools hold damaged or missing content. To repair, copy it from outside the vault."""
        pools = holders.named(self.ordinary.root)
        graph = Pooled(self.ordinary.root, pools)
        found, unknown = self.report.damaged, graph.unknown()
        by_path = {damage.path: damage for damage in found}
        is_bad = bytearray(
            graph.kinds[node] <= LISTING and (not graph.links[node] or graph.path(node) in by_path)
            for node in range(len(graph))
        )
        affected = graph.flag_referrers(is_bad.copy())
        for pool in pools:
            for path, reason in pool.unreadable.items():
                found.append(Damage(path=path, reason=f"a pool's record is unreadable: {reason}"))
            for path, record in pool.holds.items():
                if not (path in unknown or affected[graph.records[path]]) or not os.path.exists(path):
                    continue
                held_as = f"it is part of {record.name!r} in pool {pool.name!r}"
                if path in unknown:
                    found.append(Damage(path=path, reason=f"{unknown[path]}; {held_as}"))
                for node in filter(is_bad.__getitem__, graph.reach(graph.tops([path]), through_needs=False)):
                    if (where := graph.path(node)) not in by_path and not os.path.exists(where):
                        found.append(by_path.setdefault(where, Damage(path=where, reason="it is missing")))
                    if damage := by_path.get(where):
                        damage.reason += f"; {held_as}"
                        if self._repair and not damage.repaired:
                            damage.repaired = self._mend(graph.name(node), graph.kinds[node] == FILE)

    def _mend(self, digest: str, is_file: bool) -> bool:
        vault = self.ordinary.vault
        piece = Node(digest, hashing.FILE if is_file else hashing.VALUE, digest, 0)
        try:
            status = os.lstat(self.ordinary.path(piece))
            piece.size = status.st_size
            piece.kind = hashing.file_kind(status.st_mode) if is_file else piece.kind
            vault.add_from(self.ordinary, piece)
            vault.root.sync([vault.path(piece)])
        except (Miss, OSError):
            return False
        return True
