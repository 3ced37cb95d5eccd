import logging
import os
import pickle
import shutil

import pytest

from buildcache import (
    AlreadyPresent,
    Cache,
    NonDeterminismError,
    NotFoundInCache,
    NotStored,
    Restored,
    RestoredValue,
    Stored,
    UsageError,
    hash_file,
)
from buildcache.cache import session_of
from buildcache.engine import output_writer
from buildcache.fs import parallel
from tests.support import (
    FOLDER,
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    Executable,
    Link,
    cached,
    delete,
    posix_only,
    read,
    stored,
)

MODES = ["auto", "hardlink", "copy"]


@pytest.mark.parametrize("mode", MODES)
def test_files_symlinks_and_directories_come_back_as_they_were(fresh, mode):
    cache, build, target = Cache(mode=mode), fresh(SAMPLE), fresh() / "not/yet/there"
    assert isinstance(cache.restore_artifacts(KEY, target), NotFoundInCache)
    result = cache.store_artifacts(KEY, build, SAMPLE_NAMES)
    assert isinstance(result, Stored)
    assert result.artifacts["sdk"] == hash_file(build / "sdk")
    assert cache.restore_artifacts(KEY.upper(), target) == Restored(result.artifacts)
    assert read(target) == read(build) == SAMPLE
    assert cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES) == AlreadyPresent(result.artifacts)
    assert not os.listdir(cache.root / "temp")


def test_a_restore_is_a_read_only_link_to_the_stored_output(cache, fresh):
    build, target = fresh({"a": b"data"}), fresh()
    cache.store_artifacts(KEY, build, ["a"])
    cache.restore_artifacts(KEY, target)
    assert (target / "a").samefile(build / "a")
    assert (target / "a").stat().st_mode & 0o777 == 0o444


def test_copy_mode_leaves_outputs_alone_and_restores_private_writable_fresh_files(fresh):
    cache, build, target = Cache(mode="copy"), fresh({"a": b"data"}), fresh()
    os.utime(build / "a", (1000, 1000))
    before = (build / "a").stat()
    cache.store_artifacts(KEY, build, ["a"])
    Cache().restore_artifacts(KEY, target)
    cache.restore_artifacts(KEY, target)
    after, restored = (build / "a").stat(), (target / "a").stat()
    assert (after.st_mode, after.st_mtime, after.st_nlink) == (before.st_mode, 1000, 1)
    assert restored.st_nlink == 1 and restored.st_mode & 0o200 and restored.st_mtime >= before.st_ctime - 1


def test_copy_mode_copies_the_files_inside_a_directory_too(cache, put, fresh):
    put(cache, KEY, {"dir/a": b"data"})
    assert Cache(mode="copy").restore_artifacts(KEY, target := fresh())
    status = (target / "dir/a").stat()
    assert status.st_nlink == 1 and status.st_mode & 0o200


def test_equal_content_is_stored_once_and_the_builds_share_it(cache, fresh):
    first, second = fresh({"a": b"same"}), fresh({"dir/b": b"same", "dir/c": b"same"})
    cache.store_artifacts(KEY, first, ["a"])
    cache.store_artifacts(OTHER, second, ["dir"])
    assert [path.stat().st_nlink for path in stored(cache.root)] == [4]


def test_empty_files_are_created_and_not_linked(cache, fresh):
    tree, target = {"stamp": b"", "script": Executable(b"")}, fresh()
    cache.store_artifacts(KEY, fresh(tree), list(tree))
    assert cache.restore_artifacts(KEY, target)
    assert read(target) == tree and not stored(cache.root)


def test_a_rule_with_no_outputs_is_a_hit(cache, fresh):
    assert cache.store_artifacts(KEY, fresh(), []) == Stored({})
    assert cache.restore_artifacts(KEY, fresh()) == Restored({})


def test_other_content_under_one_key_is_reported_and_nothing_changes(cache, fresh):
    old, new = {"a": b"1", "b": b"same"}, {"a": b"2", "b": b"same", "c": b"3"}
    first = cache.store_artifacts(KEY, fresh(old), list(old))
    build, target = fresh(new), fresh()
    with pytest.raises(NonDeterminismError, match="'a' was") as caught:
        cache.store_artifacts(KEY, build, list(new))
    differences = {"a": (first.artifacts["a"], hash_file(build / "a")), "c": (None, hash_file(build / "c"))}
    assert pickle.loads(pickle.dumps(caught.value)).differences == differences
    assert read(build) == new and (build / "a").stat().st_nlink == 1
    assert cache.restore_artifacts(KEY, target) and read(target) == old


def test_values(cache):
    assert not cache.restore_value(KEY)
    assert isinstance(cache.store_value(KEY, b""), Stored)
    assert isinstance(cache.store_value(KEY, bytearray()), AlreadyPresent)
    assert cache.restore_value(KEY) == RestoredValue(b"")
    large = os.urandom(3 * 2**20)
    assert cache.store_value(OTHER, large) and cache.restore_value(OTHER).value == large
    with pytest.raises(NonDeterminismError):
        cache.store_value(KEY, b"other")
    with pytest.raises(UsageError, match="bytes"):
        cache.store_value(KEY, "text")


def test_a_rule_and_an_action_under_one_key_do_not_collide(cache, fresh):
    cache.store_value(KEY, b"value")
    assert not cache.restore_artifacts(KEY, fresh())
    assert cache.store_artifacts(KEY, fresh({"a": b"file"}), ["a"])
    assert cache.restore_value(KEY).value == b"value" and cache.restore_artifacts(KEY, fresh())


def test_results_work_in_match(cache):
    def name(result):
        match result:
            case Stored(artifacts) | AlreadyPresent(artifacts):
                return len(artifacts)
            case RestoredValue(value):
                return value
            case NotFoundInCache(reason) | NotStored(reason):
                return reason

    results = [cache.restore_value(KEY), cache.store_value(KEY, b"v"), cache.restore_value(KEY)]
    assert list(map(name, results)) == ["no entry has this key", 1, b"v"]


def test_expected_hashes_are_checked(cache, fresh):
    build = fresh({"a": b"data", "link": Link("a")})
    with pytest.raises(UsageError, match="not the expected"):
        cache.store_artifacts(KEY, build, {"a": OTHER})
    assert not stored(cache.root)
    assert cache.store_artifacts(KEY, build, {name: hash_file(build / name) for name in ("./a", "link")})


def test_an_entry_with_other_outputs_than_the_expected_is_a_miss(cache, fresh):
    cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES)
    target = fresh()
    for expect in (["a.o"], [*SAMPLE_NAMES, "more"]):
        assert "other outputs" in cache.restore_artifacts(KEY, target, expect=expect).reason
    assert read(target) == {}
    assert cache.restore_artifacts(KEY, target, expect=reversed(SAMPLE_NAMES)) and read(target) == SAMPLE


@pytest.mark.parametrize("expect", [None, SAMPLE_NAMES])
@pytest.mark.parametrize(
    ("only", "prefixes"),
    [
        (["a.o"], ("a.o",)),
        (["bin"], ("bin/",)),
        (["sdk/lib/"], ("sdk/lib/",)),
        (["sdk/include/api.h", "latest"], ("sdk/include/", "latest")),
        (["sdk", "sdk/lib"], ("sdk/",)),
    ],
)
def test_only_restores_a_slice(cache, fresh, only, prefixes, expect):
    cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES)
    target = fresh()
    assert cache.restore_artifacts(KEY, target, only=only, expect=expect)
    assert read(target) == {name: content for name, content in SAMPLE.items() if name.startswith(prefixes)}


def test_a_slice_can_be_named_by_hash_and_needs_only_its_own_content(cache, fresh):
    build, target = fresh(SAMPLE), fresh({"sdk/mine": b"kept"})
    cache.store_artifacts(KEY, build, SAMPLE_NAMES)
    cached(cache.root, hash_file(build / "a.o")).unlink()
    digest = hash_file(build / "sdk/include")
    assert cache.restore_artifacts(KEY, target, only=[digest]).artifacts == {"sdk/include": digest}
    assert read(target) == {"sdk/mine": b"kept", "sdk/include/api.h": b"int api();"}
    assert "'sdk/typo'" in cache.restore_artifacts(KEY, target, only=["sdk/typo"]).reason


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("old", [{"x": b"old"}, {"x/y": b"old"}, {"x": FOLDER}])
@pytest.mark.parametrize("new", [{"x": b"new"}, {"x/z": b"new"}, {"x": Link("z")}, {"x": b""}, {"x": FOLDER}])
def test_any_kind_of_output_replaces_any_other(fresh, put, mode, old, new):
    cache, target = Cache(mode=mode), fresh(old)
    put(cache, KEY, new)
    assert cache.restore_artifacts(KEY, target) and read(target) == new


def test_outputs_that_are_already_right_are_left_alone(cache, fresh):
    build = fresh(SAMPLE)
    cache.store_artifacts(KEY, build, SAMPLE_NAMES)
    before = {name: os.lstat(build / name).st_ino for name in SAMPLE_NAMES}
    assert cache.restore_artifacts(KEY, build)
    assert {name: os.lstat(build / name).st_ino for name in SAMPLE_NAMES} == before


@pytest.mark.parametrize("name", ["x", "dir/x"])
@pytest.mark.parametrize(
    ("old", "new"), [(Link("old"), Link("new")), (b"", Executable(b"")), (Executable(b""), b"")]
)
def test_an_output_with_another_target_or_executable_bit_is_replaced(cache, put, fresh, name, old, new):
    put(cache, KEY, {name: new})
    assert cache.restore_artifacts(KEY, target := fresh({name: old})) and read(target) == {name: new}


@posix_only("names that are any bytes")
def test_names_are_bytes(cache, fresh):
    names = [os.fsdecode(b"caf\xe9"), "new\nline", " ", "-rf", "é", ".hidden", "..two", "x" * 255]
    tree = {f"{top}{name}": name.encode(errors="replace") for name in names for top in ("", "d/")}
    target = fresh()
    assert cache.store_artifacts(KEY, fresh(tree), [*names, "d"])
    assert cache.restore_artifacts(KEY, target) and read(target) == tree


def test_peek_works_with_the_content_gone(cache, put):
    assert cache.peek(KEY) is None
    result = put(cache, KEY, {"a": b"data"}, cost=2.5)
    cache.trim(0, keep_metadata=True)
    entry = cache.peek(KEY)
    assert (entry.artifacts, entry.cost, entry.needs) == (result.artifacts, 2.5, ())
    assert not stored(cache.root)


@pytest.mark.parametrize(
    "bad", ["", "abc", "g" * 16, "a" * 129, "../" + "a" * 16, "a" * 16 + "\n", None, b"a" * 16]
)
def test_a_bad_key_is_the_callers_mistake(cache, fresh, bad):
    for call in (
        cache.peek,
        cache.discard,
        cache.restore_value,
        lambda key: cache.restore_artifacts(key, fresh()),
    ):
        with pytest.raises(UsageError, match="16 to 128 hex digits"):
            call(bad)


def test_a_missing_output_is_the_callers_mistake(cache, fresh):
    build = fresh({"a": b"data"})
    with pytest.raises(UsageError, match=r"b.* does not exist"):
        cache.store_artifacts(KEY, build, ["a", "b"])
    assert not stored(cache.root) and (build / "a").stat().st_mode & 0o200


def test_an_output_that_holds_the_cache_is_neither_stored_nor_replaced(fresh):
    build = fresh()
    cache = Cache(build / "out/cache")
    with pytest.raises(UsageError, match="holds the cache"):
        cache.store_artifacts(KEY, build, ["out"])
    cache.store_artifacts(KEY, fresh({"out/a": b"data"}), ["out"])
    assert "holds the cache" in cache.restore_artifacts(KEY, build).reason


def test_large_files_are_hashed_on_several_threads_to_the_same_result(cache, fresh):
    tree = {f"dir/{number}": os.urandom(2**20 + number) for number in range(4)}
    build, target = fresh(tree), fresh()
    cache.store_artifacts(KEY, build, ["dir"])
    assert {path.name for path in stored(cache.root)} == {hash_file(build / name) for name in tree}
    assert cache.restore_artifacts(KEY, target) and read(target) == tree


def test_a_cache_whose_root_is_deleted_starts_again(cache, put, fresh):
    put(cache, KEY, {"a": b"data"})
    shutil.rmtree(cache.root)
    assert not cache.restore_artifacts(KEY, fresh())
    assert put(cache, KEY, {"a": b"data"}) and Cache().restore_artifacts(KEY, fresh())


def test_events_go_to_logging(cache, caplog):
    with caplog.at_level(logging.DEBUG, "buildcache"):
        cache.restore_value(KEY), cache.store_value(KEY, b""), cache.restore_value(KEY)
    assert [message.split()[0] for message in caplog.messages] == ["miss", "stored", "hit"]


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_a_large_tree_is_made_on_several_threads_whole_or_not_at_all(put, fresh, monkeypatch, mode):
    cache, tree = Cache(mode=mode), {f"d/{number % 7}/{number}": b"%d" % number for number in range(70)}
    monkeypatch.setattr(output_writer, "_FILES_PER_THREAD", 20)
    put(cache, KEY, tree)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == tree
    for_each = parallel.for_each
    monkeypatch.setattr(parallel, "for_each", lambda *call: (delete(stored(cache.root)[35]), for_each(*call)))
    assert not cache.restore_artifacts(KEY, target := fresh({"d/old": b"old"}))
    assert read(target) == {"d/old": b"old"}


def test_a_root_that_is_made_again_under_an_open_cache_gives_links_to_the_new_one(cache, put, fresh):
    for name in (KEY, OTHER):
        put(Cache(), name, {"a": name.encode()})
        assert cache.restore_artifacts(name, target := fresh())
        assert (target / "a").samefile(stored(cache.root)[0])
        shutil.rmtree(cache.root)


def test_a_small_value_rides_in_its_entry_and_a_wrong_copy_there_is_not_served(cache):
    cache.store_value(KEY, b"right")
    store = session_of(cache).storage
    entry = store.read_entry(f"{KEY}.action")
    assert entry.value == stored(cache.root, "values")[0].read_bytes() == b"right"
    entry.value = b"wrong"
    store.write_entry(entry, replace=True)
    assert cache.restore_value(KEY).value == b"right"
