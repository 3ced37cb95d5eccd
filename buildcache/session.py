"""An open cache: the ordinary store, and behind it the vault and the remote.

This is where trouble in the cache becomes a miss and a warning. `Cache`, `run` and the SCons plug-in
check their callers' arguments and come here. Pools, upkeep and the remote load on first use.
"""

from __future__ import annotations

import atexit
import os
from _thread import RLock
from contextlib import suppress

from buildcache import events
from buildcache.disk import counters, scan, temp
from buildcache.disk.entries import ACTION, Entry, artifacts, ids_of
from buildcache.disk.root import Root
from buildcache.disk.store import Store
from buildcache.engine import needs, restore
from buildcache.engine.store import store_entry
from buildcache.errors import Miss, UsageError, describe
from buildcache.results import AlreadyPresent, NotFoundInCache, NotStored, Stored

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Sequence
    from typing import TypeVar

    from buildcache.config import Settings
    from buildcache.disk.nodes import Node
    from buildcache.pools.keeper import Keeper
    from buildcache.remote.team import Team
    from buildcache.upkeep.caretaker import Caretaker

    T = TypeVar("T")
    StoreResult = Stored | AlreadyPresent | NotStored

_OFF = "caching is turned off"
_IN_THE_BUILD_DIRECTORY = ("blocked", "mismatch")  # No other copy of the entry would fare better.

_unclosed: set[Session] = set()  # Those with something to finish.


class Session:
    def __init__(self, settings: Settings, progress: events.Progress | None = None) -> None:
        self.settings = settings
        self.progress = progress or events.no_progress
        self.root = Root(settings.root, claim=settings.enabled)
        self.store = Store(self.root, paranoid=settings.verify == "always")
        self._counts = counters.of(self.root)
        self._needs_care = settings.max_size is not None or os.access(self.root.pools, os.F_OK)
        self._guard = RLock()
        self._keeper: Keeper | None = None
        self._team: Team | None = None
        self._caretaker: Caretaker | None = None

    # Restoring. These raise Miss, and the caller passes the outcome to `hit` or `missed`.

    def restore_artifacts(
        self, key: str, build_dir: str, declared: dict[str, str] | None, only: list[str] | None, mode: str
    ) -> tuple[Entry, list[Node]]:
        return self.find(
            key, lambda store: restore.restore_artifacts(store, key, build_dir, declared, only, mode), only
        )

    def restore_value(self, key: str) -> tuple[Entry, bytes]:
        return self.find(key + ACTION, lambda store: restore.restore_value(store, key + ACTION))

    def find(self, entry_id: str, use: Callable[[Store], T], only: list[str] | None = None) -> T:
        """Apply `use` to the nearest store that has the entry whole, reading through to the remote."""
        if not self.settings.enabled:
            raise Miss("off", _OFF)
        try:
            return self._find_here(entry_id, use)
        except Miss as miss:
            if miss.kind in (*_IN_THE_BUILD_DIRECTORY, "error") or (team := self.team()) is None:
                raise
            holding = self._keeper is not None and self._keeper.active
            try:
                team.read_through(entry_id, None if holding else only)
            except Miss as remote_miss:
                raise miss if remote_miss.kind == "absent" else remote_miss from None
            except OSError as error:
                raise self._trouble(error, "restore") from None
        return self._find_here(entry_id, use)

    def _find_here(self, entry_id: str, use: Callable[[Store], T]) -> T:
        if self._keeper is not None and self._keeper.active:
            try:
                self._keeper.hold(entry_id)
            except OSError as error:
                self._trouble(error, "hold an entry in a pool")
        store = self.store
        try:
            return use(store)
        except Miss as miss:
            first = miss
        except OSError as error:
            first = self._trouble(error, "restore")
        if first.kind == "damaged":
            self.root.warnings.once("damaged", f"{first}; it will be rebuilt")
        if first.kind not in _IN_THE_BUILD_DIRECTORY and store.vault.has_entry(entry_id):
            with suppress(Miss, OSError):
                return use(store.vault)
        raise first

    def hit(self, entry: Entry) -> None:
        self._counts["hits"] += 1
        if entry.cost:
            self._counts["seconds_saved"] += entry.cost
        events.debug("hit %s", entry.id)

    def missed(self, key: str, miss: Miss) -> NotFoundInCache:
        if self.settings.enabled:
            self._counts[f"miss.{miss.kind}"] += 1
        events.debug("miss %s: %s", key, miss.reason)
        return NotFoundInCache(miss.reason)

    def peek(self, key: str) -> Entry | None:
        for entry_id in ids_of(key) if self.settings.enabled else ():
            for tier in self.store.tiers:
                with suppress(Miss, OSError):
                    return tier.read_entry(entry_id)
        return team.peek(key) if (team := self.team()) else None

    # Storing

    def store_artifacts(
        self,
        key: str,
        paths: dict[str, str],
        mode: str,
        cost: float | None = None,
        needed: Sequence[str] = (),
        check: Callable[[list[Node]], None] | None = None,
    ) -> StoreResult:
        """Store the file at each path under its name. `check` sees the hashes first, and may raise."""

        def hash_outputs() -> scan.Scan:
            content = scan.of_paths(paths, self._refuse_root)
            if check:
                check(content.nodes)
            return content

        return self._store(key, hash_outputs, mode, cost, needed)

    def store_value(
        self,
        key: str,
        data: bytes,
        cost: float | None = None,
        needed: Sequence[str] = (),
        *,
        replace: bool = False,
    ) -> StoreResult:
        if replace:
            temp.discard(self.store.entry_path(key + ACTION))
        return self._store(key + ACTION, lambda: scan.of_value(data), "copy", cost, needed)

    def _refuse_root(self, path: str) -> bool:
        if path.endswith("/VERSION") and os.path.realpath(path[:-8]) == os.path.realpath(self.root.path):
            raise UsageError(f"an output holds the cache itself, at {self.root.path!r}")
        return False

    def _store(
        self,
        entry_id: str,
        read: Callable[[], scan.Scan],
        mode: str,
        cost: float | None,
        needed: Sequence[str],
    ) -> StoreResult:
        if not self.settings.enabled:
            return NotStored(_OFF)
        try:
            content = read()
            entry = Entry(entry_id, content.nodes, cost, self._pin(needed) if needed else {})
            entry.needs.pop(entry_id, None)
            is_new, added = store_entry(self.store, entry, content, mode)
            if self._keeper is not None and self._keeper.active:
                self._keeper.hold_stored(entry, content)
        except (Miss, OSError) as error:
            reason = self._trouble(error, "store").reason if isinstance(error, OSError) else error.reason
            events.debug("not stored %s: %s", entry_id, reason)
            return NotStored(reason)
        self._counts["stores"] += is_new
        events.debug("stored %s", entry_id)
        if self._needs_care:
            self.caretaker().grew(added)
        if self.settings.remote_write and (team := self.team()):
            team.offer(entry_id)
        return (Stored if is_new else AlreadyPresent)(artifacts(entry.nodes))

    def _pin(self, keys: Sequence[str]) -> dict[str, str]:
        try:
            return needs.pin(self.store, keys)
        except Miss:
            if (team := self.team()) is None:
                raise
        team.pull_missing(keys)
        return needs.pin(self.store, keys)

    def _trouble(self, error: OSError, task: str) -> Miss:
        self.root.warnings.once(error.errno, f"cannot {task}: {describe(error)}")
        return Miss("error", describe(error))

    # The parts that most processes never need

    def keeper(self) -> Keeper:
        with self._guard:
            if self._keeper is None:
                from buildcache.pools.keeper import Keeper

                self._keeper = Keeper(self.store, self.team)
            _unclosed.add(self)
            return self._keeper

    def team(self) -> Team | None:
        if self.settings.remote_url is None or not self.settings.enabled:
            return None
        with self._guard:
            if self._team is None:
                from buildcache.remote.team import Team

                self._team = Team(self.settings, self.store, self.progress, self.caretaker().note)
            return self._team

    def caretaker(self) -> Caretaker:
        with self._guard:
            if self._caretaker is None:
                from buildcache.upkeep.caretaker import Caretaker

                self._caretaker = Caretaker(
                    self.root, self.settings.max_size, self.settings.grace, self.keeper
                )
            _unclosed.add(self)
            return self._caretaker

    def close(self) -> None:
        team, self._team = self._team, None
        if team:
            team.close()  # Before any trim, which could evict what waits to be uploaded.
        if self._caretaker:
            self._caretaker.close()
        if self._keeper:
            self._keeper.process.close()
        counters.flush(self.root)
        _unclosed.discard(self)

    def _after_fork(self) -> None:
        """Threads, and what they were doing, stay with the parent."""
        self._guard = RLock()
        self._team = None
        if self._caretaker:
            self._caretaker.after_fork()
        if self._keeper:
            self._keeper.process.after_fork()


@atexit.register
def _close_all() -> None:
    for session in list(_unclosed):
        session.close()


def _after_fork() -> None:
    for session in _unclosed:
        session._after_fork()


os.register_at_fork(after_in_child=_after_fork)
