"""Whole build tools: SCons and Dune."""

from __future__ import annotations

import json
import os
import random
import shutil
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks import peers
from benchmarks.brotli import fetch_brotli
from benchmarks.harness import OURS, Suite, Work, execute, require
from buildcache import hash_file

_CACHES = {
    "no cache": "",
    "SCons": "env.CacheDir(ARGUMENTS['cache'])",
    OURS: "import buildcache.scons; buildcache.scons.enable(env, ARGUMENTS['cache'])",
}
_C_PROJECT = """
env.Append(CPPPATH=["c/include"], CCFLAGS=["{optimise}"], LIBS=["m"])
objects = [env.Object(f"out/{{number}}.o", source) for number, source in enumerate(Glob("c/[cde]*/*.c"))]
library = env.Library("out/brotli", objects)
env.Program("out/tool", [env.Object("out/tool.o", "c/tools/brotli.c"), library])
"""
_SMALL_OUTPUTS = """
def write(target, source, env):
    with open(str(target[0]), "w") as file:
        file.write(str(target[0]) * 100)
for number in range({count}):
    env.Command(f"out/{{number}}", [], write)
"""
_LARGE_OUTPUTS = """
for number in range({count}):
    env.Command(f"out/{{number}}", [], f"seq {{number}} 9999999 | head -c 16777216 > $TARGET")
"""


def race_scons(
    suite: Suite, title: str, sources: Path, rules: str, at_most: float, cold_at_most: float | None = None
) -> None:
    """Time a build in a new checkout, first with each cache empty and then with it full."""
    caches = {name: suite.new_folder() / "cache" for name in _CACHES}
    outputs = set()

    def trial(name: str, cold: bool, folder: Path) -> Iterator[Work]:
        checkout = Path(shutil.copytree(sources, folder / "checkout"))
        header = "DefaultEnvironment(tools=[])\nenv = Environment(tools=['gcc', 'gnulink', 'ar'])\n"
        (checkout / "SConstruct").write_text(header + _CACHES[name] + rules)
        if cold:
            shutil.rmtree(caches[name], ignore_errors=True)
        printed = []
        command = [sys.executable, "-m", "SCons", "-Q", "-j2", f"cache={caches[name]}"]
        yield lambda: printed.extend(execute(command, checkout).splitlines())
        require(all(line.startswith("Retrieved") != cold for line in printed), "all hits, or none")
        outputs.add(hash_file(checkout / "out"))
        require(len(outputs) == 1, "identical outputs")
        shutil.rmtree(checkout)

    cold = {name: partial(trial, name, True) for name in _CACHES}
    suite.race(f"{title}, cold", 1, "build", cold, {"SCons": cold_at_most} if cold_at_most else {}, 3)
    warm = {name: partial(trial, name, False) for name in _CACHES if _CACHES[name]}
    suite.race(f"{title}, from the cache", 1, "build", warm, {"SCons": at_most})


def scons(suite: Suite) -> None:
    sources = fetch_brotli(suite.new_folder())
    rules = _C_PROJECT.format(optimise="-O2" if suite.full else "-O0")
    race_scons(suite, "SCons, Brotli", sources, rules, at_most=1)
    rules = _LARGE_OUTPUTS.format(count=suite.size(64, 4))
    race_scons(suite, "SCons, 16 MiB outputs", suite.new_folder(), rules, at_most=1 / 3)


def scons_small(suite: Suite) -> None:
    rules = _SMALL_OUTPUTS.format(count=(count := suite.size(5000, 100)))
    race_scons(suite, f"SCons, {count:,} small targets", suite.new_folder(), rules, at_most=1, cold_at_most=1)


def dune(suite: Suite) -> None:
    if not peers.find(suite, "dune"):
        return suite.skip("Dune", "the packages ocaml-dune and ocaml-nox")
    sources, count, chance = suite.new_folder(), suite.size(1000, 50), random.Random(1)
    rules = []
    for number in range(count):
        (sources / f"{number}.in").write_bytes(chance.randbytes(3 * 16 * 1024))
        rules.append(
            (f"{number}.in", f"split -d -a1 -b16384 {{source}} {number}.", [f"{number}.{n}" for n in "012"])
        )
    (sources / "rules.json").write_text(json.dumps(rules))
    (sources / "dune-project").write_text("(lang dune 2.9)\n")
    stanzas = [
        f"(rule (targets {' '.join(outputs)}) (deps {source})\n"
        f' (action (system "{command.format(source=source)}")))\n'
        for source, command, outputs in rules
    ]
    (sources / "dune").write_text("".join(stanzas))
    caches = {name: suite.new_folder() / "cache" for name in (OURS, "Dune")}
    commands = {
        OURS: [sys.executable, str(Path(__file__).with_name("embedder.py")), str(caches[OURS]), "rules.json"],
        "Dune": ["dune", "build", "-j2", "--root", "."],
    }
    env = {**peers.DUNE, "XDG_CACHE_HOME": str(caches["Dune"])}
    inodes: dict[str, int] = {}

    def trial(name: str, cold: bool, folder: Path) -> Iterator[Work]:
        checkout = Path(shutil.copytree(sources, folder / "checkout", copy_function=os.link))
        if cold and caches[name].exists():
            caches[name].rename(folder / "old cache")
        yield lambda: execute(commands[name], checkout, env)
        built = checkout / "_build/default"
        for source, _, outputs in rules:
            joined = b"".join((built / output).read_bytes() for output in outputs)
            require(joined == (sources / source).read_bytes(), "the outputs")
        require(cold or inodes[name] == (built / "0.0").stat().st_ino, "a link from the cache")
        inodes[name] = (built / "0.0").stat().st_ino

    for cold, title in ((True, "Whole build tool, cold"), (False, "Whole build tool, from the cache")):
        trials = {name: partial(trial, name, cold) for name in commands}
        suite.race(title, count, "rule", trials, rounds=5 if cold else None)
    return None
