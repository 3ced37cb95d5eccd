"""Edits, power cuts and hostile entries: never a wrong hit, and never a change outside the build."""

import os
import time

import pytest

from buildcache import Cache, Stored, UsageError
from buildcache.cache import session_of
from buildcache.disk import seal
from buildcache.engine import scan
from buildcache.format import trees
from buildcache.format.entries import Entry
from buildcache.format.hashing import FILE, SYMLINK, TREE
from buildcache.format.nodes import Node
from tests.support import (
    FOLDER,
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    Executable,
    Link,
    edit,
    need_root,
    posix_only,
    read,
    sh,
    stored,
    tick,
    write,
)
from tests.support.machine import disk

TREE_OF_ONE = {"a": b"original"}


@pytest.mark.parametrize("mode", ["auto", "copy"])
@pytest.mark.parametrize("name", ["a", "dir/a"])
@pytest.mark.parametrize("data", [b"original, and more", b"ORIGINAL", b""])
def test_edit_through_hard_link_is_a_miss_and_the_rebuild_heals_it(cache, fresh, mode, name, data):
    tree = {name: b"original"}
    build, target = fresh(tree), fresh()
    cache.store_artifacts(KEY, build, [name.split("/")[0]])
    edit(build / name, data)
    assert "damaged" in Cache(mode=mode).restore_artifacts(KEY, target).reason
    assert read(target) == {} and read(build) == {name: data}
    assert isinstance(cache.store_artifacts(KEY, fresh(tree), [name.split("/")[0]]), Stored)
    assert cache.restore_artifacts(KEY, target) and read(target) == tree


def test_the_seal_catches_every_same_size_edit_however_soon_it_comes(cache, fresh):
    build, target = fresh(), fresh()
    for number in range(500):
        cache.store_artifacts(KEY, write(build, {"a": b"%08d" % number}), ["a"])
        edit(build / "a", b"tampered")
        assert not cache.restore_artifacts(KEY, target)


def test_a_seal_never_dates_a_file_in_the_future(cache, fresh):
    tree = {str(number): b"%d" % number for number in range(50)}
    cache.store_artifacts(KEY, build := fresh(tree), list(tree))
    assert max(path.stat().st_mtime for path in build.iterdir()) <= time.time()


def test_a_short_file_with_its_mtime_intact_is_a_miss(cache, put, fresh):
    put(cache, KEY, TREE_OF_ONE)
    edit(stored(cache.root)[0], b"", keep_mtime=True)
    assert not cache.restore_artifacts(KEY, fresh())


@posix_only("the executable bit")
def test_chmod_through_a_hard_link_is_a_miss(cache, fresh):
    build = fresh(TREE_OF_ONE)
    cache.store_artifacts(KEY, build, ["a"])
    (build / "a").chmod(0o555)
    assert not cache.restore_artifacts(KEY, fresh())
    assert read(build) == {"a": Executable(b"original")}


def test_a_touched_file_is_hashed_and_sealed_again(cache, put, fresh, monkeypatch):
    put(cache, KEY, TREE_OF_ONE)
    os.utime(stored(cache.root)[0])
    assert cache.restore_artifacts(KEY, fresh())
    monkeypatch.setattr(seal, "hashes_right", None)
    assert cache.restore_artifacts(KEY, fresh())


def test_an_edit_that_lands_between_the_hash_and_the_new_seal_is_caught(cache, put, fresh, monkeypatch):
    put(cache, KEY, TREE_OF_ONE)
    os.utime(stored(cache.root)[0])
    apply = seal.apply
    monkeypatch.setattr(seal, "apply", lambda path, *rest: (edit(path, b"ORIGINAL"), apply(path, *rest)))
    assert not cache.restore_artifacts(KEY, fresh())


def test_after_a_reboot_no_seal_is_trusted(cache, put, fresh, monkeypatch):
    put(cache, KEY, TREE_OF_ONE)
    put(cache, OTHER, {"a": b"sound"})
    zeroed = next(path for path in stored(cache.root) if path.read_bytes() == b"original")
    edit(zeroed, bytes(8), keep_mtime=True)
    monkeypatch.setattr(seal, "_BOOT", seal._BOOT ^ 2**20)
    assert not cache.restore_artifacts(KEY, fresh()) and cache.restore_artifacts(OTHER, fresh())


def test_the_stated_exception_is_caught_by_verify_always(cache, put, fresh):
    put(cache, KEY, TREE_OF_ONE)
    edit(stored(cache.root)[0], b"ORIGINAL", keep_mtime=True)
    assert cache.restore_artifacts(KEY, fresh())
    assert not Cache(verify="always").restore_artifacts(KEY, fresh())


@pytest.mark.parametrize("mode", ["auto", "copy"])
@pytest.mark.parametrize("keep_mtime", [False, True])
def test_a_damaged_cached_file_is_replaced_and_never_the_fresh_output(put, fresh, mode, keep_mtime):
    cache, build, target = Cache(mode=mode), fresh(TREE_OF_ONE), fresh()
    put(cache, OTHER, TREE_OF_ONE)
    edit(stored(cache.root)[0], b"ORIGINAL", keep_mtime=keep_mtime)
    assert cache.store_artifacts(KEY, build, ["a"]) and cache.restore_artifacts(OTHER, target)
    assert read(build) == read(target) == TREE_OF_ONE


@pytest.mark.parametrize("area", ["meta", "files", "values"])
@pytest.mark.parametrize(
    "harm",
    [
        lambda data: b"",
        lambda data: bytes(len(data)),
        lambda data: data[:-1],
        lambda data: b"\x01" + data[1:],
    ],
    ids=["emptied", "zeroed", "cut short", "flipped"],
)
@pytest.mark.parametrize(
    "rebuilt", [SAMPLE, SAMPLE | {"a.o": b"with another timestamp"}], ids=["same", "other"]
)
def test_damage_is_a_miss_and_never_non_determinism(cache, fresh, area, harm, rebuilt):
    cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES)
    for path in stored(cache.root, area):
        edit(path, harm(path.read_bytes()))
    target = fresh()
    assert not cache.restore_artifacts(KEY, target) and read(target) == {}
    assert isinstance(cache.store_artifacts(KEY, fresh(rebuilt), SAMPLE_NAMES), Stored)
    assert cache.restore_artifacts(KEY, target) and read(target) == rebuilt


def test_damage_under_an_intact_seal_is_not_non_determinism_either(cache, put, fresh):
    put(cache, KEY, {"a": b"monday"})
    edit(stored(cache.root)[0], b"MONDAY", keep_mtime=True)
    assert isinstance(put(cache, KEY, {"a": b"tuesday"}), Stored)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == {"a": b"tuesday"}


@pytest.mark.parametrize("kind", ["ext4", "xfs"])
def test_a_real_power_cut_gives_misses_that_heal(tmp_path, kind):
    builds = {f"{number:016x}": {"a": os.urandom(20_000), "d/b": os.urandom(100)} for number in range(100)}
    with disk(tmp_path, kind) as drive:
        cache = Cache(drive.path / "cache")
        for number, (name, tree) in enumerate(builds.items()):
            cache.store_artifacts(name, write(drive.path / name, tree), ["a", "d"])
            if number < 50:  # These entries and listings reach the disk, and their files do not.
                cache._session.root.sync(
                    [str(p) for area in ("meta", "values") for p in stored(cache.root, area)]
                )
        drive.cut_power()
        cache, misses = Cache(drive.path / "cache"), 0
        for name, tree in builds.items():
            target = drive.path / f"again-{name}"
            if not cache.restore_artifacts(name, target):
                misses += 1
                assert cache.store_artifacts(name, write(drive.path / f"rebuilt-{name}", tree), ["a", "d"])
                assert read(drive.path / f"rebuilt-{name}") == tree and cache.restore_artifacts(name, target)
            assert read(target) == tree
        assert misses, "the power cut lost nothing, so it proved nothing"


def test_a_rule_with_a_timestamp_can_be_stored_again_after_a_trim(cache, put, fresh):
    put(cache, KEY, {"a": b"monday", "b": b"same"})
    cache.trim(0, keep_metadata=True)
    assert isinstance(put(cache, KEY, {"a": b"tuesday", "b": b"same"}), Stored)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target)["a"] == b"tuesday"


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_an_output_written_during_the_store_is_not_stored(fresh, monkeypatch, mode):
    cache, build, real = Cache(mode=mode), fresh({"a": b"written first"}), scan.hash_and_count
    tick()
    monkeypatch.setattr(
        scan, "hash_and_count", lambda *file: (real(*file), edit(build / "a", b"written later"))[0]
    )
    assert "changed" in cache.store_artifacts(KEY, build, ["a"]).reason
    assert read(build) == {"a": b"written later"} and not stored(cache.root)


def test_an_output_that_is_linked_to_a_source_leaves_the_source_untouched(cache, fresh):
    build = fresh({"source": b"precious"})
    os.link(build / "source", build / "out")
    before = (build / "source").stat()
    assert cache.store_artifacts(KEY, build, ["out"]) and cache.store_artifacts(OTHER, build, ["out"])
    after = (build / "source").stat()
    assert (after.st_mode, after.st_mtime_ns, after.st_nlink) == (before.st_mode, before.st_mtime_ns, 2)
    edit(build / "source", b"PRECIOUS")
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == {"out": b"precious"}


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_a_directory_restored_over_an_older_one_keeps_no_stale_file(put, fresh, mode):
    cache, tree = Cache(mode=mode), {"out/a": b"new", "out/sub/b": b"b"}
    put(cache, KEY, tree)
    cache.restore_artifacts(KEY, target := fresh())
    write(target, {"out/sub/stale": b"old", "beside": b"kept"})
    assert cache.restore_artifacts(KEY, target) and read(target) == tree | {"beside": b"kept"}


@pytest.mark.parametrize("names", [["first", "out/a"], ["first", "out"]])
def test_a_symlink_where_a_folder_should_be_is_neither_written_through_nor_removed(cache, fresh, names):
    cache.store_artifacts(KEY, fresh({"first": b"1", "out/a": b"data"}), names)
    outside = fresh()
    target = fresh({"out": Link(str(outside))})
    assert "is a symlink" in cache.restore_artifacts(KEY, target).reason
    assert read(target) == {"out": Link(str(outside))} and read(outside) == {}


def test_a_symlinked_build_directory_and_a_declared_outputs_symlinked_parent_work(cache, fresh):
    real = fresh({"a": b"data"})
    assert cache.store_artifacts(KEY, fresh({"out": Link(str(real))}), ["out/a"])
    outside, behind = fresh(), fresh()
    assert cache.restore_artifacts(KEY, fresh({"out": Link(str(outside))}), expect=["out/a"])
    assert cache.restore_artifacts(KEY, fresh({"link": Link(str(behind))}) / "link")
    assert (read(outside), read(behind)) == ({"a": b"data"}, {"out/a": b"data"})


def test_a_file_output_replaces_a_symlink_without_writing_through_it(put, fresh):
    cache, outside = Cache(mode="copy"), fresh({"victim": b"mine"})
    put(cache, KEY, TREE_OF_ONE)
    assert cache.restore_artifacts(KEY, target := fresh({"a": Link(str(outside / "victim"))}))
    assert (read(target), read(outside)) == (TREE_OF_ONE, {"victim": b"mine"})


@pytest.mark.parametrize(
    "names", [["../x"], ["/x"], ["a/../../x"], ["."], [""], ["a\0"], ["link", "link/x"], "a"]
)
def test_names_that_leave_the_build_directory_are_refused_on_store(cache, fresh, names):
    with pytest.raises(UsageError):
        cache.store_artifacts(KEY, fresh({"a": b"", "link": Link("..")}), names)


@pytest.mark.parametrize("in_listing", [False, True])
@pytest.mark.parametrize("name", ["../escaped", "ABSOLUTE", "a/../../escaped", "link/escaped", "..", ".", ""])
def test_and_are_a_miss_on_restore(cache, fresh, tmp_path, name, in_listing):
    store, target = session_of(cache).storage, fresh()
    name = name.replace("ABSOLUTE", f"{tmp_path}/escaped")
    nodes = [Node.of("link", SYMLINK, os.fsencode(tmp_path)), Node.of(name, FILE, b"")]
    if in_listing:
        nodes = [Node.of("dir", TREE, data := trees.encode(nodes))]
        store.add_value(nodes[0], data)
    store.write_entry(Entry(KEY, nodes, None, {}), replace=True)
    assert not cache.restore_artifacts(KEY, target)
    assert read(target) == {} and not (tmp_path / "escaped").exists()


def test_a_name_below_an_entrys_own_symlink_leaves_the_file_behind_it_alone(cache, fresh):
    outside, target = fresh({"mine": b"precious"}), fresh()
    nodes = [Node.of("link", SYMLINK, os.fsencode(outside)), Node.of("link/mine", FILE, b"")]
    session_of(cache).storage.write_entry(Entry(KEY, nodes, None, {}), replace=True)
    assert not cache.restore_artifacts(KEY, target)
    assert (read(target), read(outside)) == ({}, {"mine": b"precious"})


def test_dangling_symlinks_and_empty_directories_round_trip(cache, put, fresh):
    tree = {"gone": Link("/no/where"), "hollow": FOLDER, "d/gone": Link("../x"), "d/hollow/too": FOLDER}
    put(cache, KEY, tree)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == tree


@pytest.mark.parametrize("names", [["d"], ["d/pipe"]])
def test_a_fifo_is_refused_by_name_without_hanging(cache, fresh, names):
    build = fresh({"d/a": b"data"})
    os.mkfifo(build / "d/pipe")
    with pytest.raises(UsageError, match="d/pipe' is a FIFO"):
        cache.store_artifacts(KEY, build, names)


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_equal_bytes_with_and_without_the_executable_bit_have_two_hashes(put, fresh, mode):
    cache, tree = Cache(mode=mode), {"plain": b"same", "run": Executable(b"same")}
    assert len(set(put(cache, KEY, tree).artifacts.values())) == 2
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == tree


def test_the_seal_is_tied_to_the_kernels_boot_id(cache, put, tmp_path):
    need_root()
    put(cache, KEY, {"a": b"right"})
    edit(stored(cache.root)[0], b"wrong", keep_mtime=True)
    (tmp_path / "boot_id").write_text("another boot")
    script = f"mount --bind boot_id /proc/sys/kernel/random/boot_id; buildcache restore {KEY} -C target"
    assert "damaged" in sh(["unshare", "-m", "sh", "-ec", script], check=False).stderr
