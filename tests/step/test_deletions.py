"""A step deletes only what is clearly declared as its output, or is its own."""

import os
from pathlib import Path

import pytest

from buildcache.disk import temp
from buildcache.run import run
from tests.support import FOLDER, Link, bash, read, shell, write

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
