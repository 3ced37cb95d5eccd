"""Binding names to data in the vault, and looking them up."""

from __future__ import annotations

import os
from contextlib import suppress
from dataclasses import replace

from buildcache.disk import temp
from buildcache.disk.scan import Scan
from buildcache.engine.intake import Intake
from buildcache.errors import DamagedError, Miss, NotFoundError, UsageError
from buildcache.pools import holders, layout, records
from buildcache.pools.keeper import Keeper
from buildcache.pools.records import Record


class Bindings:
    """The records of one named pool. `Pool` checks its callers' arguments and comes here."""

    def __init__(self, keeper: Keeper, pool: str) -> None:
        self.keeper = keeper
        self.pool = pool
        self.folder = records.pool_folder(keeper.root, pool)

    def record_path(self, name: str) -> str:
        return f"{self.keeper.root.path}/{records.binding_name(self.pool, name)}"

    def read(self, name: str) -> Record | None:
        try:
            return records.read(self.record_path(name))
        except Miss as miss:
            raise self._damaged(
                name, f"its record {self.record_path(name)!r} is unreadable: {miss}"
            ) from None

    def add(self, record: Record, content: Scan, *, force: bool, mode: str = "copy") -> None:
        """Only files in our own `temp/`, which nobody will write to, may come in by a `mode` that links."""
        with self.keeper.adding():
            self._previous(record, force=force)
            Intake(self.keeper.vault, mode).put(content)
            self.bind(record, force=force)
        if mirror := self.keeper.mirror():
            mirror.offer((self.pool, record.name))

    def bind(self, record: Record, *, force: bool) -> None:
        """Record data that is in the vault. The caller has held the pools' lock since it put it there."""
        assert record.node is not None
        root, path = self.keeper.root, self.record_path(record.name)
        self.keeper.use(self.pool)
        self.keeper.sync([record.node])
        if not records.write(root, path, replace(record, time_ns=records.next_time()), replace=False):
            old = self._previous(record, force=force)
            if old and old.content_id != record.content_id:
                records.release(root, old)
            records.write(root, path, replace(record, time_ns=old.time_ns if old else records.next_time()))
        self._lay_out(record)

    def _previous(self, record: Record, *, force: bool) -> Record | None:
        try:
            old = self.read(record.name)
        except DamagedError:
            if force:
                return None
            raise
        if old and old.content_id != record.content_id and not force:
            raise UsageError(
                f"{record.name!r} is bound to other data in pool {self.pool!r}: use force to rebind"
            )
        return old

    def load(self, name: str) -> str:
        """The checked path of a name's data, which this process now holds."""
        with self.keeper.reading() as writable:
            record = self.read(name) or self._fetch(name)
            if writable:
                with suppress(OSError):  # A full disk is no reason to withhold the data.
                    self.keeper.use(self.pool)
                    os.utime(self.record_path(name))
                with suppress(OSError):
                    self.keeper.process.hold(record)
            return self._lay_out(record)

    def _fetch(self, name: str) -> Record:
        if (mirror := self.keeper.mirror()) is None:
            raise self.missing(name)
        try:
            record = mirror.fetch_binding(self.pool, name)
        except Miss as miss:
            raise self.missing(name, f" ({miss})") from None
        with suppress(UsageError):  # It was bound here meanwhile, and that stands.
            self.bind(record, force=False)
        return self.read(name) or record

    def _lay_out(self, record: Record) -> str:
        try:
            with self.keeper.reading(f"tree-{record.tree_folder}", shared=False):
                # A tree that grows may have grown while we waited, and must not shrink again.
                if record.folder:
                    record = self.read(record.name) or record
                assert record.node is not None
                return layout.lay_out(self.keeper.vault, record.node, record.tree_folder)
        except Miss as miss:
            raise self._damaged(record.name, f"{miss}; add it again to mend it") from None

    def remove(self, name: str) -> None:
        with self.keeper.adding():
            if not os.path.lexists(self.record_path(name)):
                raise self.missing(name)
            with suppress(DamagedError):
                if record := self.read(name):
                    records.release(self.keeper.root, record)
            temp.remove(self.record_path(name))

    def delete(self) -> None:
        with self.keeper.removing():
            holds = holders.read_folder("pool", self.folder).holds
            for record in holds.values():
                if record.node:
                    records.release(self.keeper.root, record)
            self.keeper.delete_for_good(self.folder)
            self.keeper.drop_entries([entry_id for entry_id in map(holders.held_entry, holds) if entry_id])

    def missing(self, name: str, detail: str = "") -> NotFoundError:
        return NotFoundError(f"pool {self.pool!r} has no {name!r}{detail}")

    def _damaged(self, name: str, detail: str) -> DamagedError:
        return DamagedError(f"{name!r} in pool {self.pool!r} is damaged: {detail}")
