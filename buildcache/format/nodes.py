"""Nodes, the (name, kind, hash, size) rows of entries and directory listings, and their encoding.

Rows are stored as three columns of bytes. Nothing nests, so hostile input cannot make the decoder
allocate much more than it reads, and names are checked in one pass over their column.
"""

from __future__ import annotations

import sys
from struct import Struct

import msgpack

from buildcache.base import limits
from buildcache.errors import Miss
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE, hash_bytes
from buildcache.fs import temp
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection, Iterable, Iterator
    from typing import Any, NoReturn

ARTIFACT_KINDS = bytes([FILE, EXECUTABLE, SYMLINK, TREE])
POOLED_KINDS = bytes([FILE, EXECUTABLE, TREE])

ROW = Struct("<B32sQ")
_ROW_BYTES = ROW.size
_ENCODING = sys.getfilesystemencoding()
_RESERVED = ("/./", "/../", "/" + temp.PREFIX)
_MOST_FIELDS = 8


class Node:
    """A named piece of content. A tree's size is its listing's, and a symlink carries its own target."""

    __slots__ = ("digest", "kind", "name", "size", "target")

    def __init__(self, name: str, kind: int, digest: str, size: int, target: str = "") -> None:
        self.name = name
        self.kind = kind
        self.digest = digest
        self.size = size
        self.target = target

    @classmethod
    def of(cls, name: str, kind: int, data: bytes) -> Node:
        """Make a node for content that is in memory. For a symlink, `data` is its target."""
        target = os.fsdecode(data) if kind == SYMLINK else ""
        return cls(name, kind, hash_bytes(kind, data), len(data), target)

    def named(self, name: str) -> Node:
        return Node(name, self.kind, self.digest, self.size, self.target)

    @property
    def is_file(self) -> bool:
        return self.kind <= EXECUTABLE

    @property
    def is_stored(self) -> bool:
        """Whether the cache keeps a file for this node. A symlink or an empty file needs only the node."""
        return self.size > 0 if self.kind <= EXECUTABLE else self.kind != SYMLINK

    def __repr__(self) -> str:
        return f"Node({self.name!r}, {self.kind}, {self.digest!r}, {self.size}, {self.target!r})"


def are_files(nodes: Iterable[Node]) -> bool:
    for node in nodes:  # noqa: SIM110 - on the path of a hit
        if node.kind > EXECUTABLE:
            return False
    return True


def parents(name: str) -> Iterator[str]:
    """Yield the folders above a path, outermost first: `a` and `a/b` for `a/b/c`."""
    end = name.find("/")
    while end >= 0:
        yield name[:end]
        end = name.find("/", end + 1)


def overlap(names: Collection[str]) -> tuple[str, str] | None:
    """Return a pair of `names` of which the second lies below the first, or None if there is none."""
    for name in names:
        if "/" in name:
            for parent in parents(name):
                if parent in names:
                    return parent, name
    return None


def encode_rows(nodes: Iterable[Node]) -> list[bytes]:
    by_name = {node.name.encode(_ENCODING, "surrogateescape"): node for node in nodes}
    names, rows, targets = sorted(by_name), [], []
    for name in names:
        node = by_name[name]
        rows.append(ROW.pack(node.kind, bytes.fromhex(node.digest), node.size))
        if node.kind == SYMLINK:
            targets.append(os.fsencode(node.target))
    return [b"\0".join(names), b"".join(rows), b"\0".join(targets)]


def check_encoded_size(nodes: list[Node]) -> None:
    """Raise Miss if `nodes` will not fit in one entry or listing. This can be asked before hashing."""
    if len(nodes) * (_ROW_BYTES + 2 * limits.NAME_BYTES + 2) < limits.RECORD_BYTES:
        return
    text = "".join([node.name + node.target + "\0" if node.target else node.name for node in nodes])
    if len(os.fsencode(text)) + len(nodes) * (_ROW_BYTES + 1) > limits.RECORD_BYTES:
        raise limits.exceeded("the size in bytes of an entry or a directory listing", limits.RECORD_BYTES)


def decode_rows(names: bytes, table: bytes, targets: bytes, allowed: bytes) -> list[Node]:
    """Decode three columns into nodes. Raises Miss for damage, a kind not `allowed` or an escaping name."""
    if not type(names) is type(table) is type(targets) is bytes:
        malformed()
    if not names and not table:
        return []
    kinds = table[::_ROW_BYTES]
    if len(table) != (names.count(0) + 1) * _ROW_BYTES or kinds.strip(allowed):
        malformed()
    text = names.decode(_ENCODING, "surrogateescape")
    split = text.split("\0")
    padded = "/" + text.replace("\0", "/") + "/"
    if "//" in padded or ("/." in padded and any(part in padded for part in _RESERVED)):
        raise Miss("damaged", "a stored name leaves the build directory")
    if len(text) > limits.NAME_BYTES and max(map(len, split)) > limits.NAME_BYTES:
        raise limits.exceeded("a name's length", limits.NAME_BYTES)
    if len(split) > 1 and (len(distinct := set(split)) != len(split) or ("/" in text and overlap(distinct))):
        raise Miss("damaged", "a stored name repeats another, or lies below it")
    nodes = []
    for name, (kind, digest, size) in zip(split, ROW.iter_unpack(table)):  # noqa: B905 - counted above
        nodes.append(Node(name, kind, digest.hex(), size))
        # Releases up to 1.2 took a file whose size reads as 0 for empty, and kept none of its bytes.
        if not size and kind <= EXECUTABLE and digest.hex() != hash_bytes(kind, b""):
            raise Miss("damaged", f"{name!r} was stored as an empty file, though it had content")
    if SYMLINK in kinds:
        _attach_targets([node for node in nodes if node.kind == SYMLINK], targets)
    return nodes


def _attach_targets(links: list[Node], targets: bytes) -> None:
    if targets.count(0) + 1 != len(links):
        malformed()
    for link, target in zip(links, targets.split(b"\0"), strict=True):
        if not 0 < len(target) <= limits.NAME_BYTES or hash_bytes(SYMLINK, target) != link.digest:
            malformed()
        link.target = os.fsdecode(target)


def unpack(data: bytes, count: int) -> list[Any]:
    """Decode a flat msgpack array of `count` scalars, or raise Miss. The caller checks their types."""
    try:
        if len(data) < 512:  # Too short to describe anything large.
            fields = msgpack.unpackb(data)
        elif len(data) <= 4096:
            fields = msgpack.unpackb(data, max_array_len=_MOST_FIELDS, max_map_len=0)
        else:  # Large enough that nested arrays or maps could take real memory, so stop at the first.
            fields = msgpack.unpackb(
                data, max_array_len=_MOST_FIELDS, max_map_len=0, list_hook=_flat, object_hook=malformed
            )
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException):
        malformed()
    if type(fields) is not list or len(fields) != count:
        malformed()
    return fields


def _flat(fields: list[object]) -> list[object]:
    if any(type(field) is list for field in fields):
        malformed()
    return fields


def malformed(_: object = None) -> NoReturn:
    raise Miss("damaged", "a stored record is malformed")


def most_bytes(kind: int) -> int:
    """Return the size limit for content of this kind that is read into memory: a listing or a value."""
    return limits.RECORD_BYTES if kind == TREE else limits.VALUE_BYTES
