import json
import os

import pytest

from benchmarks import servers
from buildcache import Cache
from buildcache.base.config import Settings
from buildcache.cli import doctor
from tests.support import COMMAND, KEY, cli, need_programs, posix_only, python, read, sh, write
from tests.support.machine import disk, mounted
from tests.support.web import keeping


def findings(*arguments, status=0):
    return {each["check"]: each for each in json.loads(cli(*arguments, "--json", status=status).stdout)}


def test_on_a_good_machine_all_works_and_nothing_is_left(tmp_path):
    with disk(tmp_path) as drive:
        before = read(write(drive.path, {"team/other": b""}))
        found = findings(
            "--root", drive.path / "new/cache", "doctor", drive.path, "--remote", f"file://{drive.path}/team"
        )
        assert list(found) == [
            "outputs",
            "seals",
            "remembered hashes",
            "tracing",
            "remote reading",
            "remote writing",
        ]
        assert found["outputs"]["result"].startswith("linked") and read(drive.path) == before


def test_another_mount_is_named_with_its_remedy(tmp_path):
    with mounted(tmp_path / "memory", "-t", "tmpfs", "none") as memory:
        found = findings("doctor", memory, status=1)
    assert "copied, because" in found["outputs"]["result"] and "same mount" in found["outputs"]["remedy"]
    assert not found["remembered hashes"]["ok"]


def test_clones_are_told_from_copies(tmp_path):
    with disk(tmp_path, "xfs") as drive:
        found = findings("--root", drive.path / "cache", "--mode", "copy", "doctor", drive.path)
    assert found["outputs"]["result"] == "cloned, because the mode is copy"


def test_coarse_times_break_the_seal(tmp_path):
    with disk(tmp_path) as drive:
        sh(["umount", drive.path]), sh(["mkfs.ext4", "-qF", "-I", "128", drive.image]), drive.mount()
        assert not findings("--root", drive.path / "cache", "doctor", drive.path, status=1)["seals"]["ok"]


@posix_only("strace")
def test_tracing_fails_under_another_tracer():
    printed = cli("run", "--trace", "--", *COMMAND, "doctor", status=1).stdout
    assert any(
        line.split()[:2] == ["PROBLEM", "tracing"] and "-i and -o" in line for line in printed.splitlines()
    )


def test_a_remote_that_cannot_be_written_or_reached(tmp_path, monkeypatch):
    need_programs("nginx")
    monkeypatch.setenv("BUILDCACHE_REMOTE_WRITE", "1")
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", writable=False) as server:
        found = findings("doctor", "--remote", server.url, status=1)
    assert found["remote reading"]["ok"] and "405" in found["remote writing"]["result"]
    assert (
        "nothing listens" in findings("doctor", "--remote", server.url, status=1)["remote reading"]["result"]
    )
    assert not os.path.exists("cache")


@pytest.mark.parametrize(
    ("theirs", "ours", "ok", "said"),
    [
        ("team", "team", True, "fits 1 of the 1"),
        ("team", "typo", False, "is not the team's"),
        ("team", None, False, "ignores these uploads"),
        (None, "team", False, "are not signed"),
    ],
)
@pytest.mark.parametrize("can_list", [True, False])
def test_the_signing_key_is_tried_on_the_teams_entries(tmp_path, cache, can_list, theirs, ours, ok, said):
    if not can_list:  # The doctor then asks for the keys that this machine has.
        cache.store_value(KEY, b"v")
    with keeping() as server:
        url = f"file://{tmp_path}/team" if can_list else server
        with Cache(tmp_path / "ci", remote=url, remote_write=True, signing_key=theirs) as ci:
            ci.store_value(KEY, b"v")
        settings = Settings(remote_url=url, remote_write=True, signing_key=ours)
        found = doctor._remote(settings, str(tmp_path))[-1]
    assert (found.check, found.ok) == ("signing key", ok) and said in found.result


def test_bad_input_is_named():
    assert "not a directory" in cli("doctor", "nowhere", status=2).stderr
    assert "not a folder" in cli("doctor", "--remote", f"file://{os.getcwd()}/typo", status=1).stdout
    assert not os.path.exists("typo")
    write(".", {"full/of": b"other files"})
    assert "not a buildcache root" in cli("--root", "full", "doctor", status=1).stdout


def test_what_a_killed_run_left_is_swept_by_the_next(fresh):
    folder = fresh()
    code = "import sys, buildcache.cli.doctor as d; d._sample_in(sys.argv[1], d.ExitStack())"
    python(code, folder)
    assert os.listdir(folder)
    sh([*COMMAND, "doctor", folder], check=False)
    assert not os.listdir(folder)
