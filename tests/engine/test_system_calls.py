"""The deterministic side of speed: system calls per store and per hit, and modules imported on a hit."""

import importlib
import os
from collections import Counter

import pytest

from buildcache import Cache
from tests.support import KEY, WINDOWS, cli, key, portable, python, read, write
from tests.support.machine import traced

TREE = {"a": b"1", "b": b"2", "c": b"3"}
SAME = {"newfstatat": "stat", "lstat": "stat", "fstat": "stat", "statx": "stat", "faccessat": "access"}
SAME |= {"linkat": "link", "unlinkat": "unlink", "fchmodat": "chmod", "faccessat2": "access"}
MEMORY = {"brk", "mmap", "munmap", "madvise"}


def calls(work):
    """Every system call that `work` makes, but those for memory."""

    def marked():
        os.getppid()
        succeeded = work()
        os.getppid()
        return not succeeded

    status, trace = traced(marked)
    assert status == 0
    names = [name for name, _ in trace]
    first, last = (index for index, name in enumerate(names) if name == "getppid")
    return Counter(SAME.get(name, name) for name in names[first + 1 : last] if name not in MEMORY)


@pytest.fixture
def no_rereading(monkeypatch):
    """A hit does not look for a new trim. The trimmer is loaded first, so that it keeps the real delay."""
    importlib.import_module("buildcache.upkeep.trim")
    monkeypatch.setattr("buildcache.disk.root.REREAD_NS", 10**12)


def test_a_hit_reads_the_entry_and_makes_one_stat_and_one_link_per_file(cache, put, fresh, no_rereading):
    put(cache, KEY, TREE, cost=1)
    assert cache.restore_artifacts(KEY, fresh())
    target = str(fresh())
    assert calls(lambda: cache.restore_artifacts(KEY, target)) == {
        "openat": 1,
        "read": 1,
        "close": 1,
        "stat": 1 + 3,
        "link": 3,
    }


def test_a_rule_whose_output_is_in_place_only_looks(cache, no_rereading):
    def build():
        with cache.rule("step", outputs=["out"]) as rule:
            if not rule.hit:
                write(".", {"out": b"built"})
        return rule.hit

    assert not build() and build()
    assert calls(build) == {"getcwd": 1, "access": 1, "openat": 1, "read": 1, "close": 1, "stat": 3}


def test_a_miss_looks_in_the_storage_and_the_vault(cache):
    assert calls(lambda: not cache.restore_artifacts(KEY, "build")) == {"openat": 1, "access": 1}


def test_a_store_makes_ten_calls_per_file_and_six_for_the_entry(cache, put, fresh):
    put(cache, KEY, TREE)
    cache.clear()  # The folders stay.
    build = str(fresh(TREE))
    made = calls(lambda: cache.store_artifacts(KEY, build, list(TREE)))
    assert made.total() == 3 * 10 + 6, made
    assert not made.keys() & {"fsync", "flock"}


def test_a_small_value_is_read_from_its_entry_alone(cache):
    cache.store_value(KEY, bytes(1024))
    assert calls(lambda: cache.restore_value(KEY)) == {"openat": 1, "read": 1, "utimensat": 1, "close": 1}


@pytest.mark.parametrize("mode", ["auto", "copy"])
def test_a_restore_over_old_outputs_never_lists_their_folder(put, fresh, mode):
    put(Cache(), KEY, TREE)
    target = fresh({"a": b"old", "b": b"old", "unrelated": b""})
    _, trace = traced(lambda: not Cache(mode=mode).restore_artifacts(KEY, target), "-y")
    assert read(target) == TREE | {"unrelated": b""}
    assert not [rest for name, rest in trace if name.startswith("getdents") and str(target) in rest]


HEAVY = {"aiohttp", "asyncio", "dataclasses", "http", "inspect", "json", "logging", "obstore", "pathlib"}
HEAVY |= {"contextlib", "ctypes", "functools", "re", "threading", "warnings"}
HEAVY |= {"portalocker", "rich", "socket", "ssl", "subprocess", "tomllib", "typer", "typing", "urllib"}
HEAVY |= {"zstandard", "buildcache.disk.locks", "buildcache.vault", "buildcache.remote"}
HEAVY -= {"ctypes"} if WINDOWS else set()
NEW_MODULES = "import sys; before = set(sys.modules)\n{}\nprint(*set(sys.modules) - before)"


def imported_by(code):
    return set(python(NEW_MODULES.format(code)).stdout.split())


def test_a_heavy_import_would_be_noticed():
    code = "import buildcache.disk.locks, buildcache.vault.vault, urllib.parse"
    assert imported_by(code) & HEAVY >= {"buildcache.disk.locks", "buildcache.vault", "urllib"}


def test_a_library_hit_imports_nothing_heavy_even_with_a_remote(cache, put):
    put(cache, key(1), TREE)
    code = "import buildcache; cache = buildcache.Cache(remote='http://127.0.0.1:1')\n"
    code += f"assert cache.restore_artifacts('{key(1)}', 'build')"
    assert not imported_by(code) & HEAVY


def test_a_run_hit_imports_nothing_heavy(tmp_path):
    write(tmp_path, {"xdg-config/buildcache/config.toml": b'max_size = "10GB"  # A comment.\n'})
    arguments = ["run", "-o", "out", "--", *portable("echo 1 > out")]
    cli(*arguments)
    assert not imported_by(f"from buildcache.__main__ import start; assert start({arguments}) == 0") & HEAVY


def test_a_hit_from_a_remote_imports_nothing_that_only_pools_or_uploads_need(tmp_path):
    remote = (tmp_path / "remote").as_uri()
    with Cache(tmp_path / "writer", remote=remote, remote_write=True) as writer:
        writer.store_value(key(1), b"value")
    code = f"import buildcache; assert buildcache.Cache(remote='{remote}').restore_value('{key(1)}')"
    assert not imported_by(code) & {"dataclasses", "hmac", "typing", "buildcache.remote.upload"}
