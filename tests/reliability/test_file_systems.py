"""Second devices, full disks, clones, link limits, read-only caches and other users."""

import errno
import os
import shutil

import pytest

from buildcache import Cache, NotStored
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    Executable,
    edit,
    key,
    need_root,
    posix_only,
    read,
    sh,
    stored,
    write,
)
from tests.support.machine import ALICE, BOB, TEAM, as_user, disk, mounted, traced


@pytest.mark.parametrize("kind", ["tmpfs", "bind"])
def test_across_mounts_files_are_copied_with_one_notice_in_all(cache, tmp_path, fresh, caplog, kind):
    source = ("-t", "tmpfs", "none") if kind == "tmpfs" else ("--bind", fresh())
    with mounted(tmp_path / "mount", *source) as other:
        before = (write(other / "build", SAMPLE) / "a.o").stat()
        for name in (KEY, OTHER):
            assert cache.store_artifacts(name, other / "build", SAMPLE_NAMES)
            assert cache.restore_artifacts(name, other / "again") and read(other / "again") == SAMPLE
        after = (other / "build/a.o").stat()
        assert (after.st_mode, after.st_mtime_ns) == (before.st_mode, before.st_mtime_ns)
        assert len(caplog.messages) == 1 and "copying instead" in caplog.messages[0]

        strict = Cache(mode="hardlink")
        assert "cross-device" in strict.restore_artifacts(KEY, other / "strict").reason
        assert not (other / "strict").exists()
        assert (
            "cross-device"
            in strict.store_artifacts(key(3), write(other / "new", {"n": b"new"}), ["n"]).reason
        )


@pytest.mark.parametrize("mode", ["auto", "hardlink"])
def test_at_the_link_limit_that_file_is_copied_and_the_others_still_link(tmp_path, mode):
    tree = {"popular": Executable(b"popular"), "rare": b"rare"}
    with disk(tmp_path) as drive:
        cache = Cache(drive.path / "cache", mode)
        cache.store_artifacts(KEY, build := write(drive.path / "build", tree), list(tree))
        with pytest.raises(OSError, match="Too many links"):
            for number in range(70_000):
                os.link(build / "popular", f"{build}/{number}")
        assert cache.restore_artifacts(KEY, target := drive.path / "target") and read(target) == tree
        assert (target / "rare").samefile(build / "rare") and (target / "popular").stat().st_nlink == 1
        assert cache.store_artifacts(OTHER, again := write(drive.path / "again", tree), list(tree))
        assert read(again) == tree


@posix_only("strace")
@pytest.mark.parametrize("also", [[], ["-e", "inject=renameat2:error=EINVAL"]], ids=["", "nor renameat2"])
def test_with_no_hard_links_at_all_everything_still_works(fresh, also):
    build, target = fresh(SAMPLE), fresh({"a.o": b"old", "sdk/old": b"old"})

    def work():
        cache = Cache()
        stores = cache.store_artifacts(KEY, build, SAMPLE_NAMES) and cache.store_value(KEY, b"v")
        return not (stores and cache.restore_artifacts(KEY, target) and cache.restore_value(KEY))

    if also and os.uname().machine != "x86_64":
        also = []  # Elsewhere plain rename is renameat2 too.
    status, calls = traced(work, "-e", "inject=?link,linkat:error=EPERM", *also)
    assert status == 0 and any("INJECTED" in rest for _, rest in calls)
    assert read(build) == read(target) == SAMPLE


def test_copy_mode_clones_on_xfs(tmp_path):
    tree = {"large": os.urandom(40 * 2**20)}
    with disk(tmp_path, "xfs") as drive:
        cache, build = Cache(drive.path / "cache", "copy"), write(drive.path / "build", tree)
        os.sync()
        free = shutil.disk_usage(drive.path).free
        assert cache.store_artifacts(KEY, build, ["large"])
        for number in range(10):  # As real copies, these would not fit.
            assert cache.restore_artifacts(KEY, drive.path / str(number))
        assert free - shutil.disk_usage(drive.path).free < 10 * 2**20
        edit(drive.path / "0/large", b"private")
        assert cache.restore_artifacts(KEY, drive.path / "last") and read(drive.path / "last") == tree


def test_with_coarse_timestamps_every_hit_is_hashed(tmp_path):
    with disk(tmp_path) as drive:
        sh(["umount", drive.path])
        sh(["mkfs.ext4", "-qF", "-I", "128", drive.image])  # Small inodes keep whole seconds.
        drive.mount()
        cache, build = Cache(drive.path / "cache"), write(drive.path / "build", {"a": b"original"})
        assert cache.store_artifacts(KEY, build, ["a"]) and cache.restore_artifacts(KEY, drive.path / "first")
        edit(build / "a", b"ORIGINAL", keep_mtime=True)
        assert not cache.restore_artifacts(KEY, drive.path / "second")


def test_a_full_disk_is_not_stored_and_leaves_nothing_partial_and_trim_still_works(tmp_path, fresh, caplog):
    tree = {"large": os.urandom(24 * 2**20)}
    with disk(tmp_path, megabytes=16) as drive:
        cache, build = Cache(drive.path / "cache", "copy"), fresh(tree)
        cache.store_value(OTHER, os.urandom(2**20))
        results = [cache.store_artifacts(KEY, build, ["large"]), cache.store_value(KEY, tree["large"])]
        for result in results:
            assert isinstance(result, NotStored)
            assert "No space left" in result.reason and str(cache.root) in result.reason
        assert len(caplog.messages) == 1 and read(build) == tree
        assert not stored(cache.root) and not os.listdir(cache.root / "temp") and cache.peek(KEY) is None
        sh(f"cat /dev/zero > {drive.path}/filler", check=False)
        assert cache.trim(0).freed_bytes == 2**20


def test_a_full_build_disk_is_a_miss_that_changes_nothing(cache, put, tmp_path):
    put(cache, KEY, {"a": b"new", "large": os.urandom(2**21)})
    with mounted(tmp_path / "small", "-t", "tmpfs", "-o", "size=1m", "none") as small:
        assert "No space left" in cache.restore_artifacts(KEY, write(small, {"a": b"old"})).reason
        assert read(small) == {"a": b"old"}


def test_a_read_only_mount_still_serves_hits_and_stores_warn_once(cache, put, fresh, tmp_path, caplog):
    put(cache, KEY, SAMPLE)
    os.utime(stored(cache.root)[0])
    cache.pool("p").add("data", fresh(SAMPLE))
    with mounted(tmp_path / "ro", "-o", "bind,ro", cache.root) as root, Cache(root, "copy") as frozen:
        assert frozen.restore_artifacts(KEY, target := fresh()) and read(target) == SAMPLE
        assert read(frozen.pool("p").path("data")) == SAMPLE
        for number in range(3):
            assert os.strerror(errno.EROFS) in put(frozen, key(number), {"a": b"%d" % number}).reason
    assert len(caplog.messages) == 1


def test_a_root_that_cannot_be_created_gives_misses_and_one_warning(public, caplog):
    (public / "locked").mkdir(0o555)

    def work():
        with Cache(public / "locked/cache") as cache:
            build = write(public / "build", {"a": b"data"})
            results = [cache.restore_artifacts(KEY, build), cache.store_artifacts(KEY, build, ["a"])]
            results.append(cache.store_value(KEY, b"v"))
        return [result.reason for result in results], caplog.messages, (build / "a").stat().st_mode & 0o777

    reasons, warnings, mode = as_user(work)
    assert "no entry" in reasons[0] and all("Permission denied" in reason for reason in reasons[1:])
    assert len(warnings) == 1 and mode == 0o644


@pytest.mark.parametrize("root_mode", [0o2770, 0o770])
@pytest.mark.parametrize("umask", [0o022, 0o077])
def test_two_users_of_one_group_both_hit_store_and_trim(public, umask, root_mode):
    need_root()
    root = public / "cache"
    root.mkdir()
    os.chown(root, 0, TEAM)
    root.chmod(root_mode)

    def build(mine, theirs):
        def work():
            with Cache(root) as cache:
                folder = write(public / mine, SAMPLE | {"a.o": mine.encode()})
                assert cache.store_artifacts(key(mine), folder, SAMPLE_NAMES)
                assert cache.store_value(key(mine), b"shared") and cache.pool("p").add(mine, folder)
                if theirs:
                    assert cache.restore_artifacts(key(theirs), folder) and cache.restore_value(key(theirs))
                    assert (
                        read(folder)
                        == read(cache.pool("p").path(theirs))
                        == SAMPLE | {"a.o": theirs.encode()}
                    )
                shutil.rmtree(folder)
            assert os.umask(0) == umask

        return work

    def trim():
        with Cache(root) as cache:
            cache.pool("p").delete()
            return cache.trim(0), cache.gc(grace=0), cache.stats()

    as_user(build("alice", None), ALICE, umask)
    as_user(build("bob", "alice"), BOB, umask)
    as_user(build("alice2", "bob"), ALICE, umask)
    trimmed, collected, stats = as_user(trim, BOB, umask)
    assert trimmed.freed_bytes and not trimmed.failures and not collected.failures
    assert (stats.files, stats.entries, stats.pooled_bytes, stats.hits) == (0, 0, 0, 4)


def test_a_deletion_that_fails_is_reported_and_not_counted(public):
    def work():
        cache = Cache(public / "cache")
        cache.store_value(KEY, b"a" * 100)
        cache.store_value(OTHER, b"b" * 10)
        stuck = next(path for path in stored(cache.root, "values") if path.stat().st_size == 100)
        stuck.parent.chmod(0o555)
        return cache.trim(0), str(stuck), bool(cache.restore_value(KEY))

    report, stuck, still_there = as_user(work)
    assert (report.freed_bytes, report.reclaimable_bytes) == (10, 100) and still_there
    assert len(report.failures) == 1 and stuck in report.failures[0]


def test_gc_keeps_content_while_an_entry_that_may_name_it_cannot_be_read(public):
    def work():
        cache = Cache(public / "cache", "copy")
        cache.store_artifacts(KEY, write(public / "build", {"a": b"data"}), ["a"])
        (entry,) = stored(cache.root, "meta")
        entry.chmod(0)
        report = cache.gc(grace=0)
        entry.chmod(0o644)
        return report, bool(cache.restore_artifacts(KEY, public / "target"))

    report, still_there = as_user(work)
    assert report.freed_bytes == 0 and KEY in report.failures[0] and still_there


def test_a_read_only_folder_in_an_old_output_does_not_stop_its_replacement(public):
    def work():
        cache = Cache(public / "cache")
        cache.store_artifacts(KEY, write(public / "build", {"out/new": b"new"}), ["out"])
        (write(public / "target", {"out/locked/old": b"old"}) / "out/locked").chmod(0o555)
        return bool(cache.restore_artifacts(KEY, public / "target"))

    assert as_user(work) and read(public / "target") == {"out/new": b"new"}
