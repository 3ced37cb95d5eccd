"""The table of tools, `buildcache.toml`, and what users can see of a trace."""

import json
import os

import pytest

from buildcache import UsageError
from tests.support import Executable, bash, cli, need_programs, read, sh, tick, write
from tests.trace.tracing import trace

ROW = '[[tool]]\nprogram = "mytool"\ncaches = [".mine", "~/.cache/mytool"]\n'
# It copies its input only if that looks newer than its cache.
TOOL = b"""#!/bin/sh
mkdir -p .mine ~/.cache/mytool; echo ran >> ~/.cache/mytool/log; echo src/* * > /dev/null
[ -e .mine/seen ] && [ "$(stat -c %s%y in)" = "$(cat .mine/seen)" ] ||
    { cp in .mine/in; stat -c %s%y in > .mine/seen; }
cat .mine/in > out
"""


@pytest.fixture
def mytool(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(write(tmp_path / "home", {})))
    write(".", {"mytool": Executable(TOOL), "buildcache.toml": ROW.encode()})


def test_a_projects_row_leaves_a_cache_out_and_an_edit_is_still_seen(mytool):
    for text, hit in ((b"1", False), (b"1", False), (b"1", True), (b"2", False), (b"1", False)):
        if text != read(".")["in"]:
            tick(), write(".", {"in": text})
        assert trace("./mytool").hit == hit and read(".")["out"] == text
    sh("rm -r .mine out"), trace("./mytool"), sh("rm -r .mine out")
    assert trace("./mytool").hit and not os.path.exists(".mine")


def test_a_cache_that_another_program_reads_is_an_input(mytool):
    sh("./mytool")
    for text in (b"1", b"2"):
        write(".mine", {"extra": text})
        assert trace("./mytool; cat .mine/extra").stdout == text


def test_a_row_can_ask_for_clean():
    write(
        ".",
        {"mytool": Executable(b"#!/bin/sh\ncat in >> out"), "buildcache.toml": f"{ROW}clean = true".encode()},
    )
    assert [trace("./mytool; true").hit for _ in range(2)] == [False, True] and read(".")["out"] == b"input"


def test_the_file_is_part_of_the_key_and_may_have_any_usual_encoding():
    trace("cat in")
    for number, encoding in enumerate(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]):
        write(".", {"buildcache.toml": ROW.replace("\n", "\r\n").encode(encoding)})
        assert trace("cat in").hit == bool(number)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ('root = "/x"', "'root'"),
        ('remote_url = "http://127.0.0.1"', "'remote_url'"),
        ('ignore_env = "A"', "'ignore_env'"),
        ('ignore_env = ["A=1"]', "'ignore_env'"),
        ("\n\n[[tool]\n", "line 3"),
        ("[tool]\nprogram = 'a'", r"\[\[tool\]\]"),
        ("[[tool]]\ncaches = []", "'program' of tool 1"),
        (f"{ROW}[[tool]]\nprogram = 'b'\ncache = []", "'cache' of tool 2"),
        (f"{ROW}clean = 'yes'", "'clean'"),
        *(
            (f"[[tool]]\nprogram = 'a'\ncaches = ['{each}']", "'caches'")
            for each in (".", "~", "**", "../x", "")
        ),
        ("# \udce9", "line 1"),
    ],
)
def test_a_mistake_names_its_line_or_key(text, named):
    write(".", {"buildcache.toml": os.fsencode(text)})
    with pytest.raises(UsageError, match=named):
        trace("true")


def test_gits_index_is_an_input_like_any_other():
    need_programs("git")
    sh("rm -r .git; git init -q; git add in; git -c user.name=a -c user.email=a@b commit -qm first")
    assert trace("git ls-files").stored and trace("git ls-files").hit
    sh("git rm -q --cached in")
    assert not trace("git ls-files").stdout


def test_a_listing_of_the_repository_is_not_advised_as_an_input():
    said = trace("ls .git > /dev/null; cat in > out").explanation
    assert said[-1] == "declare it with -i in -o out" and "it lists '.git'" in " ".join(said)


def test_a_folder_on_the_path_or_for_temporary_files_counts_where_it_is(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", f"{write(tmp_path / 'bin', {})}:{os.environ['PATH']}")
    monkeypatch.setenv("TMPDIR", str(write(tmp_path / "tmp", {})))
    assert trace("rm $(mktemp)").stored
    assert trace("rm $(mktemp)", cwd=write(tmp_path / "far/away", {".git/HEAD": b""})).hit


def test_explain_compares_with_the_nearest_result_and_puts_the_source_first():
    many = {f".state/{number}": b"1" for number in range(9)}
    for change in (many | {"src/a.txt": b"1"}, dict.fromkeys(many, b"2") | {"src/a.txt": b"2"}):
        write(".", change), (said := trace("cat .state/* src/a.txt in").explanation)
    assert said[0] == "miss: input src/a.txt changed" and said[4].endswith("of 10 changes")
    write(".", many | {"src/a.txt": b"1", "in": b"new"})
    assert trace("cat .state/* src/a.txt in").explanation[:-1] == ["miss: input in changed"]


def test_explain_says_why_a_command_that_is_never_stored_runs():
    said = [trace("echo >> in").explanation[0] for _ in range(2)][1]
    assert said.startswith("miss: its last run was not stored: it changed")


def test_show_lists_what_was_recorded():
    key = trace("cat in absent; ls src > out").key
    rows = {tuple(line.split()) for line in cli("show", key, "--inputs").stdout.splitlines()}
    assert {("input", "in"), ("path", "absent"), ("listing", "src"), ("written", "out")} <= rows
    said = bash("buildcache run --explain --depfile dep -- sh -c 'echo x: src/a.txt > dep'")
    listed = json.loads(cli("show", said.split()[-1], "--inputs", "--json").stdout)
    assert listed["inputs"] == [{"kind": "input", "name": "src/a.txt"}]


def test_stats_say_which_commands_pay(cache):
    for script in ["sleep 1", "true", "echo >> in"] * 3:
        cli("run", "--trace", "--", "sh", "-c", script)
    rows = {each.command[6:]: each for each in cache.stats(commands=True).commands}
    assert [(each.hits, each.misses, each.refusals) for each in map(rows.get, ("sleep 1", "echo >> in"))] == [
        *((2, 1, 0), (0, 3, 3))
    ]
    assert rows["sleep 1"].seconds_saved > 1.5 and rows["true"].seconds_added > 0
    line = next(
        line for line in cli("stats", "--commands", "--zero").stdout.splitlines() if line.endswith("true")
    )
    assert "costs more than it saves" in line and not cache.stats(commands=True).commands
