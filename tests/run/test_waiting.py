"""Identical commands wait for the first, unless it may be waiting for them."""

import os
from pathlib import Path

import pytest

from buildcache.run import run, single_flight
from tests.support import bash, shell, write

pytestmark = pytest.mark.usefixtures("runs", "project")

MEET = 'touch "$HERE"; for n in $(seq 400); do [ -e "$THERE" ] && exit; sleep 0.05; done; exit 1'


def test_identical_commands_in_one_pipeline():
    stage = "buildcache run -- tr 1 1"
    assert bash(f"seq 100000 | {stage} | {stage} | {stage} | tail -1").split()[0] == "100000"


def test_a_command_whose_reader_waits_for_its_twin():
    step = "buildcache run -- seq 100000"
    assert bash(f"{step} | (read first; {step} < /dev/null | tail -1; tail -1)").split() == ["100000"] * 2


def test_a_command_that_runs_itself_through_the_cache():
    write(".", {"again": b'[ "$INNER" ] && echo inner || INNER=1 buildcache run -i again -- sh again'})
    assert bash("buildcache run -i again -- sh again").split()[0] == "inner"


def test_one_traced_command_line_in_two_folders():
    write(".", {"a/meet": MEET.encode(), "b/meet": MEET.encode()})
    step = "buildcache run --trace --ignore-env HERE --ignore-env THERE -- sh meet"
    bash(f"(cd a; HERE=x THERE=../b/x {step}) & (cd b; HERE=x THERE=../a/x {step}); wait $!")
    assert Path("a/x").exists() and Path("b/x").exists()


def test_a_twin_that_does_nothing_is_not_waited_for_long(monkeypatch):
    monkeypatch.setattr(single_flight, "IDLE_SECONDS", 0.2)
    monkeypatch.setenv("HERE", "second"), monkeypatch.setenv("THERE", "first")
    write(".", {"meet": MEET.encode()})
    twin = "HERE=first THERE=second buildcache run -i meet -- sh meet > /dev/null 2>&1"
    bash(f"{twin} & until [ -e first ]; do sleep 0.01; done")
    assert run(["sh", "meet"], inputs=["meet"]).returncode == 0 and Path("second").exists()


def test_a_long_log_is_stored_when_the_roots_temporary_folder_has_gone(cache):
    cache.store_value("0" * 16, b"")
    os.rmdir(cache.root / "temp")
    assert run(shell("seq 400000"), echo=False, cache=cache).stored
    assert len(run(shell("seq 400000"), echo=False).stdout.split()) == 400_000
