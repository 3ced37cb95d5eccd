"""`push` and `pull`: moving chosen entries and whole pools between a cache and its remote."""

from collections.abc import Iterable
from contextlib import suppress

from buildcache.base import events
from buildcache.base.units import first_few, format_size
from buildcache.disk import pool_files
from buildcache.disk.storage import CURRENT, Storage
from buildcache.engine import needs, restore
from buildcache.engine.transfer import Transfer
from buildcache.errors import Miss, NotFoundError, RemoteError, UsageError
from buildcache.format import entries
from buildcache.format.entries import ACTION, ids_of, key_of
from buildcache.format.pool_records import DATA, ENTRY, PoolRecord
from buildcache.format.step_records import StepRecord
from buildcache.keys import action_hash
from buildcache.remote import stores, withdrawals
from buildcache.remote.client import Remote, absent
from buildcache.remote.connection import Connection
from buildcache.remote.withdrawals import forget_here
from buildcache.reports import TransferReport
from buildcache.session import Session
from buildcache.state import counters, superseded
from buildcache.system import os
from buildcache.upkeep.shards import Shards
from buildcache.vault import holders
from buildcache.vault.bindings import Bindings

_BATCH = 10_000  # Entries in memory at once.


def push(session: Session, keys: list[str] | None, pools: list[str], force: bool) -> TransferReport:
    report, storage, remote = TransferReport(), session.storage, _remote_of(session)
    if keys is None:
        ids = sorted(
            {name for tier in storage.tiers for name in Shards(tier.meta, entries.is_id, []).names()}
        )
    else:
        chosen = [
            *keys,
            *(other for key in keys for other in (_old_companions(key), *_companions(storage, key))),
        ]
        ids = [name for key in chosen for name in ids_of(key) if storage.has_anywhere(name)]
        report.missed = dict.fromkeys(set(keys) - set(map(key_of, ids)), "no entry has this key")
    held = {pool: holders.read_folder("pool", pool_files.pool_folder(storage.root, pool)) for pool in pools}
    for pool, holder in held.items():
        if not os.path.isdir(holder.folder):
            raise NotFoundError(f"there is no pool {pool!r}")
        ids += filter(None, map(holders.held_entry, holder.holds))
        report.missed |= holder.unreadable
    try:
        uploader = remote.uploader()
        for start in range(0, len(ids), _BATCH):
            uploader.send_entries(ids[start : start + _BATCH], report, force)
        uploader.withdraw(
            [key for key in superseded.keys(storage.root) if keys is None or key in keys], report
        )
        for pool, holder in held.items():
            uploader.send_bindings([(pool, name) for name in holder.info().names], report, force)
            uploader.send_holds(holder.holds, report)
        _raise_trouble(uploader.connection, report)
    except Miss as miss:
        _fail(session, report, miss, keys or map(key_of, ids))
    counters.of(storage.root)["remote.failed_uploads"] += len(report.missed)
    return report


def withdraw(session: Session, keys: list[str]) -> set[str]:
    """Withdraw the keys' results, and return the keys that had one. Raises RemoteError if that fails."""
    remote, report = _remote_of(session), TransferReport()
    found = session.supersede([each for key in keys for each in ids_of(key)])
    try:
        remote.uploader().withdraw(found, report)
    except Miss as miss:
        report.missed = dict.fromkeys(found, miss.reason)
    if report.missed:
        reason = next(iter(report.missed.values()))
        raise RemoteError(f"{reason}. Not withdrawn: {first_few(list(report.missed))}")
    return set(found)


def pull(session: Session, keys: list[str] | None, pools: list[str]) -> TransferReport:
    remote = _remote_of(session)
    if (keys is None or pools) and not stores.can_list(session.settings):
        raise UsageError("an HTTP remote cannot list what it has: name the keys to pull")
    report = TransferReport()
    try:
        work = _Pull(session, remote, report)
        work.everything() if keys is None else work.keys(keys)
        for pool in pools:
            work.pool(pool)
        _raise_trouble(work.source.connection, report)
    except Miss as miss:
        _fail(session, report, miss, keys or ())
    if not pools and report.content_bytes > (limit := session.settings.max_size or report.content_bytes):
        pulled = format_size(report.content_bytes)
        events.warn(f"pulled {pulled}, but max_size keeps at most {format_size(limit)} of that: raise it")
    return report


class _Pull:
    def __init__(self, session: Session, remote: Remote, report: TransferReport) -> None:
        self.source, self._remote = remote.downloader(), remote
        self._session = session
        self._storage = session.storage
        self._report = report
        self._with_a_cost: set[str] = set()

    def everything(self) -> None:
        listed = list(filter(entries.is_id, self._list(f"meta/{CURRENT}")))
        names = self._list(withdrawals.FOLDER)
        self._drop_withdrawn(filter(entries.is_key, {name.partition(".")[0] for name in names}))
        failed = self._fill(list(needs.missing(self._storage, listed)))
        self._note({name: miss for name, miss in failed.items() if miss.kind != withdrawals.KIND})

    def _list(self, folder: str) -> list[str]:
        names, miss = self.source.names_in_shards(folder)
        if miss:
            self._report.missed[folder] = miss.reason
            self._report.failed.append(folder)
        return list(map(os.path.basename, names))

    def _drop_withdrawn(self, keys: Iterable[str]) -> None:
        """Delete local copies of withdrawn results, so that the pull fetches their replacements."""
        held: list[entries.Entry] = []
        for entry_id in (each for key in keys for each in ids_of(key)):
            with suppress(Miss):
                held += filter(None, [self._storage.find_entry(entry_id)])
        objections = self.source.withdrawals.among(held)
        for entry in [entry for entry in held if entry.id in objections]:
            if objections[entry.id].kind == withdrawals.KIND:
                forget_here(self._storage, entry)
                self._report.withdrawn.append(key_of(entry.id))
            else:
                self._note({entry.id: objections[entry.id]})

    def keys(self, keys: list[str]) -> None:
        """Pull the entries under the given keys, and the others, such as manifests, that lead to them.

        A key can have an entry of files and an entry of a value, and most have only the first. So the second
        is requested only if the first is absent or records a cost, as one from `run` always does.
        """
        self._drop_withdrawn(keys)
        lacking = list(dict.fromkeys(absent(self._storage, keys) + self._report.withdrawn))
        failed = self._fill(lacking)
        self._with_a_cost |= self._costly(set(keys) - set(lacking))
        others = [
            key
            for key in keys
            if key in self._with_a_cost
            or (key in failed and failed[key].kind in ("absent", withdrawals.KIND))
        ]
        unfound = self._fill(list(needs.missing(self._storage, [key + ACTION for key in others])))
        for key in others:
            failed.pop(key, None)
            if (miss := unfound.get(key + ACTION)) and (
                key not in self._with_a_cost or miss.kind != "absent"
            ):
                failed[key] = miss
        for name, miss in failed.items():
            if key_of(name) not in self._report.withdrawn or miss.kind == "remote":
                self._note({name: miss})

        commands = [key_of(name) for name in self._costly(key + ACTION for key in keys)]
        self._fill(list(needs.missing(self._storage, [_old_companions(key) + ACTION for key in commands])))
        companions = [other + ACTION for key in commands for other in _companions(self._storage, key)]
        self._fill(companions)

    def _costly(self, ids: Iterable[str]) -> set[str]:
        found = set()
        for entry_id in ids:
            with suppress(Miss):
                if (entry := self._storage.find_entry(entry_id)) and entry.cost is not None:
                    found.add(entry_id)
        return found

    def pool(self, pool: str) -> None:
        listed = self.source.names_below(os.path.dirname(pool_files.binding_name(pool, "")))
        names = [name for name in listed if os.path.basename(name).startswith((DATA, ENTRY))]
        found = dict(zip(names, self.source.records(names), strict=True))
        if not found:
            self._report.missed[pool] = "the remote has no such pool"
        elif problem := next((miss for miss in found.values() if isinstance(miss, Miss)), None):
            self._report.missed[pool] = problem.reason
        sound = [(name, record) for name, record in found.items() if isinstance(record, PoolRecord)]
        sound.sort(key=lambda item: item[1].time_ns)
        held = [
            entry_id
            for name, _ in sound
            if (entry_id := holders.held_entry(name)) and entries.is_id(entry_id)
        ]
        self._note(failed := self._fill(list(needs.missing(self._storage, held))))
        vault = self._session.vault()
        for entry_id in held:
            try:
                if entry_id not in failed:
                    vault.hold(entry_id, [pool])
            except Miss as miss:
                self._note({entry_id: miss})
        for record in (record for _, record in sound if record.node):
            try:
                with vault.adding():
                    self._report.content_bytes += self.source.bring_data(record, self._storage.vault)
                    Bindings(vault, pool).bind(record, force=False)
                self._report.bindings += 1
            except (Miss, UsageError) as error:
                self._report.missed[f"{pool}/{record.name}"] = str(error)

    def _fill(self, ids: list[str]) -> dict[str, Miss]:
        failed: dict[str, Miss] = {}
        for start in range(0, len(ids), _BATCH):
            transfer = Transfer(self.source, self._storage)
            failed |= transfer.fill(ids[start : start + _BATCH])
            self._report.content_bytes += transfer.fetched_bytes
            self._remote.renew(transfer.written)
            self._with_a_cost |= {entry.id for entry in transfer.written if entry.cost is not None}
        self._report.entries += len(ids) - len(failed)
        return failed

    def _note(self, failed: dict[str, Miss]) -> None:
        self._report.missed |= {key_of(entry_id): miss.reason for entry_id, miss in failed.items()}
        self._report.failed += [
            key_of(entry_id) for entry_id, miss in failed.items() if miss.kind == "remote"
        ]


def _companions(storage: Storage, key: str) -> list[str]:
    """Return a result's companions: the other keys, such as its manifests', that are read to find it."""
    found = []
    with suppress(Miss, OSError):
        tier, entry = needs.Finder(storage).find(key + ACTION)
        found += StepRecord.decode(restore.open_value(tier, entry)).notes.get("companions", [])
    with suppress(Miss, OSError):
        value = restore.restore_value(storage, storage.read_entry(_old_companions(key) + ACTION))
        found += value[:4096].decode(errors="replace").split()
    return list(filter(entries.is_key, found))


def _old_companions(key: str) -> str:
    """Return the key under which release 1.1 stored the list of a key's companions."""
    return action_hash(["companions", key])


def _remote_of(session: Session) -> Remote:
    if remote := session.remote():
        return remote
    if not session.settings.enabled:
        raise UsageError("caching is turned off")
    raise UsageError("there is no remote: set BUILDCACHE_REMOTE_URL, or pass one")


def _raise_trouble(connection: Connection, report: TransferReport) -> None:
    if report.missed:
        connection.check(own_only=True)


def _fail(session: Session, report: TransferReport, miss: Miss, keys: Iterable[str]) -> None:
    session.root.warnings.once("remote", miss.reason)  # A background upload may have recorded it unwarned.
    report.error = miss.reason
    if not report.entries:
        report.missed = dict.fromkeys(keys, miss.reason) | report.missed
