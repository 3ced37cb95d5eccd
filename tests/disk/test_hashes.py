"""Remembered hashes are never stale. Each test first sees that a hash is remembered, or why it is not."""

import ctypes
import mmap
import os
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest

from buildcache import Cache, CacheError, UsageError, hash_file, system
from buildcache.format import hashing
from buildcache.run import run
from buildcache.state import hash_cache
from tests.support import SAMPLE, WINDOWS, Link, edit, need, portable, posix_only, sh, tick, write
from tests.support.machine import Child, disk, mounted


@pytest.fixture(autouse=True)
def reads(monkeypatch):
    """The sizes of the files that have been read. Files settle in a tick here, and not in two seconds."""
    with open(".probe", "w") as probe:
        need(system.tracks_changes(probe.fileno(), system.file_system(probe.fileno())), "a local file system")
    monkeypatch.setattr(hash_cache, "SETTLING_NS", 11_000_000)
    monkeypatch.setattr(hash_cache, "WRITTEN_BACK_NS", 0)
    sizes, real = [], hashing.hash_open_file
    monkeypatch.setattr(hashing, "hash_open_file", lambda *file: sizes.append(file[2]) or real(*file))
    return sizes


def hashed(*paths):
    """Each call has a cache of its own, so only the records on disk carry over."""
    with Cache() as cache:
        return cache.hash_files(paths)


@pytest.fixture
def remember(reads):
    def work(*paths):
        tick()
        hashed(*paths)
        reads.clear()
        hashed(*paths)
        assert not reads

    return work


def is_fresh(*paths):
    return hashed(*paths) == {path: hash_file(path) for path in paths}


def test_it_gives_what_hash_file_gives_and_reads_only_what_changed(remember, reads):
    write("d", SAMPLE | {"gone": Link("nowhere"), "large": bytes(2**20), "larger": bytes(2**21)})
    paths = ["d", Path("d/sdk"), "d/latest", "d/gone", "d/bin/tool", "d/empty"]
    remember(*paths)
    write("d", {"sdk/include/api.h": b"seven b"})
    hashed("d")
    assert reads == [7] and is_fresh(*paths)


@pytest.mark.parametrize("paths", ["a", ["missing"], [3], None])
def test_a_bad_path_is_the_callers_mistake(cache, paths):
    with pytest.raises(UsageError):
        cache.hash_files(paths)


@posix_only("an error for a name that is too long")
def test_a_file_that_cannot_be_read_is_an_error_that_names_it(cache):
    with pytest.raises(CacheError, match="too long"):
        cache.hash_files(["x" * 300])


def test_a_same_size_edit_with_its_mtime_put_back(remember):
    write(".", {"a": b"original"})
    remember("a")
    edit("a", b"ORIGINAL", keep_mtime=True)
    assert is_fresh("a")


def test_same_size_edits_in_one_clock_tick(tmp_path, monkeypatch):
    """Recent kernels give a file that was just looked at a finer time, so the tick here is a whole second."""
    monkeypatch.setattr(hash_cache, "SETTLING_NS", 2 * 10**9)
    monkeypatch.setattr(system, "is_boot_disk", lambda device: True)
    with coarse(tmp_path) as folder:
        for number in range(30):
            (folder / "a").write_bytes(b"%08d" % number)
            assert is_fresh(folder / "a")


@contextmanager
def coarse(tmp_path):
    with disk(tmp_path, megabytes=16) as drive:
        sh(["umount", drive.path])
        sh(["mkfs.ext4", "-qF", "-I", "128", drive.image])  # Small inodes keep whole seconds.
        drive.mount()
        yield drive.path


def test_coarse_timestamps_are_never_trusted(tmp_path):
    with coarse(tmp_path) as folder:
        for number in range(30):
            (folder / "a").write_bytes(b"%08d" % number)
            tick()
            assert is_fresh(folder / "a")


@posix_only("a way to swap two names")
def test_swapped_and_renamed_files_and_folders(remember):
    write(".", {"one/f": b"1", "two/f": b"2", "a": b"A", "b": b"B"})
    for path in ("one/f", "two/f", "a", "b"):
        os.utime(path, (1000, 1000))
    remember("one/f", "two/f", "one", "a", "b")
    assert system.exchange("one", "two") and system.exchange("a", "b")
    assert is_fresh("one/f", "two/f", "one", "a", "b")
    os.rename("a", "one/f")
    assert is_fresh("one/f", "one")


def test_a_folder_that_is_swapped_between_the_stat_and_the_read(monkeypatch):
    write(".", {"one/f": b"1", "two/f": b"2"})
    tick()
    real = hash_cache.RememberedHashes._read_unknown
    with monkeypatch.context() as patch:
        patch.setattr(
            hash_cache.RememberedHashes,
            "_read_unknown",
            lambda *call: (system.exchange("one", "two"), real(*call)),
        )
        hashed("one/f")
    assert is_fresh("one/f", "two/f")


def test_a_reused_inode(tmp_path, remember):
    with disk(tmp_path, megabytes=16) as drive:
        path, inodes = drive.path / "a", set()
        for data in (b"1", b"2"):
            write(drive.path, {"a": data})
            os.utime(path, (1000, 1000))
            inodes.add(path.stat().st_ino)
            assert is_fresh(path)
            remember(path)
        assert len(inodes) == 1


def test_a_change_of_the_executable_bit(remember):
    write(".", {"a": b"data"})
    remember("a")
    os.chmod("a", 0o755)
    assert is_fresh("a")


def test_a_write_through_a_mapping_that_was_dirty_already():
    write(".", {"a": b"original"})
    with open("a", "r+b") as file:
        mapping = mmap.mmap(file.fileno(), 0)
    for data in (b"first   ", b"second  "):
        mapping[:] = data
        tick()
        assert is_fresh("a")


def test_a_file_system_whose_times_miss_a_change_is_always_read(tmp_path):
    with mounted(tmp_path / "memory", "-t", "tmpfs", "none") as folder:
        write(folder, {"a": b"original"})
        tick()
        hashed(folder / "a")
        with open(folder / "a", "r+b") as file, mmap.mmap(file.fileno(), 0) as mapping:
            mapping[:] = mapping[:].upper()
        assert is_fresh(folder / "a")


def test_a_reboot_forgets_everything(remember, reads, monkeypatch):
    write(".", {"a": b"data"})
    remember("a")
    monkeypatch.setattr(system, "BOOT_ID", b"another boot")
    assert hashed("a") and reads == [4]


@pytest.mark.parametrize(
    "harm",
    [
        lambda data: b"",
        lambda data: data[:-1],
        lambda data: data[:-1] + (b"0" if data[-1:] != b"0" else b"1"),
        lambda data: bytes(2**21),
    ],
    ids=["emptied", "cut short", "another hash", "oversized"],
)
def test_a_damaged_record_costs_only_time(remember, cache, harm):
    write(".", {"a": b"data"})
    remember("a")
    (record,) = (cache.root / "state/hashes").iterdir()
    assert record.stat().st_mode & 0o077 == 0 or WINDOWS
    record.write_bytes(harm(record.read_bytes()))
    assert is_fresh("a")
    remember("a")


def test_racing_records_are_never_wrong(remember):
    def work(name):
        for number in range(20):
            write(name, {"a": b"%s %02d" % (name.encode(), number)})
            tick()
            assert is_fresh(name) and is_fresh(name)

    for child in [Child(lambda name=name: work(name)) for name in "abcd"]:
        child.result()
    remember(*"abcd")


def test_the_records_are_bounded(cache, monkeypatch):
    monkeypatch.setattr(hash_cache, "_MOST_RECORDS", 3)
    write("d", {str(number): b"%d" % number for number in range(40)})
    tick()
    assert is_fresh("d") and is_fresh("d")
    assert 0 < max(path.stat().st_size for path in cache.root.glob("state/hashes/*")) < 400


def test_verify_always_reads_every_time(remember, reads):
    write(".", {"a": b"data"})
    remember("a")
    assert Cache(verify="always").hash_files(["a"]) and reads == [4]


def test_a_run_hit_reads_no_input_executable_or_header(reads, monkeypatch):
    monkeypatch.setattr(system, "is_boot_disk", lambda device: True)
    write(".", {"src/a": b"1", "src/deep/b": b"2", "header": b"3"})
    time.sleep(0.02)
    command = portable("cat src/a > out; echo 'out: header' > dep")
    assert run(command, inputs=["src"], outputs=["out"], depfile="dep").stored
    reads.clear()
    assert run(command, inputs=["src"], outputs=["out"], depfile="dep").hit and not reads


@posix_only("overlays")
@pytest.mark.parametrize("beneath", ["ext4", "tmpfs"])
def test_on_an_overlay_a_write_through_a_mapping_whose_file_was_closed(tmp_path, reads, beneath):
    libc = ctypes.CDLL(None)
    libc.mmap.restype, libc.mmap.argtypes = ctypes.c_void_p, [ctypes.c_long] * 6
    with ExitStack() as stack:
        if beneath == "ext4":
            layers = stack.enter_context(disk(tmp_path, megabytes=16)).path
        else:
            layers = stack.enter_context(mounted(tmp_path / "layers", "-t", "tmpfs", "none"))
        options = ",".join(f"{name}dir={write(layers / name, {})}" for name in ("lower", "upper", "work"))
        path = stack.enter_context(mounted(tmp_path / "top", "-t", "overlay", "-o", options, "none")) / "a"
        path.write_bytes(b"zero")
        with path.open("r+b") as file:
            address = libc.mmap(0, 4, mmap.PROT_WRITE, mmap.MAP_SHARED, file.fileno(), 0)
        stack.callback(libc.munmap, ctypes.c_void_p(address), 4)
        ctypes.memmove(address, b"once", 4)
        tick(), hashed(path), hashed(path)
        assert len(reads) == (1 if beneath == "ext4" else 2)
        ctypes.memmove(address, b"more", 4)
        assert is_fresh(path)
