"""At every system call that can change the disk: kill the operation, press Ctrl-C, or fail the call.

strace does the injecting, so the calls are the real ones, whichever layer of Python makes them.
"""

import os
import signal
from collections import Counter

import pytest

from buildcache import Cache, CacheError, system
from buildcache.disk import root
from buildcache.engine import output_writer, scan
from buildcache.fs import temp
from tests.support import KEY, OTHER, Executable, Link, read, tops, write
from tests.support.machine import mounted, traced

CALLS = "openat write sendfile ioctl fsync link linkat symlink symlinkat rename renameat"
CALLS += " renameat2 unlink unlinkat mkdir mkdirat rmdir chmod fchmod fchmodat utimensat"
TRACE = ("-e", "trace=" + ",".join(f"?{name}" for name in CALLS.split()))
FAULTS = {"kill": "error=EIO:signal=KILL", "Ctrl-C": "signal=INT"}
FAULTS |= {name: f"error={name}" for name in ("ENOSPC", "EIO", "EACCES")}

TREE = {"a": b"new a", "b": b"shared", "dir/run": Executable(b"tool"), "dir/sub/link": Link("x"), "e": b""}
TREE |= {"free": Executable(b"its name is free")}
OLD = {"a": b"old a", "dir/stale": b"stale", "mine": b"not an output"}
DONE, DECLINED, INTERRUPTED, KILLED = 0, 1, 2, -9

every_fault = pytest.mark.parametrize("fault", FAULTS)
three_faults = pytest.mark.parametrize("fault", ["kill", "Ctrl-C", "EIO"])
both_modes = pytest.mark.parametrize("mode", ["auto", "copy"])


@pytest.fixture
def at_every_point(tmp_path, fault, record_property, monkeypatch):
    """Takes a scenario: a generator that sets up, yields the operation, is sent its status, and checks."""
    monkeypatch.setattr(root, "REREAD_NS", 0)  # Or a quick play would make one call fewer than a slow one.

    def status_of(operation):
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            return DONE if operation() else DECLINED
        except KeyboardInterrupt:
            return INTERRUPTED

    def play(scenario, *injection):
        folder = write(tmp_path / "scene", {})
        steps = scenario(folder)
        operation = next(steps)
        status, calls = traced(lambda: status_of(operation), *TRACE, *injection)
        assert status in (DONE, {"kill": KILLED, "Ctrl-C": INTERRUPTED}.get(fault, DECLINED)), calls[-5:]
        with pytest.raises(StopIteration):
            steps.send(status)
        temp.remove(str(folder))
        return status, calls

    def explore(scenario, *, threads=1):
        """strace numbers each thread's calls apart, and threads share the work differently each time."""
        status, calls = play(scenario)
        assert status == DONE
        injected = 0
        for name, count in Counter(name for name, _ in calls).items():
            for number in range(1, count + 1):
                status, seen = play(scenario, "-e", f"inject={name}:{FAULTS[fault]}:when={number}")
                injected += status in (KILLED, INTERRUPTED) or any("INJECTED" in rest for _, rest in seen)
        assert injected * threads >= len(calls) > 10
        record_property("points", injected)

    return explore


def leftovers(folder):
    return [
        name
        for _, folders, names in os.walk(folder)
        for name in folders + names
        if name.startswith(temp.PREFIX)
    ]


def check_heals(cache, folder):
    """The next restore is right or a miss, the next store heals, and the next trim cleans up."""
    hit = cache.restore_artifacts(KEY, folder / "next")
    assert read(folder / "next") == (TREE if hit else {})
    assert cache.store_artifacts(KEY, write(folder / "rebuilt", TREE), tops(TREE))
    assert cache.restore_artifacts(KEY, folder / "last") and read(folder / "last") == TREE
    assert not cache.verify().damaged
    cache.trim("1GB")
    cache.close()
    assert not leftovers(folder)


@every_fault
@both_modes
def test_store(at_every_point, mode):
    def scenario(folder):
        cache, build = Cache(folder / "cache", mode), write(folder / "build", TREE)
        cache.store_artifacts(OTHER, write(folder / "other", {"b": b"shared"}), ["b"])
        status = yield lambda: cache.store_artifacts(KEY, build, tops(TREE))
        assert read(build) == TREE
        assert status != DONE or cache.restore_artifacts(KEY, folder / "promised")
        check_heals(cache, folder)

    at_every_point(scenario)


@every_fault
def test_store_and_restore_of_a_value(at_every_point):
    def scenario(folder):
        cache = Cache(folder / "cache")
        status = yield lambda: cache.store_value(KEY, b"small") and cache.store_value(OTHER, bytes(5000))
        for name, value in ((KEY, b"small"), (OTHER, bytes(5000))):
            assert getattr(cache.restore_value(name), "value", value if status != DONE else None) == value
            assert cache.store_value(name, value) and cache.restore_value(name).value == value
        check_heals(cache, folder)

    at_every_point(scenario)


@every_fault
def test_creating_the_root(at_every_point):
    def scenario(folder):
        yield lambda: Cache(folder / "cache").store_value(KEY, b"v")
        check_heals(Cache(folder / "cache"), folder)

    at_every_point(scenario)


def check_all_or_nothing(target, status, old, new):
    found = {name: content for name, content in read(target).items() if temp.PREFIX not in name}
    assert found in {DONE: [new], DECLINED: [old]}.get(status, [old, new])
    assert status != INTERRUPTED or not leftovers(target)


@every_fault
@both_modes
def test_restore(at_every_point, mode):
    def scenario(folder):
        cache, target = Cache(folder / "cache", mode), write(folder / "target", OLD)
        cache.store_artifacts(KEY, write(folder / "build", TREE), tops(TREE))
        status = yield lambda: cache.restore_artifacts(KEY, target)
        found = {name: content for name, content in read(target).items() if temp.PREFIX not in name}
        if status == KILLED:  # Each output is whole: as it was, or as it should be.
            for top in tops(OLD | TREE):
                now, old, new = (
                    {n: c for n, c in t.items() if n.split("/")[0] == top} for t in (found, OLD, TREE)
                )
                assert now == old or now == new != {}
        else:
            check_all_or_nothing(target, status, OLD, TREE | {"mine": OLD["mine"]})
        assert cache.restore_artifacts(KEY, target) and read(target) == TREE | {"mine": OLD["mine"]}
        check_heals(cache, folder)

    at_every_point(scenario)


@three_faults
def test_store_and_restore_of_a_tree_on_two_threads(at_every_point, monkeypatch):
    monkeypatch.setattr(system, "cores", lambda: 2)
    monkeypatch.setattr(scan, "_BATCH", 1)
    monkeypatch.setattr(output_writer, "_FILES_PER_THREAD", 2)
    old, new = {"dir/old": b"old"}, {f"dir/{number % 3}/{number}": b"%d" % number for number in range(5)}

    def scenario(folder):
        cache, build, target = Cache(folder / "cache"), write(folder / "b", new), write(folder / "t", old)
        status = (
            yield lambda: cache.store_artifacts(KEY, build, ["dir"]) and cache.restore_artifacts(KEY, target)
        )
        assert read(build) == new
        check_all_or_nothing(target, status, old, new)
        assert cache.store_artifacts(KEY, build, ["dir"]) and cache.restore_artifacts(KEY, target)
        assert read(target) == new
        cache.close()

    at_every_point(scenario, threads=2)


@three_faults
def test_restore_into_a_volume(at_every_point, tmp_path):
    old, new = {"out/a": b"old", "out/gone": b"old"}, {"out/a": b"new", "out/sub/b": b"new"}

    def scenario(folder):
        cache = Cache(folder / "cache", "copy")
        cache.store_artifacts(KEY, write(folder / "build", new), ["out"])
        for name in os.listdir(volume):
            temp.remove(f"{volume}/{name}")
        target = write(volume.parent, old)
        status = yield lambda: cache.restore_artifacts(KEY, target)
        if status != KILLED:
            check_all_or_nothing(target, status, old, new)
        if cache.store_artifacts(OTHER, target, ["out"]):  # A mix of the two is never taken for a result.
            assert cache.restore_artifacts(OTHER, folder / "next") and read(folder / "next") in (old, new)
        assert cache.restore_artifacts(KEY, target) and read(target) == new
        cache.close()

    with mounted(write(tmp_path / "target", {}) / "out", "-t", "tmpfs", "none") as volume:
        at_every_point(scenario)


def reported(operation):
    def attempt():
        try:
            return not getattr(operation(), "failures", None)
        except CacheError:
            return False

    return attempt


@every_fault
def test_trim(at_every_point):
    def scenario(folder):
        cache = Cache(folder / "cache")
        cache.store_artifacts(KEY, write(folder / "build", TREE), tops(TREE))
        cache.store_artifacts(OTHER, write(folder / "kept", {"b": b"shared"}), ["b"])
        temp.remove(str(folder / "build"))
        yield reported(lambda: cache.trim(0, generation=True))
        assert read(folder / "kept") == {"b": b"shared"} and cache.restore_artifacts(OTHER, folder / "kept")
        check_heals(cache, folder)

    at_every_point(scenario)


@three_faults
@pytest.mark.parametrize("operation", ["rebind", "gc"])
def test_pools(at_every_point, operation):
    old, new = {"f": b"old", "shared": b"shared"}, {"f": b"new", "shared": b"shared"}

    def scenario(folder):
        cache = Cache(folder / "cache")
        pool, source = cache.pool("p"), write(folder / "new", new)
        pool.add("name", write(folder / "old", old))
        if operation == "gc":
            pool.add("name", source, force=True)
            status = yield reported(lambda: cache.gc(grace=0))
        else:
            status = yield reported(lambda: pool.add("name", source, force=True))
        assert not cache.gc(grace=0).failures
        assert read(pool.path("name")) in ([new] if status == DONE or operation == "gc" else [old, new])
        cache.close()

    at_every_point(scenario)


def test_a_killed_restores_temporary_files_never_become_part_of_an_output(fresh):
    cache, build = Cache(mode="copy"), fresh()
    cache.store_artifacts(KEY, fresh({"out/a": b"data"}), ["out/a"])
    write(build, {"out/a": b"old"})  # A copy to a free name needs no temporary one.
    traced(lambda: cache.restore_artifacts(KEY, build), "-e", "inject=sendfile:error=EIO:signal=KILL")
    assert leftovers(build)
    assert cache.store_artifacts(OTHER, write(build, {"out/b": b"b"}), ["out"])
    assert cache.restore_artifacts(OTHER, target := fresh()) and read(target) == read(build)
    assert read(build) == {"out/a": b"old", "out/b": b"b"}
