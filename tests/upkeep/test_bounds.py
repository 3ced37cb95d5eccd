"""A bounded cache stays useful, wherever it is carried, and upkeep costs no more than the cache is large."""

import gc
import json
import os
import shutil
import time

import pytest

from buildcache import Cache, NotStored, system
from buildcache.base import limits
from buildcache.disk.storage import Storage
from buildcache.engine import scan
from buildcache.fs import temp
from buildcache.run import run
from buildcache.upkeep import discard, trim
from tests.support import (
    KEY,
    OTHER,
    WINDOWS,
    cli,
    delete,
    key,
    need_root,
    portable,
    posix_only,
    python,
    sh,
    stored,
    tick,
    write,
)
from tests.support.machine import ALICE, Child, as_user, load_everything


def du(path):
    return int(sh(["du", "-sB1", path]).stdout.split()[0])


def carry(root, how="tar -cC {0} . | tar -xC {1}"):
    os.mkdir(moved := f"{root}.new")
    sh(how.format(root, moved))
    shutil.rmtree(root)
    os.rename(moved, root)


@pytest.mark.parametrize("bound", ["max_size", "goal"])
@pytest.mark.parametrize("stale", ["values", "logs"])
def test_old_values_and_logs_give_way_to_a_build_that_is_in_use(put, fresh, capfd, bound, stale):
    def opened():
        return Cache(mode="copy", max_size="5MB" if bound == "max_size" else None)

    for number in range(10):
        with opened() as cache:
            if stale == "values":
                cache.store_value(key(["stale", number]), os.urandom(500_000))
            else:
                run(
                    portable(f"yes {number} | head -c 500000; echo {number} > o"),
                    outputs=["o"],
                    cache=cache,
                )
    for _ in range(3):
        with opened() as cache:
            missed = [number for number in range(10) if not cache.restore_artifacts(key(number), fresh())]
            for number in missed:
                put(cache, key(number), {"f": bytes([number]) * 100_000})
            cache.trim("5MB" if bound == "goal" else None)
    assert not missed


def test_a_value_that_is_in_use_keeps_its_place(cache, put):
    cache.store_value(KEY, bytes(100))
    for number in range(3):
        assert cache.restore_value(KEY)
        tick()
        put(cache, key(number), {"f": bytes([number + 1]) * 100})
        cache.trim(100)
    assert cache.peek(KEY) and not stored(cache.root)


@pytest.mark.parametrize("linked", [False, True])
def test_what_a_command_printed_lives_and_dies_with_its_outputs(put, linked):
    cache, command = Cache(mode="hardlink"), portable("echo printed; echo made > out")
    run(command, outputs=["out"], cache=cache)
    if not linked:
        delete("out")
    tick()
    put(cache, KEY, {"f": bytes(100)})
    cache.trim(free=1)
    assert (bool(cache.peek(KEY)), len(stored(cache.root, "values"))) == (not linked, linked)
    assert run(command, outputs=["out"], cache=cache).hit == linked


@posix_only("du")
@pytest.mark.parametrize("limit", [500_000, 2_000_000])
@pytest.mark.parametrize("content", [lambda number: b"ok", lambda number: b"%d" % number, lambda number: b""])
def test_max_size_bounds_the_disk_when_outputs_are_tiny(put, fresh, limit, content):
    with Cache(mode="copy", max_size=limit) as cache:
        for number in range(800):
            put(cache, key(number), {"stamp": content(number)})
    report = cache.trim()
    assert limit / 3 < report.own_disk_bytes == du(cache.root) <= limit
    assert cache.restore_artifacts(key(799), fresh())


@posix_only("du")
def test_max_size_covers_the_state_that_runs_leave():
    write("src", {f"{number:0100}": b"" for number in range(1000)})
    for number in range(12):
        with Cache(max_size="600kB") as cache:
            run(["touch", f"out{number}"], inputs=["src"], outputs=[f"out{number}"], cache=cache)
    assert du(cache.root) <= 600_000


@posix_only("du")
def test_stats_give_the_true_size_on_disk(cache, put, fresh):
    cache.store_artifacts(KEY, fresh({"d/linked": bytes(50_000)}), ["d"])
    put(cache, OTHER, {"unused": bytes(9000)})
    cache.pool("p").add("data", fresh({"d/f": bytes(20_000)}))
    write(cache.root / "temp", {"staged": bytes(7000)})
    stats = cache.stats()
    assert stats.disk_bytes == du(cache.root) and stats.temporary_bytes == 7000
    assert stats.own_disk_bytes < stats.disk_bytes - 77_000


@pytest.mark.parametrize("how", ["tar -cC {0} . | tar -xC {1}", "cp -a {0}/. {1}"])
def test_use_is_known_after_the_root_was_carried_elsewhere(put, fresh, how):
    with Cache() as cache:
        for number in range(20):
            put(cache, key(number), {"f": bytes([number]) * 1000})
    time.sleep(1.05)  # tar keeps whole seconds.
    carry(cache.root, how)
    with Cache() as cache:
        for number in range(5, 10):
            assert cache.restore_artifacts(key(number), target := fresh())
            shutil.rmtree(target)
    carry(cache.root, how)
    Cache().trim(5000)
    assert [number for number in range(20) if Cache().peek(key(number))] == [5, 6, 7, 8, 9]


def test_a_generation_frees_what_a_job_did_not_use_though_the_root_went_through_tar(cache, put, fresh):
    for name in "ab":
        put(cache, key(name), {"f": name.encode()})
        put(cache, key(name.upper()), {"stamp": b"the same for both"})
    cache.trim(generation=True)
    for _ in range(2):
        carry(cache.root)
        with Cache() as job:
            for name in "aA":
                assert job.restore_artifacts(key(name), target := fresh())
                shutil.rmtree(target)
            job.trim(generation=True)
        assert [name for name in "aAbB" if job.peek(key(name))] == ["a", "A"]


@pytest.mark.parametrize("exists", [True, False])
def test_a_build_as_root_leaves_the_cache_to_its_owner(public, exists):
    need_root()
    os.chown(public, ALICE, ALICE)

    def build(name):
        with Cache(public / "home/cache", "copy", max_size="1GB") as cache:
            for number in range(40):
                folder = write(public / name, {"d/f": f"{name} {number}".encode()})
                assert cache.store_artifacts(key([name, number]), folder, ["d"])
            assert cache.pool("p").add(name, folder) and cache.restore_artifacts(key([name, 0]), folder)

    def clean():
        with Cache(public / "home/cache") as cache:
            assert cache.restore_artifacts(key(["root", 1]), public / "again")
            assert (public / "again/d/f").stat().st_nlink == 2
            cache.pool("p").delete()
            return cache.clear().failures + cache.gc(grace=0).failures

    if exists:
        as_user(lambda: build("first"))
    Child(lambda: (os.umask(0o077), build("root"))).result()
    as_user(lambda: build("second"))
    assert as_user(clean) == []


def test_what_a_killed_add_staged_is_counted_and_the_daily_gc_sweeps_it(cache):
    load_everything()
    adding = Child(
        lambda: cache.pool("p").add("n", lambda folder: (write(folder, {"f": bytes(9000)}), time.sleep(60)))
    )
    cache.pool("q").add("n", write("data", {"f": b"x"}))
    while cache.stats().temporary_bytes != 9000:
        time.sleep(0.01)
    adding.kill()
    os.utime(cache.root / "pools", (0, 0))
    with Cache() as later:
        later.pool("q")
    assert cache.stats().temporary_bytes == 0


def test_an_output_with_too_many_files_is_refused_before_any_is_read(cache, fresh, monkeypatch):
    monkeypatch.setattr(limits, "FILES", 50)
    monkeypatch.setattr(scan, "hash_and_count", None)
    result = cache.store_artifacts(KEY, fresh({f"d/{n % 3}/{n}": b"x" for n in range(60)}), ["d"])
    assert isinstance(result, NotStored) and "limit" in result.reason


@posix_only("limits on memory")
def test_an_oversized_buffer_is_refused_before_it_is_copied():
    python(
        "import mmap, resource, buildcache\n"
        "view = memoryview(mmap.mmap(-1, 2**31)).cast('I')\n"
        "used = int(open('/proc/self/statm').read().split()[0]) * mmap.PAGESIZE\n"
        "resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)\n"
        "assert 'limit' in buildcache.Cache().store_value('0' * 16, view).reason"
    )


@pytest.mark.parametrize("verb", ["stats", "gc", "verify", "trim", "why"])
def test_a_tree_that_many_keys_share_is_read_once(cache, fresh, monkeypatch, verb):
    build = fresh({f"d/sub/{number}": b"%d" % number for number in range(5)})
    with cache.pool("p"):
        for number in range(20):
            cache.store_artifacts(key(number), build, ["d"])
    reads, real = [], Storage.read_listing
    monkeypatch.setattr(Storage, "read_listing", lambda store, tree: reads.append(1) or real(store, tree))
    getattr(cache, verb)(*{"trim": [0], "why": [key(1)]}.get(verb, ()))
    assert 2 <= len(reads) <= 4  # Two listings, in the store and in the vault.


def test_a_build_larger_than_max_size_is_not_surveyed_over_and_over(fresh, monkeypatch):
    sizes, real = [], trim.Survey
    monkeypatch.setattr(
        trim, "Survey", lambda *call, **options: sizes.append(len(survey := real(*call, **options))) or survey
    )
    for number in range(count := 100 if WINDOWS else 500):
        with Cache(max_size="100kB") as cache:
            cache.store_artifacts(key(number), fresh({"f": os.urandom(2000)}), ["f"])
    assert sum(sizes) < 50 * count


@posix_only("/proc")
def test_caches_that_are_dropped_unclosed_keep_their_data_but_no_descriptors(cache, put, fresh):
    put(cache, KEY, {"a": b"data"})
    cache.pool("p").add("n", fresh({"f": b"1"}) / "f")
    before = len(os.listdir("/proc/self/fd"))
    for _ in range(50):
        path = (dropped := Cache()).pool("p").path("n")
        assert dropped.restore_artifacts(KEY, fresh())
    gc.collect()
    assert len(os.listdir("/proc/self/fd")) < before + 5
    with Cache() as other:
        other.pool("p").path("n")
    cache.pool("p").delete()
    cache.gc(grace=0)
    assert path.read_bytes() == b"1"


def test_many_keys_are_discarded_in_one_pass(cache, put, monkeypatch):
    for number in range(9):
        put(cache, key(number), {"d/f": b"%d" % number})
    surveys, real = [], discard.Survey
    monkeypatch.setattr(discard, "Survey", lambda *call: surveys.append(1) or real(*call))
    assert cache.discard(*map(key, range(4))) and len(surveys) == 1 and cache.stats().files == 5
    result = cli("discard", "--json", key(0), key(4), key(5), status=1)
    assert json.loads(result.stdout)["missing"] == [key(0)] and cache.stats().files == 3


def test_list_goes_by_last_use_and_names_commands(cache, put):
    put(cache, KEY, {"a": bytes(100)}, cost=2)
    tick()
    made = run(portable("echo hi; echo 1234 > out"), outputs=["out"])
    tick()
    cache.store_value(OTHER, b"value")
    rows = [(row["key"], row["outputs"], row["size"]) for row in json.loads(cli("list", "--json").stdout)]
    assert [row[:2] for row in rows] == [(OTHER, []), (made.key, ["out"]), (KEY, ["a"])] and rows[2][2] == 100
    assert "'echo hi; echo 1234 > out'" in cli("list").stdout.splitlines()[2] or WINDOWS  # It is cut short.


def test_stats_zero_starts_the_counts_again():
    cli("restore", KEY, status=1)
    assert [json.loads(cli("stats", "--zero", "--json").stdout)["misses"] for _ in range(2)] == [1, 0]


def test_a_store_survives_its_folder_being_removed_by_a_trim(cache, put, monkeypatch):
    made, real = set(), system.os.mkdir

    def make_and_lose_once(path, *options):
        real(path, *options)
        if "/v1/" in str(path) and path not in made:
            made.add(path)
            temp.remove(path)

    monkeypatch.setattr(system.os, "mkdir", make_and_lose_once)
    assert put(cache, KEY, {"d/f": b"data"}) and len(made) == 3


@pytest.mark.parametrize("count", [1, 30])
def test_a_result_that_cannot_fit_goes_first_and_says_so(put, caplog, count):
    with Cache(mode="copy", max_size="2MB") as cache:
        put(cache, KEY, {"small": b"small"})
        put(cache, key("twins"), dict.fromkeys("abcdefgh", os.urandom(400_000)))
        tick()
        put(cache, OTHER, {f"big/{number}": os.urandom(3_000_000 // count) for number in range(count)})
        cache.trim()
        assert cache.peek(KEY) and cache.peek(key("twins")) and not cache.peek(OTHER)
    assert caplog.text.count("max_size leaves room") == 1


@pytest.mark.parametrize("names", ["the folder", "each"])
def test_rows_that_cannot_fit_are_refused_before_any_file_is_taken(cache, fresh, monkeypatch, names):
    monkeypatch.setattr(limits, "RECORD_BYTES", 10_000)
    build = fresh({f"d/{number:0200}": b"x" for number in range(50)})
    chosen = ["d"] if names == "the folder" else [f"d/{name}" for name in os.listdir(build / "d")]
    assert "limit" in cache.store_artifacts(KEY, build, chosen).reason and not stored(cache.root)
