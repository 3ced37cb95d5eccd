"""Entries, which list the outputs that a key maps to, and their encoding.

A key can have two entries. Id `<key>` lists files (a "rule"), and `<key>.action` has a value (an "action").
"""

from __future__ import annotations

from zlib import crc32

import msgpack

from buildcache.base import limits
from buildcache.errors import Miss
from buildcache.format.hashing import VALUE, hash_bytes, is_hex
from buildcache.format.nodes import (
    ARTIFACT_KINDS,
    ROW,
    Node,
    decode_rows,
    encode_rows,
    malformed,
    unpack,
)
from buildcache.system import os

ACTION = ".action"
MOST_COST = 1e12
_THEN_PRIVATE = b"\0\0"  # No symlink's target is empty, so this can follow the last of them.
INLINE_BYTES = 3900  # A value up to this long is held in its entry, which still fits one disk block.


def is_key(text: str) -> bool:
    return 16 <= len(text) <= 128 and is_hex(text)


def key_of(entry_id: str) -> str:
    return entry_id.removesuffix(ACTION)


def is_id(text: str) -> bool:
    return is_key(key_of(text))


def ids_of(key: str) -> tuple[str, str]:
    return key, key + ACTION


class Entry:
    """What a key maps to: `nodes`, the outputs; `cost`, the seconds to rebuild; `needs`, fingerprints by id.

    `value` is an unverified copy of a small value, which saves a hit from opening a second file. `private`
    maps each output that fewer may read than the umask allows to its permission bits for group and others.
    """

    __slots__ = ("cost", "id", "mtime", "needs", "nodes", "private", "value")

    def __init__(
        self,
        id: str,
        nodes: list[Node],
        cost: float | None,
        needs: dict[str, str],
        value: bytes | None = None,
    ) -> None:
        self.id = id
        self.nodes = nodes
        self.cost = cost
        self.needs = needs
        self.value = value
        self.private: dict[str, int] = {}
        self.mtime = 0  # The mtime of the entry's file when it was read.

    def carried_value(self) -> bytes | None:
        """Return the value held inside the entry if its hash is right. Its own file is then not needed."""
        is_right = self.value is not None and hash_bytes(VALUE, self.value) == self.nodes[0].digest
        return self.value if is_right else None

    def fingerprint(self) -> str:
        """Return a hash of the outputs' names and content alone, equal for two deterministic runs."""
        return hash_bytes(VALUE, msgpack.packb(encode_rows(self.nodes)))


def artifacts(nodes: list[Node]) -> dict[str, str]:
    return {node.name: node.digest for node in nodes}


def checksum(body: bytes, name: str) -> bytes:
    """Return the CRC-32 of a record's name and body, so that one under another name counts as damaged."""
    return crc32(body, crc32(name.encode())).to_bytes(4)


def add_checksum(body: bytes, name: str) -> bytes:
    if len(body) + 4 > limits.RECORD_BYTES:
        raise limits.exceeded("a record's size in bytes", limits.RECORD_BYTES)
    return body + checksum(body, name)


def encode(entry: Entry) -> bytes:
    names, table, targets = encode_rows(entry.nodes)
    if entry.private:
        rows = (b"%02o%b" % (bits, os.fsencode(path)) for path, bits in sorted(entry.private.items()))
        targets += _THEN_PRIVATE + b"\0".join(rows)
    needs = " ".join(map("=".join, sorted(entry.needs.items()))) if entry.needs else ""
    fields = [names, table, entry.value or targets, entry.cost, needs]
    return add_checksum(msgpack.Packer().pack(fields), entry.id)


def decode(entry_id: str, data: bytes) -> Entry:
    body = data[:-4]
    if data[-4:] != checksum(body, entry_id):
        raise Miss("damaged", "the entry is damaged: it fails its checksum")
    names, table, targets, cost, needs = unpack(body, 5)
    if cost is not None and (type(cost) is not float or not 0 <= cost <= MOST_COST):
        malformed()
    needs = {} if needs == "" else _decode_needs(needs)
    if not entry_id.endswith(ACTION):
        targets, _, private = (
            targets.partition(_THEN_PRIVATE) if targets and type(targets) is bytes else (targets, b"", b"")
        )
        entry = Entry(entry_id, decode_rows(names, table, targets, ARTIFACT_KINDS), cost, needs)
        if private:
            entry.private = _decode_private(private)
        return entry
    if names != b"value" or not type(table) is type(targets) is bytes or len(table) != ROW.size:
        malformed()
    kind, digest, size = ROW.unpack(table)
    if kind != VALUE:
        malformed()
    # A small value lies in the column of symlink targets, which version 1.0 ignores for a value.
    value = targets if len(targets) == size else None
    return Entry(entry_id, [Node("value", VALUE, digest.hex(), size)], cost, needs, value)


def _decode_private(column: bytes) -> dict[str, int]:
    if column.count(0) >= limits.FILES:
        malformed()
    try:
        return {os.fsdecode(row[2:]): int(row[:2], 8) & 0o077 for row in column.split(b"\0")}
    except ValueError:
        malformed()


def _decode_needs(text: object) -> dict[str, str]:
    if type(text) is not str or text.count(" ") * 80 > len(text):  # No real pair is shorter than 80.
        malformed()
    needs = {}
    for pair in text.split(" "):
        needed, _, fingerprint = pair.partition("=")
        if not is_id(needed):
            malformed()
        needs[needed] = fingerprint
    return needs
