"""Generated programs give the same result traced as untraced. `STEPS=20000` plays longer."""

import json
import os
import sys
from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from buildcache.fs import temp
from buildcache.run import run
from tests.histories.test_steps import PHASES
from tests.support import FOLDER, Executable, Link, read, sh, write

PROGRAM = [sys.executable, "-I", "-S", "-B", str(Path(__file__).with_name("program.py"))]
EXAMPLES = int(os.environ.get("STEPS", 240)) // 12
TREE = {"a": b"A", "b": b"B", "d/a": b"DA", "d/e/a": b"DEA", "to-d": Link("d"), "to-a": Link("a")}
OLD = [*TREE, "to-d/a", "to-d/e/../a", "d/e", "x", "d/x"]
NEW = ["o", "p", "d/o", "to-d/p", "n", "n/o", "x"]
CHANGES = ["write", "write", "create", "append", "truncate", "mkdir", "symlink", "link", "rename", "unlink"]
CHANGES += ["rmdir", "chmod", "sweep", "fill"]


def pick(*choices):
    return st.sampled_from(choices)


_styles, _doers = pick("relative", "absolute", "descriptor"), pick("itself", "thread", "child")
_looks = st.tuples(
    pick("read", "read", "stat", "readlink", "list"), pick(*OLD * 5, *NEW), pick(*OLD), _styles, _doers
)
_changes = st.tuples(pick(*CHANGES), pick(*NEW * 6, *OLD), pick(*OLD, *NEW), _styles, _doers)
programs = st.lists(_looks | _changes, min_size=2, max_size=7)
_contents = pick(None, b"Z", b"ZZ", b"", Executable(b"A"), Link("b"), Link("d/e"), FOLDER)
_edits = st.tuples(pick(*(name for name in [*OLD, *NEW] if not name.startswith("to-d/"))), _contents)
_turns = pick("again", "again", "start") | st.tuples(pick("a", "d/a"), pick(b"A", b"DA")) | _edits
histories = st.lists(_turns, min_size=6, max_size=6)


def change(folder, turn):
    if turn == "start":
        temp.remove(str(folder)), write(folder, TREE)
    elif turn != "again" and all(
        each.is_dir() or not os.path.lexists(each) for each in (folder / turn[0]).parents
    ):
        temp.remove(str(folder / turn[0]))
        write(folder, {} if turn[1] is None else dict([turn]))


def modes(folder):
    return {path.relative_to(folder): path.lstat().st_mode for path in folder.rglob("*")}


@pytest.mark.parametrize("weather", ["calm", "signals"])
def test_a_traced_program_leaves_what_an_untraced_one_does(tmp_path, weather):
    hits = []

    @settings(max_examples=EXAMPLES, phases=PHASES)
    @given(programs, histories)
    @example(
        [("write", "o", "x", "relative", "itself"), ("symlink", "o", "x", "relative", "itself")],
        [("o", b"old"), "again"],
    )
    def check(program, history):
        command = [*PROGRAM, weather, json.dumps(program)]
        for folder in (real := tmp_path / "one/app", traced := tmp_path / "two/app"):
            change(folder, "start")
        temp.remove(os.environ["BUILDCACHE_ROOT"])
        for number, turn in enumerate(history):
            change(real, turn), change(traced, turn)
            printed, result = sh(command, cwd=real).stdout, run(command, trace=True, cwd=traced, echo=False)
            assert (result.returncode, result.stdout.decode(), read(traced)) == (0, printed, read(real)), (
                number,
                result,
            )
            assert modes(traced) == modes(real), (number, result)
            hits.append(result.hit)

    check()
    print(f"{sum(hits)} hits in {len(hits)} steps")
    assert sum(hits) > len(hits) / 5
