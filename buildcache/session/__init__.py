"""`Session`, an open cache: look-ups go to the ordinary storage, then to the vault, then to the remote.

This is where an error in the cache becomes a miss and a warning. `Cache` and `run` check their callers'
arguments and then call the session. Pools, upkeep and the remote load on first use.
"""

from __future__ import annotations

import atexit
import sys
from _thread import RLock
from weakref import WeakSet

from buildcache import system
from buildcache.base import events
from buildcache.disk import staging
from buildcache.disk.root import Root
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, describe, reporting, suppress
from buildcache.format.entries import ACTION, Entry, ids_of
from buildcache.state import counters, growth
from buildcache.state.hash_cache import RememberedHashes
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable
    from typing import TypeVar

    from buildcache.base.config import Settings
    from buildcache.remote.background import Upload
    from buildcache.remote.client import Remote
    from buildcache.remote.renewal import Checked
    from buildcache.session.deferred import Deferred
    from buildcache.upkeep.automatic import AutoUpkeep
    from buildcache.vault.vault import Vault

    T = TypeVar("T")

OFF = "caching is turned off"
ABSENT = Miss("absent", "no entry has this key")
_IN_THE_BUILD_DIRECTORY = ("blocked", "mismatch")  # Misses that no other copy of the entry would avoid.

_sessions: WeakSet[Session] = WeakSet()  # Every session, for a forked child to reset.
_unclosed: set[Session] = set()  # Sessions with work to finish, kept alive until they are closed.

# Held while a session loads its vault, remote or upkeep. A fork waits, or its child would find it half made.
_loading = RLock()


class Session:
    """The state of one open cache: its settings, storage, counters and the work to finish on closing."""

    def __init__(self, settings: Settings, progress: events.Progress | None = None) -> None:
        self.settings = settings
        self.progress = progress or events.no_progress
        self.root = Root(settings.root, claim=settings.enabled, private=settings.sources["root"] == "default")
        self.storage = Storage(self.root, paranoid=settings.verify == "always")
        remembers = settings.enabled and not self.storage.paranoid
        self.hashes = RememberedHashes(self.root, self.close_at_exit, enabled=remembers)
        self._counts = counters.of(self.root)
        self._needs_upkeep = settings.max_size is not None or os.access(self.root.layout.pools, os.F_OK)
        self.forced: set[str] = set()  # The ids of results that were built by force, until they are stored.
        self._superseded: list[str] = []
        self._closing = RLock()
        self.open_copies = 0  # How many unpickled caches share this session and are not yet closed.
        self.deferred: Deferred | None = None  # The deferred outputs. None until the first lazy hit.
        self.may_defer = True  # False once deferred content is lost, and in forked or unpickled copies.
        self._vault: Vault | None = None
        self._remote: Remote | None = None
        self._checked: Checked | None = None
        self._upkeep: AutoUpkeep | None = None
        with _loading:
            _sessions.add(self)

    # Restoring

    def find(
        self,
        entry_id: str,
        use: Callable[..., T],
        arguments: tuple[object, ...] = (),
        only: list[str] | None = None,
        *,
        may_fetch: bool = True,
    ) -> tuple[Entry, T] | Miss:
        """Look an entry up, and return it with the result of `use(storage, entry, *arguments)`, or a Miss.

        This tries the ordinary storage, then the vault, then the ordinary storage after a download.
        """
        if not self.settings.enabled:
            return Miss("off", OFF)
        storage, miss = self.storage, ABSENT
        try:
            if self._vault and (vault := self.holding()):
                self._hold(vault, entry_id)
            if entry := storage.find_entry(entry_id, entry_id.endswith(ACTION)):
                return entry, use(storage, entry, *arguments)
        except Miss as error:
            miss = error
            if miss.kind in _IN_THE_BUILD_DIRECTORY:
                return miss
            if miss.is_bad_data:
                self.root.warnings.once("damaged", f"{miss}; it will be rebuilt")
        except OSError as error:
            miss = self.trouble(error, "restore")

        if storage.vault.has_entry(entry_id):
            try:
                if entry := storage.vault.find_entry(entry_id, touch=True):
                    return entry, use(storage.vault, entry, *arguments)
            except Miss as error:
                if error.kind in _IN_THE_BUILD_DIRECTORY:
                    return error
                miss = miss if miss.kind == "error" else error
            except OSError as error:
                miss = self.trouble(error, "restore")

        if (
            self.settings.remote_url is None
            or not may_fetch
            or miss.kind == "error"
            or not (remote := self.remote())
        ):
            return miss
        try:
            if problem := remote.read_through([entry_id], None if self.holding() else only).get(entry_id):
                raise problem
        except Miss as error:
            return miss if error.kind == "absent" else error
        except OSError as error:
            return self.trouble(error, "restore")
        return self.find(entry_id, use, arguments, only, may_fetch=False)

    def _hold(self, vault: Vault, entry_id: str) -> None:
        try:
            vault.hold(entry_id, list(vault.active))
        except OSError as error:
            self.trouble(error, "hold an entry in a pool")

    def fetch(self, ids: list[str]) -> Miss | None:
        """Download whichever of the entries the remote has, in parallel. Return a Miss only for an error."""
        try:
            failed = remote.read_through(ids, None) if ids and (remote := self.remote()) else {}
        except Miss as miss:
            return miss
        except OSError as error:
            return self.trouble(error, "restore")
        return next((miss for miss in failed.values() if miss.kind not in ("absent", "withdrawn")), None)

    def fetch_entries(self, ids: list[str], *, with_records: bool = False) -> dict[str, Miss]:
        """Download entries without their content, all at once. Returns a Miss for each id that failed."""
        try:
            remote = self.remote() if ids else None
            return remote.read_entries(ids, with_records=with_records) if remote else {}
        except Miss as miss:
            return dict.fromkeys(ids, miss)
        except OSError as error:
            return dict.fromkeys(ids, self.trouble(error, "restore"))

    def hit(self, entry: Entry, companions: Iterable[str] = ()) -> None:
        """Count a hit, and renew it on the remote with its `companions`, the other entries that led to it."""
        self._counts["hits"] += 1
        if self._remote:
            self._remote.note_hit(entry.id, companions)
        elif self.settings.remote_write and self.settings.remote_url:
            self._renew(entry.id, companions)
        if entry.cost:
            self._counts["seconds_saved"] += entry.cost
        events.debug("hit %s", entry.id)

    def used(self, ids: list[str]) -> None:
        """Mark entries as recently used, here and on the remote, without counting a hit."""
        for entry_id in ids:
            self.storage.touch_entry(entry_id)
        if self.settings.remote_write and (remote := self.remote()):
            remote.note_use(ids)

    def _renew(self, entry_id: str, companions: Iterable[str]) -> None:
        """Renew a hit's entries on the remote, but load the remote's client only if one of them is due."""
        from buildcache.remote.renewal import Checked

        if (renew := self.settings.remote_renew) is not None:
            self._checked = checked = self._checked or Checked(
                self.root, self.settings.remote_url or "", renew
            )
            if not all(map(checked.has, (entry_id, *companions))) and (remote := self.remote()):
                remote.note_hit(entry_id, companions)

    def missed(self, key: str, miss: Miss) -> str:
        if self.settings.enabled:
            self._counts["miss." + miss.kind] += 1
        events.debug("miss %s: %s", key, miss.reason)
        return miss.reason

    def peek(self, key: str) -> Entry | None:
        if not self.settings.enabled:
            return None
        for entry_id in ids_of(key):
            for tier in self.storage.tiers:
                with suppress(Miss, OSError):
                    return tier.read_entry(entry_id)
        return remote.peek(key) if (remote := self.remote()) else None

    # Storing

    def holding(self) -> Vault | None:
        """Return the vault while a pool's `with` block is open, and None otherwise."""
        return self._vault if self._vault is not None and self._vault.active else None

    def stored(self, entry: Entry, is_new: bool, is_sent: bool = True) -> None:
        self._counts["stores"] += 1 if is_new else 0
        events.debug("stored %s", entry.id)
        if entry.id in self.forced:
            self._reinstate(entry)
        if is_sent and self.settings.remote_write:
            self.upload_later(entry.id)
        if self._needs_upkeep:
            self.start_upkeep()

    def _reinstate(self, entry: Entry) -> None:
        """Undo the withdrawal of a result that a forced run has produced again.

        This happens once, before the upload, so it cannot undo a withdrawal that someone makes later.
        """
        from buildcache.state import superseded

        self.forced.discard(entry.id)
        superseded.note_as_right(self.root, entry)
        if self.settings.remote_write and (remote := self.remote()):
            remote.reinstate(entry)

    def upload_later(self, upload: Upload) -> None:
        if self.settings.remote_write and (remote := self.remote()):
            remote.upload_later(upload)

    def supersede(self, ids: list[str]) -> list[str]:
        """Record the local and remote results under `ids` as wrong. Returns the keys that may have had one.

        They are withdrawn from the remote when their replacements are sent, on closing, or by a later `push`.
        """
        from buildcache.state import superseded

        theirs = remote.results_under(ids) if (remote := self.remote()) else None
        found = superseded.note(self.storage, ids, theirs)
        self._superseded += found
        return found

    def not_stored(self, kind: str) -> None:
        self._counts["not_stored." + kind.replace(" ", "_")] += 1

    def trouble(self, error: OSError, task: str) -> Miss:
        """Warn once of an OSError that was met during `task`, and return it as a Miss."""
        self.root.warnings.once(error.errno, f"cannot {task}: {describe(error)}")
        return Miss("error", describe(error))

    def maintenance(self, task: str) -> reporting:
        """Create or check the root before work such as a trim, and return a `reporting` context for it."""
        self.storage.recently_whole.clear()
        with reporting(task):
            self.root.claim()
        return reporting(task)

    def close_at_exit(self) -> None:
        _unclosed.add(self)

    # Parts that load on first use, and closing

    def vault(self) -> Vault:
        with _loading:
            if self._vault is None:
                from buildcache.vault.vault import Vault

                self._vault = Vault(self.storage, self.close_at_exit)
            return self._vault

    def remote(self) -> Remote | None:
        if self.settings.remote_url is None or not self.settings.enabled:
            return None
        with _loading:
            if self._remote is None:
                from buildcache.remote.client import Remote

                self._remote = Remote(self.settings, self.storage, self.progress)
                if self.settings.max_size is not None:
                    growth.record(self.root)  # Downloads are tallied only if the tally file exists.
            self.close_at_exit()
            return self._remote

    def deferring(self) -> Deferred:
        with _loading:
            if self.deferred is None:
                from buildcache.session.deferred import Deferred

                self.deferred = Deferred(self)
            return self.deferred

    def materialize(self, paths: Iterable[str]) -> None:
        """Place any deferred outputs at or below `paths`. Call this before reading a caller's files."""
        if self.deferred:
            self.deferred.materialize(paths)

    def upkeep(self) -> AutoUpkeep:
        with _loading:
            if self._upkeep is None:
                from buildcache.upkeep.automatic import AutoUpkeep

                self._upkeep = AutoUpkeep(self.root, self.settings, self.vault)
            return self._upkeep

    def start_upkeep(self) -> None:
        """Start a trim or a gc if one is due."""
        if self.upkeep().start_if_due():
            self.close_at_exit()

    def close(self) -> None:
        """Finish uploads and upkeep, and save counters. Concurrent callers all wait until that is done."""
        with self._closing:
            _unclosed.discard(self)  # First, so that what another thread starts meanwhile is not forgotten.
            try:
                self._finish()
            except OSError as error:
                self.trouble(error, "close the cache")
            except BaseException:
                self.close_at_exit()
                raise

    def _finish(self) -> None:
        while self._superseded:
            self.upload_later((self._superseded.pop(),))
        with _loading:
            remote, self._remote = self._remote, None
        if remote:
            remote.close()  # Before any trim, which could evict what waits to be uploaded.
        self.hashes.save()
        limit = self.settings.max_size if self.settings.enabled else None
        # Workers that were killed may have left a trim due, though we have added nothing.
        if self._upkeep or (limit is not None and (self.root.grown or growth.is_trim_due(self.root, limit))):
            try:
                self.upkeep().close()
            except OSError as error:
                self.trouble(error, "look after the cache")
        if self.open_copies:  # Unpickled copies may still use the pool data that this process has loaded.
            self.close_at_exit()
        elif self._vault:
            self._vault.process.close()
        counters.flush(self.root)
        staging.finish(self.root)

    def _after_fork(self) -> None:
        """Reset the session in a forked child, since threads and their work stay with the parent."""
        self._closing = RLock()
        self._remote, self._superseded = None, []
        self.root.grown, self.may_defer = 0, False
        if self.deferred:
            self.deferred.after_fork()
        if self._upkeep:
            self._upkeep.after_fork()
        if self._vault:
            self._vault.process.after_fork()


@atexit.register
def _close_all() -> None:
    for session in list(_unclosed):
        session.open_copies = 0
        session.close()
    counters.flush_all()


def _close_when_a_worker_ends() -> None:
    """Close sessions from a `multiprocessing` finalizer, since its forked workers do not run atexit."""
    if workers := sys.modules.get("multiprocessing.util"):

        def enlist(close: Callable[[], None]) -> None:
            workers.Finalize(None, close, exitpriority=0)

        enlist(_close_all)
        workers.register_after_fork(_close_all, enlist)  # A new worker clears its finalizers.


def _after_fork() -> None:
    _loading.release()
    _close_when_a_worker_ends()
    for session in list(_sessions):
        session._after_fork()


system.at_fork(before=_loading.acquire, after_in_parent=_loading.release, after_in_child=_after_fork)
_close_when_a_worker_ends()
