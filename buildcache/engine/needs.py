"""Entries that imply other entries: one is present only while all that it needs is."""

from __future__ import annotations

from buildcache.disk.entries import ids_of, key_of
from buildcache.errors import Miss

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable

    from buildcache.disk.entries import Entry
    from buildcache.disk.store import Store

# A store looks at this many indirect needs. Looking at all would make building a chain quadratic,
# and an entry that slips through is only a miss, since a restore does look at all.
_LOOKAHEAD = 8


class Finder:
    """Finds entries whose own content is all there, checking content that they share only once."""

    def __init__(self, store: Store, *, rehash: bool = False) -> None:
        self._store = store
        self._rehash = rehash
        self._sound: set[tuple[bool, str]] = set()

    def find(self, entry_id: str) -> tuple[Store, Entry]:
        misses = []
        for tier in self._store.tiers:
            try:
                entry = tier.read_entry(entry_id)
                self.check_content(tier, entry)
            except Miss as miss:
                misses.append(miss)
            else:
                return tier, entry
        raise misses[0]

    def check_content(self, tier: Store, entry: Entry) -> None:
        unchecked = [node for node in entry.nodes if (tier.is_vault, node.digest) not in self._sound]
        for piece in tier.pieces(unchecked):
            tier.check(piece, rehash=self._rehash)
        self._sound.update((tier.is_vault, node.digest) for node in unchecked)


def closure(store: Store, needs: dict[str, str], limit: int | None = None) -> list[tuple[Store, Entry]]:
    """All that `needs` implies, each visited once. Raises Miss if any is gone or has changed."""
    finder = Finder(store)
    found: list[tuple[Store, Entry]] = []
    fingerprints: dict[str, str] = {}
    queue = list(needs.items())
    for needed, expected in queue:
        if needed not in fingerprints:
            if len(found) == limit:
                break
            try:
                tier, entry = finder.find(needed)
            except Miss as miss:
                raise _unmet(needed, miss.reason) from None
            found.append((tier, entry))
            fingerprints[needed] = entry.fingerprint()
            queue += entry.needs.items()
        if fingerprints[needed] != expected:
            raise _unmet(needed, "its content has changed since")
    return found


def is_present(store: Store, entry_id: str) -> bool:
    """Whether a restore of the whole entry would find all that it looks for."""
    try:
        closure(store, Finder(store).find(entry_id)[1].needs)
    except Miss:
        return False
    return True


def pin(store: Store, keys: Iterable[str]) -> dict[str, str]:
    """The fingerprints that an entry stored now must record. A key stands for its rule and its action."""
    finder = Finder(store)
    needs: dict[str, str] = {}
    indirect: dict[str, str] = {}
    for key in keys:
        misses = []
        for entry_id in ids_of(key):
            try:
                _, entry = finder.find(entry_id)
            except Miss as miss:
                misses.append(miss)
            else:
                needs[entry_id] = entry.fingerprint()
                indirect |= entry.needs
        if len(misses) == 2:
            raise _unmet(key, max(misses, key=lambda miss: miss.kind != "absent").reason)
    closure(store, indirect, _LOOKAHEAD)
    return needs


def inherit_failure(entry: Entry, failed: dict[str, Miss]) -> None:
    """Add `entry` to `failed` if anything that it needs is there."""
    if unmet := next((needed for needed in entry.needs if needed in failed), None):
        failed.setdefault(entry.id, _unmet(unmet, failed[unmet].reason))


def _unmet(entry_id: str, reason: str) -> Miss:
    return Miss("needs", f"it needs {key_of(entry_id)}: {reason}")


def in_layers(ids: Iterable[str], needs_of: Callable[[str], Iterable[str]]) -> list[list[str]]:
    """Group `ids` so that each group comes after all that it needs. Any cycles make up the last group."""
    waiting: dict[str, int] = dict.fromkeys(ids, 0)
    dependants: dict[str, list[str]] = {}
    for entry_id in waiting:
        for needed in needs_of(entry_id):
            if needed in waiting:
                waiting[entry_id] += 1
                dependants.setdefault(needed, []).append(entry_id)
    layers = []
    layer = [entry_id for entry_id, count in waiting.items() if not count]
    while layer:
        layers.append(layer)
        layer = []
        for needed in layers[-1]:
            del waiting[needed]
            for dependant in dependants.get(needed, ()):
                waiting[dependant] -= 1
                if not waiting[dependant]:
                    layer.append(dependant)
    return [*layers, list(waiting)] if waiting else layers
