import re

import pytest

from benchmarks.harness import CheckError, Figure, Suite, require
from benchmarks.report import growths, markdown
from tests.support import PROJECT, python, sh

RELEASE = "b11e021"


def test_only_ratios_that_both_runs_have_are_compared():
    saved = [
        Figure("restore", "to floor", 2),
        Figure("restore", "memory", 10, "MB"),
        Figure("gone", "to floor", 1),
    ]
    now = [
        Figure("restore", "to floor", 3),
        Figure("restore", "memory", 99, "MB"),
        Figure("new", "to floor", 1),
    ]
    assert growths(now, saved) == {"restore, to floor": 0.5}


def test_rounds_interleave_and_a_missed_target_is_shown(tmp_path):
    order = []

    def trial(name):
        return lambda folder: iter([lambda: order.append(name)])

    suite = Suite(tmp_path, full=False, rounds=2)
    suite.race(
        "work", 1, "file", {name: trial(name) for name in ("buildcache", "peer: a", "peer: b")}, {"peer": 0}
    )
    assert order == ["buildcache", "peer: a", "peer: b", "peer: b", "peer: a", "buildcache"]
    assert [figure.name for figure in suite.figures] == ["to peer"] and "missed" in markdown(suite)


def test_a_race_that_is_out_of_time_ends_after_three_rounds(tmp_path):
    suite = Suite(tmp_path, full=False, rounds=9, seconds=0)
    suite.race("work", 1, "file", {"buildcache": lambda folder: iter([list])})
    assert suite.timings[0].rounds == 3


def test_the_last_of_the_turns_is_checked_too(tmp_path):
    turns = iter([(list, list), (list, lambda: require(False, "the last output"))])
    with pytest.raises(CheckError, match="the last output"):
        Suite(tmp_path, full=False, rounds=1).race_in_turns("work", 1, "rule", {"buildcache": turns}, {}, 2)


def test_release_1_2_has_all_that_the_workloads_import_so_that_it_can_be_raced(tmp_path):
    if sh(["git", "cat-file", "-e", RELEASE], cwd=PROJECT, check=False).returncode:
        pytest.skip("this checkout lacks the history")
    sh(f"git archive {RELEASE} buildcache | tar -xC {tmp_path}", cwd=PROJECT)
    texts = (path.read_text() for path in PROJECT.glob("benchmarks/*.py"))
    imports = [line for text in texts for line in re.findall(r"(?m)^from buildcache\b.*", text)]
    imports.append(f"import runpy; runpy.run_path({str(PROJECT / 'benchmarks/internals.py')!r})")
    loaded = python("\n".join([*imports, "import buildcache; print(buildcache.__file__)"]), cwd=tmp_path)
    assert imports and loaded.stdout.startswith(str(tmp_path))
