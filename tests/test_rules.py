"""`Cache.rule`, and the other calls that an embedding tool needs."""

import multiprocessing
import os
import pickle
from pathlib import Path

import pytest

from buildcache import Cache, UsageError, hash_file
from buildcache.run import run
from tests.support import KEY, Executable, Link, key, portable, posix_only, python, read, write


def upper(cache, folder, then=lambda: None, **declared):
    declared = {"inputs": ["in"], "outputs": ["out"]} | declared
    with cache.rule("upper", cwd=folder, **declared) as rule:
        if not rule.hit:
            (folder / "out").write_bytes((folder / "in").read_bytes().upper())
            then()
    return rule


def test_a_rule_hits_in_another_checkout_and_a_rebuild_never_writes_through_its_link(fresh):
    cache = Cache(mode="hardlink")
    built, restored = upper(cache, first := fresh({"in": b"a"})), upper(cache, second := fresh({"in": b"a"}))
    assert (built.hit, built.reason) == (False, "no entry has this key") and (
        restored.hit,
        restored.reason,
    ) == (True, None)
    assert built.key == restored.key and built.artifacts == restored.artifacts == {
        "out": hash_file(first / "out")
    }
    assert (first / "out").samefile(second / "out") and cache.peek(built.key).cost > 0
    assert not upper(cache, write(second, {"in": b"b"})).hit
    assert (read(first)["out"], read(second)["out"]) == (b"A", b"B") and not cache.verify().damaged


def test_the_action_the_variables_and_the_matches_of_patterns_are_in_the_key(cache, fresh, monkeypatch):
    folder = fresh({"src/a.c": b"a", "src/a.log": b"log"})

    def key_of(action="cc"):
        with cache.rule(action, inputs=["src/*"], exclude=["**/*.log"], env=["CFLAGS"], cwd=folder) as rule:
            return rule.key

    keys = [key_of(), key_of("c++")]
    monkeypatch.setenv("CFLAGS", "-O2")
    keys.append(key_of())
    write(folder, {"src/b.c": b"b"})
    keys.append(key_of())
    write(folder, {"src/a.log": b"other"})
    assert len(set(keys)) == 4 and key_of() == keys[-1]


@pytest.mark.parametrize("names_its_checkout", [False, True])
def test_absolute_paths_hit_in_another_checkout_unless_the_output_holds_one(cache, fresh, names_its_checkout):
    def build(folder):
        source, target = folder / "in", folder / "out"
        with cache.rule(
            {"command": ["cp", source, str(target)]}, inputs=[source], outputs=[target], cwd=folder
        ) as rule:
            if not rule.hit:
                target.write_text(str(source) if names_its_checkout else "portable")
        assert target.read_text() == (str(source) if names_its_checkout else "portable")
        return rule.hit

    first, second = fresh({"in": b"a"}), fresh({"in": b"a"})
    assert [build(first), build(first), build(second)] == [False, True, not names_its_checkout]


def test_an_output_that_only_quotes_a_zip_files_mark_is_not_taken_for_one(cache, fresh):
    sources = {"in": b"the mark is PK\x05\x06"}
    assert [upper(cache, fresh(sources)).hit for _ in range(2)] == [False, True]


def test_nothing_is_stored_after_an_exception(cache, fresh):
    with pytest.raises(ZeroDivisionError):
        upper(cache, fresh({"in": b"a"}), then=lambda: 1 / 0)
    assert not cache.stats().entries


@pytest.mark.parametrize(
    ("tree", "declared", "edit", "reason"),
    [
        ({}, {}, {"in": b"edited"}, "input in changed"),
        ({}, {"outputs": ["out", "typo"]}, {}, "did not write"),
        ({"folder/old": b"stale"}, {"outputs": ["out", "folder"]}, {}, "have clean=True do so"),
        ({"out": b"a source?"}, {"inputs": ["."]}, {}, "among the inputs"),
    ],
)
def test_a_result_that_may_not_follow_from_its_key_is_not_stored(
    cache, fresh, caplog, tree, declared, edit, reason
):
    folder = fresh({"in": b"a"} | tree)
    rule = upper(cache, folder, then=lambda: write(folder, edit), **declared)
    assert reason in rule.reason and reason in caplog.text and not rule.artifacts
    assert not cache.stats().entries and sum(cache.stats().not_stored_by_reason.values()) == 1


@pytest.mark.parametrize(("output", "clean"), [("lib/x.a", False), ("lib", True), ("lib/*.a", True)])
def test_a_tool_that_adds_to_its_old_output_starts_afresh(cache, fresh, output, clean):
    def archive(folder, member):
        with cache.rule(member, outputs=[output], cwd=folder, clean=clean) as rule:
            if not rule.hit:
                (folder / "lib").mkdir(exist_ok=True)
                with (folder / "lib/x.a").open("a") as file:
                    file.write(member)
        return rule.hit, (folder / "lib/x.a").read_text()

    first = fresh()
    assert [archive(first, "x"), archive(first, "y"), archive(fresh(), "y")] == [
        (False, "x"),
        (False, "y"),
        (True, "y"),
    ]


@pytest.mark.parametrize("inputs", ["source", ".", "link"])
def test_an_output_that_is_an_input_too_is_never_removed(cache, fresh, inputs):
    folder = fresh({"source": b"precious", "link": Link("source")})
    with cache.rule("format", inputs=[inputs], outputs=["source"], cwd=folder) as rule:
        (folder / "source").write_text((folder / "source").read_text().upper())
    assert "not stored" in rule.reason
    with cache.rule("format", inputs=[inputs], outputs=["source"], cwd=folder, clean=True):
        assert (folder / "source").exists()
    assert (folder / "source").read_text() == "PRECIOUS"


def test_a_missing_input_is_the_callers_mistake(cache, fresh):
    with pytest.raises(UsageError, match="'in' does not exist"):
        upper(cache, fresh())


def test_a_rule_with_no_outputs_remembers_that_it_succeeded(cache, fresh):
    hits = []
    for _ in range(2):
        with cache.rule("lint", inputs=["in"], cwd=fresh({"in": b"a"})) as rule:
            hits.append(rule.hit)
    assert hits == [False, True]


@posix_only("permissions for others")
def test_a_private_output_comes_back_private(cache, fresh):
    upper(cache, first := fresh({"in": b"a"}), then=lambda: (first / "out").chmod(0o600))
    assert upper(cache, second := fresh({"in": b"a"})).hit
    assert {(folder / "out").stat().st_mode & 0o777 for folder in (first, second)} == {0o600}


def test_a_rule_is_shared_through_a_remote(tmp_path, fresh):
    with Cache(tmp_path / "ci", remote=f"file://{tmp_path}/team", remote_write=True) as ci:
        upper(ci, fresh({"in": b"a"}))
    assert upper(Cache(tmp_path / "laptop", remote=f"file://{tmp_path}/team"), fresh({"in": b"a"})).hit


def test_an_unpickled_cache_has_the_senders_settings(tmp_path, monkeypatch):
    sent = pickle.dumps(Cache("relative", "copy", progress=lambda *_: None))
    monkeypatch.chdir("/"), monkeypatch.setenv("BUILDCACHE_ENABLED", "false")
    received = pickle.loads(sent)
    assert repr(received) == f"Cache('{tmp_path.as_posix()}/relative', mode='copy')" and received.store_value(
        KEY, b"v"
    )


@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_workers_finish_their_uploads_and_counts_as_they_end(tmp_path, method):
    """A process of its own, since one that has used a remote cannot use it again after a fork."""
    code = f"""
import multiprocessing, concurrent.futures, buildcache
cache = buildcache.Cache(remote="{tmp_path.as_uri()}/team", remote_write=True)
with concurrent.futures.ProcessPoolExecutor(2, multiprocessing.get_context("{method}")) as workers:
    assert all(workers.map(cache.store_value, {[key(n) for n in range(20)]}, [b"v"] * 20))
"""
    python(code)
    assert Cache().stats().stores == 20
    assert Cache(tmp_path / "laptop", remote=f"{tmp_path.as_uri()}/team").prefetch().entries == 20


def test_a_stored_file_comes_back_at_any_path_as_a_link_or_a_copy(cache, fresh):
    assert not cache.has(KEY) and cache.peek_file(KEY) is None
    write(".", {"tool": Executable(b"code")})
    assert cache.store_file(KEY, "tool") and cache.has(KEY) and cache.peek_file(KEY).samefile("tool")
    assert cache.restore_file(KEY, "linked") and cache.restore_file(KEY, "new/copied", copy=True)
    assert Path("linked").samefile("tool") and os.stat("new/copied").st_nlink == 1
    cache.unshare(["linked", "tool"])
    assert os.stat("linked").st_nlink == 1 and os.stat("linked").st_mode & 0o300 == 0o300
    cache.trim(0, keep_metadata=True)
    assert cache.peek(KEY) and not cache.has(KEY) and not cache.restore_file(KEY, "again")


def test_run_can_capture_without_printing(capfd):
    results = [run(portable("echo out; echo err >&2"), echo=False) for _ in range(2)]
    assert [(each.hit, each.stdout, each.stderr) for each in results] == [
        (hit, b"out\n", b"err\n") for hit in (False, True)
    ]
    assert capfd.readouterr() == ("", "")


def test_a_clean_hit_removes_the_matches_that_its_result_lacks(cache, fresh):
    folder, hits = fresh(), []
    for names in ("a", "ab", "a"):
        with cache.rule(names, outputs=["dist/**"], cwd=folder, clean=True) as rule:
            if not rule.hit:
                write(folder, {f"dist/{name}": b"x" for name in names})
        hits.append(rule.hit)
    assert hits == [False, False, True] and read(folder) == {"dist/a": b"x"}


def test_a_hit_never_overwrites_what_may_be_a_source(cache, fresh):
    folder = fresh({"doc/new": b"entry"})

    def build():
        with cache.rule("log", inputs=["doc"], outputs=["doc/CHANGES"], cwd=folder) as rule:
            if not rule.hit:
                with open(folder / "doc/CHANGES", "ab") as file:
                    file.write(b"entry")
        return rule.hit

    assert not build() and build()
    (folder / "doc/CHANGES").unlink(), write(folder, {"doc/CHANGES": b"mine "})
    assert not build() and read(folder)["doc/CHANGES"] == b"mine entry"


def test_a_clean_rule_hits_over_its_own_matches_among_the_inputs(cache, fresh):
    folder = fresh({"in": b"a"})
    for hit in (False, True):
        with cache.rule("compile", inputs=["."], outputs=["*.o"], cwd=folder, clean=True) as rule:
            assert rule.hit == hit
            if not hit:
                write(folder, {"a.o": b"x"})


def test_every_system_gives_a_rule_the_same_key(cache):
    """Release 1.2 gave this key on Linux."""
    write(".", {"src/a.txt": b"a\r\n", "src/deep/\u00e9.txt": b"b"})
    action = ["upper", Path("src", "a.txt"), Path.cwd() / "src"]
    with cache.rule(
        action, inputs=[Path("src", "*.txt"), Path("src", "deep")], outputs=[Path("out", "a")]
    ) as rule:
        write("out", {"a": b"A"})
    assert (rule.key, list(rule.artifacts)) == (
        "d64cc0ef346f9b666840607586826f44b6acd8b25c8688e33eb55e0134d18061",
        ["out/a"],
    )
