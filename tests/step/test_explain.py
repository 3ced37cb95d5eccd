"""Why a rule missed, and why a step missed on a machine that has never run it."""

import dataclasses
import os
import sys
import zlib
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.run import run
from buildcache.step import history
from tests.support import need_linux, need_root, write
from tests.support.machine import BOB

pytestmark = pytest.mark.usefixtures("project")
SINCE = " since the team's latest result"


def build(cache, action="step", made=None, inside=lambda rule: None, **declared):
    with cache.rule(action, **{"inputs": ["in"], "outputs": ["out"]} | declared) as rule:
        if not rule.hit:
            inside(rule)
            write(declared.get("cwd", "."), {"out": b"built"} if made is None else made)
    return rule


@dataclasses.dataclass
class Options:
    level: int
    name: str = "a"


@pytest.mark.parametrize(
    ("before", "after", "line"),
    [
        ({"action": ["cc", "-O1"]}, {"action": ["cc", "-O2"]}, "argument '-O1' became '-O2'"),
        ({"action": Options(1)}, {"action": Options(2)}, "argument 'level=1' became 'level=2'"),
        ({"action": b"a" * 999}, {"action": b"b" * 999}, "action changed"),
        ({"env": {"CC": "gcc"}}, {"env": {"CC": "clang"}}, "variable CC changed"),
        ({}, {"inputs": ["in", "more"]}, "input more is new"),
        ({"inputs": {"in": "a"}}, {"inputs": {"in": "b"}}, "value of in changed"),
    ],
)
def test_a_rule_says_the_same_before_in_and_after_its_block(cache, before, after, line):
    write(".", {"more": b""})
    assert build(cache, **before).explain() == "miss: this step has not run here before"
    declared = {"action": "step", "inputs": ["in"], "outputs": ["out"]} | after
    said = [cache.rule(**declared).explain()]
    build(cache, inside=lambda rule: said.append(rule.explain()), **after)
    cache.clear(), build(cache, **before)
    assert [*said, build(cache, **after).explain()] == [f"miss: {line}"] * 3
    assert build(cache, **after).explain() == cache.rule(**declared).explain() == "hit"


def test_a_rule_names_a_header_that_changed(cache):
    for text in (b"1", b"2"):
        write(".", {"h": text})
        rule = build(cache, made={"out": text, "d": b"out: h\n"}, depfile="d")
    assert rule.explain() == "miss: input h changed"


def test_a_rule_says_that_its_result_was_trimmed_or_refused_or_that_an_input_is_missing(cache):
    build(cache), cache.discard(build(cache).key)
    assert "trimmed" in build(cache).explain()
    first, second = (build(cache, outputs=["other"], made={}) for _ in "12")
    assert first.explain().splitlines() == ["miss: this step has not run here before", first.reason]
    assert second.explain().endswith(second.reason) and second.reason.startswith("not stored")
    assert "its last run was not stored" in cache.rule("step", outputs=["other"]).explain()
    assert cache.rule("step", inputs=["absent"]).explain() == "miss: the input 'absent' does not exist"
    assert build(Cache(enabled=False)).explain() == "miss: caching is turned off"


def test_a_rule_says_that_its_result_serves_one_directory(cache, fresh):
    first, second = fresh({"in": b""}), fresh({"in": b""})
    said = [build(cache, made={"out": os.fsencode(at)}, cwd=at).explain() for at in (first, first, second)]
    assert "stored for this directory alone, since 'out' holds that path" in said[0]
    assert said[1].startswith("hit\nstored for this directory alone")
    assert said[2].startswith(f"miss: its result serves only {first.as_posix()}")


def test_a_hit_reads_and_writes_no_note(cache, monkeypatch):
    build(cache)
    monkeypatch.setattr(history.History, "__init__", None)
    assert build(cache).hit


@pytest.fixture
def on_a_new_machine(file, tmp_path, fresh):
    def do(work, tree, **options):
        folder = fresh(tree)
        with Cache(tmp_path / f"root-{folder.name}", remote=file, remote_write=True, **options) as cache:
            return work(cache, folder)

    return do


def all_that_is_on(tmp_path, url):
    folder = next(path for path in tmp_path.iterdir() if url.endswith(f"/{path.name}"))
    notes = [path.read_bytes() for path in folder.glob("steps/v1/*/*")]
    return b"".join(
        [*map(zlib.decompress, notes), *(p.read_bytes() for p in folder.rglob("*") if p.is_file())]
    )


def test_a_rule_on_a_new_machine_is_compared_with_the_teams_result(on_a_new_machine, file, tmp_path):
    def said(text=b"1", header=b"1", word="secret-word", value="secret-value"):
        options = {"made": {"out": b"", "d": b"out: h\n"}, "depfile": "d", "env": {"TOKEN": value}}
        rule = on_a_new_machine(
            lambda cache, at: build(cache, word, cwd=at, **options), {"in": text, "h": header}
        )
        return rule.explain().removeprefix("miss: ")  # By now its own note has replaced the team's.

    assert said() == "this step has not run here before"
    assert said(b"2") == "input in changed" + SINCE
    assert said(b"2", b"2") == "input h changed" + SINCE
    assert said(b"2", b"2", "secret-other") == "action changed" + SINCE
    assert said(b"2", b"2", "secret-other", "secret-new") == "variable TOKEN changed" + SINCE
    assert b"TOKEN" in (data := all_that_is_on(tmp_path, file)) and b"secret" not in data


@pytest.mark.parametrize("trace", [False, True])
def test_a_command_on_a_new_machine_is_compared_with_the_teams_result(
    on_a_new_machine, file, tmp_path, trace
):
    if trace:
        need_linux("a tracer")
    script = "import os, shutil, sys; os.path.exists(sys.argv[1]); shutil.copy('in', 'out')"

    def said(text, word):
        command, declared = [sys.executable, "-SB", "-c", script, word], {"outputs": ["out"], "explain": True}
        declared |= {"trace": True} if trace else {"inputs": ["in"]}
        done = on_a_new_machine(lambda cache, at: run(command, cwd=at, cache=cache, **declared), {"in": text})
        return done.explanation[0].removeprefix("miss: ")

    assert said(b"1", "secret-1") == "this command has not run here before"
    assert said(b"2", "secret-1") == "input in changed" + SINCE
    assert said(b"2", "secret-2") == "arguments changed" + SINCE
    assert b"secret" not in all_that_is_on(tmp_path, file)


def test_a_new_machine_learns_that_the_teams_result_serves_one_directory(on_a_new_machine):
    def work(cache, at):
        return build(cache, made={"out": os.fsencode(at)}, cwd=at).explain()

    on_a_new_machine(work, {"in": b""})
    assert "serves only the directory where it was made, since 'out'" in on_a_new_machine(work, {"in": b""})


@pytest.mark.parametrize(
    "data", [None, b"", b"junk", zlib.compress(b"\x91\x01"), zlib.compress(b"\x81\xa1a")]
)
def test_a_note_that_is_damaged_or_not_the_teams_is_ignored(on_a_new_machine, tmp_path, data):
    def work(cache, at):
        return build(cache, cwd=at).explain()

    on_a_new_machine(work, {"in": b"1"})
    (note,) = Path(tmp_path).glob("*/steps/v1/*/*")
    if data is not None:
        note.chmod(0o644), note.write_bytes(data)
    said = on_a_new_machine(work, {"in": b"2"}, signing_key="key" if data is None else None)
    assert said == "miss: this step has not run here before"


def test_no_note_goes_into_a_journal_that_belongs_to_another_user(cache):
    need_root()
    build(cache, ["cc", "-O0"])
    (journal,) = (cache.root / "state").glob("**/rules/*")
    os.chown(journal, BOB, -1)
    build(cache, ["cc", "-Dhunter2"])
    assert b"-O0" in journal.read_bytes() and b"hunter2" not in journal.read_bytes()


def test_a_torn_or_full_journal_spoils_no_later_explanation(cache, monkeypatch):
    build(cache, ["cc", "-O0"])
    (journal,) = (cache.root / "state").glob("**/rules/*")
    journal.write_bytes(journal.read_bytes()[:-9])
    with monkeypatch.context() as patch:
        patch.setattr("buildcache.step.journal._FULL", 1)
        build(cache, ["cc", "-O1"])
    assert not journal.exists()
    assert build(cache, ["cc", "-O2"]).explain() == "miss: argument '-O1' became '-O2'"
