"""One open cache's dealings with its remote. No thread starts, and obstore stays unloaded, until needed."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from buildcache.config import Settings
from buildcache.disk import entries
from buildcache.disk.entries import Entry, ids_of, key_of
from buildcache.disk.store import CURRENT, Store
from buildcache.engine import needs
from buildcache.engine.transfer import Transfer
from buildcache.errors import Miss, NotFoundError, UsageError
from buildcache.pools import records
from buildcache.pools.records import DATA, Record
from buildcache.remote import providers
from buildcache.remote.bucket import Bucket
from buildcache.remote.fetch import RemoteSource
from buildcache.remote.lane import Lane
from buildcache.remote.outbox import Offer, Outbox
from buildcache.remote.upload import Uploader
from buildcache.reports import TransferReport

if TYPE_CHECKING:
    from buildcache.events import Progress
    from buildcache.pools.keeper import Keeper

_DOWNLOADS = 32
_UPLOADS = 16
_BATCH = 10_000  # Entries in memory at once.


class Team:
    def __init__(self, settings: Settings, store: Store, progress: Progress) -> None:
        self._settings = settings
        self._store = store
        self._progress = progress
        self._bucket = Bucket(settings, store.root)
        self._suspect: set[str] = set()
        self._guard = threading.RLock()
        self._source: RemoteSource | None = None
        self._uploader: Uploader | None = None
        self._outbox: Outbox | None = None

    # Reading through. These raise Miss.

    def read_through(self, entry_id: str, only: list[str] | None) -> None:
        for miss in self._fill([entry_id], only)[0].values():
            raise miss

    def peek(self, key: str) -> Entry | None:
        with suppress(Miss):
            return next(
                (found for found in self._reader().entries([*ids_of(key)]) if isinstance(found, Entry)), None
            )
        return None

    def pull_missing(self, keys: Sequence[str]) -> None:
        with suppress(Miss):
            self._fill(self._absent(keys))

    def fetch_binding(self, pool: str, name: str) -> Record:
        source = self._reader()
        (record,) = source.bindings([records.binding_name(pool, name)])
        if isinstance(record, Miss):
            raise record
        self._fetch_data(source, record)
        return record

    def _fetch_data(self, source: RemoteSource, record: Record) -> int:
        transfer = Transfer(source, self._store.vault)
        for miss in transfer.fetch_content({record.name: [record.node] if record.node else []}).values():
            raise miss
        return transfer.fetched_bytes

    def _fill(
        self, ids: list[str], only: list[str] | None = None, *, insist: bool = False
    ) -> tuple[dict[str, Miss], int]:
        transfer = Transfer(self._reader(insist=insist), self._store)
        return transfer.fill(ids, only), transfer.fetched_bytes

    def _absent(self, keys: Sequence[str]) -> list[str]:
        """The ids to ask for: both of each key that has no whole entry here."""
        pairs = [ids_of(key) for key in dict.fromkeys(keys)]
        missing = needs.missing(self._store, [entry_id for pair in pairs for entry_id in pair])
        return [entry_id for pair in pairs if all(map(missing.__contains__, pair)) for entry_id in pair]

    # Writing behind

    def offer(self, offer: Offer) -> None:
        if not self._settings.remote_write:
            return
        with suppress(Miss):
            uploader = self._writer()
            with self._guard:
                self._outbox = self._outbox or Outbox(uploader, self._store.root)
            self._outbox.add(offer)

    # Transfers that the user asked for. They try even a remote that another process found down.

    def pull(self, keys: list[str] | None, pools: list[str], keeper: Callable[[], Keeper]) -> TransferReport:
        with self._reporting(keys) as report:
            if keys is None:
                listed = filter(entries.is_id, map(os.path.basename, self._list(f"meta/{CURRENT}")))
                self._pull_entries(list(needs.missing(self._store, list(listed))), report)
            else:
                # Most keys are rules, so ask for a key's action only once its rule proves absent.
                rules = self._absent(keys)[::2]
                failed = self._pull_entries(rules, report)
                self._pull_entries(
                    [ids_of(key)[1] for key, miss in failed.items() if miss.kind == "absent"], report
                )
            for pool in pools:
                self._pull_pool(keeper(), pool, report)
        return report

    def _pull_entries(self, ids: list[str], report: TransferReport) -> dict[str, Miss]:
        failed: dict[str, Miss] = {}
        for start in range(0, len(ids), _BATCH):
            problems, size = self._fill(ids[start : start + _BATCH], insist=True)
            failed |= problems
            report.content_bytes += size
        for entry_id in ids:
            report.missed.pop(key_of(entry_id), None)
        report.missed |= {key_of(entry_id): miss.reason for entry_id, miss in failed.items()}
        report.entries += len(ids) - len(failed)
        return failed

    def _pull_pool(self, keeper: Keeper, pool: str, report: TransferReport) -> None:
        from buildcache.pools.bindings import Bindings

        source = self._reader(insist=True)
        listed = self._list(os.path.dirname(records.binding_name(pool, "")))
        found = source.bindings([name for name in listed if os.path.basename(name).startswith(DATA)])
        if not found:
            report.missed[pool] = "the remote has no such pool"
        elif problem := next((miss for miss in found if isinstance(miss, Miss)), None):
            report.missed[pool] = problem.reason
        for record in sorted(
            (item for item in found if isinstance(item, Record)), key=lambda item: item.time_ns
        ):
            try:
                with keeper.adding():
                    report.content_bytes += self._fetch_data(source, record)
                    Bindings(keeper, pool).bind(record, force=False)
                report.bindings += 1
            except (Miss, UsageError) as error:
                report.missed[f"{pool}/{record.name}"] = str(error)

    def _list(self, prefix: str) -> list[str]:
        if not providers.can_list(self._settings):
            raise UsageError("an HTTP remote cannot list what it has: name the keys to pull")
        return self._reader(insist=True).lane.one("Listing", self._bucket.names_below, prefix)

    def push(self, keys: list[str] | None, pools: list[str], force: bool) -> TransferReport:
        from buildcache.pools import holders
        from buildcache.upkeep.shards import Shards

        tiers = self._store.tiers
        with self._reporting(keys, writing=True) as report:
            uploader = self._writer(insist=True)
            if keys is None:
                ids = sorted(
                    {name for tier in tiers for name in Shards(tier.meta, entries.is_id, []).names()}
                )
            else:
                ids = [
                    name
                    for key in keys
                    for name in ids_of(key)
                    if any(tier.has_entry(name) for tier in tiers)
                ]
                report.missed = dict.fromkeys(set(keys) - set(map(key_of, ids)), "no entry has this key")
            for pool in pools:
                holder = holders.read_folder("pool", records.pool_folder(self._store.root, pool))
                if not os.path.isdir(holder.folder):
                    raise NotFoundError(f"there is no pool {pool!r}")
                uploader.send_bindings([(pool, name) for name in holder.info().names], report, force)
                ids += filter(None, map(holders.held_entry, holder.holds))
            for start in range(0, len(ids), _BATCH):
                uploader.send_entries(ids[start : start + _BATCH], report, force)
        return report

    @contextmanager
    def _reporting(self, keys: list[str] | None, *, writing: bool = False) -> Iterator[TransferReport]:
        report = TransferReport()
        self._bucket.speak_up()
        try:
            yield report
            if report.missed:
                self._bucket.check(writing=writing, insist=True)
        except Miss as miss:
            report.error = miss.reason
            if not report.entries:
                report.missed = dict.fromkeys(keys or (), miss.reason) | report.missed

    def _reader(self, *, insist: bool = False) -> RemoteSource:
        self._bucket.check(insist=insist)
        with self._guard:
            if self._source is None:
                lane = Lane(self._bucket, _DOWNLOADS, self._progress)
                self._source = RemoteSource(lane, self._settings.signing_key, self._suspect)
            return self._source

    def _writer(self, *, insist: bool = False) -> Uploader:
        self._bucket.check(writing=True, insist=insist)
        with self._guard:
            if self._uploader is None:
                lane = Lane(self._bucket, _UPLOADS, self._progress)
                self._uploader = Uploader(lane, self._store, self._settings.signing_key, self._suspect)
            return self._uploader

    def close(self) -> None:
        if self._outbox:
            self._outbox.close()
        for user in (self._source, self._uploader):
            if user:
                user.lane.close()
        self._bucket.close()
