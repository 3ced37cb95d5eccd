"""The manual's recipes for doit and pytask."""

import sys
from pathlib import Path

import pytest

from buildcache import Cache
from tests.support import PROJECT, sh, write
from tests.test_docs import blocks


@pytest.mark.parametrize("parallel", [False, True], ids=["serially", "in workers"])
@pytest.mark.parametrize("tool", ["doit", "pytask"])
def test_every_task_hits_in_a_second_checkout(tool, parallel, fresh):
    recipe = blocks(PROJECT / "docs/embedding.md")
    files = {Path(title).name: code.encode() for _, title, code in recipe if title.startswith(tool)}
    sources = files | {"fruit.txt": b"pear\napple\n", "trees.txt": b"oak\nash\n"}

    def build(folder):
        sh([sys.executable, "-m", tool, *["-n", "2"] * parallel], cwd=folder)
        sh("gzip trees.sorted && gunzip trees.sorted.gz", cwd=folder)
        stats = Cache().stats()
        return (folder / "fruit.sorted").read_bytes(), stats.hits, stats.misses

    assert build(fresh(sources)) == (b"apple\npear\n", 0, 2)
    assert build(second := fresh(sources)) == (b"apple\npear\n", 2, 2)
    assert build(write(second, {"fruit.txt": b"plum\nfig\n"})) == (b"fig\nplum\n", 2, 3)
    assert not Cache().verify().damaged
