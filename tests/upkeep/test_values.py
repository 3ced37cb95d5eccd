"""Small values, whose own files are spare copies, and values that share a key with a rule."""

import json
import os

import pytest

from buildcache import AlreadyPresent, Cache
from buildcache.cache import session_of
from buildcache.format.entries import ACTION
from buildcache.run import run
from tests.support import KEY, OTHER, cli, delete, key, portable, posix_only, stored, tick


@pytest.mark.parametrize("size", [10, 5000])
@pytest.mark.parametrize("cost", [None, 2])
def test_a_value_outlives_the_rule_that_has_its_key(cache, put, size, cost):
    put(cache, KEY, {"f": bytes(50_000)}, cost=cost)
    cache.store_value(KEY, bytes(size), cost=cost)
    assert len(json.loads(cli("list", "--json").stdout)) == 2
    cache.trim(10_000)
    assert not stored(cache.root) and cache.restore_value(KEY)


def test_a_value_in_use_does_not_keep_the_rule_that_has_its_key(cache, put):
    put(cache, KEY, {"f": b"older"})
    cache.store_value(KEY, b"value")
    tick()
    put(cache, OTHER, {"f": b"newer"})
    tick()
    assert cache.restore_value(KEY)
    cache.trim(free=1)
    assert [path.read_bytes() for path in stored(cache.root)] == [b"newer"]


@pytest.mark.parametrize("length", [10, 10_000])
def test_what_a_command_printed_goes_with_its_outputs_however_long_it_is(length):
    run(
        portable(f"yes | head -c {length}; echo 1 > out"),
        outputs=["out"],
        cache=(cache := Cache(mode="copy")),
    )
    cache.trim(free=1)
    assert not stored(cache.root, "meta") and not stored(cache.root, "values")


@posix_only("st_blocks")
def test_as_many_small_values_stay_as_have_a_block():
    with Cache(max_size="3MB") as cache:
        for number in range(900):
            cache.store_value(key(number), os.urandom(1000))
    cache.trim()
    kept = [number for number in range(900) if cache.has(key(number))]
    folders = sum(path.stat().st_blocks * 512 for path in cache.root.glob("meta/v1/*"))
    assert cache.stats().own_disk_bytes <= 3_000_000 and 899 in kept
    assert len(kept) * 4096 + folders > 2_250_000


def test_spares_go_oldest_first_and_only_as_far_as_needed(cache):
    for number in range(10):
        cache.store_value(key(number), b"%d" % number)
        tick()
    cache.trim("1GB")
    report = Cache(max_size=cache.stats().own_disk_bytes - 2 * 4096).trim()
    assert report.removed_entries == 0
    assert sorted(path.read_bytes() for path in stored(cache.root, "values")) == [
        b"%d" % n for n in range(2, 10)
    ]


def test_a_file_that_an_entry_of_release_1_0_refers_to_is_no_spare(cache):
    for name in (KEY, OTHER):
        cache.store_value(name, b"shared")
    tick()
    cache.store_value(key("newer"), b"spare")
    entry = (storage := session_of(cache).storage).read_entry(OTHER + ACTION)
    entry.value = None
    storage.write_entry(entry, replace=True)
    tick(), cache.restore_value(key("newer")), cache.trim("1GB")
    Cache(max_size=cache.stats().own_disk_bytes - 1).trim()
    assert [path.read_bytes() for path in stored(cache.root, "values")] == [b"shared"]


def test_a_small_value_is_whole_without_its_spare(tmp_path):
    with Cache(remote=(tmp_path / "remote").as_uri()) as cache:
        cache.store_value(KEY, b"small")
        (spare,) = stored(cache.root, "values")
        delete(spare)
        assert cache.trim("1GB").reclaimable_bytes == 5 and not cache.gc(grace=0).freed_files
        assert cache.has(KEY) and not cache.verify().damaged and "5 B" in cli("list").stdout
        assert cache.store_value(OTHER, b"dependant", needs=[KEY]) and cache.restore_value(OTHER)
        assert not cache.push([KEY]).missed
        assert [path.name for path in stored(tmp_path / "remote", "values")] == [spare.name]
        with cache.pool("p") as pool:
            assert cache.restore_value(KEY)
        assert pool.info().keys == [KEY] and not cache.verify().damaged
        pool.delete()
        assert cache.trim(0).freed_bytes == 14 and not stored(cache.root, "meta")


def test_writing_a_spare_again_is_no_new_store(cache):
    cache.store_value(KEY, b"small")
    delete(stored(cache.root, "values")[0])
    assert isinstance(cache.store_value(KEY, b"small"), AlreadyPresent) and stored(cache.root, "values")
