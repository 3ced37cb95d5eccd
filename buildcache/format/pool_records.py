"""The encoding of the pools' records, which bind names to data and say who owns a pool."""

from dataclasses import dataclass

import msgpack
from blake3 import blake3

from buildcache.errors import Miss
from buildcache.format import entries, nodes
from buildcache.format.hashing import is_hex
from buildcache.format.nodes import Node
from buildcache.system import os

DATA, ENTRY, OWNER = "data-", "entry-", "owner-"
HEADER, LAPSED = "pool", "lapsed"


@dataclass(frozen=True)
class PoolRecord:
    """One record of a pool. `time_ns` is when the name was bound or, in a grace period, when that began."""

    name: str
    time_ns: int = 0
    node: Node | None = None
    metadata: str = "{}"  # JSON
    origin: str = ""  # The hash that a download was checked against.
    folder: str = ""  # The folder in `trees/` of a tree that is filled in stages. Others go by their hash.

    @property
    def content_id(self) -> str:
        return id_of(f"{self.node.digest if self.node else ''} {self.folder}")

    @property
    def is_partial(self) -> bool:
        """Whether this is a partly fetched Pkg artifact. It is not uploaded, and `metadata` is internal."""
        return bool(self.folder) and self.metadata != "{}"

    @property
    def tree_folder(self) -> str:
        return self.folder or (self.node.digest if self.node else "")


def id_of(name: str) -> str:
    """Return a hash of any text, for use as a file name."""
    return blake3(_bytes(name)).hexdigest(16)


def _bytes(text: str) -> bytes:
    return text.encode("utf-8", "surrogatepass")


def encode(record: PoolRecord, path: str) -> bytes:
    rows = nodes.encode_rows([record.node.named("data")] if record.node else [])
    fields = [_bytes(record.name), record.time_ns, record.metadata, record.origin, record.folder, *rows]
    return entries.add_checksum(msgpack.packb(fields), os.path.basename(path))


def decode(data: bytes, path: str) -> PoolRecord:
    if data[-4:] != entries.checksum(data[:-4], os.path.basename(path)):
        raise Miss("damaged", "it fails its checksum")
    name, time_ns, metadata, origin, folder, names, table, targets = nodes.unpack(data[:-4], 8)
    types = [type(field) for field in (name, time_ns, metadata, origin, folder)]
    if types != [bytes, int, str, str, str] or not is_hex(folder):
        nodes.malformed()
    try:
        text = name.decode("utf-8", "surrogatepass")
    except UnicodeDecodeError:
        nodes.malformed()
    try:
        found = nodes.decode_rows(names, table, targets, nodes.POOLED_KINDS)
    except Miss as miss:
        raise Miss(miss.kind, f"{miss}; add {text!r} again, with force") from None
    if len(found) != os.path.basename(path).startswith(DATA):
        nodes.malformed()
    return PoolRecord(text, time_ns, found[0].named(text) if found else None, metadata, origin, folder)
