import os
import shutil
import time
from datetime import timedelta

import pytest

from buildcache import Cache, UsageError
from buildcache.cache import session_of
from buildcache.disk import storage
from buildcache.format import entries
from buildcache.fs import temp
from buildcache.upkeep import trim
from tests.support import KEY, OTHER, SAMPLE, SAMPLE_NAMES, Link, key, read, stored, tick, write
from tests.support.machine import as_user


@pytest.fixture
def fill(put):
    """Stores one unused 100-byte file under each name, oldest first."""

    def store_all(cache, names, **options):
        for name in names:
            put(cache, key(name), {"f": name.encode().ljust(100)}, **options)
            tick()

    return store_all


def left(cache, names):
    return "".join(name for name in names if cache.peek(key(name)))


def test_the_oldest_unused_artifacts_go_first_and_values_last(cache, fill):
    cache.store_value(key("v"), bytes(100))
    tick()
    fill(cache, "abc")
    for goal, expected in [(400, "vabc"), (399, "vbc"), (200, "vc"), (100, "v"), (0, "")]:
        assert cache.trim(goal).reclaimable_bytes <= goal
        assert left(cache, "vabc") == expected


def test_free_deletes_at_least_that_much(cache, fill):
    fill(cache, "abc")
    report = cache.trim(free="150B")
    assert (report.freed_bytes, report.freed_files, report.removed_entries) == (200, 2, 2)
    assert left(cache, "abc") == "c"


def test_older_than(cache, fill):
    fill(cache, "a")
    time.sleep(0.05)
    between = time.time()
    time.sleep(1)
    fill(cache, "b")
    assert cache.trim(older_than="1h").freed_bytes == 0
    cache.trim(older_than=timedelta(seconds=time.time() - between))
    assert left(cache, "ab") == "b"


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_eviction_follows_last_use_even_when_every_link_count_is_one(fill, fresh, mode):
    cache = Cache(mode=mode)
    fill(cache, "abc")
    mtimes = [path.stat().st_mtime_ns for path in stored(cache.root)]
    assert cache.restore_artifacts(key("a"), target := fresh())
    assert [path.stat().st_mtime_ns for path in stored(cache.root)] == mtimes
    shutil.rmtree(target)
    cache.trim(100)
    assert left(cache, "abc") == "a"


def test_so_does_the_eviction_of_values(cache):
    for name in "ab":
        cache.store_value(key(name), name.encode())
        tick()
    cache.restore_value(key("a"))
    cache.trim(1)
    assert left(cache, "ab") == "a"


def test_a_dry_run_reports_the_same_and_changes_nothing(cache, put, fill):
    put(cache, KEY, SAMPLE)
    fill(cache, "ab")
    cache.trim("1GB")  # It makes the folder for its lock.
    before = read(cache.root)
    dry = cache.trim(100, dry_run=True)
    assert read(cache.root) == before and dry.freed_bytes
    dry.dry_run = False
    assert cache.trim(100) == dry


def test_an_entry_that_has_lost_its_content_goes_with_its_listings_after_30_days(cache, put, monkeypatch):
    put(cache, KEY, {"d/e/f": b"data"})
    stored(cache.root)[0].unlink()
    assert not cache.trim("1GB").removed_entries
    monkeypatch.setattr(trim, "_KEEP_STATE", 0)
    assert (
        cache.trim("1GB", keep_metadata=True).removed_entries == 0 and len(stored(cache.root, "values")) == 2
    )
    assert cache.trim("1GB").removed_entries == 1 and not stored(cache.root, "values")


def test_the_report_says_why_the_cache_stays_above_its_goal(cache, fresh):
    cache.store_artifacts(KEY, fresh({"a": bytes(100)}), ["a"])
    cache.pool("p").add("data", fresh({"f": bytes(20)}) / "f")
    write(cache.root, {"files/v9/ab/future": bytes(3)})
    report = cache.trim(0)
    assert (report.freed_bytes, report.linked_bytes, report.pooled_bytes) == (0, 100, 20)
    assert (report.unknown_versions, report.unknown_version_bytes) == (["files/v9"], 3)
    assert (cache.root / "files/v9/ab/future").exists() and cache.restore_artifacts(KEY, fresh())


def test_every_supported_format_is_trimmed_in_one_order(cache, fill, monkeypatch):
    fill(cache, "ab")
    for area in ("meta", "files"):
        (cache.root / area / "v1").rename(cache.root / area / "v2")
    for path in cache.root.glob("meta/v2/*/*"):
        path.write_bytes(path.read_bytes()[::-1])
    tick()
    fill(cache, "c")
    assert cache.trim(100).unknown_versions == ["meta/v2", "files/v2"]
    monkeypatch.setitem(storage.FORMATS, "v2", lambda name, data: entries.decode(name, data[::-1]))
    assert cache.stats().entries == 3 and not cache.verify().damaged
    report = cache.trim(100)
    assert (report.freed_bytes, report.removed_entries, report.unknown_versions) == (200, 2, [])
    assert left(cache, "c") == "c" and not list(cache.root.glob("*/v2/*/*"))


@pytest.mark.parametrize(
    "operation", [lambda cache: cache.trim(0), Cache.clear, lambda cache: cache.gc(grace=0)]
)
def test_only_names_of_our_own_shape_are_deleted(cache, put, fresh, operation):
    put(cache, KEY, SAMPLE)
    outside = fresh({"00" * 32: b"mine"})
    foreign = dict.fromkeys(("notes", "temp/notes", "files/v1/ab/notes", f"meta/v1/zz/{KEY}"), b"mine")
    foreign |= {f"files/v1/ab/{'cd' * 32}": b"mine", "files/v1/00": Link(str(outside))}
    write(cache.root, foreign)
    operation(cache)
    assert foreign.items() <= read(cache.root).items() and read(outside)


def test_stale_temporary_files_go_and_a_live_processs_stay(cache):
    live = temp.name_in(str(cache.root / "temp"))
    ancient = f"{temp.PREFIX}00000000-1-{int(time.time()) - 2 * 86400}-0"
    elsewhere = f"{temp.PREFIX}00000000-1-{int(time.time())}-0"
    write(cache.root / "temp", {live: b"", f"{ancient}/file": b"", elsewhere: b""})
    cache.trim("1GB")
    assert set(os.listdir(cache.root / "temp")) == {os.path.basename(live), elsewhere}


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_a_generation_keeps_what_was_used_since_the_previous_one(put, fresh, mode):
    cache = Cache(mode=mode)
    for name in "ab":
        put(cache, key(name), {"f": name.encode(), "d/shared": b"shared"})
        put(cache, key(name.upper()), {"link": Link(name)})
    assert cache.trim(generation=True).freed_bytes == 0
    for name in "aA":
        assert cache.restore_artifacts(key(name), target := fresh())
        shutil.rmtree(target)
    cache.trim(generation=True, dry_run=True)
    cache.trim(generation=True)
    assert left(cache, "aAbB") == "aA"
    cache.trim(generation=True)
    assert left(cache, "aAbB") == "" and not stored(cache.root)


def test_the_cost_policy_keeps_what_is_dear_to_rebuild_and_small(cache, put, fill):
    fill(cache, "a", cost=1000)
    put(cache, key("h"), {"f": bytes(1_000_000)}, cost=1000)
    fill(cache, "b", cost=0.00001)
    time.sleep(0.1)
    cache.trim(free=1, policy="cost")
    assert left(cache, "ahb") == "ah"
    cache.trim(free=1, policy="cost")
    assert left(cache, "ahb") == "a"


def test_discard_drops_content_only_where_it_is_unused(cache, put, fresh):
    build = fresh({"d/own": b"own", "d/shared": b"shared", "linked": b"linked"})
    cache.store_artifacts(KEY, build, ["d", "linked"])
    shutil.rmtree(build / "d")
    put(cache, OTHER, {"x": b"shared"})
    assert cache.discard(KEY) and not cache.discard(KEY) and cache.peek(KEY) is None
    assert {path.read_bytes() for path in stored(cache.root)} == {b"shared", b"linked"}
    assert not stored(cache.root, "values")


def test_clear_drops_everything_but_leaves_builds_their_files(cache, fresh):
    cache.store_artifacts(KEY, build := fresh(SAMPLE), SAMPLE_NAMES)
    cache.store_value(KEY, b"v")
    cache.clear()
    assert not any(stored(cache.root, area) for area in ("meta", "files", "values")) and read(build) == SAMPLE


@pytest.mark.parametrize("options", [{}, {"goal": "lots"}, {"goal": -1}, {"goal": 0, "policy": "luck"}])
def test_a_trim_with_no_clear_bound_deletes_nothing(cache, fill, options):
    fill(cache, "a")
    with pytest.raises(UsageError):
        cache.trim(**options)
    assert left(cache, "a") == "a"


def test_max_size_trims_by_itself_and_rarely(monkeypatch):
    from buildcache.upkeep import trim

    trims, real = [], trim.trim
    monkeypatch.setattr(trim, "trim", lambda *arguments: trims.append(1) or real(*arguments))
    for number in range(200):  # A cache for each store, as with `buildcache run`.
        with Cache(max_size="10MB") as cache:
            cache.store_value(key(number), os.urandom(150_000))
    assert 8 * 10**6 <= cache.stats().own_disk_bytes <= 10**7 and cache.restore_value(key(199))
    assert 10 < len(trims) <= 40


def test_max_size_holds_for_one_long_lived_cache():
    with Cache(max_size="100kB") as cache:
        for number in range(300):
            cache.store_value(key(number), os.urandom(2000))
    assert cache.stats().reclaimable_bytes <= 100_000


def test_max_size_never_trims_for_a_restore(cache, fill, fresh):
    fill(cache, "ab")
    Cache(mode="copy").restore_artifacts(key("a"), fresh())  # The first may add a folder to the root.
    with Cache(max_size=1, mode="copy") as small:
        assert small.restore_artifacts(key("a"), fresh()) and not small.restore_value(KEY)
    assert left(cache, "ab") == "ab" and session_of(small)._upkeep is None


def test_a_slice_counts_as_a_use(cache, put, fresh):
    put(cache, KEY, SAMPLE)
    for _ in range(2):
        cache.trim(generation=True)
        assert cache.restore_artifacts(KEY, fresh(), only=["sdk/include/api.h"])


def test_a_trim_on_several_threads_evicts_exactly_the_oldest(cache, put):
    for number in range(3):
        put(cache, key(number), {f"d/{each}": b"%04d-%05d" % (number, each) for each in range(600)})
        tick()
    size = cache.stats().reclaimable_bytes // 3
    report = cache.trim(free=2 * size)
    assert (report.freed_bytes, report.freed_files, report.removed_entries) == (2 * size, 1202, 2)
    assert [bool(cache.has(key(number))) for number in range(3)] == [False, False, True]


def test_a_generation_keeps_an_unused_entry_whose_files_a_build_links(cache, fresh):
    cache.store_artifacts(KEY, fresh({"a": b"linked"}), ["a"])
    for _ in range(2):
        tick(), cache.trim(generation=True)
    assert cache.restore_artifacts(KEY, fresh())


def test_a_new_value_whose_entry_is_yet_to_come_is_not_swept(cache):
    cache.store_value(KEY, bytes(5000))
    stored(cache.root, "meta")[0].unlink()
    assert cache.trim("1GB").freed_files == 0 and cache.stats().values == 1


def test_a_value_stays_while_an_entry_that_may_refer_to_it_cannot_be_read(public):
    def work():
        cache = Cache(public / "cache")
        for name in (KEY, OTHER):
            cache.store_value(name, bytes(5000))
        (hidden,) = cache.root.glob(f"meta/v1/*/{OTHER}.action")
        hidden.chmod(0)
        assert cache.discard(KEY)
        hidden.chmod(0o644)
        return bool(cache.restore_value(OTHER))

    assert as_user(work)
