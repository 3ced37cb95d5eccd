"""Sets: values that many machines add to, such as a step's manifests. Copies are merged, never replaced.

A member is a list of names, and members share most of theirs. So a set has each name once, and for each
member a mask of the names that it has. The newest member comes first, and the oldest go when it is full.
A set lies whole in its entry, however long it is, so that one request fetches it.
"""

from __future__ import annotations

import zlib
from itertools import compress

import msgpack

from buildcache.base import limits
from buildcache.errors import Miss, suppress
from buildcache.format.entries import Entry
from buildcache.format.hashing import VALUE
from buildcache.format.nodes import Node, malformed

MOST_MEMBERS = 32
MOST_NAMES = 400_000

_HEAD = b"\0buildcache set\0"

Members = list[list[str]]


def is_set(entry: Entry) -> bool:
    return entry.value is not None and entry.value.startswith(_HEAD)


def to_entry(entry_id: str, members: Members) -> Entry:
    """Encode as many of the newest members as fit into an entry. Raises Miss if not even one fits."""
    distinct = list(dict.fromkeys(map(frozenset, members)))[:MOST_MEMBERS]
    while True:
        names = sorted(frozenset().union(*distinct))
        masks = [bytes(map(member.__contains__, names)) for member in distinct]
        body = msgpack.packb([names, masks], unicode_errors="surrogateescape")
        if len(names) <= MOST_NAMES and len(body) <= limits.RECORD_BYTES:
            data = _HEAD + zlib.compress(body, 1)
            return Entry(entry_id, [Node.of("value", VALUE, data)], None, {}, data)
        distinct.pop()
        if not distinct:
            raise limits.exceeded("the number of recorded paths", MOST_NAMES)


def members_of(entry: Entry) -> Members:
    """Decode a set's members, each a sorted list of names. Raises Miss if the entry is no sound set."""
    if not is_set(entry) or (data := entry.carried_value()) is None:
        malformed()
    try:
        body = zlib.decompressobj().decompress(data[len(_HEAD) :], limits.RECORD_BYTES)
        names, masks = msgpack.unpackb(
            body, max_array_len=MOST_NAMES, max_map_len=0, unicode_errors="surrogateescape"
        )
        if len(masks) <= MOST_MEMBERS and {*map(type, names)} <= {str} and {*map(type, masks)} <= {bytes}:
            return [list(compress(names, mask)) for mask in masks]
    except (zlib.error, ValueError, TypeError):
        pass
    return malformed()


def includes(whole: Entry, part: Entry) -> bool:
    with suppress(Miss):
        return set(map(tuple, members_of(part))) <= set(map(tuple, members_of(whole)))
    return False


def merged(newer: Entry, older: Entry) -> Entry:
    """Return `newer` with the members of `older` added, or unchanged unless both are sets."""
    with suppress(Miss):
        return to_entry(newer.id, members_of(newer) + members_of(older))
    return newer
