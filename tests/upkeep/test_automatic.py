"""`max_size` holds whatever becomes of the processes that store, and holds up none of them."""

import os
import signal
import sys
import threading
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.cache import session_of
from buildcache.disk import locks
from buildcache.run import run
from buildcache.state import growth
from buildcache.upkeep import size_limit, trim
from tests.support import KEY, key, posix_only, python, wait_for
from tests.support.machine import Child, load_everything

LIMIT = 2_000_000


def store(cache, names):
    for name in names:
        assert cache.store_value(key(name), os.urandom(150_000))


def own_bytes():
    return Cache().stats().own_disk_bytes


def die(*arguments):
    os.kill(os.getpid(), signal.SIGKILL)


def killed(work):
    load_everything()
    assert os.waitpid(Child(lambda: (work(), die())).pid, 0)[1] == signal.SIGKILL


def test_the_growth_of_killed_workers_adds_up_and_their_parent_trims_it():
    with Cache(max_size=LIMIT) as cache:
        store(cache, ["first"])

    def work(number):
        trim.trim = die  # A trim that starts has not finished.
        store(cache, [number])

    with Cache(max_size=LIMIT) as cache:
        for number in range(20):
            killed(lambda number=number: work(number))
        assert own_bytes() > LIMIT
    assert LIMIT / 2 < own_bytes() <= LIMIT


def test_what_a_killed_worker_downloaded_counts(tmp_path):
    url = (tmp_path / "remote").as_uri()
    with Cache("other", remote=url, remote_write=True) as other:
        store(other, range(20))
    python(f"""
import os, buildcache
cache = buildcache.Cache(remote={url!r}, max_size={LIMIT})
assert all(map(cache.restore_value, {list(map(key, range(20)))}))
os._exit(0)
""")
    assert own_bytes() > LIMIT
    Cache(max_size=LIMIT).close()
    assert own_bytes() <= LIMIT


def test_what_is_stored_during_a_trim_is_not_forgotten(monkeypatch):
    store(Cache(), range(100, 120))
    batches, real = [range(20)], trim.trim

    def trim_beside_a_build(*arguments):
        deleter = real(*arguments)
        with Cache(max_size=LIMIT) as other:
            store(other, batches.pop() if batches else ())
        return deleter

    monkeypatch.setattr(trim, "trim", trim_beside_a_build)
    with Cache(max_size=LIMIT) as cache:
        store(cache, ["one more"])
    assert not batches and own_bytes() <= LIMIT


@pytest.mark.parametrize("how", ["deleted", "lapsed"])
def test_what_a_pool_lets_go_of_counts_as_growth(fresh, how):
    with Cache(max_size=LIMIT) as cache, cache.pool("p", owner=(owner := fresh())):
        store(cache, range(20))
    with Cache() as unbounded:
        unbounded.pool("p").delete() if how == "deleted" else (owner.rmdir(), unbounded.gc(grace=0))
    assert own_bytes() > LIMIT
    Cache(max_size=LIMIT).close()
    assert own_bytes() <= LIMIT


def test_a_cache_with_no_max_size_keeps_no_tally(cache):
    store(cache, range(2))
    cache.close()
    assert not (cache.root / "state/grown").exists()


def trimmers(root):
    for process in Path("/proc").glob("[0-9]*"):
        try:
            if os.fsencode(root.path) in (process / "cmdline").read_bytes().split(b"\0"):
                yield process
        except OSError:
            continue


@posix_only("signals that stop a process")
def test_a_large_trim_is_detached_and_holds_nothing_of_its_caller(monkeypatch):
    store(Cache(), range(20))
    monkeypatch.setattr(size_limit, "LARGE", 10)
    stop = "import os; os.kill(os.getpid(), 19); "
    paused = size_limit._DETACHED.replace("size_limit.trim_while_due", stop + "size_limit.trim_while_due")
    monkeypatch.setattr(size_limit, "_DETACHED", paused)
    with open("inheritable", "w") as file, Cache(max_size=LIMIT) as cache:
        os.set_inheritable(file.fileno(), True)
        store(cache, ["one more"])
        session_of(cache).upkeep()._thread.join()
        session_of(cache).upkeep()._max_size = None  # The paused trimmer has yet to take its lock.
    (process,) = trimmers(root := session_of(cache).root)
    try:
        wait_for(lambda: "State:\tT" in (process / "status").read_text())
        assert own_bytes() > LIMIT and os.getsid(int(process.name)) != os.getsid(0)
        assert {os.readlink(link) for link in (process / "fd").iterdir()} == {os.devnull}
        assert os.readlink(process / "cwd") == "/"
    finally:
        os.kill(int(process.name), signal.SIGCONT)
    wait_for(lambda: not growth.is_trim_due(root, LIMIT))
    assert LIMIT / 2 < own_bytes() <= LIMIT


@posix_only("a way to tell a daemon from a child")
def test_a_step_that_sets_off_a_detached_trim_is_stored(cache):
    store(inner := Cache("inner"), range(20))
    code = "import buildcache, buildcache.upkeep.size_limit as limit; limit.LARGE = 10\n"
    code += f"buildcache.Cache('inn' + 'er', max_size={LIMIT}).store_value({KEY!r}, b''); open('out', 'w')"
    assert run([sys.executable, "-c", code], outputs=["out"], cache=cache).stored
    wait_for(lambda: not list(trimmers(session_of(inner).root)) and inner.stats().own_disk_bytes <= LIMIT)


@pytest.mark.parametrize("executable", ["", "/bin/true", "/nowhere/python"])
def test_with_no_python_to_start_a_large_trim_runs_in_place(monkeypatch, executable):
    monkeypatch.setattr(size_limit, "LARGE", 10)
    monkeypatch.setattr(sys, "executable", executable)
    with Cache(max_size=LIMIT) as cache:
        store(cache, range(20))
    assert own_bytes() <= LIMIT


@posix_only("a signal to one thread")
def test_ctrl_c_in_close_stops_the_trim_which_is_then_still_due(monkeypatch):
    store(Cache(), range(20))
    cache, closing = Cache(max_size=LIMIT), threading.Event()
    upkeep, root = session_of(cache).upkeep(), session_of(cache).root

    def endless(root, wanted, progress):
        wait_for(lambda: sys._current_frames()[main].f_code.co_name == "_finish_thread" and closing.is_set())
        signal.pthread_kill(main, signal.SIGINT)
        wait_for(lambda: progress("Evicting", 0, 1), 10)

    main = threading.get_ident()
    monkeypatch.setattr(trim, "trim", endless)
    store(cache, ["one more"])
    with pytest.raises(KeyboardInterrupt):
        closing.set(), cache.close()
    with locks.trim(root, wait=False):
        assert not upkeep._thread.is_alive() and growth.is_trim_due(root, LIMIT)
    monkeypatch.undo()
    cache.close()
