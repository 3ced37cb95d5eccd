import hashlib
import os
import shutil
import sys
import threading
import time

import pytest

from benchmarks import servers
from buildcache import (
    Cache,
    DamagedError,
    NonDeterminismError,
    NotFoundError,
    RemoteError,
    UsageError,
    hash_file,
)
from buildcache.disk.storage import Storage
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    WINDOWS,
    Link,
    edit,
    key,
    need_programs,
    read,
    stored,
    wait_for,
    write,
)
from tests.support.machine import Child, disk


@pytest.fixture
def file(fresh):
    return lambda data: fresh({"f": data}) / "f"


def peek_at(pool, name):
    """Read without leaving a hold behind."""
    with Cache() as other:
        path = other.pool(pool).path(name)
        return read(path) if path.is_dir() else path.read_bytes()


def test_names_are_bound_to_files_directories_and_what_a_function_makes(cache, fresh, file):
    pool, source = cache.pool("p"), fresh(SAMPLE)
    assert pool.add("tree", source, metadata={"version": 2}) == hash_file(source)
    pool.add("file", file(b"data"))
    pool.add("empty", file(b""))
    pool.add("made/../up", lambda folder: write(folder, {"x": b"made"}))
    assert list(pool) == ["tree", "file", "empty", "made/../up"] and "file" in pool and "other" not in pool
    assert [peek_at("p", name) for name in pool] == [SAMPLE, b"data", b"", {"x": b"made"}]
    assert (pool.get("tree").metadata, pool.get("tree").is_directory, pool.get("other")) == (
        {"version": 2},
        True,
        None,
    )
    assert pool.path("tree") == Cache().pool("p").path("tree")
    writable = [
        path for path in (pool.path("tree"), *pool.path("tree").rglob("*")) if path.stat().st_mode & 0o222
    ]
    assert all(WINDOWS and path.is_dir() for path in writable)
    assert not os.listdir(cache.root / "temp")


def test_rebinding_takes_force_and_keeps_the_order(cache, file):
    pool = cache.pool("p")
    for name in "cab":
        pool.add(name, file(name.encode()), metadata={"old": True})
    pool.add("c", file(b"c"))
    assert pool.get("c").metadata == {"old": True}
    with pytest.raises(UsageError, match="force"):
        pool.add("c", file(b"new"))
    pool.add("c", file(b"new"), force=True)
    pool.remove("a")
    assert list(pool) == ["c", "b"] and peek_at("p", "c") == b"new"
    for call in (pool.path, pool.remove):
        with pytest.raises(NotFoundError, match="has no 'a'"):
            call("a")


def test_a_function_that_fails_binds_nothing(cache):
    with pytest.raises(FileNotFoundError):
        cache.pool("p").add("name", lambda folder: write(folder, {"x": b"x"}).joinpath("typo").read_text())
    assert not cache.pools() and not os.listdir(cache.root / "temp")


def test_a_url_is_checked_against_its_hash_and_fetched_once(cache, tmp_path):
    need_programs("nginx")
    pool, digest = cache.pool("p"), hashlib.sha256(b"remote data").hexdigest()
    with servers.nginx(tmp_path / "nginx", write(tmp_path / "www", {"f": b"remote data"})) as server:
        with pytest.raises(RemoteError, match=f"has the SHA-256 {digest}"):
            pool.add_url("name", f"{server.url}/f", KEY)
        with pytest.raises(RemoteError, match="larger than"):
            pool.add_url("name", f"{server.url}/f", digest, max_size=5)
        with pytest.raises(NotFoundError, match="404") as caught:
            pool.add_url("name", f"{server.url}/typo?signature=secret", digest)
        assert "secret" not in str(caught.value) and not list(pool)
        pool.add_url("name", f"{server.url}/f", f"sha256:{digest.upper()}")
    pool.add_url("name", f"{server.url}/f", digest)
    assert pool.path("name").read_bytes() == b"remote data"


def test_a_file_is_stored_once_whichever_trees_and_pools_hold_it(cache, fresh, file):
    cache.pool("p").add("one", fresh({"a": b"same", "b": b"1"}))
    cache.pool("q").add("two", fresh({"deep/c": b"same"}))
    cache.pool("q").add("three", file(b"same"))
    paths = [
        cache.pool("p").path("one") / "a",
        cache.pool("q").path("two") / "deep/c",
        cache.pool("q").path("three"),
    ]
    assert len({path.stat().st_ino for path in paths}) == 1


def test_pooled_data_survives_trim_gc_clear_and_edits_in_build_directories(cache, fresh):
    build, target = fresh(SAMPLE), fresh()
    with cache.pool("p") as pool:
        cache.store_artifacts(KEY, build, SAMPLE_NAMES)
    pool.add("data", build)
    cache.restore_artifacts(KEY, target)
    for folder in (build, target):
        edit(folder / "a.o", b"OBJECT CODE")
    cache.trim(0), cache.clear(), cache.gc(grace=0)
    for _ in range(2):
        assert cache.restore_artifacts(KEY, target) and read(target) == peek_at("p", "data") == SAMPLE
        edit(target / "a.o", b"OBJECT CODE")


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_and_a_power_cut(tmp_path, fresh, kind):
    many = {f"d/{number}": os.urandom(5000) for number in range(300)}
    with disk(tmp_path, kind) as drive:
        root = drive.path / "cache"
        steps = {
            "small": lambda cache: cache.pool("p").add("small", fresh(SAMPLE)),
            "many": lambda cache: cache.pool("p").add("many", fresh(many)),
            "needed": lambda cache: cache.store_value(OTHER, b"needed"),
        }
        for step in steps.values():
            with Cache(root, "copy") as cache:
                assert step(cache)
                if step is steps["needed"]:
                    with cache.pool("p"):
                        assert cache.store_artifacts(KEY, fresh({"a": b"held"}), ["a"], needs=[OTHER])
            drive.cut_power()
        with Cache(root, "copy", verify="always") as cache:
            assert not cache.gc(grace=0).failures
            assert (read(cache.pool("p").path("small")), read(cache.pool("p").path("many"))) == (SAMPLE, many)
            assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == {"a": b"held"}


def test_add_racing_gc_loses_nothing(cache, fresh):
    def collect():
        while True:
            assert not Cache().gc(grace=0).failures

    collector = Child(collect)
    try:
        for number in range(60):
            tree = {"shared": b"comes and goes", "own": b"%d" % number}
            cache.pool("p").add("name", fresh(tree))
            assert peek_at("p", "name") == tree
            cache.pool("p").remove("name")
        wait_for(lambda: not cache.stats().pooled_bytes)  # So the collector did run.
    finally:
        collector.kill()


def test_a_damaged_file_raises_an_error_that_names_it_and_adding_again_mends_it(cache, fresh):
    pool = cache.pool("p")
    pool.add("data", fresh(SAMPLE))
    edit(pool.path("data") / "sdk/include/api.h", b"int API();")
    with pytest.raises(DamagedError, match=r"data/sdk/include/api\.h"):
        pool.path("data")
    pool.add("data", fresh(SAMPLE))
    assert read(pool.path("data")) == SAMPLE


def test_a_damaged_file_is_kept_since_it_may_be_the_only_copy(cache, file):
    pool = cache.pool("p")
    pool.add("data", file(b"only copy"))
    edit(path := pool.path("data"), b"only copy, with a note")
    with pytest.raises(DamagedError):
        pool.path("data")
    assert path.read_bytes() == b"only copy, with a note"


def test_verify_always_hashes_pooled_data_too(cache, file):
    cache.pool("p").add("data", file(b"original"))
    edit(cache.pool("p").path("data"), b"ORIGINAL", keep_mtime=True)
    with Cache(verify="always") as careful, pytest.raises(DamagedError):
        careful.pool("p").path("data")


def test_a_laid_out_tree_that_was_tampered_with_is_put_right(cache, fresh):
    pool = cache.pool("p")
    pool.add("data", fresh(SAMPLE))
    (path := pool.path("data")).chmod(0o755)
    write(path, {"a.o": b"replaced", "extra": b"x"}).joinpath("latest").unlink()
    assert read(pool.path("data")) == SAMPLE


def test_backups_skip_the_cache_but_never_pooled_data(cache, file):
    cache.pool("p").add("data", file(b"only copy"))
    assert not any((folder / "CACHEDIR.TAG").exists() for folder in Cache().pool("p").path("data").parents)
    assert (cache.root / "files/CACHEDIR.TAG").exists()


def test_released_data_stays_for_a_grace_period_from_when_it_is_first_found_unused(cache, file):
    cache.pool("p").add("data", file(b"12345"))
    cache.pool("p").remove("data")
    time.sleep(0.6)
    assert cache.gc(grace=0.5).freed_bytes == 0 and cache.trim(0).pooled_bytes == 5
    (hold,) = cache.gc().kept
    assert (hold.kind, hold.holder, hold.bytes) == (
        "released",
        "data",
        5,
    ) and 6.9 < hold.grace_left / 86400 <= 7
    time.sleep(0.6)
    assert cache.gc(grace=0.5).freed_bytes == 5


def test_data_that_a_rebinding_displaces_gets_a_grace_period_too(cache, file):
    cache.pool("p").add("data", file(b"12345"))
    cache.pool("p").add("data", file(b"new"), force=True)
    assert (cache.gc().freed_bytes, cache.gc(grace=0).freed_bytes) == (0, 5)


def test_an_orphan_that_is_bound_again_and_released_starts_its_grace_again(cache, file):
    pool = cache.pool("p")
    for _ in range(2):
        pool.add("data", file(b"12345"))
        pool.remove("data")
        assert cache.gc(grace=0.3).freed_bytes == 0
        time.sleep(0.4)
    assert cache.gc(grace=0).freed_bytes == 5


def test_a_file_that_two_owners_share_stays_when_one_goes(cache, fresh):
    owners = [fresh(), fresh()]
    for name, owner in zip("pq", owners, strict=True):
        cache.pool(name, owner=owner).add("data", fresh({"shared": b"shared", "own": name.encode()}))
    cache.pool("both", owner=owners[0]), cache.pool("both", owner=owners[1])
    owners[0].rmdir()
    assert cache.gc(grace=0).removed_pools == ["p"] and peek_at("q", "data") == {
        "shared": b"shared",
        "own": b"q",
    }
    owners[1].rmdir()
    assert cache.gc(grace=0).removed_pools == ["both", "q"] and cache.stats().pooled_bytes == 0


def test_an_owner_that_is_away_for_a_while_finds_its_data_and_a_new_grace_period(cache, fresh, file):
    owner = fresh()
    cache.pool("p", owner=owner).add("data", file(b"12345"))
    for _ in range(2):
        owner.rmdir()
        assert [hold.kind for hold in cache.gc(grace=0.3).kept] == ["lapsed"] and cache.pools()[0].lapsed
        time.sleep(0.4)
        owner.mkdir()
        assert [hold.kind for hold in cache.gc(grace=0.3).kept] == ["pool"] and peek_at(
            "p", "data"
        ) == b"12345"


@pytest.mark.parametrize("by_name", [True, False])
def test_an_installed_package_can_be_the_owner(cache, fresh, file, monkeypatch, by_name):
    monkeypatch.syspath_prepend(site := fresh({"tenant/__init__.py": b""}))
    monkeypatch.delitem(sys.modules, "tenant", raising=False)
    cache.pool("p", owner="tenant" if by_name else __import__("tenant")).add("data", file(b"12345"))
    assert cache.gc(grace=0).freed_bytes == 0
    (site / "tenant/__init__.py").unlink()
    assert cache.gc(grace=0).freed_bytes == 5


@pytest.mark.parametrize("owner", ["no_such_package", "no/such/path"])
def test_an_owner_must_exist(cache, owner):
    with pytest.raises(UsageError, match=r"no.such"):
        cache.pool("p", owner=owner)


def test_with_an_unreadable_record_nothing_is_deleted_and_the_record_is_named(cache, file):
    pool = cache.pool("p")
    pool.add("data", file(b"12345"))
    (record,) = cache.root.glob("pools/v1/named/*/data-*")
    good = record.read_bytes()
    record.write_bytes(good[:-1])
    report = cache.gc(grace=0)
    assert report.freed_bytes == 0 and record.as_posix() in report.failures[0]
    assert cache.verify().damaged[0].path == record.as_posix()
    with pytest.raises(DamagedError, match=record.name):
        pool.path("data")
    record.write_bytes(good)
    assert peek_at("p", "data") == b"12345"


@pytest.mark.parametrize("area", ["meta", "values"])
def test_with_a_damaged_entry_or_listing_in_a_pool_nothing_is_deleted(cache, put, fresh, area):
    with cache.pool("p"):
        put(cache, KEY, {"dir/a": b"only copy"})
    cache.clear()
    (path,) = stored(cache.root / "pools/v1/vault", area)
    good = path.read_bytes()
    edit(path, good[:-1])
    report = cache.gc(grace=0)
    assert report.freed_bytes == 0 and "no pooled data was deleted" in report.failures[0]
    edit(path, good)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == {"dir/a": b"only copy"}


def test_each_process_holds_what_it_has_loaded_until_it_closes_or_dies(cache, fresh, tmp_path):
    pool = cache.pool("p")
    for name in ("mine", "theirs"):
        pool.add(name, fresh({"f": name.encode()}))
    mine = pool.path("mine")
    other = Child(
        lambda: ((tmp_path / "loaded").symlink_to(Cache().pool("p").path("theirs")), threading.Event().wait())
    )
    wait_for((tmp_path / "loaded").exists)
    pool.delete()
    assert {hold.holder for hold in cache.gc(grace=0).kept} == {str(os.getpid()), str(other.pid)}
    assert read(mine) == {"f": b"mine"}
    cache.close()
    cache.gc(grace=0)
    assert not mine.exists() and read(tmp_path / "loaded") == {"f": b"theirs"}
    other.kill()
    assert not cache.gc(grace=0).kept and not (tmp_path / "loaded").exists()


def test_why_names_each_holder_and_its_last_use(cache, fresh, file):
    digest = cache.pool("p").add("direct", file(b"12345"))
    cache.pool("q").add("tree", fresh({"d/f": b"12345"}))
    with cache.pool("r"):
        cache.store_artifacts(KEY, fresh({"f": b"12345"}), ["f"])
    time.sleep(0.05)
    cache.pool("q").path("tree")
    holds = cache.why(digest)
    assert [(hold.holder, hold.name) for hold in holds] == [
        *(("p", "direct"), ("q", "tree"), ("r", KEY), (str(os.getpid()), "tree"))
    ]
    assert holds[1].last_used > holds[2].last_used >= holds[0].last_used
    assert [hold.holder for hold in cache.why(KEY)] == ["r"] and cache.why(OTHER) == []


def test_a_failed_pipeline_resumes_after_any_trim(cache, put, fresh):
    put(cache, key("restored"), {"a": b"earlier"})
    cache.store_value(key("needed"), b"needed")
    with pytest.raises(ZeroDivisionError), cache.pool("pipeline") as pool:
        cache.restore_artifacts(key("restored"), target := fresh())
        cache.store_value(key("stored"), b"step", needs=[key("needed")])
        shutil.rmtree(target)
        raise ZeroDivisionError
    cache.store_value(key("outside"), b"not held")
    assert cache.trim(0).freed_bytes == len(b"not held")
    cache.clear(), cache.discard(key("stored")), cache.gc(grace=0)
    assert pool.info().keys == [key("restored"), key("needed"), key("stored")]
    assert cache.restore_value(key("stored")) and cache.restore_artifacts(key("restored"), fresh())
    assert cache.store_value(KEY, b"later", needs=[key("stored")]) and not cache.trim("1GB").removed_entries
    with pytest.raises(NonDeterminismError):
        cache.store_value(key("stored"), b"other")
    pool.delete()
    assert not cache.restore_value(key("stored")) and cache.gc().freed_bytes == len(b"earlierneededstep")


def test_gc_runs_by_itself_now_and_then(cache, file, monkeypatch):
    monkeypatch.setenv("BUILDCACHE_GRACE", "0")
    cache.pool("p").add("data", file(b"12345"))
    cache.gc()
    cache.pool("p").remove("data")
    for days_since, expected in ((0, 5), (2, 0)):
        os.utime(cache.root / "state/collected", (0, time.time() - days_since * 86400))
        with Cache() as later:
            later.pool("p")
        assert cache.stats().pooled_bytes == expected


def test_gc_also_takes_ordinary_content_that_no_entry_names(cache, put):
    put(cache, KEY, {"a": b"12345"})
    put(cache, OTHER, {"a": b"wanted"})
    (cache.root / f"meta/v1/{KEY[:2]}/{KEY}").unlink()
    assert (cache.gc().freed_bytes, cache.gc(grace=0).freed_bytes) == (0, 5)


def test_rot_that_verify_has_found_is_never_served_again(cache, fresh):
    pool = cache.pool("p")
    pool.add("data", fresh(SAMPLE))
    edit(pool.path("data") / "a.o", b"OBJECT CODE", keep_mtime=True)
    assert cache.verify().damaged
    with pytest.raises(DamagedError):
        pool.path("data")
    pool.add("data", fresh(SAMPLE))
    assert read(pool.path("data")) == SAMPLE


def test_using_a_lapsed_pool_starts_its_grace_again(cache, fresh, file):
    cache.pool("p", owner=(owner := fresh())).add("old", file(b"1"))
    owner.rmdir()
    cache.gc()
    for use in (lambda: cache.pool("p").add("new", file(b"2")), lambda: peek_at("p", "old")):
        time.sleep(0.4), use()
        assert not cache.gc(grace=0.3).removed_pools


def test_a_pooled_file_that_is_stored_as_an_output_is_copied(cache, file, fresh):
    cache.pool("p").add("data", file(b"only copy"))
    path = cache.pool("p").path("data")
    assert cache.store_artifacts(KEY, path.parent, [path.name]) and cache.restore_artifacts(KEY, fresh())
    assert path.stat().st_nlink == 1


def test_a_symlink_that_leads_out_of_added_data_gets_a_warning(cache, fresh, caplog):
    cache.pool("p").add("data", fresh({"weights": Link("../blobs/x")}))
    assert "'weights' leads out" in caplog.text


def test_holding_a_chain_is_linear(cache, monkeypatch):
    reads, read_entry = [], Storage.read_entry
    monkeypatch.setattr(Storage, "read_entry", lambda *call: reads.append(1) or read_entry(*call))
    with cache.pool("p"):
        for number in range(100):
            assert cache.store_value(key(number), b"v", needs=[key(number - 1)] if number else [])
    assert len(reads) < 15 * 100 and cache.clear() and cache.restore_value(key(99))


@pytest.mark.parametrize("then", ["clear", "gc", "discard"])
def test_deleting_one_pool_leaves_whole_what_another_holds(cache, then):
    with cache.pool("release"):
        cache.store_value(KEY, b"a")
    with cache.pool("scratch") as scratch:
        cache.store_value(key("far"), b"far")
        cache.store_value(key("near"), b"near", needs=[key("far")])
        cache.store_value(KEY, b"a", needs=[key("near")])
    scratch.delete()
    {"clear": list, "gc": lambda: cache.gc(grace=0), "discard": lambda: cache.discard(key("far"))}[then]()
    cache.clear()
    assert cache.restore_value(KEY) and [hold.holder for hold in cache.why(key("far"))] == ["release"]
    cache.pool("release").delete()
    assert not cache.gc(grace=0).kept and not cache.stats().pooled_bytes


def test_deleting_a_pool_reads_no_entry_of_another(cache, monkeypatch):
    for name, count in (("large", 30), ("small", 1)):
        with cache.pool(name):
            assert all(cache.store_value(key((name, number)), b"v") for number in range(count))
    asked, find = [], Storage.find_entry
    monkeypatch.setattr(Storage, "find_entry", lambda *call: asked.append(call[1]) or find(*call))
    cache.pool("small").delete()
    assert set(asked) <= {key(("small", 0)) + ".action"}


def test_what_an_entry_came_to_need_under_other_pools_outlasts_them(cache):
    with cache.pool("keeper"):
        assert cache.store_value(KEY, b"top")
    for name in ("first", "second"):
        with cache.pool(name):
            assert cache.store_value(OTHER, b"needed")
            assert name == "second" or cache.store_value(KEY, b"top", needs=[OTHER])
        cache.pool(name).delete()
    cache.clear()
    assert cache.restore_value(KEY) and cache.restore_value(OTHER)
