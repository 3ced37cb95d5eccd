"""File systems that refuse a call or misreport a file. The tests cannot mount one, so they act it."""

import errno
import os
import stat
from pathlib import Path

import portalocker
import pytest

from buildcache import Cache, CacheError, DamagedError, hash_file
from buildcache.engine import scan
from tests.support import KEY, SAMPLE, SAMPLE_NAMES, key, need, read, sh, tops, write

fcntl = pytest.importorskip("fcntl", reason="needs POSIX's file systems and calls")


def refusal(number):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return refuse


def test_without_flock_builds_go_on_and_pools_say_why_they_cannot(monkeypatch):
    monkeypatch.setattr(fcntl, "flock", refusal(errno.ENOLCK))
    monkeypatch.setattr(portalocker.portalocker, "LOCKER", refusal(errno.ENOLCK), raising=False)
    with Cache(max_size="200kB") as cache:
        assert all(cache.store_value(key(number), os.urandom(9000)) for number in range(60))
        cache.trim(0), cache.clear()
        with pytest.raises(CacheError, match="cannot lock"):
            cache.pool("p").add("a", write("data", {"a": b"1"}))


@pytest.mark.parametrize("number", [errno.EINVAL, errno.ENOTSUP])
def test_a_pool_works_where_folders_cannot_be_synced(monkeypatch, number):
    def fsync(descriptor, real=os.fsync):
        (refusal(number) if stat.S_ISDIR(os.fstat(descriptor).st_mode) else real)(descriptor)

    monkeypatch.setattr(os, "fsync", fsync)
    with Cache() as cache:
        cache.pool("p").add("a", write("data", SAMPLE))
        assert read(cache.pool("p").path("a")) == SAMPLE


def test_a_sync_that_really_fails_is_an_error(cache, monkeypatch):
    monkeypatch.setattr(os, "fsync", refusal(errno.EIO))
    with pytest.raises(CacheError, match="Input/output error"):
        cache.pool("p").add("a", write("data", {"a": b"1"}))


@pytest.mark.parametrize("mode", ["auto", "copy"])
@pytest.mark.parametrize("call", ["chmod", "utime"])
def test_where_no_seal_can_be_set_files_are_copied_and_hashed(fresh, monkeypatch, mode, call):
    build = fresh(SAMPLE)
    monkeypatch.setattr(os, call, refusal(errno.EPERM))
    with Cache(mode=mode) as cache:
        assert cache.store_artifacts(KEY, build, SAMPLE_NAMES)
        assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == read(build) == SAMPLE
        cache.pool("p").add("a", build)
        assert read(cache.pool("p").path("a")) == SAMPLE


@pytest.mark.parametrize("path", ["/proc/version", "/sys/kernel/mm/transparent_hugepage/enabled"])
def test_a_file_whose_size_is_not_its_length_keeps_its_bytes(cache, path):
    need(os.path.exists(path), path)
    data = Path(path).read_bytes()
    assert os.stat(path).st_size != len(data)
    assert (
        cache.pool("p").add("a", path) == hash_file(path) and cache.pool("p").path("a").read_bytes() == data
    )
    assert cache.store_file(KEY, path) and cache.restore_file(KEY, "out") and Path("out").read_bytes() == data


def test_what_an_earlier_release_stored_of_such_a_file_is_reported_and_never_served(cache, monkeypatch):
    with monkeypatch.context() as as_before:
        as_before.setattr(scan, "hash_and_count", lambda *_: ("ab" * 32, 0))
        cache.pool("p").add("kernel", write("data", {"a": b""}) / "a")
        assert cache.store_file(KEY, "data/a")
    reasons = [damage.reason for damage in cache.verify().damaged]
    assert len(reasons) == 2 and all("though it had content" in each for each in reasons)
    assert "'kernel'" in "".join(reasons) and not cache.restore_file(KEY, "out")
    with pytest.raises(DamagedError):
        cache.pool("p").path("kernel")
    cache.pool("p").add("kernel", "data/a", force=True)
    assert cache.pool("p").path("kernel").exists()


def test_holes_stay_holes_whatever_the_file_system_says_of_them(monkeypatch):
    with open("sparse", "wb") as file:
        file.write(b"head"), file.seek(2**23), file.write(b"middle"), file.truncate(2**24)
    monkeypatch.setattr(os, "lseek", refusal(errno.ENXIO))  # That is the answer for "all hole from here".
    with Cache(mode="copy") as cache:
        assert cache.store_file(KEY, "sparse") and cache.restore_file(KEY, "out")
    assert Path("out").read_bytes() == Path("sparse").read_bytes() and os.stat("out").st_blocks < 2**11


@pytest.mark.parametrize("change", ["775", "a-x,a+X"])
def test_pooled_data_outlasts_a_chmod_of_the_whole_root(cache, fresh, change):
    tree = {name: content for name, content in SAMPLE.items() if name in ("a.o", "bin/tool")}
    cache.pool("p").add("data", fresh(tree))
    with cache.pool("p"):
        assert cache.store_artifacts(KEY, fresh(tree), tops(tree))
    cache.clear(), sh(["chmod", "-R", change, cache.root])
    assert [damage.repaired for damage in cache.verify().damaged] == [False]
    assert [damage.repaired for damage in cache.verify(repair=True).damaged] == [True]
    assert read(cache.pool("p").path("data")) == tree and not cache.verify().damaged
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == tree
