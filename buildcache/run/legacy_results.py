"""Rejecting shared results from releases 1.0 and 1.1 that may hold another checkout's path.

They did not search binary logs for that path, nor any output for the path of a venv outside the checkout.
"""

from buildcache.disk.storage import Storage
from buildcache.errors import Miss
from buildcache.step.model import Result, Snapshot
from buildcache.step.spec import Spec
from buildcache.system import os

_COMPRESSED = (b"\x1f\x8b", b"\xfd7zXZ", b"BZh", b"\x28\xb5\x2f\xfd", b"PK")


def admit(spec: Spec, result: Result, storage: Storage, snapshot: Snapshot) -> None:
    assert result.record
    binary = (data for _, is_text, data in result.record.stored_pieces() if not is_text)
    searched = tuple(f"{place}/" for place in spec.base.places())
    names = [f"/{os.path.basename(path)}" for path in snapshot.tool_folders if not path.startswith(searched)]
    may_hold_a_path = any(b"/" in data or data.startswith(_COMPRESSED) for data in binary)
    if may_hold_a_path or (names and _holds_any(names, result, storage)):
        reason = "an earlier release stored the result, and it may hold another checkout's path"
        raise Miss("mismatch", reason)


def _holds_any(names: list[str], result: Result, storage: Storage) -> bool:
    from buildcache.step.path_leaks import Search

    assert result.record
    search = Search(names)
    return search.in_record(result.record) or bool(
        search.in_files(storage.path(node) for node in storage.pieces(result.entry.nodes))
    )
