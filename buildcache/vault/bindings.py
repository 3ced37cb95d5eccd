"""Binding names to data in the vault, and looking them up."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import replace

from buildcache.disk import pool_files
from buildcache.engine.intake import Intake
from buildcache.engine.scan import Scan
from buildcache.errors import CacheError, DamagedError, Miss, NotFoundError, UsageError
from buildcache.format.pool_records import PoolRecord
from buildcache.system import os
from buildcache.vault import pooled_trees
from buildcache.vault.vault import Vault


class Bindings:
    """Binds one pool's names to data in the vault, and loads them, for `Pool`, `pull` and Pkg artifacts."""

    def __init__(self, vault: Vault, pool: str) -> None:
        self.vault = vault
        self.pool = pool
        self.folder = pool_files.pool_folder(vault.root, pool)

    def record_path(self, name: str) -> str:
        return f"{self.vault.root.path}/{pool_files.binding_name(self.pool, name)}"

    def read(self, name: str) -> PoolRecord | None:
        try:
            return pool_files.read(path := self.record_path(name))
        except Miss as miss:
            raise self._damaged(name, f"its record {path!r} is unreadable: {miss}") from None

    def add(
        self,
        record: PoolRecord,
        content: Scan,
        *,
        force: bool,
        mode: str = "copy",
        only: Collection[str] | None = None,
    ) -> None:
        """Put `content` into the vault, and bind the record's name to it.

        `mode` may hard-link only files in our own `temp/`, which nobody will write to. To extend a partial
        artifact, pass just the new files as `content`, and their paths as `only`.
        """
        with self.vault.adding():
            self._previous(record, force=force)
            Intake(self.vault.storage, mode).put(content)
            if only is not None:
                new = [file.node for file in content.files if file.node.size]
                new += [node for node, _ in content.values]
                self.vault.root.sync(list(map(self.vault.storage.path, new)))
            self.bind(record, force=force, only=only)

    def bind(self, record: PoolRecord, *, force: bool, only: Collection[str] | None = None) -> None:
        """Bind a name to data in the vault. Add the data and call this under one hold of the pools' lock."""
        assert record.node is not None
        root, path = self.vault.root, self.record_path(record.name)
        self.vault.use(self.pool)
        if only is None:
            self.vault.sync([record.node])
        if not pool_files.write(root, path, replace(record, time_ns=pool_files.next_time()), replace=False):
            old = self._previous(record, force=force)
            # A partial tree needs no grace period, since its files live on in the new one.
            if old and old.content_id != record.content_id and not old.is_partial:
                pool_files.release(root, old)
            time_ns = old.time_ns if old else pool_files.next_time()
            pool_files.write(root, path, replace(record, time_ns=time_ns))
        self._lay_out(record, only)

    def _previous(self, record: PoolRecord, *, force: bool) -> PoolRecord | None:
        try:
            old = self.read(record.name)
        except DamagedError:
            if force:
                return None
            raise
        differs = old and old.content_id != record.content_id and not (old.is_partial and record.folder)
        if differs and not force:
            raise UsageError(
                f"{record.name!r} is bound to other data in pool {self.pool!r}: use force to rebind"
            )
        return old

    def load(
        self,
        name: str,
        fetch: Callable[[str, str], PoolRecord] | None = None,
        only: Collection[str] | None = None,
    ) -> str:
        """Check the data bound to `name`, keep it from gc while this process uses it, and return its path.

        `fetch` downloads a name that is not bound here, or raises Miss. `only` names the paths to check.
        """
        with self.vault.lock_if_writable() as writable:
            record = self.read(name) or self._fetch(name, fetch)
            if writable:
                with suppress(OSError):  # A full disk is no reason to withhold the data.
                    self.vault.use(self.pool)
                    os.utime(self.record_path(name))
                with suppress(OSError):
                    self.vault.process.hold(record)
            return self._lay_out(record, only)

    def _fetch(self, name: str, fetch: Callable[[str, str], PoolRecord] | None) -> PoolRecord:
        if fetch is None:
            raise self.missing(name)
        try:
            record = fetch(self.pool, name)
        except Miss as miss:
            raise self.missing(name, f" ({miss})") from None
        with suppress(UsageError):  # If the name was bound locally meanwhile, that binding stays.
            self.bind(record, force=False)
        return self.read(name) or record

    def _lay_out(self, record: PoolRecord, only: Collection[str] | None) -> str:
        try:
            with self.vault.lock_if_writable(f"tree-{record.tree_folder}", shared=False):
                # A partial artifact may have grown while we waited for the lock, and must not shrink.
                if record.folder:
                    record = self.read(record.name) or record
                assert record.node is not None
                return pooled_trees.lay_out(self.vault.storage, record.node, record.tree_folder, only)
        except Miss as miss:
            if miss.kind == "blocked":
                raise CacheError(f"cannot lay out {record.name!r} of pool {self.pool!r}: {miss}") from None
            raise self._damaged(record.name, f"{miss}; add it again to mend it") from None

    def missing(self, name: str, detail: str = "") -> NotFoundError:
        return NotFoundError(f"pool {self.pool!r} has no {name!r}{detail}")

    def _damaged(self, name: str, detail: str) -> DamagedError:
        return DamagedError(f"{name!r} in pool {self.pool!r} is damaged: {detail}")
