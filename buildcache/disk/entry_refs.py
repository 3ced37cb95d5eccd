"""Reading an entry's references to content and needs, for upkeep. Output names are skipped for speed."""

from collections.abc import Collection
from stat import S_ISREG

from buildcache import system
from buildcache.base.limits import RECORD_BYTES
from buildcache.disk.storage import Storage
from buildcache.errors import Miss
from buildcache.format.entries import ACTION, MOST_COST, checksum, decode
from buildcache.format.nodes import ROW, encode_rows, unpack
from buildcache.system import os

# An entry's status, its column of rows, its cost, the ids that it needs, and any value that it carries.
EntryRefs = tuple[os.stat_result, bytes, float | None, Collection[str], bytes]


def read(storage: Storage, folder: system.Folder, entry_id: str) -> EntryRefs:
    """Read what an entry refers to. A sound v1 entry of files with no needs skips the full decoder."""
    descriptor = folder.open_to_read(entry_id)
    try:
        status = os.fstat(descriptor)
        if not S_ISREG(status.st_mode) or (size := status.st_size) > RECORD_BYTES:
            raise Miss("damaged", "the entry is damaged: it is too long, or is not a file")
        data = os.read(descriptor, size)
    finally:
        os.close(descriptor)
    body = data[:-4]
    if storage.decode is decode and ACTION not in entry_id and data[-4:] == checksum(body, entry_id):
        _, rows, _, cost, needs = unpack(body, 5)
        is_cost = cost is None or (type(cost) is float and 0 <= cost <= MOST_COST)
        if is_cost and needs == "" and type(rows) is bytes and not len(rows) % ROW.size:
            return status, rows, cost, (), b""
    entry = storage.decode(entry_id, data)
    return status, encode_rows(entry.nodes)[1], entry.cost, tuple(entry.needs), entry.carried_value() or b""
