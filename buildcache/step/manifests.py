"""Manifests: the lists of probes that a step's runs discovered, which a look-up needs before the step runs.

A step's manifests are stored as one set, under a key of its declared facts. A look-up answers each manifest's
probes, and adds the answers to the key. So undoing an edit to a header finds the earlier result again.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from buildcache.engine import restore
from buildcache.errors import Miss, suppress
from buildcache.format import hashing, sets
from buildcache.format.entries import ACTION
from buildcache.keys import action_hash
from buildcache.step.model import Step
from buildcache.system import os

_OLD_SLOTS = 32
_FIRST_SLOTS = 2  # A remote is asked for the other old slots only if one of these exists.


def key_of(key: str) -> str:
    return action_hash(["manifests", key])


def name_of(manifest: Iterable[str]) -> str:
    return hashing.hash_bytes(hashing.VALUE, os.fsencode("\n".join(sorted(manifest))))[:16]


def read(step: Step, key: str) -> Iterator[list[str]]:
    """Yield the manifests that are stored for a step's key, the newest first."""
    members = _members(step, key)
    if members and step.session.holding():  # The pool may hold an older copy.
        add(step, key, members[0])
    yield from members
    for entry_id in _old_slots(step, key):
        found = step.session.find(entry_id, restore.restore_value, may_fetch=False)
        if not isinstance(found, Miss):
            lines = filter(None, os.fsdecode(found[1]).split("\n"))
            yield [line[1:] if line.startswith("\0variable ") else f"input {line}" for line in lines]


def _members(step: Step, key: str) -> sets.Members:
    found = step.session.find(key_of(key) + ACTION, lambda _, entry: sets.members_of(entry), may_fetch=False)
    return [] if isinstance(found, Miss) else found[1]


def _old_slots(step: Step, key: str) -> list[str]:
    """Return the ids of the numbered values in which releases 1.0 and 1.1 stored lists of headers."""
    count = _OLD_SLOTS if step.action.has_log and step.spec.depfile else 0
    return [action_hash(["discovered inputs", key, slot]) + ACTION for slot in range(count)]


def fetch(step: Step, key: str) -> Miss | None:
    """Merge the remote's manifests into the local ones. Returns a Miss on failure."""
    session, slots = step.session, _old_slots(step, key)
    trouble = session.fetch([key_of(key) + ACTION, *slots[:_FIRST_SLOTS]])
    if not trouble and any(map(session.storage.has_entry, slots[:_FIRST_SLOTS])):
        return session.fetch(slots[_FIRST_SLOTS:])
    return trouble


def add(step: Step, key: str, manifest: list[str]) -> None:
    """Store a manifest as the newest. Of two concurrent additions one may be lost, which costs one miss."""
    from buildcache.session import writes

    entry = sets.to_entry(key_of(key) + ACTION, [manifest, *_members(step, key)])
    for tier in step.session.storage.tiers[: 2 if step.session.holding() else 1]:
        with suppress(Miss):
            if tier.read_entry(entry.id).value == entry.value:
                continue
        writes.replace_value(step.session, entry)
        return
    step.session.upload_later(entry.id)  # The remote's copy may have lost a manifest in such a race.
