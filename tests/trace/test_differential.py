"""A hit leaves exactly what a real run would have: random programs, on a tree that changes between runs."""

import contextlib
import json
import os
import random
import sys
from pathlib import Path

import pytest

from buildcache.disk import temp
from buildcache.run import run
from tests.support import FOLDER, Executable, Link, read, sh, write

PROGRAM = [sys.executable, "-I", "-S", "-B", str(Path(__file__).with_name("program.py"))]
TREE = {"a": b"A", "b": b"B", "d/a": b"DA", "d/e/a": b"DEA", "to-d": Link("d"), "to-a": Link("a")}
OLD = [*TREE, "to-d/a", "to-d/e/../a", "d/e", "x", "d/x"]
NEW = ["o", "p", "d/o", "to-d/p", "n", "n/o", "x"]
LOOKS = ["read", "read", "stat", "readlink", "list"]
CHANGES = [
    "write",
    "write",
    "create",
    "append",
    "mkdir",
    "symlink",
    "link",
    "rename",
    "unlink",
    "rmdir",
    "chmod",
]
TRICKY = [24, 62, 181, 435, 471, 484]  # Failed calls, and symlinks that are crossed and then replaced.
SEEDS = int(os.environ.get("TRACE_SEEDS", 24))


def program(chance):
    steps = []
    for _ in range(chance.randrange(2, 8)):
        verb = chance.choice(chance.choice([LOOKS, CHANGES]))
        usual, rare = (OLD, NEW) if verb in LOOKS else (NEW, OLD)
        other = chance.choice(NEW if verb == "rename" else OLD)
        style, by = (
            chance.choice(["relative", "absolute", "descriptor"]),
            chance.choice(["itself", "thread", "child"]),
        )
        steps.append([verb, chance.choice(usual if chance.random() < 0.85 else rare), other, style, by])
    return steps


def mutated(chance, tree):
    name = chance.choice([name for name in [*OLD, *NEW] if not name.startswith("to-d/")])
    content = chance.choice([None, b"Z", b"ZZ", b"longer", Executable(b"A"), Link("b"), Link("d/e"), FOLDER])
    tree = {
        each: old
        for each, old in tree.items()
        if not f"{each}/".startswith(f"{name}/") and not name.startswith(f"{each}/")
    }
    return tree if content is None else tree | {name: content}


@pytest.mark.parametrize("seeds", [*(range(start, SEEDS, 3) for start in range(3)), TRICKY], ids="abcd")
def test_a_hit_leaves_what_a_real_run_would(tmp_path, seeds):
    hits = 0
    for seed in seeds:
        chance = random.Random(seed)
        command, tree = [*PROGRAM, json.dumps(program(chance))], TREE
        for turn in range(6):
            real, traced = (write(tmp_path / f"{name}{turn}", tree) for name in ("real", "traced"))
            printed = sh(command, cwd=real).stdout
            with contextlib.redirect_stdout(None):
                result = run(command, trace=True, cwd=traced)
            assert (result.stdout.decode(), read(traced)) == (printed, read(real)), (
                seed,
                result,
                command[-1],
                tree,
            )
            hits += result.hit
            tree = chance.choice([TREE, tree, read(real)])
            tree = mutated(chance, tree) if chance.random() < 0.8 else tree
            temp.remove(str(real)), temp.remove(str(traced))
    assert hits > len(seeds)
