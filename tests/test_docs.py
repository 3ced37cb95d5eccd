"""Every example in the docs runs, in order, in one folder for each page."""

import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from benchmarks.servers import free_ports
from buildcache import Cache
from buildcache.base.config import Settings
from buildcache.trace.project import Project
from tests.support import PROJECT, WINDOWS, need_programs, sh, write
from tests.test_public_surface import commands

PAGES = [PROJECT / "README.md", *sorted(PROJECT.glob("docs/*.md"))]
TOOLS = {"embedding.md": ("cc",), "recipes.md": ("make", "ninja", "cmake", "cc"), "pkg.md": ("curl", "tar")}


def blocks(page):
    return re.findall(
        r"^```(\w*)(?: title=(\S+))?\n(.*?)^```$", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def checked(command, printed):
    """Shell that runs a command and compares all that it prints. Keys, times and sizes may differ."""
    blur = r"sed -E 's/[0-9a-f]{64}/KEY/; s/[0-9.]+ ?(m?s|[kM]?B)\b/AMOUNT/g; s/ +/ /g; s#/[^ ]*/#/#'"
    expected = f"printf %s {shlex.quote(printed)}"
    return f'{{ {command}\n}} >"$SAID" 2>&1\ndiff <({expected} | {blur}) <({blur} "$SAID") >&2\n'


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    need_programs(*TOOLS.get(page.name, ()))
    script = f"SAID={tmp_path}.said\n"
    for language, title, code in blocks(page):
        if title:
            write(tmp_path, {title: code.encode()})
        if language == "json":
            json.loads(code)
        elif language == "toml" and title.endswith("/buildcache.toml"):
            assert Project(title).rows
        elif language == "toml":
            with monkeypatch.context() as patch:
                patch.setenv("BUILDCACHE_CONFIG", title)
                assert title in Settings().sources.values()
        elif language == "console":
            script += "".join(
                checked(*each) for each in re.findall(r"^\$ (.*)\n((?:[^$\n].*\n)*)", code, re.MULTILINE)
            )
        elif language == "python" and not title:
            script += f"python -c {shlex.quote(code)}\n"
        elif language == "sh" and not title and not code.startswith("python3 -m venv"):  # CI runs those two.
            script += code.replace(" && ", "\n")  # `set -e` overlooks a failure inside such a list.
        else:
            assert title or language in ("text", "sh", "bat", "pycon"), f"nothing runs this {language} block"
    result = sh(["bash", "-e", "-o", "pipefail", "-c", script.replace("8000", str(free_ports(1)[0]))])
    said = re.sub(r"key [0-9a-f]{64}", "key ...", result.stderr)
    assert said.splitlines() == re.findall(r"# (buildcache: .*)", script)


RECIPES = {
    "make": ("make", "make clean", "is up to date", "words.txt", "sorted.txt"),
    "ninja": ("ninja", "ninja -t clean", "no work to do", "n.h", "answer.o"),
    "cmake": (
        "cmake -B build -GNinja && ninja -C build",
        "ninja -C build clean",
        "no work",
        "words.txt",
        "build/sorted.txt",
    ),
    "scons": ("scons", "scons -c", "is up to date", "hello.c", "hello"),
}
SOURCES = {"words.txt": b"b\na\n", "n.h": b"#define N 1\n", "answer.c": b'#include "n.h"\nint n = N;\n'}
SOURCES |= {"hello.c": b"int main(void) { return 1; }\n"}


@pytest.mark.parametrize("tool", RECIPES)
def test_a_recipe_rebuilds_wholly_from_the_cache_and_then_has_nothing_to_do(tool, tmp_path):
    need_programs(*TOOLS["recipes.md"])
    build, clean, idle, source, output = RECIPES[tool]
    files = {
        Path(title).name: code.encode()
        for _, title, code in blocks(PROJECT / "docs/recipes.md")
        if title.startswith(tool)
    }
    first = write(tmp_path / "first", SOURCES | files)
    second = shutil.copytree(first, tmp_path / "another checkout")
    sh(build, cwd=first)
    built, rules = (first / output).read_bytes(), Cache().stats().misses
    sh(clean, cwd=first)
    assert not (first / output).exists()
    for folder in (first, second):
        (folder / source).touch()  # The source is now newer than the cached output.
        sh(build, cwd=folder)
        assert (folder / output).read_bytes() == built and idle in sh(build, cwd=folder).stdout
    assert (Cache().stats().hits, Cache().stats().misses) == (2 * rules, rules) and rules
    sh(build, cwd=write(second, {source: SOURCES[source].replace(b"1", b"2").replace(b"b\n", b"c\n")}))
    assert (second / output).read_bytes() != built


@pytest.mark.skipif(WINDOWS, reason="is slow under Wine, where CI runs it from the README")
def test_the_example_build_tool():
    printed = sh([sys.executable, PROJECT / "examples/compile_stdlib.py"]).stdout
    assert re.search(r"Nothing changed: .* 0 compiled, \d+ restored, 0 sources read", printed)
    assert "identical" in printed and not Path("cache").exists()


def named_in_the_table(heading):
    """The names in the first column of the table in docs/settings.md that has this heading."""
    page = (PROJECT / "docs/settings.md").read_text("utf-8")
    (rows,) = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", page, re.MULTILINE)
    return {name for row in rows.splitlines() for name in re.findall("`(.*?)`", row.split("|")[1])}


def test_the_table_of_commands_has_every_command_and_no_other():
    real = {" ".join(words) for words, command in commands() if not getattr(command, "commands", None)}
    assert named_in_the_table("Command") == real


def test_the_table_of_settings_has_every_setting_and_no_other():
    assert named_in_the_table("Setting") == set(Settings().sources)


def test_help_explains_every_flag():
    for words, command in commands():
        assert all(each.help for each in command.params if each.opts[0].startswith("-")), words


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub("[.`]", "", heading.lower()).replace(" ", "-") for heading in headings
            ], anchor
