"""The engine inside a program that runs for long: descriptors, moved roots and Ctrl-C."""

import itertools
import os
import signal
import sys
from _thread import _count as running_threads

import pytest

from buildcache import Cache, system
from buildcache.engine import output_writer, scan
from buildcache.fs import temp
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    WINDOWS,
    edit,
    posix_only,
    python,
    read,
    tick,
    tops,
    wait_for,
    write,
)
from tests.support.machine import mounted

TREE = {"a": b"1", "b": b"2", "dir/0/c": b"3", "dir/1/d": b"4", "sub/e": b"5"}
NAMES = ["a", "b", "dir", "sub/e"]


@posix_only("/proc")
@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_no_descriptor_stays_open_between_calls(fresh, mode):
    before, cache = os.listdir("/proc/self/fd"), Cache(mode=mode)
    assert cache.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES) and cache.restore_artifacts(KEY, fresh())
    assert cache.store_value(KEY, b"v") and cache.restore_value(KEY)
    assert len(os.listdir("/proc/self/fd")) == len(before)


@pytest.mark.parametrize("name", ["out", "tree/out"])
def test_a_root_that_was_moved_aside_does_not_vouch_for_its_successor(cache, fresh, name):
    tree = {name: b"right"}
    assert cache.store_artifacts(KEY, fresh(tree), tops(tree)) and cache.restore_artifacts(KEY, fresh())
    cache.root.rename("aside")
    assert Cache().store_artifacts(KEY, build := fresh(tree), tops(tree))
    edit(build / name, b"wrong")
    assert not cache.restore_artifacts(KEY, fresh())


SHORT_OF_DESCRIPTORS = """
import os, resource, sys
from buildcache import Cache
key, free, target = sys.argv[1:]
cache = Cache(max_size="1GB", remote=f"file://{os.getcwd()}/remote")
resource.setrlimit(resource.RLIMIT_NOFILE, (3 + int(free),) * 2)
hit = cache.restore_artifacts(key, target)
cache.restore_value("f" * 64), cache.store_value(key, b"v"), cache.store_artifacts("e" * 64, "build", ["a"])
cache.close()
print(bool(hit))
"""


@posix_only("limits on descriptors")
@pytest.mark.parametrize("free", range(4))
def test_a_lack_of_descriptors_is_a_miss_and_never_an_exception(cache, fresh, free):
    cache.store_artifacts(KEY, write("build", TREE), NAMES)
    result = python(SHORT_OF_DESCRIPTORS, KEY, free, target := fresh(old := {"dir/old": b"old"}))
    assert read(target) == (TREE if result.stdout == "True\n" else old)
    assert free or "Too many open files" in result.stderr


@posix_only("limits on descriptors")
@pytest.mark.parametrize("loaded", ["buildcache", "buildcache.upkeep.automatic"])
def test_a_trim_that_falls_due_with_no_descriptor_free_is_one_warning(cache, loaded):
    cache.store_value(KEY, b"v")
    (cache.root / "state").mkdir(exist_ok=True), (cache.root / "state/grown").write_bytes(bytes(100))
    result = python(
        f"import resource, {loaded}\n"
        "cache = buildcache.Cache(max_size='1kB')\n"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (3, 3))\n"
        "cache.close()"
    )
    assert result.stderr.count("cannot look after the cache: Too many open files") == 1


def is_interrupted(work, point):
    """Press Ctrl-C as `work` enters or leaves a function for the `point`th time."""
    events = itertools.count()

    def watch(frame, event, argument):
        if event != "c_exception" and next(events) == point:
            signal.raise_signal(signal.SIGINT)

    sys.setprofile(watch)
    try:
        work()
        sys.setprofile(None)
    except KeyboardInterrupt:
        return True
    return False


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(system, "cores", lambda: 2)
    monkeypatch.setattr(scan, "_BATCH", 1)
    monkeypatch.setattr(output_writer, "_FILES_PER_THREAD", 2)
    before = running_threads()
    yield
    wait_for(lambda: running_threads() <= before)


# Ctrl-C in a generator that is being thrown away is only printed.
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("can_exchange", [True, False])
@pytest.mark.parametrize("before", ["nothing", "old outputs", "one right link"])
def test_ctrl_c_anywhere_in_a_restore_leaves_all_or_nothing(
    cache, fresh, two_threads, monkeypatch, before, can_exchange
):
    if not can_exchange:
        monkeypatch.setattr(system, "exchange", lambda *names: False)
    cache.store_artifacts(KEY, fresh(TREE), NAMES), cache.restore_artifacts(KEY, fresh({"dir/x": b""}))
    for point in range(can_exchange, 10**6, 211 if WINDOWS else 2):
        target = fresh({"b": b"old", "dir/old": b"old", "sub/e": b"old"} if before == "old outputs" else {})
        if before == "one right link":
            cache.restore_artifacts(KEY, target, only=["b"])
        old = read(target)
        was_interrupted = is_interrupted(lambda: cache.restore_artifacts(KEY, target), point)  # noqa: B023
        assert read(target) in (old, TREE), point
        if not was_interrupted and point > 300:
            break


def test_ctrl_c_in_a_store_keeps_the_builds_bytes_and_stops_its_threads(cache, fresh, two_threads):
    for point in itertools.count(0, 401 if WINDOWS else 3):
        build, name = fresh(TREE | {"a": b"%d" % point}), f"{point:064}"
        tree = read(build)
        if not is_interrupted(lambda: cache.store_artifacts(name, build, NAMES), point):  # noqa: B023
            break
        assert read(build) == tree
        assert read(target := fresh()) == {} and cache.store_artifacts(name, build, NAMES)
        assert cache.restore_artifacts(name, target) and read(target) == tree
    assert point > 100


def test_a_half_swapped_volume_is_stored_only_once_a_build_has_written_all_of_it(cache, fresh):
    with mounted((build := fresh()) / "out", "-t", "tmpfs", "none"):
        write(build, {"out/a": b"new", "out/b": b"old", f"out/{temp.HALF_SWAPPED}": b""})
        cache.trim("1GB"), tick()
        write(build, {"out/a": b"built"})
        assert "restore it again" in cache.store_artifacts(OTHER, build, ["out"]).reason
        write(build, {"out/b": b"built"})
        assert cache.store_artifacts(OTHER, build, ["out"])
    assert cache.restore_artifacts(OTHER, target := fresh())
    assert read(target) == {"out/a": b"built", "out/b": b"built"}
