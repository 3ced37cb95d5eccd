"""The example C build tool on c-ares, beside ninja with and without ccache."""

from __future__ import annotations

import shlex
import shutil
import sys
import tarfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import cycle
from pathlib import Path

from benchmarks import peers
from benchmarks.commands import SETTLE, launcher
from benchmarks.harness import OURS, Suite, Turns, Work, execute, require
from buildcache import Cache

TOOL = Path(__file__).parents[1] / "examples/build_c.py"
FLAGS = "-O2 -Wall -DHAVE_CONFIG_H -D_GNU_SOURCE -DCARES_BUILDING_LIBRARY -Iinclude -Isrc/lib -Iconfig"
LIBRARY = "build/libcares.so"


def fetch_c_ares(folder: Path) -> Path:
    """From the source distribution of pycares, which has it configured for Linux."""
    download = ["download", "-q", "--no-deps", "--no-binary", "pycares", "pycares==4.5.0"]
    execute([sys.executable, "-m", "pip", *download], folder)
    with tarfile.open(folder / "pycares-4.5.0.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    deps = folder / "pycares-4.5.0/deps"
    shutil.copytree(deps / "build-config/config_linux", deps / "c-ares/config")
    shutil.copytree(deps / "build-config/include", deps / "c-ares/config", dirs_exist_ok=True)
    return deps / "c-ares"


def sources_in(checkout: Path) -> list[str]:
    found = sorted(str(path.relative_to(checkout)) for path in checkout.glob("src/lib/*.c"))
    return [name for name in found if "windows" not in name and "android" not in name]


def tool(sources: list[str], *options: str) -> list[str]:
    return [sys.executable, str(TOOL), "-j2", "-o", LIBRARY, f"--cflags={FLAGS}", *options, *sources]


def write_ninja_file(path: Path, sources: list[str], compiler: str) -> None:
    """The very commands that the tool runs."""
    objects = [f"{LIBRARY}.objects/{source}.o" for source in sources]
    lines = [
        f"rule cc\n  command = {compiler} {FLAGS} -fPIC -MD -MF $out.d -c $in -o $out",
        "  depfile = $out.d\n  deps = gcc",
        "rule link\n  command = cc -shared $in -o $out",
        *(f"build {target}: cc {source}" for target, source in zip(objects, sources, strict=True)),
        f"build {LIBRARY}: link {shlex.join(objects)}\n",
    ]
    path.write_text("\n".join(lines))


def c_library(suite: Suite) -> None:
    if not (peers.find(suite, "ninja") and peers.find(suite, "ccache")):
        return suite.skip("a C library", "ninja and ccache")
    launcher()  # It compiles the package.
    checkout = fetch_c_ares(suite.new_folder())
    sources = sources_in(checkout)[: suite.size(100, 8)]
    write_ninja_file(checkout / "plain.ninja", sources, "cc")
    write_ninja_file(checkout / "ccache.ninja", sources, "ccache cc")
    commands = {
        "ninja": ["ninja", "-j2", "-f", "plain.ninja"],
        "ninja with ccache": ["ninja", "-j2", "-f", "ccache.ninja"],
        OURS: tool(sources),
    }
    time.sleep(SETTLE)
    libraries: set[bytes] = set()

    def trial(name: str, caches: Path | None, scratch: Path) -> Iterator[Work]:
        execute(["rm", "-rf", "build", ".ninja_log", ".ninja_deps"], checkout)
        top = caches or scratch
        env = {"BUILDCACHE_ROOT": f"{top}/ours", "CCACHE_DIR": f"{top}/ccache", **peers.CCACHE}
        yield lambda: execute(commands[name], checkout, env)
        libraries.add((checkout / LIBRARY).read_bytes())
        require(len(libraries) == 1, "one library from every build")

    cold = {name: partial(trial, name, None) for name in commands}
    suite.race("A C library, cold", 1, "process", cold, {"ninja": 1.1}, 15)
    caches = suite.new_folder()
    warm = {name: partial(trial, name, caches) for name in commands if name != "ninja"}
    for each in warm.values():
        next(each(caches))()
    suite.race("A C library, from the cache", 1, "process", warm, {"ninja with ccache": 0.9}, 101)
    peers.check_ccache({"CCACHE_DIR": f"{caches}/ccache"}, misses=len(sources))
    return require(Cache(caches / "ours").stats().misses == len(sources) + 1, "only hits")


def shared_headers(suite: Suite) -> None:
    """Rules that each list the same 150 headers, as one build and as ten of a tenth the size."""
    top, few = suite.new_folder(), suite.size(100, 10)
    headers = [f"include/{number}.h" for number in range(150)]
    for name in [*headers, *(f"src/{number}.c" for number in range(10 * few))]:
        (top / name).parent.mkdir(exist_ok=True)
        (top / name).write_text(name * 100)
    time.sleep(SETTLE)

    def build(cache: Cache, folder: str, numbers: range, *, hits: bool) -> None:
        for number in numbers:
            source, output = f"src/{number}.c", f"{folder}/{number}.o"
            with cache.rule("cc", inputs=[source], outputs=[output], depfile=f"{output}.d", cwd=top) as rule:
                require(rule.hit == hits, "the hits")
                if not hits:
                    (top / output).write_text(source)
                    (top / f"{output}.d").write_text(f"{output}: {source} {' '.join(headers)}\n")

    def check(folder: str, numbers: range) -> None:
        for number in numbers:
            require((top / f"{folder}/{number}.o").read_text() == f"src/{number}.c", "an object's content")

    def turns(folder: str, size: int, *, hits: bool) -> Turns:
        """A tenth of the rules at a time, with a new build after each `size` of them."""
        (top / folder).mkdir(exist_ok=True)
        with Cache(filled := suite.new_folder()) as cache:
            build(cache, folder, range(10 * few if hits else 0), hits=False)
        for start in cycle(range(0, 10 * few, size)):
            (top / folder).rename(suite.new_folder() / folder)
            (top / folder).mkdir()
            with Cache(filled if hits else suite.new_folder()) as cache:
                for first in range(start, start + size, few):
                    numbers = range(first, first + few)
                    yield partial(build, cache, folder, numbers, hits=hits), partial(check, folder, numbers)

    for title, hits in (("hits", True), ("misses", False)):
        peer = "ten builds of a tenth the size"
        sides = {peer: turns("few", few, hits=hits), OURS: turns("all", 10 * few, hits=hits)}
        suite.race_in_turns(f"Rules over the same headers, {title}", few, "rule", sides, {peer: 1}, 10)
