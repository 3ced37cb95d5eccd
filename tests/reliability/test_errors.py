"""Only a CacheError leaves the library, whichever system call fails, and a reason names the true cause."""

import errno
import itertools
import os
import shutil
from contextlib import suppress

import pytest

from buildcache import Cache, CacheError, hash_file
from tests.support import KEY, OTHER, edit, write
from tests.support.machine import load_everything

TREE = {"a": b"1", "dir/b": b"2"}
CALLS = ["open", "read", "write", "stat", "lstat", "fstat", "listdir", "scandir", "readlink", "getcwd"]
CALLS += ["mkdir", "link", "rename", "unlink", "rmdir", "chmod", "utime", "fsync"]


def in_a_pool(cache):
    with cache.pool("p"):
        cache.store_artifacts(OTHER, "build", ["a"], needs=[KEY]), cache.restore_artifacts(KEY, "target")


def a_rule(cache):
    for text in (b"1", b"2", b"2"):
        with cache.rule(text, inputs=["build"], outputs=["out"], discover=True, cwd=".") as rule:
            rule.add_inputs(["absent"])
            if not rule.hit:
                with suppress(OSError), open("out", "wb") as file:
                    file.write(text)
        rule.peek()


WORK = {
    "open": lambda _: Cache("other", max_size="1MB").close(),
    "look": lambda cache: (
        cache.has(KEY),
        cache.peek(KEY),
        cache.peek_file(KEY),
        cache.hash_files(["build"]),
    ),
    "store": lambda cache: (cache.store_file(OTHER, "build"), cache.store_value(OTHER, b"v", needs=[KEY])),
    "restore": lambda cache: (cache.restore_artifacts(KEY, "build"), cache.unshare(["build"])),
    "rule": a_rule,
    "hold": in_a_pool,
    "pool": lambda cache: (cache.pool("p", owner=".").path("data"), cache.pools(), cache.pool("p").delete()),
    "survey": lambda cache: (cache.stats(), cache.why(KEY), cache.verify(repair=True)),
    "delete": lambda cache: (cache.gc(grace=0), cache.discard(KEY), cache.trim(0), cache.clear()),
}


@pytest.mark.parametrize("name", WORK)
def test_a_failed_call_is_a_result_or_a_cache_error(tmp_path, monkeypatch, name):
    load_everything()
    with Cache("start/cache") as cache:
        cache.store_artifacts(KEY, write("start/build", TREE), ["a", "dir"])
        cache.pool("p").add("data", "start/build")

    def failing(real):
        def call(*arguments, **options):
            if next(calls) == point:
                raise OSError(errno.EIO, os.strerror(errno.EIO))
            return real(*arguments, **options)

        return call

    for point in itertools.count():
        monkeypatch.chdir(shutil.copytree(tmp_path / "start", tmp_path / str(point)))
        cache, calls = Cache("cache"), itertools.count()
        with monkeypatch.context() as patch:
            for call in CALLS:
                patch.setattr(os, call, failing(getattr(os, call)))
            with suppress(CacheError):
                WORK[name](cache)
            cache.close()
        if next(calls) <= point:
            break
    assert point > 10


def test_damage_in_the_vault_is_the_reason_for_a_miss_and_for_an_unmet_need(cache, fresh):
    with cache.pool("p"):
        assert cache.store_artifacts(KEY, build := fresh({"a": b"data"}), ["a"])
    cache.clear()
    edit(next((cache.root / "pools").rglob(hash_file(build / "a"))), b"DATA")
    assert "damaged" in cache.restore_artifacts(KEY, fresh()).reason
    assert "damaged" in cache.store_value(OTHER, b"v", needs=[KEY]).reason


def test_what_blocks_a_restore_from_the_vault_is_its_reason(cache, fresh):
    with cache.pool("p"):
        assert cache.store_artifacts(KEY, fresh({"dir/a": b"data"}), ["dir/a"])
    cache.clear()
    assert "needs a folder" in cache.restore_artifacts(KEY, fresh({"dir": b"a file"})).reason


def test_one_cause_is_one_warning_however_many_caches_meet_it(caplog):
    write(".", {"file": b""})
    assert not any(Cache("file/root").store_value(KEY, b"v") for _ in range(3))
    assert len(caplog.messages) == 1
