"""Dropping chosen keys, and the content that only they refer to."""

from collections.abc import Collection
from contextlib import suppress

from buildcache.base.events import no_progress
from buildcache.disk.storage import Storage
from buildcache.errors import CacheError, Miss
from buildcache.format.entries import ids_of, key_of
from buildcache.fs import files, temp
from buildcache.upkeep.deleter import Deleter
from buildcache.upkeep.graph import ENTRY
from buildcache.upkeep.survey import Survey
from buildcache.vault import holders
from buildcache.vault.vault import Vault


def discard(vault: Vault, keys: Collection[str]) -> set[str]:
    """Delete the keys' entries, except the vault's copies that pools hold. Return the keys that had any."""
    storage, ids = vault.ordinary, [entry_id for key in keys for entry_id in ids_of(key)]
    if pooled := list(filter(vault.storage.has_entry, ids)):
        with vault.removing():
            vault.drop_entries(pooled, holders.held_entries(vault.root))
    found = set(filter(storage.has_entry, ids))
    # Only a look at every entry can tell whether another shares some content.
    if any(_may_free_content(storage, entry_id) for entry_id in found):
        deleter = Deleter(survey := Survey(storage.root, no_progress))
        survey.pinned = bytearray(len(survey))  # A pool has its own copy.
        doomed = [entry for entry in survey.present(ENTRY) if survey.name(entry) in found]
        deleter.drop(doomed, with_files=True)
        if deleter.report.failures:
            raise CacheError(deleter.report.failures[0])
    for entry_id in found:
        temp.remove(storage.entry_path(entry_id))
    return set(map(key_of, found.union(pooled)))


def _may_free_content(storage: Storage, entry_id: str) -> bool:
    with suppress(Miss):
        for node in storage.read_entry(entry_id).nodes:
            if node.is_stored and (status := files.status_of(storage.path(node))) and status.st_nlink == 1:
                return True
    return False
