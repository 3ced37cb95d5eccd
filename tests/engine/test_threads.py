"""One cache under many threads, forks and copies."""

import gc
import os
import pickle
import signal
import threading
import time
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest

from buildcache import Cache, system
from buildcache.fs import parallel
from buildcache.upkeep.automatic import AutoUpkeep
from tests.support import KEY, OTHER, key, read, write
from tests.support.machine import Child


def test_each_piece_of_parallel_work_is_done_once(monkeypatch):
    monkeypatch.setattr(system, "cores", lambda: 4)
    done = []
    parallel.for_each(done.append, list(range(200_000)))
    assert sorted(done) == list(range(200_000))


def test_threads_store_restore_and_close_one_bounded_cache_at_once(tmp_path):
    cache = Cache(max_size="300kB", remote=f"file://{tmp_path}/team", remote_write=True)

    def work(thread):
        for number in range(40):
            assert cache.store_value(name := key((thread, number)), data := os.urandom(5000))
            found = cache.restore_value(name)
            assert not found or found.value == data
            if number % 3 == 0:
                cache.close()

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(work, range(6)))
    cache.close()
    assert cache.stats().own_disk_bytes <= 330_000


def test_a_child_that_is_forked_while_a_thread_sets_upkeep_up_can_store(monkeypatch):
    has_begun, set_up = threading.Event(), AutoUpkeep.__init__

    def slowly(*arguments):
        has_begun.set(), time.sleep(0.2)
        set_up(*arguments)

    def in_child():
        signal.signal(signal.SIGALRM, signal.SIG_DFL), signal.alarm(20)
        return bool(cache.store_value(OTHER, b"child"))

    monkeypatch.setattr(AutoUpkeep, "__init__", slowly)
    with Cache(max_size="1GB") as cache, ThreadPoolExecutor(1) as threads:
        threads.submit(cache.store_value, KEY, b"parent")
        assert has_begun.wait(20) and Child(in_child).result()


@pytest.mark.parametrize("max_size", [None, "1GB"])
def test_a_dropped_cache_is_freed_unless_it_holds_loaded_data(max_size):
    with Cache(max_size=max_size) as first:
        first.pool("p").add("a", write("data", {"a": b"1"}))

    def dropped_after(work):
        work(cache := Cache(max_size=max_size))
        return weakref.ref(cache._session)

    idle = dropped_after(lambda cache: (cache.store_value(KEY, b"v"), cache.pool("p").get("a")))
    holding = dropped_after(lambda cache: cache.pool("p").path("a"))
    gc.collect()
    assert idle() is None and holding() is not None
    holding().close()


def test_loaded_data_stays_until_the_last_unpickled_copy_is_closed(cache):
    cache.pool("p").add("a", write("data", {"a": b"1"}))
    first, second = (pickle.loads(pickle.dumps(cache)) for _ in range(2))
    path = first.pool("p").path("a")
    cache.pool("p").remove("a")
    second.close(), second.close(), cache.gc(grace=0)
    assert read(path) == {"a": b"1"}
    first.close(), cache.gc(grace=0)
    assert not path.exists()
