"""Uploading entries, pool records and withdrawals. Content and dependencies go before their entry.

An upload only creates, repairs or renews. It replaces a different result only if that one was withdrawn or
can no longer be restored.
"""

import time
from collections.abc import Mapping

from buildcache.disk import pool_files
from buildcache.disk.storage import Storage, entry_name
from buildcache.engine import needs
from buildcache.errors import Miss
from buildcache.format import entries, pool_records, sets, trees
from buildcache.format.entries import ACTION, Entry, ids_of, key_of
from buildcache.format.pool_records import PoolRecord
from buildcache.remote import signing, wire, withdrawals
from buildcache.remote.connection import Connection
from buildcache.remote.fetch import Downloader
from buildcache.remote.pieces import PieceSender
from buildcache.remote.stores import Taken
from buildcache.reports import TransferReport
from buildcache.state import superseded
from buildcache.state.superseded import is_local_mark
from buildcache.system import os

_FRESH = 600  # Seconds for which we assume that a dependency which we uploaded is still on the remote.
# Whether each try at an upload may only create. A step's result is two entries, so a writer can lose two
# races for it. The third try overwrites, in case the server has something under the name that it hides.
_IF_ABSENT = (True, True, False)

# Mappings from an entry's id to the entry, to the storage that has it, and to why it failed.
Found = dict[str, Entry]
Tiers = dict[str, Storage]
Failed = dict[str, Miss]


class Uploader:
    def __init__(self, connection: Connection, storage: Storage) -> None:
        self.connection, self._storage, self._seen = connection, storage, connection.seen
        self._reader, self._pieces = Downloader(connection), PieceSender(connection)
        self._sent: dict[tuple[str, str], float] = {}

    def send_entries(self, ids: list[str], report: TransferReport, force: bool = False) -> None:
        """Upload entries with their content and dependencies. `force` resends what the remote already has."""
        finder = needs.Finder(self._storage)
        found, failed = self._gather(ids, finder)
        for key, miss in self._tell(list(dict.fromkeys(map(key_of, ids))), []).items():
            failed |= dict.fromkeys(ids_of(key), miss)
            self._report({key: miss}, report)
        found = {name: entry for name, entry in found.items() if not (is_local_mark(entry) or name in failed)}
        there: set[str] = set()
        unsettled = found
        for if_absent in _IF_ABSENT:
            there |= self._send(unsettled, finder.tiers, failed, report, force, if_absent)
            # Where another writer came first, compare our result with theirs as if it had been there before.
            lost = {name for name, miss in failed.items() if isinstance(miss, Taken)}
            if not lost:
                break
            failed = {name: miss for name, miss in failed.items() if name not in lost}
            unsettled = {name: entry for name, entry in found.items() if {name, key_of(name)} & lost}
        done = found.keys() - failed.keys() - there
        self._sent |= {(entry_id, found[entry_id].fingerprint()): time.monotonic() for entry_id in done}
        report.entries += len(done) + len(there)
        missed = {key_of(name): failed[name] for name in ids if name in failed and name not in there}
        for key, miss in missed.items():
            if miss.kind != withdrawals.KIND and key not in report.missed:
                self._report({key: miss}, report)

    def _send(
        self, found: Found, tiers: Tiers, failed: Failed, report: TransferReport, force: bool, if_absent: bool
    ) -> set[str]:
        """Upload what the remote lacks, adding errors to `failed`. Return ids whose remote entry stays."""
        there, to_put, absent = self._compare(found, failed, report)
        found = {name: entry for name, entry in found.items() if name not in there}
        groups = {
            name: (tiers[name], entry.nodes, entry.carried_value())
            for name, entry in found.items()
            # A set is stored whole in its entry, so no reader requests its content.
            if name not in failed and not sets.is_set(entry)
        }
        failed |= self._pieces.send(groups, report, force)

        def put(entry_id: str) -> None:
            self._put_entry(found[entry_id], if_absent=if_absent and entry_id in absent)
            self._seen.forget(entry_name(entry_id))

        for layer in needs.in_layers(found, lambda entry_id: found[entry_id].needs):
            for entry in (found[entry_id] for entry_id in layer):
                if unmet := next((failed[needed] for needed in entry.needs if needed in failed), None):
                    failed.setdefault(entry.id, unmet)
            ready = [name for name in layer if name not in failed and (force or name in to_put)]
            failed |= self.connection.failures("Uploading entries", put, ready)
        return there

    def _gather(self, ids: list[str], finder: needs.Finder) -> tuple[Found, Failed]:
        """Read local entries and all that they need. Return two dicts by id: the entries, and the Misses."""
        recently = time.monotonic() - _FRESH
        self._sent = {sent: when for sent, when in list(self._sent.items()) if when > recently}
        found = dict(needs.walk(ids, finder.read, lambda *need: need in self._sent))
        for entry in [each for each in found.values() if isinstance(each, Entry)]:
            if (record := entry.id + ACTION) in entry.needs and record not in found:
                (found[record],) = finder.read([record])
        failed = {name: miss for name, miss in found.items() if isinstance(miss, Miss)}
        return {name: entry for name, entry in found.items() if isinstance(entry, Entry)}, failed

    def withdraw(self, keys: list[str], report: TransferReport) -> None:
        """Upload a withdrawal for each result under `keys` that this root has marked as wrong."""
        self._report(self._tell(keys, report.withdrawn), report)

    def _tell(self, keys: list[str], withdrawn: list[str]) -> dict[str, Miss]:
        """Send the pending withdrawals of `keys`, adding them to `withdrawn`. Return the failures by key."""
        root = self._storage.root
        noted = set(superseded.keys(root))
        notes = {key: superseded.Note(root, key) for key in keys if key in noted}
        ids = [each for key in notes for each in ids_of(key)]
        theirs = dict(zip(ids, self._reader.entries(ids), strict=True))

        def tell(key: str) -> None:
            responses = [theirs[each] for each in ids_of(key)]
            if faults := [each for each in responses if isinstance(each, Miss) and each.kind == "remote"]:
                raise faults[0]
            there = superseded.identities(*(each if isinstance(each, Entry) else None for each in responses))
            if named := notes[key].wrong(there):
                # A team that signs its records would ignore our unsigned withdrawal.
                if not self.connection.signing_key and self._reader.has_seen_signatures:
                    raise Miss("unsigned", "the remote's records are signed: set signing_key to withdraw one")
                self._reader.withdrawals.announce(key, named)
                withdrawn.append(key)
            if named.intersection(there):
                self._delete_entries(key)
            notes[key].forget()

        return self.connection.failures("Withdrawing", tell, list(notes))

    def _delete_entries(self, key: str) -> None:
        """Delete a withdrawn result's entries, for the sake of releases that know nothing of withdrawals."""
        for name in map(entry_name, ids_of(key)):
            self._seen.forget(name)
            try:
                self.connection.delete(name)
            except Miss as miss:
                cause = miss.reason.partition(":")[0].removesuffix(" for writing")
                self.connection.health.warn(
                    f"{cause} when asked to delete a withdrawn entry: "
                    "releases 1.0 and 1.1 will hit it until it is replaced",
                    cause="delete",
                )

    def _compare(
        self, found: Found, failed: Failed, report: TransferReport
    ) -> tuple[set[str], set[str], set[str]]:
        """Return three sets of ids: the remote's entry stays, ours must be uploaded, the remote has none."""
        recalled = {name: seen for name in found if (seen := self._seen.recall(entry_name(name)))}
        unreachable = {name for name, miss in failed.items() if miss.kind == "remote"}
        requested = [name for name in {**found, **failed} if name not in recalled and name not in unreachable]
        objections = self._reader.vet([found[name] for name in requested if name in found])
        theirs, barred = dict(zip(requested, self._reader.entries(requested), strict=True)), objections()
        theirs |= {name: entry for name, (_, entry) in recalled.items() if entry}
        there, to_put = set(), set()
        for name, miss in barred.items():
            self._give_way(found[name], miss, failed, report)
        for name, other in theirs.items():
            if name not in found or name in failed:
                if isinstance(other, Entry) and name not in barred and name not in found:
                    there.add(name)
            elif isinstance(other, Miss):
                if other.kind == "remote":
                    failed[name] = other
                to_put.add(name)
            elif sets.is_set(ours := found[name]):
                found[name] = sets.merged(ours, other)
                if self._is_due(name) or not sets.includes(other, ours):
                    to_put.add(name)
            elif other.fingerprint() == ours.fingerprint() and other.needs.items() <= ours.needs.items():
                adds = other.needs != ours.needs or not ours.private.items() <= other.private.items()
                if adds or self._is_due(name):
                    to_put.add(name)
            elif self._stands(other):
                there.add(name)
            else:
                to_put.add(name)
        for name in [name for name, entry in found.items() if name + ACTION in entry.needs]:
            if name in there:  # A step's files and its record must come from the same run.
                there.add(name + ACTION)
            elif name + ACTION in there and name not in failed:
                there.remove(name + ACTION)
                to_put.add(name + ACTION)
        markers = self._reader.withdrawals
        old = [markers.old.pop() for _ in range(len(markers.old))]
        self.connection.map("Renewing", lambda each: markers.announce(each[0], each[1:]), old)
        # A shallow build has an entry without its content, so it renews only the entry.
        shallow = [theirs[name] for name in there if name in failed and failed[name].kind == "evicted"]
        due = [entry for entry in shallow if isinstance(entry, Entry) and self._is_due(entry.id)]
        self.connection.map("Renewing", self._put_entry, due)
        absent = {name for name, each in theirs.items() if isinstance(each, Miss) and each.kind == "absent"}
        return there, to_put, absent

    def _is_due(self, entry_id: str) -> bool:
        return bool((seen := self._seen.recall(entry_name(entry_id))) and seen[0])

    def _give_way(self, entry: Entry, miss: Miss, failed: Failed, report: TransferReport) -> None:
        """Fail the upload of an entry that was, or may have been, withdrawn. If it was, delete it locally."""
        failed[entry.id] = miss
        if entry.id + ACTION in entry.needs:
            failed[entry.id + ACTION] = miss
        if miss.kind == withdrawals.KIND:
            report.withdrawn.append(key_of(entry.id))
            withdrawals.forget_here(self._storage, entry)

    def _stands(self, entry: Entry) -> bool:
        """Whether another machine's result can still be restored, as far as a few requests show."""
        if objection := self._reader.withdrawals.among([entry]).get(entry.id):
            return objection.kind != withdrawals.KIND
        record = [] if entry.id.endswith(ACTION) else [entry.id + ACTION]
        needed = dict(zip(ids := list({*entry.needs, *record}), self._reader.entries(ids), strict=True))
        if any(isinstance(each, Entry) and superseded.mark_of(each) for each in (entry, *needed.values())):
            return False
        for name, pin in entry.needs.items():
            if isinstance(other := needed[name], Miss):
                return other.kind == "remote"
            if other.fingerprint() != pin:
                return False
        if entry.carried_value() is not None:
            return True
        try:
            pieces = trees.pieces(self._reader.listing, entry.nodes)
        except Miss as miss:
            return miss.kind == "remote"
        parts = [name for each in pieces for name, _, _ in wire.parts(each)]
        responses = self.connection.map("Comparing", self.connection.head, parts)
        return None not in responses and self._seen.suspect.isdisjoint(each.digest for each in pieces)

    def send_bindings(
        self, bindings: list[tuple[str, str]], report: TransferReport, force: bool = False
    ) -> None:
        """Upload the data that each (pool, name) is bound to now, and then its record."""
        vault, found, shown = self._storage.vault, {}, {}
        for pool, name in bindings:
            where = pool_files.binding_name(pool, name)
            record = pool_files.read(f"{vault.root.path}/{where}")
            if record and record.node and not record.is_partial:
                found[where], shown[where] = record, f"{pool}/{name}"
        groups = {where: (vault, [record.node], None) for where, record in found.items() if record.node}
        failed = self._pieces.send(groups, report, force)
        failed |= self._put_pool_records({where: found[where] for where in found if where not in failed})
        report.bindings += len(found) - len(failed)
        self._report({shown[where]: miss for where, miss in failed.items()}, report)

    def send_holds(self, held: Mapping[str, PoolRecord], report: TransferReport) -> None:
        """Upload the records by which a pool holds entries, except for entries that failed to upload."""
        chosen = {
            os.path.relpath(path, self._storage.root.path): record
            for path, record in held.items()
            if record.node is None and record.name not in report.missed
        }
        failed = self._put_pool_records(chosen)
        self._report({chosen[where].name: miss for where, miss in failed.items()}, report)

    def _put_pool_records(self, records: dict[str, PoolRecord]) -> dict[str, Miss]:
        def put(name: str) -> None:
            self._put_record(name, pool_records.encode(records[name], name))

        return self.connection.failures("Uploading names", put, list(records))

    def _put_entry(self, entry: Entry, *, if_absent: bool = False) -> None:
        self._put_record(entry_name(entry.id), entries.encode(entry), if_absent=if_absent)

    def _put_record(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        signed = signing.sign(self.connection.signing_key, name, data)
        self.connection.put(name, signed, "its entry", is_read_back=True, if_absent=if_absent)

    def _report(self, failed: Mapping[str, Miss], report: TransferReport) -> None:
        report.missed |= {name: miss.reason for name, miss in failed.items()}
        report.failed += [name for name, miss in failed.items() if miss.kind == "remote"]
