"""A hit whose outputs are already in place does nothing to them, and still notices every change."""

import os
from pathlib import Path

import pytest

from buildcache import Cache
from tests.support import delete, edit, posix_only, read, tick, write

pytestmark = pytest.mark.usefixtures("project")
MADE = {"out/a": b"first", "out/b": b"other"}


@pytest.fixture
def cache():
    with Cache(mode="hardlink") as cache:
        build(cache)
        yield cache


def build(cache):
    with cache.rule("step", inputs=["in"], outputs=list(MADE)) as rule:
        if not rule.hit:
            write(".", MADE)
    assert {f"out/{name}": data for name, data in read("out").items()} == MADE
    return rule


def test_an_output_in_place_is_left_alone_and_a_missing_one_comes_back(cache):
    before = os.lstat("out/a")
    delete("out/b")
    assert build(cache).hit
    after = os.lstat("out/a")
    assert (after.st_ino, after.st_ctime_ns) == (before.st_ino, before.st_ctime_ns)


def test_an_edit_through_a_link_in_place_is_a_miss(cache):
    edit(Path("out/a"), b"FIRST")
    assert not build(cache).hit


def test_another_file_with_the_size_mode_and_time_of_the_output_is_replaced(cache):
    status = os.lstat("out/a")
    write(".", {"twin": b"FIRST"})
    os.utime("twin", ns=(status.st_atime_ns, status.st_mtime_ns))
    os.rename("out/a", "kept"), os.rename("twin", "out/a"), os.chmod("out/a", 0o444)
    assert build(cache).hit


@posix_only("a ctime that moves when a link goes")
def test_an_output_that_was_in_use_until_lately_outlives_an_older_one(cache):
    tick()
    write(".", {"older": b"x" * 4096})
    cache.store_file("ab" * 16, "older"), os.unlink("older")
    tick()
    assert build(cache).hit
    for name in MADE:
        os.unlink(name)
    cache.trim(free=1)
    assert not cache.has("ab" * 16) and build(cache).hit
