import multiprocessing
import os
import shutil
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from buildcache import Cache, NonDeterminismError, system
from buildcache.cache import session_of
from buildcache.disk import locks, seal
from buildcache.disk.storage import Storage
from buildcache.format import hashing
from buildcache.fs import files
from buildcache.upkeep import trim
from buildcache.upkeep.automatic import AutoUpkeep
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    Executable,
    cached,
    delete,
    edit,
    key,
    need_posix,
    posix_only,
    read,
    stored,
    wait_for,
    write,
)
from tests.support.machine import Child


def after(monkeypatch, module, name, action):
    """Have `action` happen at the moment when the function returns."""
    function = getattr(module, name)
    monkeypatch.setattr(module, name, lambda *given, **named: (function(*given, **named), action())[0])


@pytest.mark.parametrize("mode", ["auto", "copy"])
@pytest.mark.parametrize("before", [{}, {"a": b"old a", "sub/c": b"old c"}])
def test_a_trim_in_mid_restore_is_a_miss_with_the_build_directory_as_it_was(fresh, monkeypatch, mode, before):
    cache, tree, target = Cache(mode=mode), {"a": b"1", "new/b": b"2", "sub/c": b"3"}, fresh(before)
    hashes = cache.store_artifacts(KEY, fresh(tree), list(tree)).artifacts
    after(monkeypatch, Storage, "check_files", lambda: delete(cached(cache.root, hashes["new/b"])))
    assert "'new/b' is no longer" in cache.restore_artifacts(KEY, target).reason
    assert read(target) == before


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_a_file_that_is_trimmed_and_stored_again_in_mid_restore_is_a_hit(put, fresh, monkeypatch, mode):
    cache, tree, target = Cache(mode=mode), {"a": b"data"}, fresh()
    put(cache, KEY, tree)
    store = session_of(cache).storage
    check_file = store.check_file

    def trim_now_and_store_before_the_next_check():
        delete(stored(cache.root)[0])
        store.check_file = lambda node: (put(Cache(), KEY, tree), check_file(node))

    after(monkeypatch, Storage, "check_files", trim_now_and_store_before_the_next_check)
    assert cache.restore_artifacts(KEY, target) and read(target) == tree


def test_an_edit_during_a_reseal_does_not_end_up_under_the_seal(cache, put, fresh, monkeypatch):
    put(cache, KEY, {"a": b"original"})
    os.utime(path := stored(cache.root)[0])
    with monkeypatch.context() as patch:
        apply = seal.apply
        patch.setattr(seal, "apply", lambda *call: (edit(path, b"ORIGINAL"), apply(*call)))
        assert not cache.restore_artifacts(KEY, fresh())
    assert not cache.restore_artifacts(KEY, fresh())


def test_an_edit_in_mid_copy_is_a_miss(put, fresh, monkeypatch):
    cache = Cache(mode="copy")
    put(cache, KEY, {"a": b"original"})
    after(monkeypatch, Storage, "check_files", lambda: edit(stored(cache.root)[0], b"ORIGINAL"))
    assert not cache.restore_artifacts(KEY, target := fresh()) and read(target) == {}


def test_an_output_edited_just_before_it_is_copied_in_is_not_stored(fresh, monkeypatch):
    cache, build, copy = Cache(mode="copy"), fresh({"a": b"original"}), files.copy
    with monkeypatch.context() as patch:
        patch.setattr(files, "copy", lambda *call: (edit(build / "a", b"ORIGINAL"), copy(*call))[1])
        assert not cache.store_artifacts(KEY, build, ["a"])
    assert not cache.restore_artifacts(KEY, fresh()) and not stored(cache.root)


def test_a_file_that_is_linked_after_the_survey_is_spared_by_the_second_look(cache, put, fresh, monkeypatch):
    put(cache, KEY, {"a": b"data"})
    after(monkeypatch, trim, "Survey", lambda: cache.restore_artifacts(KEY, fresh()))
    report = cache.trim(0)
    assert (report.freed_bytes, report.linked_bytes) == (0, 4) and cache.peek(KEY)


def test_an_entry_that_is_healed_after_the_survey_is_not_swept(cache, put, fresh, monkeypatch):
    put(cache, KEY, {"a": b"data"})
    delete(stored(cache.root)[0])
    after(monkeypatch, trim, "Survey", lambda: put(cache, KEY, {"a": b"data"}))
    assert cache.trim("1GB").removed_entries == 0 and cache.restore_artifacts(KEY, fresh())


def race(count, work):
    need_posix("fork")
    barrier = multiprocessing.get_context("fork").Barrier(count)
    children = [Child(lambda n=number: (barrier.wait(), work(n))[1]) for number in range(count)]
    return [child.result() for child in children]


@pytest.mark.parametrize("attempt", range(5))
def test_many_processes_create_a_root_and_store_one_key_with_one_winner_and_one_inode(fresh, attempt):
    builds = [fresh(SAMPLE) for _ in range(8)]
    results = race(8, lambda n: type(Cache().store_artifacts(KEY, builds[n], SAMPLE_NAMES)).__name__)
    assert sorted(results) == ["AlreadyPresent"] * 7 + ["Stored"]
    for name in ("a.o", "sdk/include/api.h"):
        assert len({(build / name).stat().st_ino for build in builds}) == 1
    assert all(read(build) == SAMPLE for build in builds)


@pytest.mark.parametrize("attempt", range(5))
def test_racing_stores_of_different_content_have_one_winner(cache, attempt):
    def store(number):
        try:
            return bool(Cache().store_value(KEY, b"%d" % number))
        except NonDeterminismError:
            return False

    results = race(6, store)
    assert sum(results) == 1 and cache.restore_value(KEY).value == b"%d" % results.index(True)


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_threads_restoring_different_rules_into_one_new_folder_all_hit(fresh, mode):
    cache, target = Cache(mode=mode), fresh()
    tree = {f"deep/er/{number}": b"%d" % number for number in range(100)}
    for name in tree:
        cache.store_artifacts(key(name), fresh({name: tree[name]}), [name])
    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(lambda name: cache.restore_artifacts(key(name), target), tree))
    assert read(target) == tree


def test_store_and_restore_do_not_wait_for_a_trim_or_a_gc(put, fresh):
    with Cache(max_size=1) as cache:
        root = session_of(cache).root
        with locks.trim(root), locks.pools(root, shared=False):
            assert put(cache, KEY, SAMPLE) and cache.restore_artifacts(KEY, fresh())


def test_a_cache_keeps_working_in_a_forked_child(cache, fresh):
    def use(name):
        tree = {str(number): os.urandom(hashing.LARGE) for number in range(3)}
        build, target = write(f"{name}-build", tree), f"{name}-target"
        assert cache.store_artifacts(key(name), build, list(tree)) and cache.restore_artifacts(
            key(name), target
        )
        assert read(target) == tree and cache.pool("p").add(name, build) and cache.pool("p").path(name)

    use("parent")
    Child(lambda: (use("child"), cache.trim(0), cache.close())).result()
    cache.pool("p").delete()
    cache.gc(grace=0)
    assert cache.stats().hits == 2 and [hold.kind for hold in cache.gc(grace=0).kept] == ["process"]


def test_an_executable_runs_though_a_fork_inherited_it_open_for_writing(put, fresh, monkeypatch):
    cache, children = Cache(mode="copy"), []
    put(cache, KEY, {"tool": Executable(b"#!/bin/sh\nexit 7\n")})
    after(
        monkeypatch, system, "copy_bytes", lambda: children or children.append(Child(threading.Event().wait))
    )
    try:
        assert cache.restore_artifacts(KEY, target := fresh())
        assert subprocess.run(target / "tool").returncode == 7 and os.listdir(target) == ["tool"]
        monkeypatch.setattr(files, "make_runnable", lambda *arguments: None)
        children.pop().kill()
        assert cache.restore_artifacts(KEY, target)
        with pytest.raises(OSError, match="Text file busy"):  # The fault is real without the guard.
            subprocess.run(target / "tool")
    finally:
        children.pop().kill()


@posix_only("the executable bit")
def test_restored_executables_run_while_other_threads_spawn(put, fresh):
    cache = Cache(mode="copy")
    with open(shutil.which("true"), "rb") as program:
        put(cache, OTHER, {"true": Executable(program.read())})
    targets = [fresh() for _ in range(200)]

    def restore_and_run(target):
        return cache.restore_artifacts(OTHER, target) and subprocess.run(target / "true").returncode == 0

    with ThreadPoolExecutor(8) as threads:
        assert all(threads.map(restore_and_run, targets))


def test_two_threads_that_store_at_once_start_one_automatic_upkeep(monkeypatch):
    cache, started = Cache(max_size="1GB"), []
    cache.store_value(key("first of all"), b"v"), cache.close()
    rivals = [threading.Thread(target=cache.store_value, args=(OTHER, b"v"))]

    def is_due(upkeep):
        if rivals:
            (rival := rivals.pop()).start()
            rival.join()
            wait_for(lambda: not any(each.name == "buildcache upkeep" for each in threading.enumerate()))
        return True

    monkeypatch.setattr(AutoUpkeep, "_is_gc_due", is_due)
    monkeypatch.setattr(AutoUpkeep, "_is_trim_due", lambda upkeep, grown: False)
    monkeypatch.setattr(AutoUpkeep, "_work", lambda upkeep: started.append(upkeep))
    cache.store_value(KEY, b"v"), cache.close()
    assert len(started) == 1
