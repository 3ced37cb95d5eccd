"""What differs on macOS, acted on Linux. No Mac has run these."""

import os
import subprocess
import sys
import unicodedata
from pathlib import Path
from types import SimpleNamespace

import pytest

from buildcache import Cache, system
from buildcache.system import fallbacks
from tests.support import COMMAND, KEY, PROJECT, cli, need, need_posix, need_programs, read, sh
from tests.support.machine import open_terminal

need_posix("the calls of Linux and macOS")

from buildcache.system.posix import libc, macos  # noqa: E402


@pytest.fixture(autouse=True)
def as_macos(monkeypatch):
    if sys.platform == "linux":
        monkeypatch.setenv("PYTHONPATH", str(PROJECT / "tests/support/as_macos"), prepend=os.pathsep)


def test_a_trace_runs_the_command_untraced_and_says_so(cache):
    assert "needs Linux" in cli("run", "--trace", "--", "sh", "-c", "echo > made; exit 3", status=3).stderr
    assert os.path.exists("made") and not cache.stats().entries
    assert "needs Linux" in cli("doctor", status=1 if sys.platform == "linux" else 0).stdout


@pytest.mark.parametrize(
    ("script", "stored"), [("read x", False), ("read x < /dev/tty", False), ("x=typed", True)]
)
def test_a_command_gets_the_terminal_and_is_not_stored_if_it_may_have_read_it(cache, script, stored):
    need_programs("setsid")
    need(os.geteuid() == 0, "root, to set back the time of /dev/tty")
    ours, theirs = open_terminal()
    os.write(ours, b"typed\n")
    tool = ["sh", "-c", f"test -t 0 && {script}; echo $x > out"]
    said = sh(
        ["unshare", "-m", "sh", "-ec", OWN_TTY, "sh", *COMMAND, "run", "-o", "out", "--", *tool], stdin=theirs
    )
    assert ("read its terminal" in said.stderr) != stored and bool(cache.stats().entries) == stored
    assert Path("out").read_text() == "typed\n"


# Tests that run together would move the time of the machine's one /dev/tty.
OWN_TTY = 'mknod tty c 5 0; mount --bind tty /dev/tty; exec setsid --ctty --wait "$@"'


@pytest.mark.parametrize(
    ("script", "stored"), [("true", True), ("head -c1 <&142", False), ("echo >&143", False)]
)
def test_a_leaked_descriptor_matters_only_if_it_is_used(cache, script, stored):
    reading, writing = os.pipe()
    os.write(writing, b"data")

    def leak():
        os.dup2(reading, 142), os.dup2(writing, 143)

    command = [*COMMAND, "run", "--", "bash", "-c", script]
    subprocess.run(command, stdin=subprocess.DEVNULL, close_fds=False, preexec_fn=leak, check=True)
    assert bool(cache.stats().entries) == stored


def test_a_command_that_writes_its_own_redirection_is_not_stored(cache):
    said = sh(f"{' '.join(COMMAND)} run -o out -- sh -c 'echo direct >> out' > out").stderr
    assert "is also where its output is redirected" in said and not cache.stats().entries


def test_cloning_never_changes_the_umask(monkeypatch):
    monkeypatch.setattr(
        libc, "_library", SimpleNamespace(fclonefileat=lambda *call: Path("clone").touch() or 0)
    )
    expected = 0o666 & ~system.umask()
    monkeypatch.setattr(os, "umask", lambda mask: pytest.fail("it set the umask"))
    assert macos.clone_as(0, "clone", 0o666) and os.stat("clone").st_mode & 0o777 == expected


@pytest.mark.parametrize(("kind", "is_trusted"), [(b"apfs", True), (b"hfs", False), (b"smbfs", False)])
def test_hashes_are_remembered_on_apfs_alone(monkeypatch, kind, is_trusted):
    def fstatfs(descriptor, answer):
        answer[72 : 72 + len(kind)] = kind
        return 0

    monkeypatch.setattr(libc, "_library", SimpleNamespace(fstatfs=fstatfs))
    assert fallbacks.tracks_changes(0, macos.file_system(0)) == is_trusted


@pytest.mark.parametrize("above", ["", "d/"])
@pytest.mark.parametrize("names", [("A", "a"), ("\u00e9", "e\u0301"), ("A/x", "a/y")])
def test_two_names_that_the_disk_takes_for_one_are_a_miss_that_names_them(fresh, monkeypatch, above, names):
    """No such disk can be mounted here, so the look for the second name is injected. Wine's is real."""
    tree, cache = {above + name: name.encode() for name in names}, Cache(mode="copy")
    if read(build := fresh(tree)) != tree:
        pytest.skip("needs a disk that tells the names apart")
    assert cache.store_artifacts(KEY, build, ["d"] if above else names)
    assert cache.restore_artifacts(KEY, target := fresh()) and read(target) == tree

    def lexists(path):
        folder, name = os.path.split(path)
        return os.path.isdir(folder) and fold(name) in map(fold, os.listdir(folder))

    def fold(name):
        return unicodedata.normalize("NFC", name).lower()

    monkeypatch.setattr(os.path, "lexists", lexists)
    reason = cache.restore_artifacts(KEY, target := fresh()).reason
    assert all(repr(name.partition("/")[0]) in reason for name in names) and not read(target)
