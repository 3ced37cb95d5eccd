"""A step deletes only what is clearly declared as its output, or is its own."""

import os
from contextlib import suppress
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.fs import temp
from buildcache.run import run
from tests.support import FOLDER, Link, bash, portable, read, shell, write

pytestmark = pytest.mark.usefixtures("runs", "project")


@pytest.mark.parametrize("loss", ["clear", "root", "off"])
def test_clean_knows_its_own_outputs_without_the_cache(cache, monkeypatch, loss):
    monkeypatch.setenv("BUILDCACHE_ENABLED", str(loss != "off"))
    for text in (b"1", b"2", b"3"):
        write(".", {"in": text})
        run(shell("mkdir dist; cp in dist"), inputs=["."], outputs=["dist"], clean=True)
        assert read("dist") == {"in": text}
        cache.clear() if loss == "clear" else temp.remove(str(cache.root))


@pytest.mark.parametrize("obstacle", [{"out/notes": b"mine"}, {"out": Link("in")}, {"out": FOLDER}])
def test_a_hit_never_replaces_another_kind_of_file(obstacle):
    assert run(shell("echo text > out"), outputs=["out"]).stored
    os.unlink("out")
    write(".", obstacle)
    assert not run(shell("echo text > out"), outputs=["out"]).hit
    assert obstacle.items() <= read(".").items()


@pytest.mark.parametrize("name", ["[in]n", "{in,x}", "i[n]"])
def test_clean_spares_what_only_the_brackets_or_braces_of_a_name_match(name):
    for _ in range(2):
        run(shell('touch "$1"', name), outputs=[name], clean=True)
    assert Path("in").read_bytes() == b"input" and Path(name).exists()


@pytest.mark.parametrize("output", ["logs/*.log", "logs"])
def test_clean_spares_the_file_that_standard_output_goes_to(output):
    for _ in range(2):
        script = "echo said; echo > logs/b.log"
        bash(f"mkdir -p logs; buildcache run --clean -o '{output}' -- sh -c '{script}' > logs/a.log")
        assert Path("logs/a.log").read_text() == "said\n"


def test_an_empty_folder_that_an_earlier_build_left_is_not_stored(cache):
    write(".", {"site/old": FOLDER})
    with cache.rule("site", outputs=["site"]) as rule:
        write(".", {"site/page": b""})
    assert "site/old" in rule.reason and not cache.stats().entries


SITE = "mkdir -p site; cp in site/$(cat in)"


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize(
    "mine", [{"CNAME": b"mine"}, {".git/HEAD": b""}, {"new": FOLDER}, {"old": b"edited"}]
)
def test_a_hit_into_a_folder_removes_the_steps_stale_files_and_none_of_the_users(trace, mine):
    def build(text):
        write(".", {"in": text})
        return run(portable(SITE), inputs=["in"], outputs=["site"], trace=trace, explain=True)

    build(b"now"), temp.remove("site"), build(b"old")
    write("site", mine)
    result = build(b"now")
    assert not result.hit and read("site").items() >= mine.items()
    assert trace or f"site/{min(mine).split('/')[0]}', which the command did not make: --clean" in "".join(
        result.explanation
    )


def test_a_rules_hit_removes_what_a_failed_or_a_stored_run_left_in_its_folder(cache):
    def build(name, fails=False):
        with cache.rule(name, outputs=["site"]) as rule:
            if not rule.hit:
                temp.remove("site"), write("site", {name: b"built"})
            if fails:
                rule.fail()
        return rule.hit

    assert [build("a"), build("b"), build("a"), build("c", fails=True), build("a")] == [0, 0, 1, 0, 1]
    assert read("site") == {"a": b"built"}


@pytest.mark.parametrize("trace", [False, True])
@pytest.mark.parametrize(
    ("output", "exclude"), [("site", "**/*.log"), ("**/*put", "site/kept"), ("site/**", "**/kept")]
)
def test_clean_spares_what_is_excluded_on_a_miss_and_on_a_hit(trace, output, exclude):
    options = {"inputs": ["in"], "outputs": [output], "exclude": [exclude], "clean": True, "trace": trace}
    mine = {"kept/a.log" if output == "site" else "kept/output": b"mine"}
    assert run(portable(SITE), **options).stored
    for text in (b"input", b"output"):
        write("site", mine), write(".", {"in": text})
        assert not run(portable(SITE), **options).returncode and read("site").items() >= mine.items()


def test_an_exclusion_of_a_whole_output_does_not_keep_it_from_clean():
    write("site", {"stale": b""})
    assert run(shell(SITE), inputs=["."], outputs=["site"], exclude=["site"], clean=True).stored
    assert read("site") == {"input": b"input"}


def test_clean_empties_a_linked_folder_and_keeps_the_link():
    write(".", {"site": Link("../disk"), "../disk/stale": b""})
    assert not run(shell(SITE), outputs=["site"], clean=True).returncode
    assert os.path.islink("site") and read("../disk") == {"input": b"input"}


@pytest.mark.parametrize("first_clean", [False, True])
def test_clean_removes_a_link_that_the_step_made_and_not_what_that_leads_to(first_clean):
    for text, clean in ((b"1", first_clean), (b"2", True)):
        write(".", {"in": text})
        assert run(shell("ln -s src latest"), inputs=["in"], outputs=["latest"], clean=clean).stored
    assert read("src")["a.txt"] == b"a"


@pytest.mark.parametrize("end", ["raises", "fails", "returns"])
@pytest.mark.parametrize("root", ["there", "absent"])
def test_a_rule_puts_back_the_old_outputs_that_it_did_not_write(end, root, public, monkeypatch):
    if root == "absent":
        monkeypatch.setenv("BUILDCACHE_ENABLED", "false")
    write(".", {"one": b"old", "two": b"old"})
    with (
        suppress(KeyError),
        Cache(public / "cache") as cache,
        cache.rule("pair", outputs=["one", "two"]) as rule,
    ):
        assert not os.path.exists("one") and not os.path.exists("two")
        Path("one").write_bytes(b"new")
        if end == "raises":
            raise KeyError
        if end == "fails":
            rule.fail()
    assert {name: read(".")[name] for name in ("one", "two")} == {"one": b"new", "two": b"old"}
    assert not [name for name in os.listdir() if name.startswith(temp.PREFIX)] and not rule.artifacts


@pytest.mark.parametrize("declared", ["doc/toc", "doc", "doc/*"])
def test_a_rule_that_looked_for_its_own_absent_output_does_not_hit_over_the_users_file(cache, declared):
    for notes in ({}, {"doc/toc": b"my notes"}):
        write(".", notes)
        with cache.rule("toc", outputs=[declared], discover=True) as rule:
            rule.add_inputs(["doc/toc"])
            write(".", {"doc/toc": b"toc, " + read(".").get("doc/toc", b"")})
        assert "both an input and an output" in rule.reason
    assert Path("doc/toc").read_bytes() == b"toc, my notes"


def test_an_output_that_a_rule_discovers_to_be_its_input_is_there_to_be_read(cache):
    with cache.rule("toc", outputs=["in"], discover=True) as rule:
        rule.add_inputs(["in"])
        write(".", {"in": b"toc, " + Path("in").read_bytes()})
    assert Path("in").read_bytes() == b"toc, input" and "both an input and an output" in rule.reason
