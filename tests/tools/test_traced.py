"""Real tools under `--trace`, with nothing declared."""

import shutil

import pytest

from benchmarks.brotli import fetch_brotli
from buildcache import Cache, hash_file
from buildcache.fs import temp
from tests.support import need_programs, sh, write
from tests.tools.projects import PROJECTS
from tests.tools.test_recipes import is_hit

GENERATOR = {
    "generate.py": b"import pathlib, style\npathlib.Path('gen').mkdir(exist_ok=True)\n"
    b"for each in pathlib.Path('schemas').glob('*.txt'):\n"
    b"    pathlib.Path('gen', each.name).write_text(style.HEAD + each.read_text())\n",
    "style.py": b"HEAD = '#'\n",
    "schemas/a.txt": b"a",
}
COMMANDS = {
    "tsc": "node_modules/.bin/tsc",
    "sphinx": "sphinx-build -q docs html",
    "cython": "cython -3 src/fast.pyx -o fast.c",
    "generator": "python generate.py",
}


@pytest.mark.parametrize("tool", COMMANDS)
def test_a_tool_hits_after_a_clean_and_misses_after_an_edit_or_an_upgrade(tmp_path, install, tool):
    files, edit, output = PROJECTS.get(tool, (GENERATOR, {"schemas/b.txt": b"b"}, "gen"))
    first, second = (write(tmp_path / name, files | {".git/HEAD": b""}) for name in ("first", "else/where"))

    def build(checkout, prefix="buildcache run --trace --"):
        temp.remove(str(checkout / output))
        hit = is_hit(f"{prefix} {COMMANDS[tool]}", checkout)
        shutil.rmtree(checkout / "html/.doctrees", ignore_errors=True)  # Sphinx's pickles hold the time.
        return hit, hash_file(checkout / output)

    install(tool, first)
    _, built = build(first, "")
    assert (build(first), build(first)) == ((False, built), (True, built))
    install(tool, second)
    assert build(second) == (tool in ("tsc", "generator"), built)  # A venv's files hold the checkout's path.
    hit, rebuilt = build(write(second, edit))
    assert not hit and rebuilt == build(second, "")[1] != built
    if tool in ("tsc", "cython"):
        install(tool, second, 1)
        assert not build(second)[0]


def test_sphinx_over_its_old_output_is_never_served_a_stale_result(tmp_path, install):
    files, edit, _ = PROJECTS["sphinx"]
    install("sphinx", checkout := write(tmp_path / "app", files))
    for change in ({}, {}, {}, edit):
        sh(f"buildcache run --trace -- {COMMANDS['sphinx']}", cwd=write(checkout, change))
    assert "Two." in (checkout / "html/page.html").read_text()


def test_brotli_under_cmake_and_ninja(tmp_path):
    need_programs("cmake", "ninja", "cc")
    checkout = write(fetch_brotli(tmp_path), {".git/HEAD": b""})
    (checkout / "CMakeLists.txt").write_text(
        "cmake_minimum_required(VERSION 3.21)\nproject(brotli C)\ninclude_directories(c/include)\n"
        "file(GLOB sources c/common/*.c c/dec/*.c c/enc/*.c)\nadd_library(library SHARED ${sources})\n"
        "add_executable(brotli c/tools/brotli.c)\ntarget_link_libraries(brotli library m)\n"
    )
    launchers = " ".join(
        f"-DCMAKE_C_{tool}_LAUNCHER='buildcache;run;--trace;--'" for tool in ("COMPILER", "LINKER")
    )

    def build(options):
        temp.remove(str(checkout / "build"))
        sh(f"cmake -B build -GNinja {options}", cwd=checkout)
        before = Cache().stats()
        assert "buildcache:" not in sh("ninja -C build", cwd=checkout).stdout
        after = Cache().stats()
        made = [hash_file(checkout / "build" / name) for name in ("brotli", "liblibrary.so")]
        assert "no work to do" in sh("ninja -C build", cwd=checkout).stdout
        return after.hits - before.hits, after.misses - before.misses, made

    _, _, plain = build("")
    _, steps, made = build(launchers)
    assert steps > 30 and made == plain and build(launchers) == (steps, 0, plain)
    with (checkout / "c/dec/prefix.h").open("a") as header:
        header.write("int added_by_an_edit = 1;\n")
    hits, misses, made = build(launchers)
    assert (hits, misses) == (steps - 3, 3) and made != plain
