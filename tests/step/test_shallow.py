"""Lazy rules, `materialize` and `lookup`."""

import asyncio
import os
import pickle
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from buildcache import Cache, EvictedError, UsageError, hash_file, pkg
from buildcache.fs import temp
from buildcache.remote import waiting
from buildcache.run import run
from tests.support import (
    FOLDER,
    KEY,
    OTHER,
    WINDOWS,
    Link,
    cached,
    delete,
    key,
    portable,
    posix_only,
    python,
    read,
    stored,
    write,
)
from tests.support.web import keeping, serving

SOURCES = {f"src/{name}": name.encode() for name in "abcd"}
GRAPH = {f"obj/{name}": [f"src/{name}"] for name in "abcd"}
GRAPH |= {"lib/1": ["obj/a", "obj/b"], "lib/2": ["obj/c", "obj/d"], "app": ["lib/*"]}


def joining(cache, top, output, inputs, **options):
    return cache.rule(["join", output], inputs=inputs, outputs=[output], cwd=top, **options)


def join(cache, top, output, inputs, **options):
    """A rule that writes all the files at and below its inputs."""
    with joining(cache, top, output, inputs, **options) as rule:
        if not rule.hit:
            found = (
                each for pattern in inputs for path in sorted(top.glob(pattern)) for each in contents(path)
            )
            write(top, {output: b"(%b)" % b",".join(found)})
    return rule


def contents(path):
    return [each.read_bytes() for each in sorted([path, *path.rglob("*")]) if each.is_file()]


def build(cache, top, **options):
    """Returns the outputs that it had to build."""
    return [output for output, inputs in GRAPH.items() if not join(cache, top, output, inputs, **options).hit]


def outputs(top):
    return sorted(name for name, each in read(top).items() if each != FOLDER and not name.startswith("src/"))


class Team:
    """A server, with the paths that it has been asked for, and machines that use it."""

    def __init__(self, stack, folder):
        self.asked, self.objects, self._stack, self._folder = [], {}, stack, folder
        self.url = stack.enter_context(keeping(lambda request: self.asked.append(request.path), self.objects))

    def machine(self, name="laptop", **options):
        self.asked.clear()
        return self._stack.enter_context(Cache(self._folder / name, remote=self.url, **options))

    def ci(self, **options):
        return self.machine("ci", remote_write=True, **options)

    def downloads(self):
        return [path for path in self.asked if path.startswith("/files/")]

    def lose(self, path):
        digest = hash_file(path)
        del self.objects[f"/files/v1/{digest[:2]}/{digest}"]


@pytest.fixture
def team(tmp_path):
    with ExitStack() as stack:
        yield Team(stack, tmp_path)


@pytest.fixture
def built(team, fresh):
    """A checkout whose whole build the team has."""
    with team.ci() as cache:
        build(cache, top := fresh(SOURCES))
    return top


def test_only_what_is_asked_for_is_downloaded_and_a_second_build_asks_nothing(team, built, fresh):
    top = fresh(SOURCES)
    for requests in (2 * len(GRAPH), 0):
        cache = team.machine()
        assert not build(cache, top, lazy=True) and len(team.asked) == requests
        cache.materialize([top / "app"]), cache.trim("1GB"), cache.gc()
        assert outputs(top) == ["app"] and read(top)["app"] == read(built)["app"]
        assert len(team.downloads()) == bool(requests) and (requests or not team.asked)
    cache.materialize([top / "obj", top / "absent", top / "src"])
    assert outputs(top) == ["app", "obj/a", "obj/b", "obj/c", "obj/d"]


@pytest.mark.parametrize("kind", ["s3", "file"])
def test_every_kind_of_remote_serves_a_shallow_build(request, kind, tmp_path, fresh):
    url = request.getfixturevalue(kind)
    with Cache(tmp_path / "ci", remote=url, remote_write=True) as cache:
        build(cache, built := fresh(SOURCES))
    with Cache(remote=url) as cache:
        assert not build(cache, top := fresh(SOURCES), lazy=True)
        cache.materialize([top / "app"])
        assert (
            outputs(top) == ["app"]
            and read(top)["app"] == read(built)["app"]
            and len(stored(cache.root)) == 1
        )


def test_a_miss_finds_its_inputs_in_place_and_no_stale_file_stays(team, built, fresh):
    top = fresh(SOURCES | {"src/a": b"edited"})
    assert build(team.machine(), top, lazy=True) == ["obj/a", "lib/1", "app"]
    assert outputs(top) == ["app", "lib/1", "lib/2", "obj/a", "obj/b"] and len(team.downloads()) == 2
    assert not build(team.machine(), write(top, SOURCES), lazy=True) and outputs(top) == ["lib/2", "obj/b"]


def test_a_file_that_someone_puts_at_a_deferred_path_is_the_real_one(team, built, fresh):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    write(top, {"obj/a": b"mine"})
    assert not join(cache, top, "lib/1", GRAPH["lib/1"], lazy=True).hit
    cache.materialize([top])
    assert read(top)["obj/a"] == b"mine" and read(top)["lib/1"] == b"(mine,(b))"


@pytest.mark.parametrize("lazy", [False, True])
def test_a_rule_that_fails_leaves_no_earlier_result_deferred(team, built, fresh, lazy):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    with joining(cache, write(top, {"src/a": b"edited"}), "obj/a", ["src/a"], lazy=lazy) as rule:
        rule.fail()
    with pytest.raises(UsageError, match="does not exist"):
        join(cache, top, "lib/1", GRAPH["lib/1"], lazy=True)


@pytest.mark.parametrize("harm", ["lost", "damaged", "withdrawn"])
def test_one_more_pass_finishes_a_build_whose_content_has_gone(team, built, fresh, harm):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    if harm == "withdrawn":
        with team.ci() as ci:
            ci.discard(*(join(ci, built, name, GRAPH[name]).key for name in GRAPH), from_remote=True)
    for name in [name for name in team.objects if name.startswith("/files/") and harm != "withdrawn"]:
        team.objects.pop(name) if harm == "lost" else team.objects.update({name: b"x"})
    with pytest.raises(EvictedError, match="go through the rules again") as raised:
        cache.materialize([top / "lib"])
    assert list(map(Path, raised.value.paths)) == [top / "lib/1", top / "lib/2"] and not outputs(top)
    assert pickle.loads(pickle.dumps(raised.value)).paths == raised.value.paths
    assert build(cache, top, lazy=True) == list(GRAPH) and read(top) == read(built)


def test_a_silent_remote_costs_one_wait_and_then_one_more_pass(team, built, fresh, monkeypatch, tmp_path):
    monkeypatch.setattr(waiting, "LIMIT", 0.3)
    build(team.machine(), top := fresh(SOURCES), lazy=True)
    asked, released = [], threading.Event()
    with (
        serving(lambda request: (asked.append(1), released.wait(30))) as url,
        Cache(tmp_path / "laptop", remote=url) as cache,
    ):
        assert not build(cache, top, lazy=True) and not cache.lookup(map(key, range(500)))
        with pytest.raises(EvictedError, match="too slow"):
            cache.materialize([top])
        assert build(cache, top, lazy=True) == list(GRAPH) and len(asked) <= 128
        released.set()


def test_with_no_remote_an_entry_without_content_still_gives_its_hashes(cache, fresh):
    build(cache, built := fresh(SOURCES))
    delete(cached(cache.root, hash_file(built / "obj/a")))
    assert not build(cache, top := fresh(SOURCES), lazy=True)
    cache.materialize([top / "app"])
    with pytest.raises(EvictedError):
        cache.materialize([top / "obj"])
    assert outputs(top) == ["app", "obj/b", "obj/c", "obj/d"] and build(cache, top, lazy=True) == ["obj/a"]


def test_a_trim_takes_an_entry_without_content_only_along_with_newer_content(team, built, fresh, put):
    build(cache := team.machine(), fresh(SOURCES), lazy=True)
    time.sleep(0.05), put(cache, KEY, {"a": bytes(100)})
    assert not cache.trim(100).removed_entries and cache.trim(99).removed_entries == len(GRAPH) + 1


TREE = {"gen/a.h": b"a", "gen/deep/b.h": b"b", "gen/deep/c.txt": b"c", "gen/empty": FOLDER, "gen/none": b""}
TREE |= {} if WINDOWS else {"gen/link": Link("deep"), "gen/last.h": Link("a.h")}


def generate(cache, top, declared="gen", tree=TREE, **options):
    with cache.rule(["generate", repr(tree)], outputs=[declared], cwd=top, **options) as rule:
        if not rule.hit:
            write(top, tree)
    return rule.hit


@pytest.mark.parametrize("declared", ["gen", "gen/**"])
@pytest.mark.parametrize(
    "seen",
    [
        "gen",
        "gen/deep",
        "gen/deep/b.h",
        "**/*.h",
        "gen/*",
        "{gen,x}/a.h",
        ".",
        *["gen/link/b.h", "gen/last.h"] * (not WINDOWS),
    ],
)
def test_inputs_in_a_deferred_folder_give_the_key_that_they_give_on_disk(team, fresh, declared, seen):
    def read_it(cache, top, version):
        with cache.rule(version, inputs=[seen], cwd=top, lazy=True) as rule:
            rule.value = rule.value or b"read"
        return rule

    with team.ci() as cache:
        generate(cache, top := fresh(), declared), (expected := read_it(cache, top, 1).key)
    assert generate(cache := team.machine(), top := fresh(), declared, lazy=True) and not read(top)
    assert ((rule := read_it(cache, top, 1)).hit, rule.key, rule.value) == (True, expected, b"read")
    assert not team.downloads() and not read_it(cache, top, 2).reason.startswith("not stored")
    cache.materialize([top / "gen"])
    assert read(top) == TREE


def test_a_part_of_a_folder_can_be_placed_and_a_stale_folder_goes(team, fresh):
    other = {"gen/other": b"other"}
    with team.ci() as cache:
        generate(cache, fresh()), generate(cache, fresh(), tree=other)
    generate(cache := team.machine(), top := fresh(), lazy=True)
    cache.materialize([top / "gen/deep/b.h"])
    assert outputs(top) == ["gen/deep/b.h"] and len(team.downloads()) == 1
    assert generate(cache, top, tree=other, lazy=True) and not read(top)
    write(top, {"gen/mine": b"mine"}), cache.materialize([top])
    assert read(top) == other | {"gen/mine": b"mine"} and not generate(cache, top, lazy=True)
    assert read(top)["gen/mine"] == b"mine"


def compile_it(cache, top, declared=(), **options):
    with cache.rule(
        "cc", inputs=["src/a", *declared], outputs=["a.o"], depfile="a.d", cwd=top, **options
    ) as rule:
        if not rule.hit:
            write(top, {"a.o": (top / "obj/b").read_bytes(), "a.d": b"a.o: src/a obj/b\n"})
    return rule


def test_a_deferred_header_counts_in_a_depfile_and_is_placed_for_a_miss(team, fresh):
    def make(cache, top, **options):
        return [join(cache, top, "obj/b", ["src/b"], **options).hit, compile_it(cache, top, **options).hit]

    with team.ci() as cache:
        make(cache, fresh(SOURCES)), join(cache, fresh({"src/b": b"new"}), "obj/b", ["src/b"])
    assert make(team.machine(), top := fresh(SOURCES), lazy=True) == [True, True] and outputs(top) == ["a.d"]
    assert make(team.machine(), write(top, {"src/b": b"new"}), lazy=True) == [True, False]
    assert read(top)["a.o"] == b"(new)"


@pytest.mark.parametrize("has_folder", [False, True])
@pytest.mark.parametrize("added", ["obj/b", "obj", "obj/*"])
def test_InputWasDeferred_if_a_step_looked_for_an_undeclared_input(team, built, fresh, added, has_folder):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    if has_folder:
        (top / "obj").mkdir(), time.sleep(0.05)
    with cache.rule("probe", cwd=top, discover=True) as rule:
        rule.value = b"there" if (top / "obj/b").exists() else b"absent"
        rule.add_inputs([added])
    assert ("was deferred, so the step could not read it" if has_folder else "not stored") in rule.reason


def test_a_discovered_folder_counts_by_its_deferred_files(team, built, fresh):
    for cache, top in ((team.ci(), built), (team.machine(), fresh(SOURCES))):
        build(cache, top, lazy=True)
        with cache, cache.rule("list", cwd=top, discover=True, lazy=True) as rule:
            rule.add_inputs(["obj"])
    assert rule.hit and not outputs(top)


def test_a_value_comes_back_and_needs_hold_but_are_not_downloaded(team, fresh, put):
    def enter(cache):
        with cache.rule("log", outputs=["out"], cwd=(top := fresh()), needs=[KEY], lazy=True) as rule:
            if not rule.hit:
                write(top, {"out": b"out"})
                rule.value = bytes(100_000)
        return rule

    with team.ci() as cache:
        put(cache, KEY, {"needed": b"needed"}), (made := enter(cache))
    rule = enter(team.machine())
    assert (rule.hit, rule.value, rule.artifacts) == (
        True,
        made.value,
        made.artifacts,
    ) and not team.downloads()
    del team.objects[f"/meta/v1/{KEY[:2]}/{KEY}"]
    assert not enter(team.machine("another")).hit


def test_signatures_and_withdrawals_hold(team, built, fresh):
    assert len(build(team.machine(signing_key="a key"), fresh(SOURCES), lazy=True)) == len(GRAPH)
    entries = dict(team.objects)
    with team.ci() as cache:
        cache.discard(name := join(cache, built, "obj/a", ["src/a"]).key, from_remote=True)
    team.objects |= entries  # As a writer of an earlier release would put it back.
    assert not team.machine("second").lookup([name])
    assert build(team.machine("third"), fresh(SOURCES), lazy=True) == ["obj/a"]


def test_a_result_for_one_checkout_is_found_after_the_shared_key_has_missed(team, fresh):
    for cache, hit in ((team.ci(), False), (team.machine(), True)):
        with cache, cache.rule("pwd", outputs=["out"], lazy=True) as rule:
            write(".", {} if rule.hit else {"out": os.fsencode(Path.cwd())})
        assert rule.hit == hit


def test_a_batch_keeps_its_order_and_its_entries(team, built, fresh, put):
    with team.ci() as cache:
        put(cache, KEY, {"a": b"data"}, cost=2), cache.store_value(OTHER, bytes(100_000))
    cache, top = team.machine(), fresh(SOURCES | {"src/b": b"edited"})
    rules = [joining(cache, top, *rule, lazy=True) for rule in list(GRAPH.items())[:5]]
    found = cache.lookup([rules[3], OTHER, key("absent"), *rules[:3], KEY.upper(), rules[4]])
    assert list(found) == [rules[3], OTHER, rules[0], rules[2], KEY.upper()] and found[KEY.upper()].cost == 2
    assert found[rules[0]].artifacts == {"obj/a": hash_file(built / "obj/a")}
    assert all(path.startswith(("/meta/", "/withdrawn/")) for path in team.asked) and not cache.stats().hits
    team.asked.clear()
    with rules[0], rules[1]:
        rules[1].fail()
    assert (rules[0].hit, rules[1].hit, len(cache.lookup([KEY, OTHER])), team.asked) == (True, False, 2, [])


@pytest.mark.parametrize("items", [KEY, ["xyz"], [1], None])
def test_a_batch_refuses_what_is_no_key_or_rule(cache, items):
    with pytest.raises(UsageError):
        cache.lookup(items)
    with pytest.raises(UsageError, match="its own cache"):
        cache.lookup([Cache().rule("other")])


@posix_only("limits on descriptors")
def test_a_batch_shows_progress_and_needs_few_descriptors():
    with serving(lambda request: (time.sleep(0.1), request.reply(404))) as url:
        said = python(f"""
import resource, buildcache
resource.setrlimit(resource.RLIMIT_NOFILE, (256, 256))
tasks = set()
with buildcache.Cache(remote={url!r}, progress=lambda task, done, total: tasks.add((task, total))) as cache:
    assert not cache.lookup(f"{{number:064}}" for number in range(600))
print(tasks)
""")
    assert not said.stderr and said.stdout == "{('Fetching entries', 600)}\n"


@pytest.mark.parametrize("how", ["lookup", "lazy hit"])
def test_a_writer_renews_an_entry_whose_content_it_lacks(tmp_path, fresh, how):
    writer = {"remote": (tmp_path / "remote").as_uri(), "remote_write": True}
    with Cache(tmp_path / "ci", **writer) as cache:
        name = compile_it(cache, fresh(SOURCES | {"obj/b": b"b"})).key
    for path in (entries := stored(tmp_path / "remote", "meta")):
        os.utime(path, (time.time() - 20 * 86400,) * 2)
    with Cache(**writer) as cache:
        assert (
            cache.lookup([name])
            if how == "lookup"
            else compile_it(cache, fresh(SOURCES | {"obj/b": b"b"}), lazy=True).hit
        )
    renewed = [path for path in entries if time.time() - path.stat().st_mtime < 86400]
    assert len(renewed) == (2 if how == "lookup" else 3) and not stored(cache.root)


def test_a_dry_run_downloads_no_output(team, built, fresh):
    cache, top = team.machine(), fresh(SOURCES | {"src/b": b"edited"})
    assert [joining(cache, top, *rule).peek() for rule in list(GRAPH.items())[:5]] == [
        True,
        False,
        True,
        True,
        False,
    ]
    assert not team.downloads() and not outputs(top)
    team.objects.clear()
    assert not joining(cache, top, "obj/a", ["src/a"]).peek()


def test_a_pool_a_worker_and_a_command_get_real_files(team, built, fresh):
    with (cache := team.machine()).pool("p"):
        assert not build(cache, top := fresh(SOURCES), lazy=True) and read(top) == read(built)
    with pickle.loads(pickle.dumps(cache)) as copy:
        assert not build(copy, top := fresh(SOURCES), lazy=True) and read(top) == read(built)
    build(cache, top := fresh(SOURCES), lazy=True)
    assert run(portable("cat obj/a"), inputs=["obj"], cwd=top, cache=cache, echo=False).stdout == b"(a)"


def test_threads_and_tasks_share_deferred_inputs(team, built, fresh):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(8) as threads:
            rules = list(
                threads.map(lambda n: join(cache, top, f"all/{n}", ["obj", "lib/*"], lazy=True), range(8))
            )
    finally:
        sys.setswitchinterval(0.005)
    assert not any(rule.reason.startswith("not stored") for rule in rules) or WINDOWS
    assert set(read(top / "all").values()) == {b"((a),(b),(c),(d),((a),(b)),((c),(d)))"}

    async def enter():
        async with joining(cache, top, "other", ["app"], lazy=True) as rule:
            rule.fail()
            return (top / "app").read_bytes()

    assert asyncio.run(enter()) == read(built)["app"]


ACTS = st.one_of(
    st.tuples(st.just("edit"), st.sampled_from(sorted(SOURCES)), st.sampled_from([b"1", b"2"])),
    st.tuples(st.just("lose"), st.integers(0, 30)),
    st.tuples(st.just("build"), st.sampled_from(["ci", "laptop"]), st.sampled_from([*GRAPH, "obj", "."])),
    st.tuples(st.sampled_from(["trim", "wipe"])),
)


def test_any_history_gives_what_a_plain_build_gives_within_two_passes(team, fresh):
    @settings(max_examples=3 if WINDOWS else 15)
    @given(st.lists(ACTS, min_size=4, max_size=10))
    def play(acts):
        tops = {"ci": fresh(SOURCES), "laptop": fresh(SOURCES)}
        for kind, *arguments in [("build", "ci", "."), *acts, ("build", "laptop", "app")]:
            content = sorted(name for name in team.objects if name.startswith("/files/"))
            if kind == "edit":
                [write(top, dict([arguments])) for top in tops.values()]
            elif kind == "lose" and content:
                del team.objects[content[arguments[0] % len(content)]]
            elif kind == "trim":
                team.machine().trim(0, keep_metadata=True)
            elif kind == "wipe":
                temp.remove(str(tops["laptop"] / "obj"))
            elif kind == "build":
                check(tops[arguments[0]], *arguments)

    def check(top, machine, wanted):
        with team.machine(machine, remote_write=machine == "ci") as cache:
            try:
                build(cache, top, lazy=True), cache.materialize([top / wanted])
            except EvictedError:
                build(cache, top, lazy=True), cache.materialize([top / wanted])
        with Cache(fresh()) as nothing:
            build(nothing, plain := fresh({name: read(top)[name] for name in SOURCES}))
        assert contents(top / wanted) == contents(plain / wanted)
        assert all(read(top)[name] == read(plain)[name] for name in outputs(top))

    play()


def make(cache, top, tree, declared, lazy, **options):
    with cache.rule(["make", repr(tree)], outputs=declared, cwd=top, lazy=lazy, **options) as rule:
        if not rule.hit:
            write(top, tree)


OVERLAPS = {
    "a file in a folder": [({"o/a": b"a", "o/b": b"old"}, ["o"], {}), ({"o/b": b"new"}, ["o/b"], {})],
    "clean": [({"o/a.x": b"a", "o/k": b"k"}, ["o"], {}), ({"o/b.x": b"b"}, ["o/*.x"], {"clean": True})],
    "a pattern": [({"o/a.o": b"a"}, ["o/a.o"], {}), ({"o/b.o": b"b"}, ["o/*.o"], {})],
    "a folder": [({"o/a": b"a"}, ["o/a"], {}), ({"o/b": b"b"}, ["o"], {})],
    "one folder": [({"o/a": b"a"}, ["o"], {}), ({"o/b": b"b"}, ["o"], {})],
    "one pattern": [({"o/a.o": b"a"}, ["o/*.o"], {}), ({"o/b.o": b"b"}, ["o/*.o"], {})],
    "a way back": [({"o/a": b"a"}, ["o/a"], {}), ({"b": b"b"}, ["b"], {"inputs": ["o/../src"]})],
    "a symlink": [({"v/k": b"k", "cur": Link("v")}, ["v", "cur"], {}), ({"cur/x": b"x"}, ["cur/x"], {})],
}


@pytest.mark.parametrize("stored_alone", [False, True])
@pytest.mark.parametrize("case", OVERLAPS)
def test_rules_that_meet_in_one_place_leave_what_a_full_build_leaves(team, fresh, case, stored_alone):
    def play(cache, rules, lazy):
        top = fresh({"src": b""})
        for tree, declared, options in rules:
            make(cache, top, tree, declared, lazy, **options)
        cache.materialize([top])
        return read(top)

    with team.ci() as cache:
        play(cache, OVERLAPS[case][:1], False)
        if stored_alone and case != "a way back":
            play(cache, OVERLAPS[case][1:], False)
    assert play(team.machine(), OVERLAPS[case], True) == play(team.machine("full"), OVERLAPS[case], False)


def test_a_rule_that_discovers_its_output_as_an_input_reads_what_another_rule_deferred(cache, fresh):
    for top in (fresh(), fresh()):
        make(cache, top, {"index": b"first"}, ["index"], True)
    with cache.rule("append", outputs=["index"], cwd=top, discover=True, lazy=True) as rule:
        rule.add_inputs(["index"])
        assert read(top) == {"index": b"first"}


@posix_only("symlinks")
@pytest.mark.parametrize("declared", ["gen", "gen/a.h"])
def test_a_pattern_follows_the_users_symlink_to_a_deferred_folder(cache, fresh, declared):
    for top in (fresh({"mods/gen": Link("../gen")}), fresh({"mods/gen": Link("../gen")})):
        make(cache, top, {"gen/a.h": b"a"}, [declared], True)
        rule = join(cache, top, "all", ["mods/*/*.h"])
    assert rule.hit and read(top)["all"] == b"(a)"


@pytest.mark.parametrize("declared", ["gen", "gen/config.h"])
def test_InputMayBeShadowed_by_a_deferred_header_that_the_compiler_could_not_see(cache, fresh, declared):
    def compile_with(inputs):
        with cache.rule("cc", inputs=inputs, outputs=["a.o"], depfile="a.d", cwd=top) as rule:
            write(top, {"a.o": b"code", "a.d": b"a.o: default/config.h\n"})
            cache.materialize([top])  # As another thread might, too late for the compiler.
        return rule

    for top in (fresh({"default/config.h": b"default"}), fresh({"default/config.h": b"default"})):
        make(cache, top, {"gen/config.h": b"generated"}, [declared], True)
    assert "gen/config.h' was deferred" in compile_with([]).reason and compile_with(["gen"]).artifacts


def test_a_compiler_sees_a_deferred_header_that_may_shadow_a_declared_one(cache, fresh):
    for top in (fresh({"default/config.h": b"default"}), fresh({"default/config.h": b"default"})):
        make(cache, top, {"gen/config.h": b"generated", "gen/other.h": b"other"}, ["gen"], True)
    with cache.rule("cc", inputs=["default"], outputs=["a.o"], depfile="a.d", cwd=top) as rule:
        rule.fail()
        assert outputs(top) == ["default/config.h", "gen/config.h"]


@posix_only("symlinks")
def test_a_compiler_can_search_through_any_deferred_symlink(cache, fresh):
    for top in (fresh({"arch/config.h": b"real"}), fresh({"arch/config.h": b"real"})):
        make(cache, top, {"gen/deep/include": Link("../../arch")}, ["gen"], True)
    with cache.rule("cc", outputs=["a.o"], depfile="a.d", cwd=top) as rule:
        rule.fail()
        assert (top / "gen/deep/include/config.h").read_bytes() == b"real"


def test_rules_that_differ_only_in_their_variables_do_not_drop_each_others_outputs(cache, fresh):
    for top, names in ((fresh(), "a"), (fresh(), "ab")):
        for name in names:
            with cache.rule("make", outputs=["o/*"], env={"NAME": name}, cwd=top, lazy=True) as rule:
                write(top, {} if rule.hit else {f"o/{name}": b"made"})
    assert outputs(top) == ["o/a", "o/b"]


def test_a_restore_replaces_a_deferred_folder_whole(cache, fresh):
    cache.store_artifacts(KEY, fresh({"o/new": b"new"}), ["o"])
    for top in (fresh(), fresh()):
        make(cache, top, {"o/old": b"old"}, ["o"], True)
    cache.restore_artifacts(KEY, top), cache.materialize([top])
    assert outputs(top) == ["o/new"]


READERS = {
    "unshare": lambda cache, top: cache.unshare([top / "obj"]) or read(top / "obj"),
    "hash_files": lambda cache, top: cache.hash_files([top / "obj"])[top / "obj"],
    "store_artifacts": lambda cache, top: cache.store_artifacts(KEY, top, ["obj"]).artifacts,
    "store_file": lambda cache, top: cache.store_file(KEY, top / "obj/a").artifacts,
    "Pool.add": lambda cache, top: cache.pool("p").add("obj", top / "obj"),
    "pkg.add": lambda cache, top: pkg.add(cache, top / "obj"),
}


@pytest.mark.parametrize("call", READERS)
def test_every_call_that_reads_a_path_sees_its_deferred_outputs(team, built, fresh, call):
    build(cache := team.machine(), top := fresh(SOURCES | {"obj": FOLDER}), lazy=True)
    assert READERS[call](cache, top) == READERS[call](team.machine("full"), built)


def test_the_last_pass_finishes_without_a_lost_output_whose_rule_has_left_the_graph(team, built, fresh):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    team.lose(built / "obj/b"), team.lose(built / "lib/2")
    for _ in range(2):  # Merely asking again is not another pass.
        with pytest.raises(EvictedError):
            cache.materialize([top / "obj"])
    join(cache, top, "obj/a", ["src/a"], lazy=True)
    for asked in ("obj/b", "lib"):  # A loss is always reported once, and each time that it is asked for.
        with pytest.raises(EvictedError):
            cache.materialize([top / asked])
    cache.materialize([top / "obj"])
    assert outputs(top) == ["lib/1", "obj/a", "obj/c", "obj/d"]


@posix_only("fork")
def test_a_forked_worker_does_not_build_without_a_lost_input(cache, fresh):
    build(cache, built := fresh(SOURCES))
    delete(cached(cache.root, hash_file(built / "obj/a")))
    build(cache, top := fresh(SOURCES), lazy=True)
    if not (child := os.fork()):
        try:
            join(cache, top, "all", ["obj/*"])
        finally:
            os._exit(isinstance(sys.exception(), EvictedError))
    assert os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]) == 1


def test_lost_content_stops_a_rule_only_once(team, built, fresh):
    build(cache := team.machine(), top := fresh(SOURCES), lazy=True)
    team.lose(built / "obj/b")
    with pytest.raises(EvictedError):
        join(cache, top, "new", ["obj/b"], lazy=True)
    with pytest.raises(UsageError, match="'obj/b' does not exist"):
        join(cache, top, "new", ["obj/b"], lazy=True)


@pytest.mark.parametrize("first", ["a pattern", "a command"])
def test_the_last_pass_finishes_though_it_meets_a_lost_output_before_its_rule(team, fresh, first):
    def one_pass(cache, top):
        run(portable("true"), cache=cache) if first == "a command" else join(cache, top, "list", ["*.h"])
        make(cache, top, {"g.h": b"generated"}, ["g.h"], True), cache.materialize([top])

    with team.ci() as cache:
        one_pass(cache, built := fresh({"a.h": b"a"}))
    team.lose(built / "g.h")
    with pytest.raises(EvictedError):
        one_pass(cache := team.machine(), top := fresh({"a.h": b"a"}))
    one_pass(cache, top)
    assert read(top) == read(built)


@posix_only("symlinks and permissions")
def test_a_named_symlink_is_followed_and_a_private_output_comes_back_private(cache, fresh):
    tree = {"lib.so": Link("lib.so.1"), "lib.so.1": b"code", "key": b"secret"}
    for top in (fresh(), fresh({"key": b"secret"})):
        with cache.rule("make", outputs=list(tree), cwd=top, lazy=True) as rule:
            if not rule.hit:
                write(top, tree).joinpath("key").chmod(0o600)
    cache.materialize([top / "lib.so", top / "key"])
    assert rule.hit and read(top) == tree and (top / "key").stat().st_mode & 0o777 == 0o600


def test_a_deferred_folder_can_be_a_working_directory_and_a_file_in_the_way_is_a_miss(cache, fresh):
    for top in (fresh(), fresh()):
        make(cache, top, {"o/a": b"a"}, ["o/a"], True)
    assert not join(cache, top / "o", "b", ["a"]).hit and read(top)["o/b"] == b"(a)"
    with cache.rule(["make", repr({"o/a": b"a"})], outputs=["o/a"], cwd=fresh({"o": b""}), lazy=True) as rule:
        rule.fail()
    assert not rule.hit
