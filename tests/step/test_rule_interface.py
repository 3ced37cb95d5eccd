"""What a real build tool needs of `rule`: discovered inputs, a value, failure, dry runs and asyncio."""

import asyncio
import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from buildcache import Cache, UsageError
from buildcache.fs import files
from buildcache.state import hash_cache
from buildcache.step import hit
from tests.support import KEY, WINDOWS, Link, need_linux, read, write

pytestmark = pytest.mark.usefixtures("project")


def build(cache, then=lambda rule: None, value=b"log", **declared):
    with cache.rule("step", **{"inputs": ["in"], "outputs": ["out"]} | declared) as rule:
        if not rule.hit:
            write(declared.get("cwd", "."), {"out": b"built"})
            rule.value = value
            then(rule)
    return rule


def discovering(cache, *paths, then=lambda: None, **declared):
    return build(cache, lambda rule: (then(), rule.add_inputs(paths)), discover=True, **declared)


def compile_in(cache, folder):
    def list_headers(rule):
        write(folder, {"out.d": f"out: {folder}/h\n".encode()})

    return build(cache, list_headers, depfile="out.d", cwd=folder).hit


def test_a_depfile_adds_inputs_and_comes_back_with_this_checkouts_paths(cache, fresh):
    first, second = fresh({"in": b"", "h": b"1"}), fresh({"in": b"", "h": b"1"})
    assert [compile_in(cache, each) for each in (first, second)] == [False, True]
    assert (second / "out.d").read_text() == f"out: {second}/h\n"
    assert [compile_in(cache, write(first, {"h": text})) for text in (b"2", b"1", b"2")] == [
        False,
        True,
        True,
    ]


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("src/a.txt", {"src/a.txt": b"edited"}),
        ("src", {"src/deep/new": b""}),
        ("src", {"src/deep/b.txt": b"edited"}),
        ("absent", {"absent": b""}),
        ("no/such/file", {"no/such/file": b""}),
        ("[in]", {"[in]": b""}),
        (".", {"new": b""}),
    ],
)
def test_an_added_file_folder_or_absent_path_counts(cache, path, change):
    if path in ("absent", "no/such/file", "[in]", "."):
        need_linux("inotify")  # Nothing else shows that no file came and went beside the output.
    assert [discovering(cache, path).hit for _ in range(2)] == [False, True]
    write(".", change)
    assert [discovering(cache, path).hit for _ in range(2)] == [False, True]


@pytest.mark.parametrize(
    ("path", "change"),
    [
        ("src/a.txt", lambda: write(".", {"src/a.txt": b"edited"})),
        ("src/a.txt", lambda: os.unlink("src/a.txt")),
        ("link", lambda: os.unlink("link")),
        ("link", lambda: write(".", {"src/a.txt": b"edited"})),
        ("src/deep/b.txt", lambda: os.rename("src", "elsewhere")),
        ("src", lambda: os.unlink("src/deep/b.txt")),
        ("src", lambda: Path("src/c.md").write_text("edited")),
        (".", lambda: os.unlink("link")),
        ("absent", lambda: Path("absent").touch()),
    ],
)
def test_an_added_input_that_changed_meanwhile_stores_nothing(cache, path, change):
    write(".", {"link": Link("src/a.txt")})
    assert "changed while the step ran" in discovering(cache, path, then=change).reason
    assert not cache.stats().entries


@pytest.mark.parametrize(
    "change",
    [
        lambda: write(".", {"one/h": b"edited"}),
        lambda: write(".", {"one/h": Link("../two/h")}),
        lambda: (os.rename("one", "old"), os.rename("two", "one")),
    ],
    ids=["edited", "linked", "swapped"],
)
def test_a_remembered_hash_does_not_hide_a_change_meanwhile(cache, monkeypatch, change):
    """Another job of the build hashes the new header before this one ends."""
    monkeypatch.setattr(hash_cache, "SETTLING_NS", -(10**9))
    monkeypatch.setattr(hash_cache, "WRITTEN_BACK_NS", -(10**9))
    write(".", {"one/h": b"1", "two/h": b"2"})
    rule = discovering(cache, "one/h", then=lambda: (change(), cache.hash_files(["one/h"])))
    assert "changed while the step ran" in rule.reason
    assert not cache.stats().entries


@pytest.mark.parametrize(("text", "said"), [(None, "did not write its depfile"), (b"junk", "not a depfile")])
def test_a_bad_depfile_stores_nothing(cache, text, said):
    assert said in build(cache, lambda rule: text and write(".", {"dep": text}), depfile="dep").reason
    assert not cache.stats().entries


@pytest.mark.parametrize("value", [b"", b"\0\xff binary", b"long" * 10**6], ids=["empty", "binary", "long"])
@pytest.mark.parametrize("outputs", [[], ["out"]])
def test_a_value_comes_back_byte_for_byte(cache, value, outputs):
    build(cache, value=value, outputs=outputs)
    assert (rule := build(cache, value=b"unused", outputs=outputs)).hit and rule.value == value


def test_a_value_that_holds_the_checkouts_path_stays_with_it(cache, fresh):
    for folder in [fresh({"in": b""}), fresh({"in": b""})] * 2:
        assert build(cache, value=bytes(folder), cwd=folder).value == bytes(folder)
    assert cache.stats().hits == 2


def test_a_failed_rule_stores_nothing_and_keeps_its_value(cache, caplog):
    rule = build(cache, lambda rule: rule.fail())
    assert (rule.value, rule.reason) == (b"log", "not stored: the step failed") and not caplog.messages
    assert not build(cache).hit


def test_a_mapping_gives_the_variables_that_the_step_will_get(cache, monkeypatch):
    monkeypatch.setenv("CC", "gcc")
    assert [build(cache, env=env).hit for env in (["CC"], {"CC": "gcc"}, {"CC": "clang"}, {"CC": None})] == [
        *(False, True, False, False)
    ]


@pytest.mark.parametrize("value", [b"", b"new"])
def test_force_replaces_the_result(cache, value):
    build(cache)
    assert not build(cache, lambda rule: write(".", {"out": b"other"}), value, force=True).hit
    os.unlink("out")
    assert build(cache).value == value and read(".")["out"] == b"other"


def test_a_rule_hits_only_with_what_it_needs(cache):
    build(cache), cache.store_value(KEY, b"needed")
    assert [build(cache, needs=[KEY]).hit for _ in range(2)] == [False, True]
    assert cache.peek(build(cache).key).needs == (KEY,)
    cache.discard(KEY)
    assert not build(cache, needs=[KEY]).hit


def test_peek_changes_no_output_and_no_counter(cache):
    rule = cache.rule("step", inputs=["in"], outputs=["out"], clean=True)
    write(".", {"out": b"old"})
    assert not rule.peek() and read(".")["out"] == b"old"
    build(cache), os.unlink("out")
    assert rule.peek() and not os.path.exists("out")
    assert (cache.stats().hits, cache.stats().misses) == (0, 1)
    assert not cache.rule("link", inputs=["out"]).peek()


@pytest.mark.parametrize(
    ("misuse", "said"),
    [
        (lambda cache: build(cache, lambda rule: rule.add_inputs(["in"])), "discover=True"),
        (lambda cache: build(cache, lambda rule: rule.add_inputs("in"), discover=True), "list of paths"),
        (lambda cache: build(cache, value="text"), "must be bytes"),
        (lambda cache: build(cache, lambda rule: rule.__enter__()), "open already"),
        (lambda cache: build(cache).fail(), "only inside"),
        (lambda cache: setattr(build(cache), "value", b"late"), "only inside"),
        (lambda cache: build(cache, env={"JOBS": 4}), "not 'JOBS' to int"),
        (lambda cache: build(cache, needs=["no key"]), "not a key"),
    ],
)
def test_misuse_is_a_clear_error(cache, misuse, said):
    with pytest.raises(UsageError, match=said):
        misuse(cache)


def test_a_lone_surrogate_may_be_in_an_action_but_not_in_a_variable(cache):
    for again in (False, True):
        with cache.rule(["echo", "\ud800"]) as rule:
            rule.value = b"text"
        assert rule.hit == again and rule.explain()
    if not WINDOWS:
        with pytest.raises(UsageError, match="no variable can hold"):
            build(cache, env={"A": "\ud800"})


@pytest.mark.parametrize("kind", ["threads", "processes"])
def test_workers_share_discovered_results_through_a_remote(tmp_path, fresh, kind):
    remote = f"file://{write(tmp_path / 'remote', {})}"
    for machine in ("ci", "laptop"):
        folders = [fresh({"in": b"%d" % number, "h": b"header"}) for number in range(8)]
        forking = {"mp_context": multiprocessing.get_context("spawn" if WINDOWS else "fork")}
        workers = ThreadPoolExecutor(4) if kind == "threads" else ProcessPoolExecutor(2, **forking)
        with Cache(tmp_path / machine, remote=remote, remote_write=True) as cache, workers:
            assert set(workers.map(compile_in, [cache] * 8, folders)) == {machine == "laptop"}


def test_a_pool_holds_a_discovered_result_whole(cache):
    with cache.pool("release"):
        discovering(cache, "src")
    cache.clear(), os.unlink("out")
    assert (rule := discovering(cache, "src")).hit and rule.value == b"log"


def test_a_key_moves_a_discovered_result_whole(tmp_path):
    remote = f"file://{write(tmp_path / 'remote', {})}"
    with Cache(tmp_path / "ci", remote=remote) as ci, Cache(tmp_path / "laptop", remote=remote) as laptop:
        ci.push([key := discovering(ci, "src").key]), laptop.prefetch([key])
    assert discovering(Cache(tmp_path / "laptop"), "src").hit


@pytest.fixture
def slow_look_up(monkeypatch):
    observe = hit.observe
    monkeypatch.setattr(hit, "observe", lambda step: (time.sleep(0.2), observe(step))[1])


def test_async_with_lets_the_loop_go_on(cache, slow_look_up):
    async def step():
        async with cache.rule("step", outputs=["out"]) as rule:
            if not rule.hit:
                write(".", {"out": b"built"})
        return rule.hit

    async def main():
        task, ticks = asyncio.create_task(step()), 0
        while not task.done():
            ticks += await asyncio.sleep(0.001, 1)
        return task.result(), ticks > 2

    assert [asyncio.run(main()) for _ in range(2)] == [(False, True), (True, True)]


def test_a_cancelled_rule_is_over_when_its_task_is(cache, slow_look_up):
    write(".", {"site/old": b""})
    rule, before = cache.rule("step", outputs=["site"]), os.stat("site/old").st_mtime_ns

    async def main():
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(rule.__aenter__(), 0.01)
        assert rule.reason and os.stat("site/old").st_mtime_ns == before

    asyncio.run(main())
    assert not cache.stats().entries


def test_what_a_writer_adds_while_it_is_waited_for_is_stored(cache, monkeypatch):
    if not WINDOWS:
        need_linux("a way to see a file's writers on POSIX")

    def finish_first(*arguments, wait=files.wait_for_writers):
        for name in ("out", "other"):
            with open(name, "ab") as file:
                file.write(b", and more")
        writer.close(), patch.undo()
        return wait(*arguments)

    write(".", {"in": b""})
    with ExitStack() as writer, monkeypatch.context() as patch:
        patch.setattr(files, "wait_for_writers", finish_first)
        with cache.rule("step", inputs=["in"], outputs=["out", "other"]) as rule:
            write(".", {"out": b"built", "other": b"built"})
            writer.enter_context(open("out", "ab"))
    assert rule.artifacts == cache.hash_files(["out", "other"])
    assert Path("out").read_bytes() == b"built, and more"


@pytest.mark.parametrize("value", [b"", b"log"])
def test_a_result_that_came_meanwhile_and_differs_stays_whole(cache, fresh, value):
    def finish_elsewhere(rule):
        with cache.rule("step", inputs=["in"], outputs=["out"], cwd=other) as first:
            write(other, {"out": b"first"})
            first.value = b"first log"

    other = fresh({"in": b""})
    write(".", {"in": b""})
    assert "came out differently" in build(cache, finish_elsewhere, value).reason
    assert Path("out").read_bytes() == b"built"
    again = build(cache)
    assert (again.hit, again.value, Path("out").read_bytes()) == (True, b"first log", b"first")


@pytest.mark.parametrize("old", [None, b"out: other\n"], ids=["absent", "present"])
def test_a_depfile_comes_back_as_a_plain_file_of_the_users(cache, fresh, old):
    first, second = (
        fresh({"in": b"", "h": b"1"}),
        fresh({"in": b"", "h": b"1"} | ({"out.d": old} if old else {})),
    )
    assert [compile_in(cache, each) for each in (first, second)] == [False, True]
    assert (second / "out.d").read_text() == f"out: {second}/h\n"
    (second / "plain").touch()
    assert (second / "out.d").stat().st_mode == (second / "plain").stat().st_mode
    assert sorted(os.listdir(second)) == ["h", "in", "out", "out.d", "plain"]
