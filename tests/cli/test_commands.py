import json
import os
import subprocess
from contextlib import suppress

import pytest

import buildcache
from buildcache.__main__ import start
from tests.support import (
    COMMAND,
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    cli,
    edit,
    posix_only,
    read,
    sh,
    stored,
    write,
)
from tests.support.machine import open_terminal


@pytest.fixture
def call(capsys):
    """The command line, in this process."""

    def invoke(*arguments, status=0):
        assert start(list(map(str, arguments))) == status
        return capsys.readouterr()

    return invoke


def test_store_show_restore_and_discard(call, fresh):
    build, target = fresh(SAMPLE), fresh()
    assert "no entry" in call("restore", KEY, "-C", target, status=1).err
    assert call("store", KEY, *SAMPLE_NAMES, "-C", build, "--cost", "2m").out == "Stored: 5 outputs\n"
    assert (
        json.loads(call("store", KEY, *SAMPLE_NAMES, "-C", build, "--json").out)["result"]
        == "already_present"
    )
    shown = json.loads(call("--json", "show", KEY).out)
    assert (sorted(shown["artifacts"]), shown["cost"]) == (SAMPLE_NAMES, 120)
    call("restore", KEY, "-C", target, "--only", "a.o")
    assert list(read(target)) == ["a.o"]
    call("restore", KEY, "-C", target)
    assert read(target) == SAMPLE
    assert "not deterministic" in call("store", KEY, "a.o", "-C", build, status=3).err
    assert "it needs" in call("store", OTHER, "a.o", "-C", build, "--needs", "0" * 16, status=3).err
    call("discard", KEY), call("discard", KEY, status=1), call("show", KEY, status=1)


def test_trim_stats_verify_and_clear(call, cache, put):
    put(cache, KEY, {"a": bytes(2_500_000)})
    assert "2.5 MB" in call("stats").out
    assert call("trim", "--goal", "1 mb", "--dry-run").out.startswith("Would free 2.5 MB: 1 file and 1 entry")
    assert json.loads(call("trim", "--older-than", "30d", "--json").out)["freed_bytes"] == 0
    call("verify")
    edit(stored(cache.root)[0], b"junk")
    assert f"damaged: {stored(cache.root)[0].as_posix()}" in call("verify", status=1).out
    call("verify", "--repair", status=1), call("verify"), call("clear")
    assert json.loads(call("stats", "--json").out)["entries"] == 0


def test_pools(call, fresh):
    owner = fresh()
    digest = call(
        "pool", "add", "p", "data", fresh(SAMPLE), "--owner", owner, "--metadata", '{"a": 1}'
    ).out.strip()
    assert read(call("pool", "path", "p", "data").out.strip()) == SAMPLE
    assert owner.as_posix() in call("pool", "list").out and '{"a": 1}' in call("pool", "list", "p").out
    assert "pool p" in call("pool", "why", digest).out and "last used" in call("gc").out
    call("pool", "remove", "p", "data"), call("pool", "path", "p", "data", status=1)
    assert "7.0 days of grace left" in call("gc").out
    call("pool", "remove", "p"), call("pool", "remove", "p", status=1)
    assert json.loads(call("gc", "--grace", "0", "--json").out)["freed_files"] > 0
    call("pool", "why", digest, status=1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["restore", "xyz"], "'xyz' is not a key"),
        (["store", KEY, "../x"], "not a relative path"),
        (["store", KEY], "Missing argument"),
        (["trim", "--goal", "10 parsecs"], "not a size"),
        (["trim", "--older-than", "soon"], "not a duration"),
        (["trim"], "--goal"),
        (["trim", "--goal", "0", "--policy", "luck"], "not a policy"),
        (["store", KEY, "typo"], "does not exist"),
        (["restore", KEY, "-C", __file__], "not a directory"),
        (["--mode", "fast", "stats"], "bad mode"),
        (["--root", "", "stats"], "bad root"),
        (["frobnicate"], "No such command"),
        (["run", "--bogus", "--", "true"], "No such option"),
        (["run", "--recheck", "often", "--", "true"], "probability"),
        (["run", "-i", "a", "./deploy.sh", "--", "true"], "one path each"),
        (["stats", "--root", "r"], "before the command"),
        (["run", "--"], "Missing argument"),
        (["pool", "add", "p", "n", "http://127.0.0.1:1/f"], "--hash"),
    ],
)
def test_a_mistake_gets_one_line_that_names_the_cause_and_changes_nothing(call, tmp_path, arguments, cause):
    output = call(*arguments, status=2)
    assert cause in output.err and len(output.err.splitlines()) == 1
    assert not output.out and not os.listdir(tmp_path)


@pytest.mark.parametrize("command", [["trim", "--goal", "0"], ["clear"], ["gc"], ["run", "--", "true"]])
def test_a_folder_of_other_files_is_refused(call, fresh, command):
    assert "not a buildcache root" in call("--root", folder := fresh(SAMPLE), *command, status=2).err
    assert read(folder) == SAMPLE


@posix_only("names that are any bytes")
def test_names_cannot_control_the_terminal(call, fresh):
    name = os.fsdecode(b"\x1b[2J[bold]\xff")
    call("store", KEY, name, "-C", fresh({name: b"x"}))
    call("pool", "add", name, name, fresh())
    printed = (
        call("show", KEY).out + call("pool", "list").out + call("gc").out + call("show", name, status=2).err
    )
    assert "\x1b" not in printed and printed.count(r"\x1b[2J[bold]\udcff") == 4


def test_the_version_and_both_ways_to_start():
    assert (
        cli("--version").stdout
        == sh(["buildcache", "--version"]).stdout
        == f"buildcache {buildcache.__version__}\n"
    )


def test_every_command_has_help_with_an_example(call):
    from tests.test_public_surface import commands

    for words, command in commands():
        if not hasattr(command, "commands"):
            assert f"buildcache {' '.join(words)}" in call(*words, "--help").out.partition("Examples:")[2]


def test_long_work_shows_a_bar_on_a_terminal_and_only_there(cache):
    name = f"files/v1/00/{'0' * 64}"
    os.truncate(write(cache.root, {name: b""}) / name, 2**28)
    code = "from buildcache import __main__; from buildcache.cli import common; common._BAR_DELAY = 0; "
    code += "__main__.start(['verify'])"
    assert sh([COMMAND[0], "-c", code]).stderr == ""
    (screen, terminal), shown = open_terminal(), b""
    options = {"stdout": subprocess.DEVNULL, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([COMMAND[0], "-c", code], **options), suppress(OSError):
        os.close(terminal)
        while chunk := os.read(screen, 4096):  # A terminal with no writer left gives EIO.
            shown += chunk
    os.close(screen)
    assert b"100%" in shown


def test_a_name_that_the_terminal_lacks_is_escaped(cache):
    cache.pool("caf\N{LATIN SMALL LETTER E WITH ACUTE}", owner=".")
    assert "caf\\xe9" in cli("pool", "list", env=os.environ | {"PYTHONIOENCODING": "ascii"}).stdout
