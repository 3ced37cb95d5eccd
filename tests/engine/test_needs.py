import pytest

from buildcache import AlreadyPresent, Cache, NotStored, Stored
from buildcache.disk.storage import Storage
from buildcache.engine import needs
from tests.support import KEY, OTHER, WINDOWS, edit, key, stored, tick

COMMON, LEFT, RIGHT = key("common"), key("left"), key("right")


def test_storing_against_an_absent_entry_is_not_stored(cache):
    result = cache.store_value(KEY, b"v", needs=[OTHER])
    assert isinstance(result, NotStored) and OTHER in result.reason
    assert cache.peek(KEY) is None


def test_an_entry_is_present_only_while_all_that_it_implies_is(cache, put, fresh):
    put(cache, COMMON, {"a": b"common"})
    cache.store_value(LEFT, b"left", needs=[COMMON])
    put(cache, KEY, {"b": b"top"}, needs=[LEFT])
    assert cache.peek(KEY).needs == (LEFT,) and cache.restore_artifacts(KEY, fresh())
    cache.discard(COMMON)
    assert COMMON in cache.restore_artifacts(KEY, fresh()).reason
    assert not cache.store_value(OTHER, b"v", needs=[KEY])
    put(cache, COMMON, {"a": b"common"})
    assert cache.restore_artifacts(KEY, fresh())


def test_damage_to_what_is_needed_is_a_miss(cache, put):
    put(cache, COMMON, {"a": b"common"})
    cache.store_value(KEY, b"v", needs=[COMMON])
    edit(stored(cache.root)[0], b"COMMON")
    assert "damaged" in cache.restore_value(KEY).reason


def test_an_entry_stored_against_other_content_is_a_miss_and_is_replaced(cache):
    cache.store_value(COMMON, b"old")
    cache.store_value(KEY, b"from old", needs=[COMMON])
    cache.discard(COMMON)
    cache.store_value(COMMON, b"new")
    assert "changed" in cache.restore_value(KEY).reason
    assert isinstance(cache.store_value(KEY, b"from new", needs=[COMMON]), Stored)
    assert cache.restore_value(KEY).value == b"from new"


def test_a_second_store_adds_its_needs_even_in_a_cycle(cache):
    cache.store_value(KEY, b"a")
    cache.store_value(OTHER, b"b", needs=[KEY])
    assert isinstance(cache.store_value(KEY, b"a", needs=[OTHER, KEY]), AlreadyPresent)
    assert cache.peek(KEY).needs == (OTHER,) and cache.restore_value(KEY)
    assert cache.trim(0).removed_entries == 2


def test_what_two_used_entries_imply_survives_the_generations_and_one_of_them_changing(cache, put, fresh):
    put(cache, COMMON, {"common": b"common"})
    put(cache, OTHER, {"unused": b"unused"})
    for name in (LEFT, RIGHT):
        cache.store_value(name, name.encode(), needs=[COMMON])
    for _ in range(3):
        cache.trim(generation=True)
        assert cache.restore_value(LEFT) and cache.restore_value(RIGHT)
    assert cache.store_value(key("left, changed"), b"changed", needs=[COMMON])
    assert cache.restore_artifacts(COMMON, fresh()) and cache.peek(OTHER) is None


def test_eviction_takes_dependants_first_whatever_their_age_or_type(cache, put, fresh):
    put(cache, COMMON, {"a": b"c" * 100})
    tick()
    put(cache, LEFT, {"a": b"l" * 100}, needs=[COMMON])
    tick()
    cache.store_value(KEY, b"v" * 100, needs=[LEFT])
    for left in ([COMMON, LEFT], [COMMON], []):
        cache.trim(free=100)
        assert [name for name in (COMMON, LEFT, KEY) if cache.peek(name)] == left


def test_trim_sweeps_the_dependants_of_what_is_gone(cache):
    cache.store_value(COMMON, b"c")
    cache.store_value(LEFT, b"l", needs=[COMMON])
    cache.store_value(KEY, b"k", needs=[LEFT])
    cache.discard(COMMON)
    assert cache.trim("1GB").removed_entries == 2


def test_a_hit_on_a_deep_graph_with_shared_needs_reads_each_entry_once(cache, monkeypatch):
    count = 100 if WINDOWS else 10_000
    for number in range(count):  # Each needs the two before it: as deep as a chain, with 2^n paths.
        assert cache.store_value(key(number), b"v", needs=[key(n) for n in range(max(0, number - 2), number)])
    reads, read_entry = [], Storage.find_entry
    monkeypatch.setattr(Storage, "find_entry", lambda *call: reads.append(call[1]) or read_entry(*call))
    assert cache.restore_value(key(count - 1))
    assert len(reads) == len(set(reads)) == count
    cache.discard(key(0))
    assert not cache.restore_value(key(count - 1))
    assert cache.trim("1GB").removed_entries == count - 1


@pytest.mark.parametrize("end", ["time", "another process's trim", "a restore that finds damage"])
def test_a_large_tree_is_checked_once_for_all_that_need_it_until_it_is_in_doubt(
    cache, put, fresh, monkeypatch, end
):
    checked, check = [], Storage.check
    monkeypatch.setattr(Storage, "check", lambda *call, **options: checked.append(check(*call, **options)))
    monkeypatch.setattr(needs, "_TRUST", 10**6)
    put(cache, COMMON, {f"tree/{number}": b"%d" % number for number in range(150)})
    for number in range(20):
        assert cache.store_value(key(number), b"v", needs=[COMMON]) and cache.restore_value(key(number))
    assert 150 <= len(checked) < 300
    if end == "another process's trim":
        Cache().trim(free=100, keep_metadata=True)
    else:
        edit(stored(cache.root)[0], b"damage")
        if end == "time":
            monkeypatch.setattr(needs.time, "monotonic", lambda: 1e18)
        else:
            assert not cache.restore_artifacts(COMMON, fresh())
    assert COMMON in cache.restore_value(key(0)).reason
