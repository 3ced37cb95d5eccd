import itertools
import os
import signal
import sys
import threading

import portalocker
import pytest

from buildcache.cache import session_of
from buildcache.disk import locks
from buildcache.disk.root import Root
from tests.support import KEY, key, posix_only, python
from tests.support.machine import Child

LOCKS = {
    "run": lambda root: locks.Lock(root, root.layout.lock("run"), keep=False, direct=True),
    "trim": lambda root: locks.trim(root, wait=False),
    "pools": lambda root: locks.pools(root, shared=False, wait=False),
    "tree": lambda root: locks.if_writable(root, "tree", shared=False),
}


@pytest.fixture
def root(tmp_path):
    return Root(str(tmp_path / "cache"))


def is_free(root, name, kind=portalocker.LOCK_EX):
    """Releases 1.0 and 1.1 take flock(2) locks on these paths."""
    with open(f"{root.path}/state/locks/{name}", "a") as file:
        try:
            portalocker.lock(file, kind | portalocker.LOCK_NB)
        except portalocker.AlreadyLocked:
            return False
    return True


def interrupted(work, point):
    """Press Ctrl-C at that call or return. The exception is returned, with all that its frames hold."""
    events = itertools.count()

    def watch(frame, event, argument):
        if event != "return" and next(events) == point:
            sys.setprofile(None)
            signal.raise_signal(signal.SIGINT)

    try:
        sys.setprofile(watch)
        work()
        sys.setprofile(None)
    except KeyboardInterrupt as error:
        return error
    return None


@pytest.mark.parametrize("name", LOCKS)
def test_a_lock_excludes_those_of_earlier_releases(root, name):
    with LOCKS[name](root):
        assert not is_free(root, name, portalocker.LOCK_SH)
    assert is_free(root, name)


@posix_only("flock")
@pytest.mark.parametrize("name", ["trim", "pools"])
def test_a_lock_of_an_earlier_release_excludes_ours(root, name):
    with locks.if_writable(root, name, shared=True):
        assert is_free(root, name, portalocker.LOCK_SH) and not is_free(root, name)
    with open(f"{root.path}/state/locks/{name}") as file:
        portalocker.lock(file, portalocker.LOCK_SH)
        with pytest.raises(locks.Busy):
            LOCKS[name](root).acquire()


@posix_only("flock")
@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
@pytest.mark.parametrize("name", LOCKS)
def test_ctrl_c_at_any_point_leaves_no_lock_and_no_descriptor(root, name):
    def work():
        with LOCKS[name](root):
            pass

    work()
    descriptors, lingering = os.listdir("/proc/self/fd"), 0
    for point in itertools.count():
        if not (error := interrupted(work, point)):
            break
        lingering += not is_free(root, name)
        del error
        assert is_free(root, name) and os.listdir("/proc/self/fd") == descriptors
    assert point > 20 and lingering <= 1  # On the way into `__exit__`, it goes with the exception.


def test_a_forked_child_neither_keeps_nor_drops_its_parents_lock(root):
    with (lock := LOCKS["trim"](root)):
        Child(lock.release).result()
        assert not is_free(root, "trim")
        Child(threading.Event().wait)
    assert is_free(root, "trim")


@posix_only("a signal to one thread")
def test_ctrl_c_in_a_trim_leaves_no_thread_and_no_lock(cache, put):
    before = set(threading.enumerate())

    def watch(frame, event, argument):
        if event == "c_return" and argument is os.unlink and set(threading.enumerate()) - before:
            signal.raise_signal(signal.SIGINT)

    for attempt in range(3):
        put(cache, key(attempt), {f"d/{number}": b"%d" % number for number in range(1500)})
        try:
            sys.setprofile(watch)
            cache.trim(0)
        except KeyboardInterrupt:
            assert set(threading.enumerate()) == before and is_free(session_of(cache).root, "trim")
        finally:
            sys.setprofile(None)


@posix_only("flock")
def test_only_upkeep_imports_portalocker(monkeypatch):
    monkeypatch.setenv("BUILDCACHE_MAX_SIZE", "1GB")
    python(f"""
import sys, buildcache, buildcache.__main__
with buildcache.Cache() as cache:
    assert cache.store_value({KEY!r}, b"value") and cache.restore_value({KEY!r})
for miss_or_hit in range(2):
    assert buildcache.__main__.start(["run", "-o", "out", "--", "touch", "out"]) == 0
assert "portalocker" not in sys.modules
cache.trim()
assert "portalocker" in sys.modules
""")
