"""What a link may do to a build's files: their times, their owner, and what is still being written."""

import os
import time
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from buildcache import Cache, hash_file
from buildcache.disk import seal
from buildcache.format.hashing import FILE
from buildcache.format.nodes import Node
from tests.support import KEY, OTHER, WINDOWS, cached, edit, key, need_linux, need_root, python, read, write
from tests.support.machine import ALICE

SECOND = 10**9


def status_with(mtime):
    return SimpleNamespace(st_mtime_ns=mtime, st_size=1, st_mode=seal.MODES[FILE])


@given(st.binary(min_size=1, max_size=1), st.integers(0, 2**32), st.integers(0, SECOND - 1))
def test_a_seal_stays_in_its_second_within_a_tenth_and_only_a_fine_clock_shows_it(data, second, fraction):
    node, written = Node.of("a", FILE, data), second * SECOND + fraction
    sealed = seal._sealed_time(node.digest, written)
    assert sealed // SECOND == written // SECOND and abs(sealed - written) < SECOND // 10
    assert sealed <= written or sealed % SECOND < SECOND // 1000
    for tick in (1, 100, 1000, 10**7, SECOND):
        assert seal.is_intact(node, status_with(sealed - sealed % tick)) == (tick <= 100)
    assert not seal.is_intact(node, status_with(sealed + SECOND))


@pytest.mark.parametrize("fraction", [0, 0.02, 0.5, 0.999])
def test_a_store_and_a_new_seal_keep_the_files_second(cache, fresh, monkeypatch, fraction):
    written = int((int(time.time()) - 5 + fraction) * SECOND)
    os.utime((build := fresh({"a": b"1"})) / "a", ns=(written, written))
    assert cache.store_artifacts(KEY, build, ["a"])
    monkeypatch.setattr(seal, "_BOOT", seal._BOOT ^ 2**20)
    assert cache.restore_artifacts(KEY, target := fresh()) and (target / "a").samefile(build / "a")
    assert (build / "a").stat().st_mtime_ns // SECOND == written // SECOND


@pytest.mark.parametrize("arrival", ["fetched", "copied"])
def test_python_runs_each_version_of_a_module_though_all_arrived_at_once(tmp_path, put, arrival):
    team = f"file://{tmp_path}/team"
    with Cache("first", "copy", remote=team, remote_write=True) as first:
        for number in range(4):
            put(first, key(number), {"version.py": b"print(%d)" % number})
    with Cache("second" if arrival == "fetched" else "first", remote=team) as cache:
        cache.prefetch()
        for number in (0, 1, 2, 3, 0):
            assert cache.restore_artifacts(key(number), ".")
            assert time.time() - 31 * 86_400 < os.stat("version.py").st_mtime < time.time()
            code = "import sys; sys.dont_write_bytecode = False; import version"
            assert python(code).stdout == f"{number}\n"


@pytest.mark.parametrize("date", [0, 315_532_800, 2**32])
@pytest.mark.parametrize("where", ["in a build", "in the cache"])
def test_an_absurd_date_reaches_no_other_build(cache, fresh, date, where):
    first = fresh({"a": b"same"})
    if where == "in a build":
        os.utime(first / "a", (date, date))
    assert cache.store_artifacts(KEY, first, ["a"])
    assert (first / "a").stat().st_nlink == (1 if where == "in a build" else 2)
    os.utime(first / "a", (date, date))
    assert cache.store_artifacts(OTHER, second := fresh({"a": b"same"}), ["a"])
    assert cache.restore_artifacts(OTHER, third := fresh())
    assert int((first / "a").stat().st_mtime) == date
    for build in (second, third):
        assert abs((build / "a").stat().st_mtime - time.time()) < 31 * 86_400


@pytest.mark.parametrize("order", [["open"], ["closed", "open"], ["open", "closed"]])
def test_a_file_that_is_open_for_writing_keeps_later_writes_to_itself(cache, order):
    if not WINDOWS:
        need_linux("a way to see a file's writers on POSIX")
    write(".", {"closed": b"started"})
    with open("open", "wb", buffering=0) as log:
        log.write(b"started")
        for name in order:
            assert cache.store_file(key(name), name)
        assert cache.restore_file(key("open"), "restored")
        log.write(b", finished")
    tree = read(".")
    assert [tree[name] for name in ("open", "closed", "restored")] == [
        b"started, finished",
        *[b"started"] * 2,
    ]


def test_no_file_becomes_a_link_to_a_cached_one_that_is_being_written(cache, fresh):
    if not WINDOWS:
        need_linux("a way to see a file's writers on POSIX")
    assert cache.store_artifacts(KEY, first := fresh({"a": b"same"}), ["a"])
    (first / "a").chmod(0o644)
    with open(first / "a", "ab"):
        assert cache.store_artifacts(OTHER, second := fresh({"a": b"same"}), ["a"])
    assert not (second / "a").samefile(first / "a")


@pytest.mark.parametrize("changed", [0, 1])
@pytest.mark.parametrize("difference", ["another_owner", "another_group", "an attribute"])
def test_equal_files_stay_apart_if_they_differ_in_more_than_bytes(cache, fresh, changed, difference):
    if difference == "an attribute":
        need_linux("setxattr")
    need_root()
    paths = [fresh({"a": b"same"}) / "a" for _ in range(2)]
    if difference == "an attribute":
        os.setxattr(paths[changed], "user.note", b"kept")
    else:
        os.chown(paths[changed], *((ALICE, -1) if difference == "another_owner" else (-1, ALICE)))
    assert cache.store_file(KEY, paths[0]) and cache.store_file(OTHER, paths[1])
    assert not paths[0].samefile(paths[1])


@pytest.mark.parametrize("root", ["cache", "other"])
@pytest.mark.parametrize("way", ["directly", "through a symlink"])
def test_pooled_data_is_never_linked_into_a_build(cache, fresh, root, way):
    cache.pool("p").add("a", fresh({"a": b"only copy"}) / "a")
    path = cache.pool("p").path("a")
    if way != "directly":
        os.symlink(path.parent, "shard")
    other = Cache(root)
    assert other.store_file(KEY, path if way == "directly" else f"shard/{path.name}")
    assert other.restore_file(KEY, "out")
    edit("out", b"edited")
    other.unshare([path])
    assert path.read_bytes() == b"only copy" and path.stat().st_mode & 0o777 == 0o444


def test_unshare_splits_the_caches_links_and_not_the_users(cache, fresh):
    build = fresh({"sealed": b"1", "made writable": b"2", "mine": b"3"})
    assert cache.store_artifacts(KEY, build, ["sealed", "made writable"])
    os.link(build / "mine", build / "mine too"), (build / "made writable").chmod(0o644)
    cache.unshare([build])
    assert {path.name: path.stat().st_nlink for path in build.iterdir()} == {
        "sealed": 1,
        "made writable": 1,
        "mine": 2,
        "mine too": 2,
    }
    assert cached(cache.root, hash_file(build / "sealed")).exists()
