"""Hashing everything again, whatever its seal says. It takes no lock, and deletes only to repair."""

from __future__ import annotations

import os
import stat
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from buildcache.disk import entries, files, hashing, parallel
from buildcache.disk.nodes import Node
from buildcache.disk.root import Root
from buildcache.disk.store import Store
from buildcache.errors import Miss, describe
from buildcache.pools import holders
from buildcache.reports import Damage, VerifyReport
from buildcache.upkeep.survey import listing, stores

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress

_WORTH_A_THREAD = 128 * 1024
_BATCH_BYTES = 2**30


def verify(root: Root, repair: bool, progress: Progress) -> VerifyReport:
    check = _Check(root, repair)
    for store in (*stores(root), check.ordinary.vault):
        task = "Hashing pooled data" if store.is_vault else "Hashing"
        check.content(store, store.files, partial(progress, task))
        check.content(store, store.values, partial(progress, task))
        check.entries(store, partial(progress, "Checking entries"))
    check.pools()
    check.report.damaged += [Damage(path=root.path, reason=failure) for failure in check.failures]
    check.report.damaged.sort(key=lambda damage: damage.path)
    return check.report


class _Check:
    def __init__(self, root: Root, repair: bool) -> None:
        self.ordinary = Store(root, keep_damaged=True)
        self.report = VerifyReport()
        self.failures: list[str] = []
        self._repair = repair

    def content(self, store: Store, folder: str, step: Callable[[int, int], None]) -> None:
        """Small files are hashed as they come, since threads slow those down. The rest go to all cores."""
        rehash = partial(self._rehash, store, folder)
        batch, batch_bytes = [], 0
        for digest, status in listing(folder, hashing.is_digest, self.failures, step):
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

    def _rehash(self, store: Store, folder: str, digest: str) -> None:
        path = f"{folder}/{digest[:2]}/{digest}"
        try:
            descriptor = os.open(path, files.READ)
            try:
                status = os.fstat(descriptor)
                kind = hashing.file_kind(status.st_mode) if folder == store.files else hashing.VALUE
                if (
                    stat.S_ISREG(status.st_mode)
                    and hashing.hash_open_file(kind, descriptor, status.st_size) == digest
                ):
                    return
            finally:
                os.close(descriptor)
            self._found(store, path, "it does not match its hash", status)
        except FileNotFoundError:
            pass  # A trim took it.
        except OSError as error:
            self._found(store, path, f"it cannot be read: {error.strerror}", files.status_of(path))

    def entries(self, store: Store, step: Callable[[int, int], None]) -> None:
        for entry_id, status in listing(store.meta, entries.is_id, self.failures, step):
            self.report.checked_entries += 1
            try:
                store.read_entry(entry_id)
            except (Miss, OSError) as error:
                if not (isinstance(error, Miss) and error.kind == "absent"):
                    self._found(store, store.entry_path(entry_id), describe(error), status, linked=False)

    def _found(
        self, store: Store, path: str, reason: str, status: os.stat_result | None, *, linked: bool = True
    ) -> None:
        damage = Damage(path=path, reason=reason)
        self.report.damaged.append(damage)
        if status and linked:
            with suppress(OSError):  # Break its seal, or it would go on being served.
                os.utime(path, follow_symlinks=False)
        if status is None or store.is_vault:  # Pooled data is never deleted: `pools` mends what it can.
            return
        damage.build_directories = status.st_nlink - 1 if linked else 0
        if self._repair:
            with suppress(OSError):
                # A store may have put a sound file under this name meanwhile.
                if (now := files.status_of(path)) and os.path.samestat(now, status):
                    os.unlink(path)
                damage.repaired = True

    def pools(self) -> None:
        """Name the holder of each damaged or missing piece, and mend it if the ordinary store has a copy."""
        vault = self.ordinary.vault
        by_path = {damage.path: damage for damage in self.report.damaged}
        for holder in holders.named(vault.root):
            for path, reason in holder.unreadable.items():
                self.report.damaged.append(
                    Damage(path=path, reason=f"a pool's record is unreadable: {reason}")
                )
            for path, record in holder.holds.items():
                held_as = f"it is part of {record.name!r} in pool {holder.name!r}"
                try:
                    pieces = vault.pieces(holders.top_nodes(vault, path, record))
                except (Miss, OSError) as error:
                    if os.path.exists(path):
                        self.report.damaged.append(Damage(path=path, reason=f"{describe(error)}; {held_as}"))
                    continue
                for piece in pieces:
                    where = vault.path(piece)
                    if where not in by_path and not os.path.exists(where) and os.path.exists(path):
                        by_path[where] = Damage(path=where, reason="it is missing")
                        self.report.damaged.append(by_path[where])
                    if damage := by_path.get(where):
                        damage.reason += f"; {held_as}"
                        damage.repaired = damage.repaired or (self._repair and self._mend(vault, piece))

    def _mend(self, vault: Store, piece: Node) -> bool:
        try:
            vault.add_from(self.ordinary, piece)
            vault.root.sync([vault.path(piece)])
        except (Miss, OSError):
            return False
        return True
