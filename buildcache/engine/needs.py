"""Following needs: the entries that an entry depends on. An entry counts as present only if they all are."""

from __future__ import annotations

import time
from itertools import islice

from buildcache.base import limits
from buildcache.errors import Miss, suppress
from buildcache.format.entries import Entry, ids_of, key_of

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable, Iterable, Iterator, Mapping
    from typing import TypeVar

    from buildcache.disk.storage import Storage

    T = TypeVar("T")

# A store looks at this many indirect needs. Looking at all would make building a chain quadratic,
# and an entry that slips through is only a miss, since a restore does look at all.
_LOOKAHEAD = 8

# Many entries may need one large tree. Once found whole, it is trusted for this many times as long as the
# check took, or until a trim. So checking it again and again takes a tenth of the time at most.
_TRUST = 10
_LARGE = 100  # Files.


class Finder:
    """Finds entries and checks that their content is stored. Content that several share is checked once.

    `trusts_recent` skips the check for a large entry that has just passed it. Use it only for another entry's
    needs, whose files are not about to be restored. With `shallow`, no content is checked at all.
    """

    def __init__(
        self, storage: Storage, *, rehash: bool = False, trusts_recent: bool = False, shallow: bool = False
    ) -> None:
        self._is_shallow = shallow
        self._trusts_recent = trusts_recent and not storage.paranoid
        self._storage = storage
        self._rehash = rehash
        self.tiers: dict[str, Storage] = {}
        self._sound: set[tuple[bool, str]] = set()

    def find(self, entry_id: str) -> tuple[Storage, Entry]:
        misses = []
        for tier in self._storage.tiers:
            try:
                entry = tier.read_entry(entry_id)
                self.check_content(tier, entry)
            except Miss as miss:
                misses.append(miss)
            else:
                return tier, entry
        raise _most_telling(misses)

    def read(self, ids: list[str]) -> Iterator[Entry | Miss]:
        """Yield the entry or a Miss for each id, and record in `tiers` which storage had each entry."""
        for entry_id in ids:
            try:
                self.tiers[entry_id], entry = self.find(entry_id)
            except Miss as miss:
                yield miss.with_traceback(None)
            else:
                yield entry

    def check_content(self, tier: Storage, entry: Entry) -> None:
        if self._is_shallow:
            return
        if not tier.is_vault and entry.carried_value() is not None:
            return  # The value's own file is a spare, which a trim may have shed.
        if self._trusts_recent and _was_just_whole(tier, entry):
            return
        began = time.monotonic()
        unchecked = [node for node in entry.nodes if (tier.is_vault, node.digest) not in self._sound]
        for piece in (pieces := tier.pieces(unchecked)):
            tier.check(piece, rehash=self._rehash)
        if self._trusts_recent and len(pieces) >= _LARGE:
            until = began + (time.monotonic() - began) * (1 + _TRUST)
            tier.recently_whole[entry.fingerprint()] = until, tier.root.last_trim()
        self._sound.update((tier.is_vault, node.digest) for node in unchecked)


def _was_just_whole(storage: Storage, entry: Entry) -> bool:
    if not storage.recently_whole:
        return False
    until, last_trim = storage.recently_whole.get(fingerprint := entry.fingerprint(), (0, 0))
    if time.monotonic() < until and last_trim == storage.root.last_trim():
        return True
    storage.recently_whole.pop(fingerprint, None)
    return False


def _most_telling(misses: list[Miss]) -> Miss:
    """Return the first miss with a better reason than "no such entry", or else the first of all."""
    return max(misses, key=lambda miss: miss.kind != "absent")


def walk(
    ids: Iterable[str],
    read: Callable[[list[str]], Iterable[Entry | Miss]],
    skip: Callable[[str, str], bool] | None = None,
) -> Iterator[tuple[str, Entry | Miss]]:
    """Yield each of `ids` and all that they need, once, with its entry or a Miss.

    No other code follows `needs` from given keys. `read` gets the ids of one level at a time, so that a
    remote can fetch them together. A need is not followed if `skip(id, fingerprint)` is true.
    """
    level = list(seen := dict.fromkeys(ids))
    while level:
        below = []
        for entry_id, found in zip(level, read(level), strict=True):
            yield entry_id, found
            if isinstance(found, Miss):
                continue
            for needed, fingerprint in found.needs.items():
                if needed not in seen and not (skip and skip(needed, fingerprint)):
                    seen[needed] = None
                    below.append(needed)
        if len(seen) > limits.FILES:
            raise limits.exceeded("the number of needed entries", limits.FILES)
        level = below


def failures(found: Mapping[str, Entry | Miss]) -> dict[str, Miss]:
    """Return a Miss, by id, for each entry that is a miss, or needs one that is a miss or has changed."""
    failed = {entry_id: miss for entry_id, miss in found.items() if isinstance(miss, Miss)}
    entries = {entry_id: entry for entry_id, entry in found.items() if not isinstance(entry, Miss)}
    dependants: dict[str, list[str]] = {}
    for entry in entries.values():
        for needed in entry.needs:
            dependants.setdefault(needed, []).append(entry.id)
    for needed in dependants.keys() & entries.keys():
        fingerprint = entries[needed].fingerprint()
        for dependant in dependants[needed]:
            if entries[dependant].needs[needed] != fingerprint:
                failed.setdefault(dependant, _unmet(needed, "its content has changed since"))
    queue = list(failed)
    for entry_id in queue:
        for dependant in dependants.get(entry_id, ()):
            if dependant not in failed:
                cause = failed[entry_id]
                failed[dependant] = cause if cause.kind == "needs" else _unmet(entry_id, cause.reason)
                queue.append(dependant)
    return failed


def closure(
    storage: Storage, needs: dict[str, str], limit: int | None = None, *, shallow: bool = False
) -> list[tuple[Storage, Entry]]:
    """Return each entry needed directly or not, with its storage. Raises Miss if one is gone or changed."""
    finder = Finder(storage, trusts_recent=True, shallow=shallow)
    found = dict(islice(walk(needs, finder.read), limit))
    if miss := failures(found | {"": Entry("", [], None, needs)}).get(""):
        raise miss
    return [
        (finder.tiers[entry_id], entry) for entry_id, entry in found.items() if not isinstance(entry, Miss)
    ]


def missing(storage: Storage, ids: list[str]) -> dict[str, Miss]:
    """Return a Miss, by id, for each of `ids` whose entry, content or needs are not all on this machine."""
    failed = failures(dict(walk(ids, Finder(storage).read)))
    return {entry_id: failed[entry_id] for entry_id in ids if entry_id in failed}


def is_present(storage: Storage, entry_id: str) -> bool:
    return not missing(storage, [entry_id])


def pin(storage: Storage, keys: Iterable[str]) -> dict[str, str]:
    """Return the `needs` of a new entry that depends on `keys`: their entries' fingerprints, by id."""
    finder = Finder(storage, trusts_recent=True)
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
            raise _unmet(key, _most_telling(misses).reason)
    closure(storage, indirect, _LOOKAHEAD)
    return needs


def inherit_failure(entry: Entry, failed: dict[str, Miss]) -> None:
    """Add `entry` to `failed` if any entry that it needs is in `failed`."""
    if unmet := next((needed for needed in entry.needs if needed in failed), None):
        cause = failed[unmet]
        failed.setdefault(entry.id, cause if cause.kind == "needs" else _unmet(unmet, cause.reason))


def _unmet(entry_id: str, reason: str) -> Miss:
    return Miss("needs", f"it needs {key_of(entry_id)}: {reason}")


def in_layers(ids: Iterable[T], needs_of: Callable[[T], Iterable[T]]) -> list[list[T]]:
    """Group `ids` so that each group comes after all that it needs. Any cycles make up the last group."""
    from graphlib import CycleError, TopologicalSorter

    waiting = dict.fromkeys(ids, ())
    sorter = TopologicalSorter(waiting)
    for entry_id in waiting:
        sorter.add(entry_id, *filter(waiting.__contains__, needs_of(entry_id)))
    with suppress(CycleError):  # The sorter still gives all that comes before a cycle.
        sorter.prepare()
    layers = []
    while layer := list(sorter.get_ready()):
        layers.append(layer)
        sorter.done(*layer)
        for entry_id in layer:
            del waiting[entry_id]
    return [*layers, list(waiting)] if waiting else layers
