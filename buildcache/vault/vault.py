"""Adding the pools' data to the vault so that it is never lost, and deleting it from there.

Whoever adds holds the pools' lock shared, and gc holds it exclusively. Data is synced before its record.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress

from buildcache.disk import locks, pool_files
from buildcache.disk.locks import Lock
from buildcache.disk.storage import Storage
from buildcache.engine import needs
from buildcache.engine.scan import Scan
from buildcache.engine.store import store_entry
from buildcache.engine.transfer import StorageSource, Transfer
from buildcache.errors import Miss
from buildcache.format import pool_records
from buildcache.format.entries import Entry, key_of
from buildcache.format.nodes import Node
from buildcache.format.pool_records import ENTRY, HEADER, LAPSED, OWNER, PoolRecord
from buildcache.fs import temp
from buildcache.state import growth
from buildcache.system import os
from buildcache.vault import holders
from buildcache.vault.process import ProcessPool


class Vault:
    """Adds and deletes pooled data. `storage` is the vault's, and `ordinary` the storage that trim evicts."""

    def __init__(self, storage: Storage, on_hold: Callable[[], None]) -> None:
        self.ordinary = storage
        self.storage = storage.vault
        self.root = storage.root
        self.process = ProcessPool(storage.root, on_hold)
        self.active: list[str] = []  # The pools whose `with` blocks are open.
        self._read_entries = StorageSource(self.storage).entries

    def adding(self) -> Lock:
        return locks.pools(self.root, shared=True)

    def removing(self, *, wait: bool = True) -> Lock:
        return locks.pools(self.root, shared=False, wait=wait)

    def lock_if_writable(self, lock: str = "pools", *, shared: bool = True) -> Lock:
        return locks.if_writable(self.root, lock, shared=shared)

    def use(self, pool: str, owner: str | None = None) -> None:
        """Create the pool if need be, and add `owner`. If its owners are gone, restart its grace period."""
        folder = pool_files.pool_folder(self.root, pool)
        if not os.path.exists(f"{folder}/{HEADER}"):
            self.root.expose_to_backups()
            pool_files.write(self.root, f"{folder}/{HEADER}", PoolRecord(pool))
        if owner is not None and not os.path.exists(path := f"{folder}/{OWNER}{pool_records.id_of(owner)}"):
            pool_files.write(self.root, path, PoolRecord(owner))
        with suppress(FileNotFoundError):  # Another user of the pool got there first.
            self.delete_for_good(f"{folder}/{LAPSED}")

    def sync(self, nodes: list[Node], entry_ids: list[str] | None = None) -> None:
        """Force content to disk, even if it was there already: whoever put it there may have died first."""
        paths = [self.storage.path(piece) for piece in self.storage.pieces(nodes)]
        self.root.sync(paths + [self.storage.entry_path(entry_id) for entry_id in entry_ids or ()])

    def hold_stored(self, entry: Entry, content: Scan, replace: bool) -> None:
        """Make the `active` pools hold a new entry. Copy from the build's files, which no trim deletes."""
        with self.adding():
            pools = list(self.active)
            # Another pool may hold this entry, so make its new needs safe before the entry lists them.
            self._record(list(entry.needs), pools, rewritten=self._copy_in(self._unheld(entry.needs, pools)))
            existed = self.storage.has_entry(entry.id)
            store_entry(self.storage, entry, content, "copy", replace)
            self._record([entry.id], pools, rewritten=True)
            if existed and entry.needs:
                self._extend_other_pools(entry.id)

    def hold(self, entry_id: str, pools: list[str]) -> None:
        """Copy an entry from ordinary storage into the vault, and have `pools` hold it, or raise Miss."""
        with self.adding():
            existed, rewritten = self.storage.has_entry(entry_id), self._copy_in([entry_id])
            self._record([entry_id], pools, rewritten=rewritten)
            if existed and rewritten:
                self._extend_other_pools(entry_id)

    def _extend_other_pools(self, entry_id: str) -> None:
        """Give each pool that holds a rewritten entry a record of all that it now needs."""
        for folder in holders.folders_in(self.root.layout.named_pools):
            if os.path.exists(f"{folder}/{ENTRY}{entry_id}"):
                for needed, _ in needs.walk([entry_id], self._read_entries):
                    if not os.path.exists(path := f"{folder}/{ENTRY}{needed}"):
                        pool_files.write(self.root, path, PoolRecord(key_of(needed), pool_files.next_time()))

    def _path(self, pool: str, entry_id: str) -> str:
        return f"{pool_files.pool_folder(self.root, pool)}/{ENTRY}{entry_id}"

    def _unheld(self, ids: Iterable[str], pools: list[str]) -> list[str]:
        """Return the entry ids that at least one of `pools` does not hold."""
        return [each for each in ids if not all(os.path.exists(self._path(pool, each)) for pool in pools)]

    def _copy_in(self, ids: list[str]) -> bool:
        missing = list(needs.missing(self.storage, ids))
        if misses := Transfer(StorageSource(self.ordinary), self.storage).fill(missing):
            raise next(iter(misses.values()))
        return bool(missing)

    def _record(self, ids: list[str], pools: list[str], *, rewritten: bool) -> None:
        """Make each pool hold the entries `ids` and all that they need. A need's record is written first."""
        walk = needs.walk(ids, self._read_entries, lambda needed, _: not self._unheld([needed], pools))
        found: dict[str, Entry] = {}
        for entry_id, entry in walk:
            if isinstance(entry, Miss):
                raise entry
            found[entry_id] = entry
        layers = needs.in_layers(found, lambda name: found[name].needs)
        new = self._unheld((name for layer in layers for name in layer), pools)
        if new or rewritten:
            self.sync([node for entry in found.values() for node in entry.nodes], list(found))
        if not ids:
            return
        for pool in pools:
            self.use(pool)
            for name in new:
                record = PoolRecord(key_of(name), pool_files.next_time())
                pool_files.write(self.root, self._path(pool, name), record, replace=False)
            for name in ids:
                with suppress(OSError):
                    os.utime(self._path(pool, name))

    def drop_entries(self, ids: list[str], held: Iterable[str]) -> None:
        """Delete the entries `ids` from the vault, except those in `held` and all that `held` needs.

        Entries can be rebuilt, so they get no grace period.
        """
        kept = needs.walk(held, self._read_entries)
        for entry_id in set(ids).difference(entry_id for entry_id, _ in kept):
            self.let_go(entry_id)

    def let_go(self, entry_id: str) -> None:
        """Delete a vault entry. Its ordinary copy now counts toward `max_size`, so add that to the growth."""
        with suppress(Miss, OSError):
            for piece in self.ordinary.pieces(self.ordinary.read_entry(entry_id).nodes):
                self.root.grew(piece.size)
            self.root.grew(os.lstat(self.ordinary.entry_path(entry_id)).st_size)
        temp.remove(self.storage.entry_path(entry_id))
        growth.record_if_bounded(self.root)

    def delete_for_good(self, path: str) -> None:
        """Delete a pool or a record atomically, and sync the deletion, since its data may be deleted next."""
        if os.path.lexists(path):
            doomed = self.root.temp_name()
            os.rename(path, doomed)
            self.root.sync([os.path.dirname(path)])
            temp.discard(doomed)
