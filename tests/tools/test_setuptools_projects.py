"""The setuptools front end on real projects, built by `pip wheel` under its default isolation."""

import re
import shutil

import pytest

from benchmarks.wheels import CYTOOLZ, PYCARES, adopt, build, check, fetch, fetch_wheels
from tests.support import need_programs


@pytest.fixture(scope="module")
def fetched(tmp_path_factory):
    need_programs("gcc")
    return fetch_wheels(tmp_path_factory.mktemp("fetched"))


def three_builds(project, header, addition, fetched, folder):
    """Build three checkouts, the last with an edited header. Returns what the first and last made."""
    sources, made = adopt(project, fetch(project, folder, fetched)), []
    for name in ("first", "second", "edited"):
        checkout = shutil.copytree(sources, folder / name)
        if name == "edited":
            (checkout / header).write_text((checkout / header).read_text() + addition)
        said = build(checkout, fetched, {"CFLAGS": "-O0 -g"})  # Optimising would take most of the time.
        check(project, checkout, fetched)
        assert "not cached" not in said and "not stored" not in said
        made.append(set(re.findall(r"buildcache: (?:compiled|cythonized) (\S+)", said)))
        if name == "second":
            assert not made[1] and set(re.findall(r"buildcache: restored (\S+)", said)) == made[0]
            assert "Cythonizing" not in said
    return made[0], made[2]


def test_cytoolz(fetched, tmp_path):
    first, edited = three_builds(CYTOOLZ, "cytoolz/recipes.pxd", "\ncdef enum:\n    NEW\n", fetched, tmp_path)
    modules = ("dicttoolz", "functoolz", "itertoolz", "recipes", "utils")
    assert first == {f"cytoolz/{name}.{suffix}" for name in modules for suffix in ("pyx", "c")}
    assert edited == {"cytoolz/recipes.pyx", "cytoolz/recipes.c"}


def test_pycares(fetched, tmp_path):
    header = "deps/c-ares/src/lib/ares_data.h"
    first, edited = three_builds(PYCARES, header, "typedef int added;\n", fetched, tmp_path)
    users = {name for name in first if '"ares_data.h"' in (tmp_path / "first" / name).read_text()}
    assert edited == users and 1 < len(users) < 20 < len(first)
