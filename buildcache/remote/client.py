"""`Remote`, through which an open cache uses its remote. Upload code is imported only when needed."""

from __future__ import annotations

from _thread import allocate_lock
from collections.abc import Iterable, Sequence

from buildcache.base import events
from buildcache.base.config import Settings
from buildcache.disk.storage import CURRENT, Storage, content_name, entry_name
from buildcache.engine import needs
from buildcache.engine.transfer import Transfer
from buildcache.errors import Miss, suppress
from buildcache.format import sets
from buildcache.format.entries import Entry, ids_of, is_id
from buildcache.format.nodes import Node
from buildcache.remote import stores, waiting, withdrawals
from buildcache.remote.connection import Connection
from buildcache.remote.fetch import Downloader
from buildcache.remote.health import Health
from buildcache.remote.renewal import Checked, Seen
from buildcache.remote.withdrawals import Withdrawals
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.format.pool_records import PoolRecord
    from buildcache.remote.background import Upload, UploadQueue
    from buildcache.remote.upload import Uploader


class Remote:
    """An open cache's client of its remote: look-ups for builds, background uploads and `doctor`'s checks.

    A build's look-ups wait only briefly. `push` and `pull` use `uploader` and `downloader`, which retry more.
    """

    def __init__(self, settings: Settings, storage: Storage, progress: events.Progress) -> None:
        self._settings = settings
        self._storage = storage
        self._progress = progress
        self._health = Health(settings, storage.root)
        self._seen = Seen(is_writer=settings.remote_write)
        renew = settings.remote_renew if settings.remote_write else None
        self._checked = None if renew is None else Checked(storage.root, settings.remote_url or "", renew)
        self._fetched: set[str] = set()  # The ids that were downloaded, but not yet counted as hits.
        self._budget = waiting.WaitBudget(self._health.shared("debt"))
        self._reading = Connection(self._health, self._seen, self._budget, progress, writing=False)
        self._reader = Downloader(self._reading)
        backoff = waiting.Backoff(waiting.LIMIT)
        self._writing = Connection(self._health, self._seen, backoff, progress, writing=True, quiet=True)
        self._uploads: UploadQueue | None = None
        self._guard = allocate_lock()

    def _transfer(self) -> Transfer:
        """Begin a build's download, or raise Miss if the remote cannot be used."""
        self._reading.check()
        return Transfer(self._reader, self._storage)

    def read_through(self, ids: list[str], only: list[str] | None) -> dict[str, Miss]:
        """Download entries and their content to local storage. Return a Miss for each id that failed."""
        failed = (transfer := self._transfer()).fill(ids, only)
        self._fetched.update(entry.id for entry in transfer.written)
        self.renew(transfer.written if only is None else [])
        return failed

    def read_entries(self, ids: list[str], *, with_records: bool) -> dict[str, Miss]:
        """Download entries without their content. Return a Miss for each id that failed."""
        failed = (transfer := self._transfer()).fill_entries(ids, with_records=with_records)
        self._fetched.update(entry.id for entry in transfer.written)
        self.renew(transfer.written, shallow=True)
        return failed

    def read_listings(self, nodes: list[Node]) -> None:
        self._transfer().fetch_listings(nodes)

    def read_content(self, groups: dict[str, list[Node]]) -> dict[str, Miss]:
        """Download the nodes given for each entry id. Return a Miss for each failed or withdrawn entry."""
        transfer, entries = self._transfer(), []
        for entry_id in groups:
            with suppress(Miss):
                entries.append(self._storage.read_entry(entry_id))
        objections = self._reader.vet(entries)
        failed = transfer.fetch_content(groups) | objections()
        for entry in entries:
            if entry.id in failed and failed[entry.id].kind == withdrawals.KIND:
                withdrawals.forget_here(self._storage, entry)
        self.renew([entry for entry in entries if entry.id not in failed])
        return failed

    def renew(self, fetched: list[Entry], *, shallow: bool = False) -> None:
        """Queue for upload each fetched entry whose remote record or content is older than `remote_renew`."""
        if not self._checked:
            return
        for entry in fetched:
            self._checked.add(entry.id)
            with suppress(Miss, OSError):
                pieces = [] if shallow or sets.is_set(entry) else self._storage.pieces(entry.nodes)
                seen = map(self._seen.recall, [entry_name(entry.id), *map(content_name, pieces)])
                if any(each and each[0] for each in seen):
                    self.upload_later(entry.id)

    def note_hit(self, entry_id: str, companions: Iterable[str]) -> None:
        """Count a remote hit if the entry was downloaded. Queue it and `companions` for renewal, if due."""
        if entry_id in self._fetched:
            self._fetched.discard(entry_id)
            self._health.count("hits")
        self.note_use([entry_id, *companions])

    def note_use(self, ids: Iterable[str]) -> None:
        if self._checked:
            for each in ids:
                if not self._checked.has(each):
                    self.upload_later(each)

    def results_under(self, ids: list[str]) -> dict[str, Entry | Miss]:
        """Fetch the remote's current entry for each id, without storing it or its content."""
        try:
            self._reading.check()
            return dict(zip(ids, self._reader.entries(ids), strict=True))
        except Miss as miss:
            return dict.fromkeys(ids, miss)
        finally:
            for each in ids:
                self._seen.forget(entry_name(each))

    def peek(self, key: str) -> Entry | None:
        with suppress(Miss):
            self._reading.check()
            found = [each for each in self._reader.entries([*ids_of(key)]) if isinstance(each, Entry)]
            return found[0] if found and not self._reader.withdrawals.among(found) else None
        return None

    def read_step_note(self, step_id: str) -> bytes:
        from buildcache.remote import step_notes

        return step_notes.fetch(self._reading, step_id)

    def fetch_missing(self, keys: Sequence[str]) -> None:
        with suppress(Miss):
            self._transfer().fill([name for key in absent(self._storage, keys) for name in ids_of(key)])

    def fetch_binding(self, pool: str, name: str) -> PoolRecord:
        """Download the data under `name` in `pool`, and return its record. Hold the pools' lock to call."""
        from buildcache.disk import pool_files

        self._reading.check()
        (record,) = self._reader.records([pool_files.binding_name(pool, name)])
        if isinstance(record, Miss):
            raise record
        self._reader.bring_data(record, self._storage.vault)
        return record

    def upload_later(self, upload: Upload) -> None:
        from buildcache.remote.background import UploadQueue

        with self._guard:
            self._uploads = self._uploads or UploadQueue(self._uploader(self._writing), self._storage.root)
        if self._checked and isinstance(upload, str):
            self._checked.add(upload)
        try:
            self._writing.check()
            self._uploads.add(upload)
        except Miss:
            self._health.count("failed_uploads", int(isinstance(upload, str | tuple)))

    def reinstate(self, entry: Entry) -> None:
        with suppress(Miss):
            self._writing.check()
            Withdrawals(self._writing).undo(entry)

    def downloader(self) -> Downloader:
        return Downloader(self._for_a_transfer(writing=False))

    def uploader(self) -> Uploader:
        self._seen.forget_all()  # An explicit push checks the remote afresh.
        return self._uploader(self._for_a_transfer(writing=True))

    def _uploader(self, connection: Connection) -> Uploader:
        from buildcache.remote.upload import Uploader

        self._seen.is_writer = True
        return Uploader(connection, self._storage)

    def try_reading(self) -> None:
        """Test read access by requesting a random entry. Raise Miss unless the remote reports it absent."""
        self._health.try_again()
        self._reading.check(own_only=True)
        (miss,) = self._reader.entries([os.urandom(16).hex()])
        if isinstance(miss, Miss) and miss.kind != "absent":
            raise miss

    def try_writing(self) -> str | None:
        """Test write access: put an object, read it back and delete it. Return its name if it remains."""
        name = f"doctor-{os.urandom(8).hex()}"
        self._health.try_again()
        connection = Connection(self._health, self._seen, self._budget, self._progress, writing=True)
        connection.check(own_only=True)
        connection.one("Writing", lambda each: connection.put(each, b"doctor", is_read_back=True), name)
        return name if connection.failures("Deleting", connection.delete, [name]) else None

    def sample_records(self, known: list[str], most: int) -> dict[str, bytes]:
        """Return up to `most` raw entries by name. If the remote cannot list, request the `known` ids."""
        connection = self._reading
        connection.check(own_only=True)
        if stores.can_list(self._settings):
            (listed,) = connection.map("", lambda top: connection.names_below(top, most), [f"meta/{CURRENT}"])
            known = list(map(os.path.basename, listed)) if isinstance(listed, list) else known
        names = [entry_name(each) for each in known if is_id(each)][:most]
        found = connection.map("", lambda name: connection.get_small(name, stores.CHUNK), names)
        return {name: each[0] for name, each in zip(names, found, strict=True) if isinstance(each, tuple)}

    def _for_a_transfer(self, *, writing: bool) -> Connection:
        """Open a connection for `push` or `pull`. It ignores any cooldown, since the user asked for it."""
        self._health.try_again()
        backoff = waiting.Backoff(waiting.TRANSFER_LIMIT)
        connection = Connection(self._health, self._seen, backoff, self._progress, writing=writing)
        connection.check(own_only=True)
        return connection

    def close(self) -> None:
        if self._uploads:
            self._uploads.close()
        self._budget.close()


def absent(storage: Storage, keys: Sequence[str]) -> list[str]:
    """Return the keys that have no complete entry in local storage."""
    missing = needs.missing(storage, [entry_id for key in keys for entry_id in ids_of(key)])
    return [key for key in dict.fromkeys(keys) if all(map(missing.__contains__, ids_of(key)))]
