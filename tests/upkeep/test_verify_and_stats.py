import json
import os
import shlex

from buildcache import Cache
from buildcache.disk.root import Root
from buildcache.state import counters
from tests.support import (
    COMMAND,
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    cached,
    cli,
    edit,
    key,
    python,
    read,
    sh,
    stored,
)


def test_verify_names_damage_under_an_intact_seal_and_how_many_builds_share_it(cache, fresh):
    tree = {"small": b"original", "large": os.urandom(2**20), "sound": os.urandom(2**20)}
    hashes = cache.store_artifacts(KEY, build := fresh(tree), list(tree)).artifacts
    cache.restore_artifacts(KEY, fresh(), only=["small"])
    assert not cache.verify().damaged
    edit(build / "small", b"ORIGINAL", keep_mtime=True)
    edit(build / "large", bytes(2**20), keep_mtime=True)
    before, steps = read(cache.root), []
    report = Cache(progress=lambda *step: steps.append(step)).verify()
    assert {damage.path: damage.build_directories for damage in report.damaged} == {
        cached(cache.root, hashes["small"]).as_posix(): 2,
        cached(cache.root, hashes["large"]).as_posix(): 1,
    }
    assert (report.checked_files, report.checked_entries) == (3, 1) and read(cache.root) == before
    assert ("Hashing", 3, 3) in steps or ("Hashing", 2, 2) in steps


def test_repair_deletes_damaged_files_listings_and_entries(cache, fresh):
    cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES)
    for area in ("meta", "files", "values"):
        edit(stored(cache.root, area)[0], b"junk")
    assert [damage.repaired for damage in cache.verify(repair=True).damaged] == [True] * 3
    assert not cache.verify().damaged


def test_verify_never_deletes_pooled_data_and_mends_it_from_a_sound_copy(cache, put, fresh):
    pool = cache.pool("models")
    pool.add("weights", fresh({"f": b"original"}) / "f")
    edit(path := pool.path("weights"), b"ORIGINAL")
    (damage,) = cache.verify(repair=True).damaged
    assert "'weights' in pool 'models'" in damage.reason and not damage.repaired and path.exists()
    put(cache, KEY, {"a": b"original"})
    assert cache.verify(repair=True).damaged[0].repaired and pool.path("weights").read_bytes() == b"original"
    path.unlink()
    assert "missing" in cache.verify().damaged[0].reason


def test_stats(cache, put, fresh):
    cache.store_artifacts(KEY, fresh({"a": bytes(100), "b": bytes(100)}), ["a", "b"], cost=3)
    put(cache, OTHER, {"a": bytes(100), "c": bytes(7)})
    put(cache, key("gone"), {"a": b"gone"})
    next(path for path in stored(cache.root) if path.read_bytes() == b"gone").unlink()
    for name in (KEY, KEY, key("gone"), key("never"), key("nor this")):
        Cache(mode="copy").restore_artifacts(name, fresh())
    stats = cache.stats()
    assert (stats.entries, stats.files, stats.stores) == (3, 2, 3)
    assert (stats.hits, stats.misses, stats.seconds_saved) == (2, 3, 6)
    assert stats.misses_by_reason == {"absent": 2, "evicted": 1}
    assert (stats.reclaimable_bytes, stats.linked_bytes) == (7, 100)
    assert (stats.deduplicated_bytes, stats.link_saved_bytes) == (200, 200)


def test_counters_add_up_across_processes_even_those_that_never_close(cache):
    cache.store_value(KEY, b"v")
    for _ in range(2):
        python(f"import buildcache; buildcache.Cache().restore_value({KEY!r})")
    assert cache.stats().hits == 2


def test_the_counters_file_stays_small_and_survives_junk(cache):
    root = Root(str(cache.root))
    (cache.root / "state/counters").write_bytes(b"\xff\x00 hits=nan hits=x ===\n")
    for _ in range(10_000):
        counters.add(root, root.layout.counters, {"hits": 1.0})
    assert cache.stats().hits == 10_000 and (cache.root / "state/counters").stat().st_size < 70_000


def test_quick_stats_give_the_counters_and_list_no_folder(cache, monkeypatch):
    cache.store_value(KEY, b"v"), cache.restore_value(KEY), cache.restore_value(OTHER), cache.close()
    shown = json.loads(cli("stats", "--quick", "--json").stdout)
    assert (shown["hits"], shown["misses"]) == (1, 1) and "entries" not in shown
    assert "on disk" not in cli("stats", "--quick").stdout
    with monkeypatch.context() as patch:
        patch.setattr(os, "listdir", None)
        assert cache.stats(quick=True).stores == 1


def test_a_long_list_is_printed_whole_and_ends_quietly_in_a_closed_pipe(cache):
    for number in range(1200):
        cache.store_value(key(number), b"v")
    assert len(cli("list").stdout.splitlines()) == 1201
    result = sh(f"{shlex.join(COMMAND)} list | head -2")
    assert len(result.stdout.splitlines()) == 2 and not result.stderr
