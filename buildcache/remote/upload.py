"""Uploading entries, pool records and withdrawals. Content and dependencies go before their entry.

An upload only creates, repairs or renews. It replaces a different result only if that one was withdrawn or
can no longer be restored.
"""

from __future__ import annotations

import time
from collections.abc import Mapping

from buildcache.disk import pool_files
from buildcache.disk.storage import Storage, entry_name
from buildcache.engine import needs
from buildcache.errors import Miss
from buildcache.format import entries, pool_records, sets, trees
from buildcache.format.entries import ACTION, Entry, ids_of, key_of
from buildcache.format.pool_records import PoolRecord
from buildcache.remote import signing, step_notes, wire, withdrawals
from buildcache.remote.connection import Connection
from buildcache.remote.fetch import Downloader
from buildcache.remote.pieces import PieceSender
from buildcache.remote.renewal import Seen
from buildcache.remote.stores import Taken
from buildcache.reports import TransferReport
from buildcache.state import superseded
from buildcache.system import os

_FRESH = 600  # Seconds for which we assume that a dependency which we uploaded is still on the remote.
# A step's result is two entries, so a writer can lose two races for it. The third upload is unconditional,
# in case the server holds something under the name that it does not show.
_IF_ABSENT = (True, True, False)

Found = dict[str, tuple[Storage, Entry]]


class Uploader:
    def __init__(self, connection: Connection, storage: Storage, signing_key: str | None, seen: Seen) -> None:
        self.connection, self._storage, self._signing_key = connection, storage, signing_key
        self._seen = seen
        self._reader, self._pieces = Downloader(connection, signing_key, seen), PieceSender(connection, seen)
        self._sent: dict[tuple[str, str], float] = {}

    def send_entries(self, ids: list[str], report: TransferReport, force: bool = False) -> None:
        """Upload entries with their content and dependencies. `force` resends what the remote already has."""
        found, failed = self._gather(ids)
        for key, miss in self._tell(list(dict.fromkeys(map(key_of, ids))), []).items():
            failed |= dict.fromkeys(ids_of(key), miss)
            self._report({key: miss}, report)
        found = {
            name: pair
            for name, pair in found.items()
            if not superseded.is_local_mark(pair[1]) and name not in failed
        }
        there: set[str] = set()
        unsettled = found
        for if_absent in _IF_ABSENT:
            there |= self._send(unsettled, failed, report, force=force, if_absent=if_absent)
            # Where another writer came first, compare our result with theirs as if it had been there before.
            lost = {name for name, miss in failed.items() if isinstance(miss, Taken)}
            if not lost:
                break
            failed = {name: miss for name, miss in failed.items() if name not in lost}
            unsettled = {name: pair for name, pair in found.items() if {name, key_of(name)} & lost}
        done = found.keys() - failed.keys() - there
        self._sent |= {(entry_id, found[entry_id][1].fingerprint()): time.monotonic() for entry_id in done}
        report.entries += len(done) + len(there)
        missed = {
            key_of(entry_id): failed[entry_id]
            for entry_id in ids
            if entry_id in failed and entry_id not in there
        }
        self._report(
            {
                key: miss
                for key, miss in missed.items()
                if miss.kind != withdrawals.KIND and key not in report.missed
            },
            report,
        )

    def _send(
        self, found: Found, failed: dict[str, Miss], report: TransferReport, *, force: bool, if_absent: bool
    ) -> set[str]:
        """Upload what the remote lacks, adding errors to `failed`. Return ids whose remote result stays."""
        there, to_put, absent = self._compare(found, failed, report)
        found = {name: pair for name, pair in found.items() if name not in there}
        groups = {
            name: (tier, entry.nodes, entry.carried_value())
            for name, (tier, entry) in found.items()
            # A set is stored whole in its entry, so no reader requests its content.
            if name not in failed and not sets.is_set(entry)
        }
        failed |= self._pieces.send(groups, report, force)

        def put(entry: Entry) -> None:
            name = entry_name(entry.id)
            self._put_record(name, entries.encode(entry), if_absent=if_absent and entry.id in absent)
            self._seen.forget(name)

        for layer in needs.in_layers(found, lambda entry_id: found[entry_id][1].needs):
            for entry in (found[entry_id][1] for entry_id in layer):
                if unmet := next((failed[needed] for needed in entry.needs if needed in failed), None):
                    failed.setdefault(entry.id, unmet)
            ready = [
                found[entry_id][1]
                for entry_id in layer
                if entry_id not in failed and (force or entry_id in to_put)
            ]
            responses = self.connection.map("Uploading entries", put, ready)
            failed |= {entry.id: miss for entry, miss in zip(ready, responses, strict=True) if miss}
        return there

    def _gather(self, ids: list[str]) -> tuple[Found, dict[str, Miss]]:
        """Read local entries and those that they need. Return the ones found, and a Miss for each other."""
        finder, recently = needs.Finder(self._storage), time.monotonic() - _FRESH
        self._sent = {sent: when for sent, when in list(self._sent.items()) if when > recently}
        found = dict(needs.walk(ids, finder.read, lambda *need: need in self._sent))
        for entry in [each for each in found.values() if isinstance(each, Entry)]:
            if (record := entry.id + ACTION) in entry.needs and record not in found:
                (found[record],) = finder.read([record])
        return (
            {name: (finder.tiers[name], entry) for name, entry in found.items() if isinstance(entry, Entry)},
            {name: miss for name, miss in found.items() if isinstance(miss, Miss)},
        )

    def send_step_notes(self, notes: list[step_notes.Replacement]) -> None:
        step_notes.send(self.connection, self._signing_key, notes)

    # Withdrawing

    def withdraw(self, keys: list[str], report: TransferReport) -> None:
        """Tell the remote of the results under these keys that were found to be wrong here."""
        self._report(self._tell(keys, report.withdrawn), report)

    def _tell(self, keys: list[str], withdrawn: list[str]) -> dict[str, Miss]:
        """Send the withdrawals noted for `keys`, listing them in `withdrawn`. Return the failures by key."""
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
                if not self._signing_key and self._reader.has_seen_signatures:  # The team would ignore ours.
                    raise Miss("unsigned", "the remote's records are signed: set signing_key to withdraw one")
                self._reader.withdrawals.announce(key, named)
                withdrawn.append(key)
            if named.intersection(there):
                self._delete_entries(key)
            notes[key].forget()

        responses = self.connection.map("Withdrawing", tell, list(notes))
        return {key: miss for key, miss in zip(notes, responses, strict=True) if miss}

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

    # Comparing

    def _compare(
        self, found: Found, failed: dict[str, Miss], report: TransferReport
    ) -> tuple[set[str], set[str], set[str]]:
        """Return three sets of ids: the remote's result stays, ours must be sent, the remote has none."""
        recalled = {name: seen for name in found if (seen := self._seen.recall(entry_name(name)))}
        requested = [
            name
            for name in {**found, **failed}
            if name not in recalled and getattr(failed.get(name), "kind", "") != "remote"
        ]
        objections = self._reader.vet([found[name][1] for name in requested if name in found])
        theirs, barred = dict(zip(requested, self._reader.entries(requested), strict=True)), objections()
        theirs |= {name: entry for name, (_, entry) in recalled.items() if entry}
        there, to_put = set(), set()
        for name, miss in barred.items():
            self._give_way(found[name][1], miss, failed, report)
        for name, other in theirs.items():
            if name not in found or name in failed:
                if isinstance(other, Entry) and name not in barred and name not in found:
                    there.add(name)
            elif isinstance(other, Miss):
                if other.kind == "remote":
                    failed[name] = other
                to_put.add(name)
            elif sets.is_set(ours := found[name][1]):
                found[name] = found[name][0], sets.merged(ours, other)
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
        for name in [name for name, (_, entry) in found.items() if name + ACTION in entry.needs]:
            if name in there:  # A step's files and its record must come from the same run.
                there.add(name + ACTION)
            elif name + ACTION in there and name not in failed:
                there.remove(name + ACTION)
                to_put.add(name + ACTION)
        self.connection.map(
            "Renewing",
            lambda old: self._reader.withdrawals.announce(old[0], old[1:]),
            _drain(self._reader.withdrawals.old),
        )
        # A shallow build has only the entry, and renews that alone.
        shallow = [theirs[name] for name in there if name in failed and failed[name].kind == "evicted"]
        self.connection.map(
            "Renewing",
            lambda entry: self._put_record(entry_name(entry.id), entries.encode(entry), if_absent=False),
            [entry for entry in shallow if isinstance(entry, Entry) and self._is_due(entry.id)],
        )
        absent = {
            name for name, other in theirs.items() if isinstance(other, Miss) and other.kind == "absent"
        }
        return there, to_put, absent

    def _is_due(self, entry_id: str) -> bool:
        return bool((seen := self._seen.recall(entry_name(entry_id))) and seen[0])

    def _give_way(self, entry: Entry, miss: Miss, failed: dict[str, Miss], report: TransferReport) -> None:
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
        try:
            pieces = (
                [] if entry.carried_value() is not None else trees.pieces(self._reader.listing, entry.nodes)
            )
        except Miss as miss:
            return miss.kind == "remote"
        responses = self.connection.map(
            "Comparing", self.connection.head, [part[0] for each in pieces for part in wire.parts(each)]
        )
        return None not in responses and self._seen.suspect.isdisjoint(each.digest for each in pieces)

    # Pools

    def send_bindings(
        self, bindings: list[tuple[str, str]], report: TransferReport, force: bool = False
    ) -> None:
        """Upload the data that each (pool, name) is bound to now, and then its record."""
        vault = self._storage.vault
        found = {}
        for pool, name in bindings:
            where = pool_files.binding_name(pool, name)
            if (
                (record := pool_files.read(f"{vault.root.path}/{where}"))
                and record.node
                and not record.is_partial
            ):
                found[where] = (f"{pool}/{name}", record, [record.node])
        failed = self._pieces.send(
            {where: (vault, nodes, None) for where, (_, _, nodes) in found.items()}, report, force
        )
        ready = [where for where in found if where not in failed]
        responses = self.connection.map(
            "Uploading names",
            lambda where: self._put_record(where, pool_records.encode(found[where][1], where)),
            ready,
        )
        failed |= {where: problem for where, problem in zip(ready, responses, strict=True) if problem}
        report.bindings += len(found) - len(failed)
        self._report({found[where][0]: problem for where, problem in failed.items()}, report)

    def send_holds(self, held: Mapping[str, PoolRecord], report: TransferReport) -> None:
        """Upload the records by which a pool holds entries, except for entries that failed to upload."""
        chosen = {
            os.path.relpath(path, self._storage.root.path): record
            for path, record in held.items()
            if record.node is None and record.name not in report.missed
        }
        responses = self.connection.map(
            "Uploading names",
            lambda name: self._put_record(name, pool_records.encode(chosen[name], name)),
            list(chosen),
        )
        self._report(
            {record.name: miss for record, miss in zip(chosen.values(), responses, strict=True) if miss},
            report,
        )

    def _put_record(self, name: str, data: bytes, *, if_absent: bool = False) -> None:
        signed = signing.sign(self._signing_key, name, data)
        self.connection.put(name, signed, "its entry", is_read_back=True, if_absent=if_absent)

    def _report(self, failed: Mapping[str, Miss], report: TransferReport) -> None:
        report.missed |= {name: miss.reason for name, miss in failed.items()}
        report.failed += [name for name, miss in failed.items() if miss.kind == "remote"]


def _drain(items: set[tuple[str, str]]) -> list[tuple[str, str]]:
    return [items.pop() for _ in range(len(items))]
