"""Other file systems, C libraries and operating systems, and users with no home."""

import ctypes
import errno
import os
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from buildcache import Cache, UsageError, hash_file, system
from buildcache.state import hash_cache
from tests.support import KEY, SAMPLE, SAMPLE_NAMES, edit, need_root, read, sh, tick, write
from tests.support.machine import as_user, disk, mounted

fcntl = pytest.importorskip("fcntl", reason="needs POSIX's file systems and calls")
libc = pytest.importorskip("buildcache.system.posix.libc")


@contextmanager
def overlay(work):
    """Over a lower layer that already has an input, an old output and a cache, as an image does."""
    with disk(work) as drive:
        lower, upper, scratch = (write(drive.path / name, {}) for name in ("lower", "upper", "work"))
        write(lower, {"input": b"one", "target/sdk/old": b"old"})
        Cache(lower / "cache").store_artifacts(KEY, write(lower / "first", SAMPLE), SAMPLE_NAMES)
        options = f"lowerdir={lower},upperdir={upper},workdir={scratch}"
        with mounted(work / "merged", "-t", "overlay", "-o", options, "none") as merged:
            yield merged


@contextmanager
def btrfs(work):
    with disk(work, "btrfs") as drive:
        yield write(drive.path, {"input": b"one", "target/sdk/old": b"old"})


@pytest.mark.parametrize("mode", ["auto", "copy"])
@pytest.mark.parametrize("file_system", [overlay, btrfs])
def test_hits_are_right_and_edits_are_seen(tmp_path, monkeypatch, file_system, mode):
    monkeypatch.setattr(hash_cache, "SETTLING_NS", 0)
    with file_system(tmp_path) as top, Cache(top / "cache", mode) as cache:
        cache.restore_artifacts(KEY, top / "early")
        assert read(top / "early") in ({}, SAMPLE)
        assert cache.store_artifacts(KEY, write(top / "build", SAMPLE), SAMPLE_NAMES)
        result = cache.restore_artifacts(KEY, top / "target")
        assert result, result.reason
        assert read(top / "target") == SAMPLE
        edit(top / "target/a.o", b"OBJECT CODE")
        assert bool(cache.restore_artifacts(KEY, top / "again")) == (mode == "copy")

        tick(), cache.hash_files([top / "input"]), tick()
        edit(top / "input", b"two", keep_mtime=True)
        assert cache.hash_files([top / "input"]) == {top / "input": hash_file(top / "input")}


def test_where_every_lease_is_refused_a_copied_executable_is_not_waited_for(fresh, put, monkeypatch):
    """NFSv4 does that, and there is no NFS server here."""
    real = fcntl.fcntl

    def refuse(descriptor, command, *rest):
        if command == fcntl.F_SETLEASE:
            raise OSError(errno.EAGAIN, "refused")
        return real(descriptor, command, *rest)

    put(cache := Cache(mode="copy"), KEY, SAMPLE)
    monkeypatch.setattr(fcntl, "fcntl", refuse)
    monkeypatch.setattr("time.sleep", lambda seconds: pytest.fail("it waited"))
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == SAMPLE


def test_without_proc_processes_agree_on_the_boot():
    need_root()
    show = f"{sys.executable} -c 'from buildcache import system; print(system.BOOT_ID)'"
    first, second = sh(
        ["unshare", "-m", "sh", "-ec", f"mount -t tmpfs none /proc; {show}; {show}"]
    ).stdout.splitlines()
    assert first == second != str(system.BOOT_ID)


def test_a_c_library_without_renameat2_still_swaps_atomically(fresh, monkeypatch):
    monkeypatch.setattr(libc, "_library", SimpleNamespace(syscall=ctypes.CDLL(None, use_errno=True).syscall))
    folder = fresh({"a/file": b"in a folder", "b": b"alone"})
    assert system.exchange(f"{folder}/a", f"{folder}/b")
    assert read(folder) == {"b/file": b"in a folder", "a": b"alone"}


def test_a_user_with_no_home_is_told_to_name_a_root(public):
    need_root()

    def work():
        os.chdir(public)
        for name in ("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "BUILDCACHE_ROOT"):
            os.environ.pop(name, None)
        for root in (None, "~/cache"):
            with pytest.raises(UsageError, match="no home directory"):
                Cache(root)
        return bool(Cache("cache").store_value(KEY, b"v"))

    assert as_user(work) and os.listdir(public) == ["cache"]
