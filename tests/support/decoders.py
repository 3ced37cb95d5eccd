"""What must hold for any bytes that a decoder is given. The property tests and the fuzzer both call this."""

from contextlib import suppress

from buildcache.disk import entries, records, trees
from buildcache.errors import Miss
from tests.support import KEY


def check_names(nodes):
    names = [node.name for node in nodes]
    assert len(set(names)) == len(names)
    for name in names:
        assert "\0" not in name and not {"", ".", ".."} & set(name.split("/"))
        assert not any(other.startswith(f"{name}/") for other in names)


def decode_all(body):
    """Each decoder raises Miss, or returns something safe. Checksums are added, to get past them."""
    for entry_id in entries.ids_of(KEY):
        with suppress(Miss):
            entry = entries.decode(entry_id, entries.add_checksum(body, entry_id))
            check_names(entry.nodes)
            assert all(map(entries.is_id, entry.needs))
            assert entries.decode(entry_id, entries.encode(entry)).fingerprint() == entry.fingerprint()
    with suppress(Miss):
        children = trees.decode(body)
        check_names(children)
        assert not any("/" in child.name for child in children)
    with suppress(Miss):
        record = records.decode(entries.add_checksum(body, "data-0"), "data-0")
        assert record.tree_folder.isalnum()
