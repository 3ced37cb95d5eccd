"""A `buildcache run` hit as a whole process, beside a bare Python that does the least."""

from __future__ import annotations

import compileall
import itertools
import os
import random
import sys
import time
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path

import buildcache
from benchmarks import peers
from benchmarks.harness import FLOOR, OURS, Suite, Work, execute, require
from benchmarks.servers import nginx, program
from buildcache import Cache
from buildcache.cache import session_of

_WALK = """
import os{imports}
folders = ["src"]
for folder in folders:
    for entry in os.scandir(folder):
        if entry.is_dir():
            folders.append(entry.path)
        else:
            {visit}
"""
_STAT = _WALK.format(imports="", visit="entry.stat()")
_HASH = _WALK.format(
    imports=", blake3",
    visit="blake3.blake3(os.read(file := os.open(entry, 0), 2**16)).hexdigest(); os.close(file)",
)
SETTLE = 2.1  # Seconds, after which a file's hash is remembered.


def launcher() -> str:
    """The `buildcache` command of the package that is loaded, compiled as pip leaves it."""
    package = Path(buildcache.__path__[0])
    compileall.compile_dir(package, quiet=1)
    installed = package.with_name("bin") / "buildcache"
    return (
        str(installed) if "PYTHONPATH" in os.environ and installed.exists() else program("buildcache") or ""
    )


def spawn(command: list[str], cwd: Path, env: Mapping[str, str]) -> None:
    """With no pipes, whose cost on both sides would pull a ratio towards 1."""
    before, quiet = os.getcwd(), [(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)]
    os.chdir(cwd)
    try:
        child = os.posix_spawnp(command[0], command, {**os.environ, **env}, file_actions=quiet)
    finally:
        os.chdir(before)
    require(os.waitpid(child, 0)[1] == 0, f"{command[:4]}")


def run_hit(suite: Suite) -> None:
    folder = suite.new_folder()
    (folder / "a.c").write_text("#include <stdio.h>\nint main(void) { return puts(__FILE__); }\n")
    (folder / "config.toml").write_text('max_size = "10GB"\n')
    time.sleep(SETTLE)
    compiling = ["cc", "-c", "a.c", "-o", "a.o"]
    commands = {
        FLOOR: [sys.executable, "-c", "pass"],
        OURS: [launcher(), "run", "-i", "a.c", "-o", "a.o", "--", *compiling],
    }
    commands |= {"ccache": ["ccache", *compiling]} if peers.find(suite, "ccache") else {}
    env = {"BUILDCACHE_ROOT": str(folder / "cache"), "CCACHE_DIR": str(folder / "ccache"), **peers.CCACHE}
    env["BUILDCACHE_CONFIG"] = str(folder / "config.toml")
    execute(compiling, folder)
    expected = (output := folder / "a.o").read_bytes()
    for command in commands.values():
        output.unlink(missing_ok=True)
        execute(command, folder, env)

    def trial(name: str, _: Path) -> Iterator[Work]:
        output.unlink(missing_ok=True)
        yield lambda: spawn(commands[name], folder, env)
        require(name == FLOOR or output.read_bytes() == expected, "the object file")

    trials = {name: partial(trial, name) for name in commands}
    suite.race("A `run` hit, one input", 1, "process", trials, rounds=101)
    if "ccache" in commands and not suite.follower:
        peers.check_ccache(env, misses=1)
    require(Cache(folder / "cache").stats().misses == 1, "only hits")


def process_cost(suite: Suite) -> None:
    """Around a command that does next to nothing, so that all of the time is ours."""
    folder, numbers = suite.new_folder(), itertools.count()
    (folder / "in").write_text("text")
    time.sleep(SETTLE)
    env = {"BUILDCACHE_ROOT": f"{folder}.cache"}
    declared = [launcher(), "run", "-i", "in", "-o", "out", "--"]
    traced = [launcher(), "run", "--trace", "--"]
    copy = ["/bin/sh", "-c", "read line < in; echo $line > out"]

    def race(title: str, words: list[str], *, is_hit: bool, remote: str = "") -> None:
        def ours(scratch: Path) -> Iterator[Work]:
            own = {"BUILDCACHE_ROOT": str(scratch), "BUILDCACHE_REMOTE_URL": remote} if remote else env
            before = (cache := Cache(own["BUILDCACHE_ROOT"])).stats()
            command = [*words, *copy, *([] if is_hit else [str(next(numbers))])]
            (folder / "out").unlink()
            yield lambda: spawn(command, folder, own)
            require((folder / "out").read_text() == "text\n", "the copied line")
            after = cache.stats()
            require((after.hits - before.hits, after.stores > before.stores) == (is_hit, not is_hit), title)

        def floor(_: Path) -> Iterator[Work]:
            yield lambda: spawn([sys.executable, "-c", "pass"], folder, env)

        execute([*words, *copy], folder, env)
        suite.race(title, 1, "process", {FLOOR: floor, OURS: ours}, rounds=61)

    race("A process, hit", declared, is_hit=True)
    race("A process, miss", declared, is_hit=False)
    race("A process, traced hit", traced, is_hit=True)
    race("A process, traced miss", traced, is_hit=False)
    if not program("nginx"):
        return suite.skip("a remote hit", "nginx")
    with nginx(suite.new_folder(), suite.new_folder()) as server:
        execute([launcher(), "--remote", server.url, "push"], folder, env)
        return race("A process, remote hit", declared, is_hit=True, remote=server.url)


def full_hashes(suite: Suite) -> None:
    """A traced hit looks up files from all over the disk, and so reads the most shards."""
    folder = suite.new_folder()
    (folder / "a.c").write_text("#include <math.h>\n#include <stdio.h>\n#include <stdlib.h>\n")
    time.sleep(SETTLE)
    command = [launcher(), "run", "--trace", "--", "cc", "-c", "a.c"]
    roots = {"nearly empty": f"{folder}.new", OURS: f"{folder}.old"}
    _fill_remembered_hashes(roots[OURS])
    execute(["cc", "-c", "a.c"], folder)
    expected = (folder / "a.o").read_bytes()

    def trial(root: str, _: Path) -> Iterator[Work]:
        (folder / "a.o").unlink(missing_ok=True)
        yield lambda: spawn(command, folder, {"BUILDCACHE_ROOT": root})
        require((folder / "a.o").read_bytes() == expected, "the object file")

    trials = {name: partial(trial, root) for name, root in roots.items()}
    for each in trials.values():
        next(each(folder))()
    title = "A traced hit, remembered hashes full"
    suite.race(title, 1, "process", trials, {"nearly empty": 1.1}, 61)
    require(Cache(roots[OURS]).stats().misses == 1, "only hits")


def _fill_remembered_hashes(root: str) -> None:
    from buildcache.state import hash_cache

    known, noise = session_of(Cache(root)).hashes, random.Random(3)
    for number in range(hash_cache._SHARDS):
        records = {noise.randbytes(44): noise.randbytes(32) for _ in range(hash_cache._MOST_RECORDS)}
        known._unsaved[number] = records
        known.save()


def write_checkout(folder: Path, count: int) -> None:
    """Files of 10 kB on average, twenty to a folder, as in `node_modules`."""
    chance, noise = random.Random(1), random.Random(2).randbytes(20_000)
    for number in range(count):
        if not number % 20:
            os.makedirs(below := f"{folder}/src/package{number // 400}/lib{number // 20}")
        with open(f"{below}/module{number}.js", "wb", buffering=0) as file:
            file.write(b"%d" % number + noise[: chance.randrange(20_000)])


def many_inputs(suite: Suite) -> None:
    count = suite.size(10_000, 500)
    folder = suite.new_folder()
    write_checkout(folder, count)
    time.sleep(SETTLE)
    env = {"BUILDCACHE_ROOT": str(folder / "cache")}
    first = "src/package0/lib0/module0.js"
    ours = [launcher(), "run", "-i", "src", "-o", "out", "--", "cp", first, "out"]
    execute(ours, folder, env)

    def trial(command: list[str], is_new: bool, _: Path) -> Iterator[Work]:
        if is_new and command is ours:  # To the cache, a new checkout is files whose hashes it does not know.
            for record in folder.glob("cache/state/hashes/*"):
                record.unlink()
            for record in folder.glob("cache/state/runs/*"):
                record.unlink()
        (output := folder / "out").unlink(missing_ok=True)
        yield lambda: spawn(command, folder, env)
        require(command is not ours or output.read_bytes() == (folder / first).read_bytes(), "the copy")

    for title, is_new, code, target in (
        ("unchanged", False, _STAT, 2),
        ("in a new checkout", True, _HASH, 1.6),
    ):
        trials = {
            FLOOR: partial(trial, [sys.executable, "-c", code], is_new),
            OURS: partial(trial, ours, is_new),
        }
        suite.race(f"A `run` hit, {count:,} inputs {title}", 1, "process", trials, {FLOOR: target})
    next(trial(ours, True, folder))
    peak = "import os, sys\nchild = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ)\n"
    peak += "print(os.wait4(child, 0)[2].ru_maxrss)"
    megabytes = int(execute([sys.executable, "-c", peak, *ours], folder, env)) * 1024 / 1e6
    suite.note(
        f"A `run` hit, {count:,} inputs in a new checkout", "peak memory", megabytes, "MB", at_most=200
    )
    require(Cache(folder / "cache").stats().misses == 1, "only hits")
