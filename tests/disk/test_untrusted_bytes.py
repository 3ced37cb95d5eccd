import os
import tracemalloc

import msgpack
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from buildcache import system
from buildcache.base import limits
from buildcache.cache import session_of
from buildcache.errors import Miss
from buildcache.format import entries, trees
from buildcache.format.entries import Entry
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK, TREE, VALUE
from buildcache.format.nodes import Node
from tests.support import KEY, OTHER, WINDOWS, cached, delete, read, stored
from tests.support.decoders import PARSERS, decode_all

any_names = st.lists(st.sampled_from([b"a", b"b", b".", b"..", b"/", b"\xff"]), max_size=4).map(b"".join)
good_names = st.binary(min_size=1, max_size=8).filter(
    lambda name: not set(name) & set(b"\0/") and name.strip(b".")
)
scalars = st.none() | st.booleans() | st.integers(-5, 2**63) | st.floats() | st.binary() | st.text()
junk = st.recursive(scalars, lambda inner: st.lists(inner) | st.dictionaries(st.text(), inner), max_leaves=8)


def nodes_with(names):
    node = st.builds(
        Node.of, names.map(system.os.fsdecode), st.sampled_from([FILE, EXECUTABLE, SYMLINK, TREE]), good_names
    )
    return st.lists(node, max_size=5, unique_by=lambda node: node.name)


@given(nodes_with(good_names), st.none() | st.floats(0, 1e9))
def test_entries_and_listings_round_trip(nodes, cost):
    entry = entries.decode(KEY, entries.encode(Entry(KEY, nodes, cost, {OTHER: KEY})))
    assert (entry.cost, entry.needs) == (cost, {OTHER: KEY})
    for decoded in (entry.nodes, trees.decode(trees.encode(nodes))):
        assert sorted(map(repr, decoded)) == sorted(map(repr, nodes))


@settings(max_examples=300)
@given(st.binary() | st.lists(junk, min_size=3, max_size=8).map(msgpack.packb))
def test_any_bytes_decode_safely_or_are_a_miss(body):
    decode_all(body)


@settings(max_examples=300)
@given(nodes_with(any_names), st.data())
def test_so_do_nearly_valid_records(nodes, data):
    for body in (entries.encode(Entry(KEY, nodes, 1.0, {}))[:-4], trees.encode(nodes)):
        decode_all(body)
        at = data.draw(st.integers(0, len(body) - 1))
        decode_all(body[:at] + data.draw(st.binary(max_size=2)) + body[at + 1 :])


def test_every_flipped_bit_and_every_cut_of_an_entry_is_noticed():
    data = entries.encode(Entry(KEY, [Node.of("a", FILE, b"x")], 1.0, {}))
    flipped = [
        data[:at] + bytes([data[at] ^ 1 << bit]) + data[at + 1 :]
        for at in range(len(data))
        for bit in range(8)
    ]
    for damaged in (*flipped, *(data[:length] for length in range(len(data)))):
        with pytest.raises(Miss):
            entries.decode(KEY, damaged)
    with pytest.raises(Miss):
        entries.decode(OTHER, data)


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def nested(leaf, depth):
    return leaf if not depth else b"\x98" + nested(leaf, depth - 1) * 8


@pytest.mark.parametrize(
    "bomb",
    [
        b"\xdd\x00\x10\x00\x00" * 400_000,
        nested(b"\x90", 7),
        nested(b"\x80", 7),
        b"\x91" * 2**21,
        b"\xc6\xff\xff\xff\xff",
    ],
    ids=["huge arrays", "many arrays", "many maps", "deep arrays", "huge bytes"],
)
def test_a_record_cannot_make_the_decoder_allocate_much_more_than_its_size(bomb):
    assert peak_of(lambda: decode_all(bomb)) < 4 * len(bomb) + 2**20


def plant(cache, tree_of, depth):
    store, node = session_of(cache).storage, Node.of("leaf", FILE, b"")
    for _ in range(depth):
        node = Node.of("d", TREE, data := trees.encode(tree_of(node)))
        store.add_value(node, data)
    store.write_entry(Entry(KEY, [node], None, {}), replace=True)


@pytest.mark.parametrize("only", [None, [OTHER]])
@pytest.mark.parametrize(
    ("tree_of", "depth", "reason"),
    [
        (lambda child: [child.named(str(number)) for number in range(10)], 30, "number of files"),
        (lambda child: [child], limits.DEPTH + 1, "depth"),
    ],
)
def test_a_listing_that_expands_without_end_is_refused(cache, fresh, tree_of, depth, reason, only):
    plant(cache, tree_of, depth)
    target, results = fresh(), []
    assert peak_of(lambda: results.append(cache.restore_artifacts(KEY, target, only=only))) < 2**22
    assert reason in results[0].reason and read(target) == {}
    assert cache.stats().entries == 1 and cache.trim(0).removed_entries == 1


def test_the_deepest_tree_allowed_round_trips_and_a_deeper_one_is_not_stored(cache, fresh):
    tree, target = {"d/" * limits.DEPTH + "f": b"x"}, fresh()
    assert cache.store_artifacts(KEY, fresh(tree), ["d"])
    assert (
        cache.restore_artifacts(KEY, target) and cache.restore_artifacts(KEY, target) and read(target) == tree
    )
    assert (
        "depth" in cache.store_artifacts(OTHER, fresh({"d/" * (limits.DEPTH + 1) + "f": b"x"}), ["d"]).reason
    )


def test_oversized_entries_and_values_are_refused_without_being_read(cache):
    cache.store_value(KEY, b"v")
    cache.store_value(OTHER, bytes(5000))
    for path in (cached(cache.root, f"{KEY}.action", "meta"), *stored(cache.root, "values")):
        path.chmod(0o644)
        os.truncate(path, 2**36)
    results = []
    assert peak_of(lambda: results.extend(map(cache.restore_value, (KEY, OTHER)))) < 2**22
    assert "limit" in results[0].reason and "damaged" in results[1].reason
    huge = Node("value", VALUE, KEY, limits.VALUE_BYTES + 1)
    session_of(cache).storage.write_entry(Entry(f"{KEY}.action", [huge], None, {}), replace=True)
    assert "limit" in cache.restore_value(KEY).reason


def test_a_value_past_the_limit_is_not_stored(cache):
    assert "limit" in cache.store_value(KEY, bytes(limits.VALUE_BYTES + 1)).reason


@pytest.mark.parametrize("area", ["meta", "files", "values"])
@pytest.mark.parametrize(
    "make", [os.mkdir] if WINDOWS else [os.mkfifo, os.mkdir, lambda path: os.symlink("/dev/zero", path)]
)
def test_a_fifo_folder_or_symlink_in_place_of_a_stored_file_is_a_miss_and_heals(
    cache, put, fresh, area, make
):
    put(cache, KEY, {"d/a": b"data"})
    (path,) = stored(cache.root, area)
    delete(path)
    make(path)
    assert not cache.restore_artifacts(KEY, fresh())
    assert put(cache, KEY, {"d/a": b"data"}) and cache.restore_artifacts(KEY, fresh())


@pytest.mark.parametrize("parser", PARSERS, ids=lambda parser: parser.__name__)
@given(st.data())
def test_each_parser_survives_damage_to_what_it_takes(parser, data):
    seed = data.draw(st.sampled_from(PARSERS[parser]))
    start, count = data.draw(st.integers(0, len(seed))), data.draw(st.integers(0, 4))
    parser(seed[:start] + data.draw(st.binary(max_size=4)) + seed[start + count :])
