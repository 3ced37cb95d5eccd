"""Where a restore may put its outputs, and where it must not."""

import os
import socket
import stat

import pytest

from tests.support import KEY, OTHER, posix_only, read, write


@pytest.fixture(autouse=True)
def a_file_and_a_folder(cache, fresh):
    build = fresh({"file": b"1", "folder/a": b"2"})
    assert cache.store_file(KEY, build / "file") and cache.store_file(OTHER, f"{build}/folder/")


@pytest.mark.parametrize("old", [{}, {"out/old": b""}])
def test_a_path_that_ends_in_a_slash_takes_a_folder_and_no_file(cache, fresh, old):
    target = fresh(old)
    assert "names a folder" in cache.restore_file(KEY, f"{target}/out/").reason and read(target) == old
    assert cache.restore_file(OTHER, f"{target}/out//") and read(target) == {"out/a": b"2"}


@posix_only("FIFOs, sockets and symlinks")
@pytest.mark.parametrize("entry", [KEY, OTHER], ids=["file", "folder"])
@pytest.mark.parametrize("kind", ["fifo", "socket", "link to a device", "link to a stream"])
def test_a_special_file_is_refused(cache, entry, kind):
    if kind == "fifo":
        os.mkfifo("out")
    elif kind == "socket":
        with socket.socket(socket.AF_UNIX) as server:
            server.bind("out")
    else:
        os.symlink("/dev/null" if kind == "link to a device" else "/proc/self/fd/1", "out")
    before = stat.S_IFMT(os.lstat("out").st_mode)
    assert "out" in cache.restore_file(entry, "out").reason
    assert stat.S_IFMT(os.lstat("out").st_mode) == before


@pytest.mark.parametrize("name", ["pools", "pools/v1/named", "meta", "VERSION", "temp"])
@pytest.mark.parametrize("root", ["cache", "alias"])
def test_a_part_of_the_cache_is_refused(cache, name, root):
    cache.pool("p").add("data", write("data", {"a": b"only copy"}))
    os.symlink("cache", "alias")
    for entry in (KEY, OTHER):
        assert "a part of the cache" in cache.restore_file(entry, f"{root}/{name}").reason
    assert read(cache.pool("p").path("data")) == {"a": b"only copy"} and not cache.verify().damaged


def test_the_folder_that_a_pool_hands_out_takes_restores(cache):
    def fill(folder):
        assert cache.restore_file(KEY, write(folder, {"a": b"old"}) / "a")

    cache.pool("p").add("data", fill)
    assert read(cache.pool("p").path("data")) == {"a": b"1"}
