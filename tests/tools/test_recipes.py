import os
import shutil

import pytest

from buildcache import Cache, hash_file
from tests.support import PROJECT, sh, write
from tests.test_docs import blocks
from tests.tools.projects import PROJECTS

RECIPES = {
    title.removesuffix(".sh"): code
    for _, title, code in blocks(PROJECT / "docs/recipes.md")
    if title.endswith(".sh")
}


def is_hit(script, checkout):
    before = Cache().stats().hits
    assert sh(script, cwd=checkout).stderr == ""
    return Cache().stats().hits > before


@pytest.mark.parametrize("tool", RECIPES)
def test_a_recipe_hits_in_a_second_checkout_and_misses_after_an_edit_or_an_upgrade(tmp_path, install, tool):
    files, edit, output = PROJECTS[tool]
    first, second = (write(tmp_path / name, files) for name in ("first", "else/where"))
    for checkout in (first, second):
        install(tool, checkout)
        assert is_hit(RECIPES[tool], checkout) == (checkout is second)
    assert not output or hash_file(first / output) == hash_file(second / output)
    assert not is_hit(RECIPES[tool], write(second, edit)) and is_hit(RECIPES[tool], second)
    assert not output or hash_file(first / output) != hash_file(second / output)
    if tool in ("tsc", "cython"):
        install(tool, second, 1)
        assert not is_hit(RECIPES[tool], second)


@pytest.mark.parametrize("building", [False, True])
def test_an_incremental_tsc_never_stores_a_part_of_its_output(tmp_path, install, building):
    files, edit, _ = PROJECTS["tsc"]
    script = RECIPES["tsc"]
    if building:
        script = script.replace(" -- ", " -o tsconfig.tsbuildinfo -- ").replace(
            "--incremental false", "--build"
        )
    files = files | {
        "tsconfig.json": files["tsconfig.json"].replace(b'{"root', b'{"incremental": true, "root')
    }
    install("tsc", checkout := write(tmp_path / "app", files))
    sh(script, cwd=checkout)
    whole = sorted(os.listdir(checkout / "dist"))
    for hit in (False, True):
        shutil.rmtree(checkout / "dist")
        assert is_hit(script, write(checkout, edit)) == hit and sorted(os.listdir(checkout / "dist")) == whole


def test_pytest_runs_again_for_a_new_conftest_or_other_options(tmp_path, install, monkeypatch):
    install("pytest", checkout := write(tmp_path / "app", PROJECTS["pytest"][0]))
    assert not is_hit(RECIPES["pytest"], checkout) and is_hit(RECIPES["pytest"], checkout)
    assert not is_hit(RECIPES["pytest"], write(checkout, {"conftest.py": b"pass"}))
    monkeypatch.setenv("PYTEST_ADDOPTS", "-x")
    assert not is_hit(RECIPES["pytest"], checkout)


def test_pytests_full_report_serves_another_checkout_and_names_it(tmp_path, install):
    script = RECIPES["pytest"].replace(" -q", "")
    first, second = (write(tmp_path / name, PROJECTS["pytest"][0]) for name in ("first", "else/where"))
    install("pytest", first)
    assert not is_hit(script, first) and is_hit(script, second)
    assert f"rootdir: {second}\n" in sh(script, cwd=second).stdout


def test_cython_restores_the_headers_of_public_and_api_functions(tmp_path, install):
    source = b"cdef public int one():\n    return 1\n\ncdef api int two():\n    return 2\n"
    first, second = (write(tmp_path / name, {"src/fast.pyx": source}) for name in ("first", "else/where"))
    install("cython", first)
    assert not is_hit(RECIPES["cython"], first) and is_hit(RECIPES["cython"], second)
    for name in ("fast.c", "fast.h", "fast_api.h"):
        assert (second / name).read_bytes() == (first / name).read_bytes()
