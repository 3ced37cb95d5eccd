"""Storing an entry."""

from __future__ import annotations

from buildcache.disk.storage import Storage
from buildcache.engine import needs
from buildcache.engine.intake import Intake
from buildcache.engine.scan import Scan
from buildcache.errors import Miss, NonDeterminismError
from buildcache.format.entries import Entry, artifacts, key_of


def store_entry(storage: Storage, entry: Entry, content: Scan, mode: str, replace: bool = False) -> bool:
    """Hash and store the files or value in `content`, then `entry`. Returns whether it is new or repaired.

    The entry is published last, so whoever finds it finds its content too.
    """
    existed = storage.has_entry(entry.id)
    is_pooled = not storage.is_vault and storage.vault.has_entry(entry.id)
    intake = Intake(storage, mode)

    # Under a new key there is nothing to compare with, so each file can go in while it is still open.
    content.hash(None if existed or is_pooled or mode == "copy" else intake)
    entry.private = content.private
    if existed and not replace:
        _check_deterministic(storage, entry)
    if is_pooled and not replace:
        _check_deterministic(storage.vault, entry)
    intake.put(content)

    if replace:
        return storage.write_entry(entry, replace=True)
    if not existed:
        if storage.write_entry(entry, replace=False):
            return True
        _check_deterministic(storage, entry)  # Another store of this key got there first, and is the winner.
    replaced = _update(storage, entry)
    # A small value is also in its entry, so rewriting its file is no repair.
    return replaced or (existed and intake.added > 0 and entry.value is None)


def _check_deterministic(storage: Storage, entry: Entry) -> None:
    """Raise if the key has other content that can still be restored. Damage is not non-determinism."""
    try:
        old = storage.read_entry(entry.id)
        before, after = artifacts(old.nodes), artifacts(entry.nodes)
        if before == after:
            return
        needs.Finder(storage, rehash=True).check_content(storage, old)
        needs.closure(storage, old.needs)
    except (Miss, OSError):
        return
    pairs = {name: (before.get(name), after.get(name)) for name in sorted(before | after)}
    raise NonDeterminismError(
        key_of(entry.id), {name: pair for name, pair in pairs.items() if len(set(pair)) > 1}
    )


def _update(storage: Storage, entry: Entry) -> bool:
    """Replace an unusable stored entry and return True, or merge in `entry`'s needs and return False."""
    try:
        old = storage.read_entry(entry.id)
        usable = old.fingerprint() == entry.fingerprint()
        if usable and old.needs != entry.needs:
            needs.closure(storage, old.needs)
    except (Miss, OSError):
        usable = False
    if not usable:
        return storage.write_entry(entry, replace=True)
    merged = Entry(
        entry.id,
        entry.nodes,
        entry.cost if old.cost is None else old.cost,
        old.needs | entry.needs,
        entry.value,
    )
    merged.private = old.private | entry.private
    if (merged.cost, merged.needs, merged.private) == (old.cost, old.needs, old.private):
        storage.touch_entry(entry.id)
    else:
        storage.write_entry(merged, replace=True)
    return False
