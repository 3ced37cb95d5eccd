import os
from pathlib import Path

import pytest

from buildcache import Cache, UsageError
from buildcache.cache import session_of
from buildcache.format.entries import Entry
from buildcache.format.hashing import FILE
from buildcache.format.nodes import Node
from buildcache.run import run
from buildcache.step.inputs import Inputs
from buildcache.step.spec import Spec
from tests.support import Link, posix_only, read, shell, write

pytestmark = pytest.mark.usefixtures("runs", "project")

TREE = dict.fromkeys(
    ["p/.env", "p/a.ts", "p/b.tsx", "p/x.log", "p/[id]/page.ts", "p/i/page.ts", "p/.hidden/c.ts", "p/{x}.js"],
    b"",
) | {"p/__pycache__/m.pyc": b""}
ALL = {".env", "a.ts", "b.tsx", "x.log", "[id]/page.ts", "i/page.ts", ".hidden/c.ts", "{x}.js"}


def files_of(inputs, exclude=()):
    spec = Spec(os.getcwd(), inputs=inputs, exclude=exclude)
    (found := Inputs(session_of(Cache()), spec)).add_declared(spec.inputs)
    return {name.removeprefix("p/") for name, value in found.finish().items() if " " not in value}


@pytest.mark.parametrize(
    ("inputs", "exclude", "expected"),
    [
        (["p"], [], ALL),
        (["p/**/*"], [], ALL),
        (["p/**"], [], ALL),
        (["p/*.{ts,tsx}"], [], {"a.ts", "b.tsx"}),
        (["{p/a,p/i/page}.ts"], [], {"a.ts", "i/page.ts"}),
        (["p/**/*.ts"], [], {"a.ts", "[id]/page.ts", "i/page.ts", ".hidden/c.ts"}),
        (["p/[ab].ts?"], [], {"b.tsx"}),
        (["p/[id]/*.ts"], [], {"[id]/page.ts"}),
        (["p/[ij]/*.ts"], [], {"i/page.ts"}),
        (["p/{x}.js"], [], {"{x}.js"}),
        (["p/__pycache__"], [], {"__pycache__/m.pyc"}),
        (["**/__pycache__/*"], [], {"__pycache__/m.pyc"}),
        (["p"], ["**/*.{log,ts}", "p/.env"], {"b.tsx", "{x}.js"}),
        (["p/**/*.ts"], ["p/[id]", "p/.*"], {"a.ts", "i/page.ts"}),
        (["p/*.*", "!p/*.ts*", "!p/.hidden/**"], [], {".env", "x.log", "{x}.js"}),
        (["p/x.log"], ["**/*.log"], {"x.log"}),
    ],
)
def test_what_a_pattern_covers(inputs, exclude, expected):
    write(".", TREE)
    assert files_of(inputs, exclude) == expected


def test_a_pattern_ends_among_cycles_and_still_sees_what_only_a_links_name_matches():
    write("p", {f"{a}/deps/{b}": Link(f"../../{b}") for a in range(14) for b in range(14)})
    write("p", {"3/main.js": b"", "lib": Link("3")})
    assert files_of(["p/**/*.js"]) == {"3/main.js"} and files_of(["p/**/lib/*.js"]) == {"lib/main.js"}


@pytest.mark.parametrize("pattern", ["*/../x", "{1..2000}"])
def test_a_pattern_that_cannot_be_followed_is_refused(pattern):
    with pytest.raises(UsageError):
        files_of([pattern])


def test_a_pattern_names_variables(monkeypatch, runs):
    for name, expected in (
        ("SITE_URL", 1),
        ("OTHER", 1),
        ("SITE_SECRET", 1),
        ("APP_B", 2),
        ("FORCE_COLOR", 3),
    ):
        monkeypatch.setenv(name, "1")
        run(shell("true"), env=["SITE_*", "APP_{A,B}", "!*_SECRET"])
        assert runs() == expected


def test_a_checkouts_path_in_a_variable_counts_as_relative(fresh, monkeypatch, runs):
    for folder in (fresh(), fresh()):
        monkeypatch.setenv("SEARCH", f"{folder}/src:/usr/src")
        run(shell("echo > out"), outputs=["out"], env=["SEARCH"], cwd=folder)
    assert runs() == 1


def test_two_steps_share_a_folder_through_output_patterns(runs):
    def step(kind, **options):
        script = f"mkdir -p site/sub; echo > site/app.{kind}; echo > site/sub/.b.{kind}"
        return run(shell(script), inputs=["."], outputs=[f"site/**/*.{kind}"], exclude=["site"], **options)

    step("js"), step("css")
    built = read("site")
    os.unlink("site/app.js")
    write("site", {"stale.js": b""})
    assert step("js").hit and read("site") == built | {"stale.js": b""}
    assert step("js", clean=True).hit and read("site") == built and runs() == 2


@pytest.mark.parametrize("options", [{"outputs": ["dist", "!dist/cache/**"]}, {"exclude": ["dist/cache"]}])
def test_a_part_of_an_output_can_be_left_out(options):
    command = shell("mkdir -p dist/cache dist/empty; echo 1 > dist/a; echo $$ > dist/cache/c")
    assert run(command, **{"outputs": ["dist"]} | options).stored
    os.unlink("dist/a"), os.rmdir("dist/empty"), write("dist", {"cache/c": b"mine"})
    assert run(command, **{"outputs": ["dist"]} | options).hit
    assert read("dist") == {"a": b"1\n", "cache/c": b"mine", "empty": "empty folder"}


@pytest.mark.parametrize("exclude", ["dist", "dist/**", "**/*.js"])
def test_an_exclusion_that_is_meant_for_the_inputs_never_empties_the_result(exclude):
    for _ in range(2):
        result = run(shell("mkdir dist; echo > dist/a.js"), inputs=["."], outputs=["dist"], exclude=[exclude])
        os.unlink("dist/a.js"), os.rmdir("dist")
    assert result.hit


def test_an_output_with_brackets_in_its_name_means_itself():
    for _ in range(2):
        result = run(shell("echo > '[id].js'"), outputs=["[id].js"])
        os.unlink("[id].js")
    assert result.hit


def test_an_output_pattern_that_matches_nothing_is_not_stored(caplog):
    assert not run(shell("touch a.js"), outputs=["*.js", "*.css"]).stored and "'*.css'" in caplog.text


@pytest.mark.parametrize(
    "name", ["other/a.js", "site/a.txt", "%up/a.js", "site/%../%../a.js", "site/link/a.js"]
)
def test_an_entry_cannot_put_files_where_no_pattern_matches(cache, fresh, name):
    write("site", {"link": Link(str(outside := fresh()))})
    key = run(shell("touch site/a.js"), outputs=["site/**/*.js"]).key
    session_of(cache).storage.write_entry(Entry(key, [Node.of(name, FILE, b"")], None, {}), replace=True)
    assert not run(shell("touch site/a.js"), outputs=["site/**/*.js"]).hit
    assert not read(outside) and not {"other", "a.js"} & {*os.listdir(), *os.listdir("..")}
    assert not Path("site/a.txt").exists()


def test_an_entry_that_lacks_a_named_output_is_a_miss(cache):
    command, outputs = shell("touch a.js out"), ["*.js", "out"]
    key = run(command, outputs=outputs).key
    session_of(cache).storage.write_entry(Entry(key, [Node.of("a.js", FILE, b"")], None, {}), replace=True)
    os.unlink("out")
    assert not run(command, outputs=outputs).hit and Path("out").exists()


@pytest.mark.parametrize("pattern", ["*.bin", "**"])
def test_a_pattern_that_starts_in_a_pool_is_input(cache, fresh, pattern):
    cache.pool("p").add("data", fresh({"a.bin": b"a"}))
    assert [name[-6:] for name in files_of([f"{cache.pool('p').path('data')}/{pattern}"])] == ["/a.bin"]


@pytest.mark.parametrize(
    "folder", ["thesis [2024]", "{a,b}", pytest.param("what?", marks=posix_only("? in names"))]
)
def test_only_what_lies_below_the_working_directory_can_be_a_pattern(cache, tmp_path, folder):
    top = write(tmp_path / folder, {"in": b""})
    write(tmp_path, {"thesis 2/out": b"another's", "a/out": b"another's", "whats/out": b"another's"})
    for text in (b"one", b"two", b"one"):
        write(top, {"in": text})
        with cache.rule("add", inputs=[top / "i*"], outputs=[top / "out"], cwd=top) as rule:
            if not rule.hit:
                with open(top / "out", "ab") as file:
                    file.write(text)
        assert read(top)["out"] == text and list(rule.artifacts) == ["out"]


def test_an_outputs_literal_name_is_set_aside_like_any_file(cache):
    for text in (b"one", b"two"):
        with cache.rule(text, outputs=["[id].js"]), open("[id].js", "ab") as file:
            file.write(text)
    assert Path("[id].js").read_bytes() == b"two"


@pytest.mark.parametrize("change", [{"src/a.txt": b"edited"}, {"src/new.txt": b""}])
def test_a_pattern_that_a_rule_adds_stands_for_its_matches(cache, change):
    hits = []
    for files in ({}, {"src/other.md": b""}, change):
        write(".", files)
        with cache.rule("join", discover=True) as rule:
            rule.add_inputs(["src/*.txt"])
        hits.append(rule.hit)
    assert hits == [False, True, False]
