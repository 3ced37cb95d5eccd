"""`run --trace` on real tools, each beside the plain command."""

from __future__ import annotations

import json
import shutil
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.commands import SETTLE, launcher, spawn
from benchmarks.harness import FLOOR, OURS, Suite, Work, execute, require
from benchmarks.servers import program
from buildcache import Cache

_PLAIN = "the plain command"
_HEADERS = (
    "assert ctype errno fcntl inttypes limits math netdb pthread signal stdio stdlib string time unistd"
)


def _contents(folder: Path, pattern: str) -> dict[Path, bytes]:
    return {path: path.read_bytes() for path in folder.glob(pattern)}


def race(
    suite: Suite, title: str, folder: Path, command: list[str], output: str, compared: str, at_most: float
) -> dict[Path, bytes]:
    """Each turn starts without the output, and with the tool's hashes remembered, as on any miss but the
    first. Returns the plain command's files that match `compared`. A miss must leave the same ones, and so
    must a hit on what it stored.
    """
    env, traced = {"BUILDCACHE_ROOT": f"{folder}.cache"}, [launcher(), "run", "--trace", "--", *command]
    execute(command, folder)  # Python writes its bytecode.
    require(expected := _contents(folder, compared), "some outputs")
    time.sleep(SETTLE)

    def trial(words: list[str], _: Path) -> Iterator[Work]:
        execute(["rm", "-rf", output], folder)
        shutil.rmtree(f"{folder}.cache/meta", ignore_errors=True)
        yield lambda: spawn(words, folder, env)
        require(_contents(folder, compared) == expected, "the outputs of a miss")
        if words is traced:
            hits = Cache(f"{folder}.cache").stats().hits
            execute(["rm", "-rf", output], folder)
            spawn(words, folder, env)
            require(Cache(f"{folder}.cache").stats().hits == hits + 1, "a hit on what was stored")
            require(_contents(folder, compared) == expected, "the outputs of a hit")

    next(trial(traced, folder))()
    trials = {_PLAIN: partial(trial, command), OURS: partial(trial, traced)}
    suite.race(f"A traced miss, {title}", 1, "process", trials, {_PLAIN: at_most}, 25)
    return expected


def traced_c(suite: Suite) -> None:
    folder = suite.new_folder()
    body = "int f{0}(int *a, int n) {{ int s = 0; while (n--) s += a[n] % {0} ? a[n] * n : rand(); "
    body += "return s; }}\n"
    source = "".join(f"#include <{name}.h>\n" for name in _HEADERS.split())
    (folder / "a.c").write_text(source + "".join(map(body.format, range(2, 62))))
    race(suite, "one C file", folder, ["cc", "-O2", "-c", "a.c"], "a.o", "a.o", 1.6)


def traced_tsc(suite: Suite) -> None:
    if not program("npm"):
        return suite.skip("tsc", "npm")
    (folder := suite.new_folder()).joinpath("src").mkdir()
    (folder / "package.json").write_text("{}")
    (folder / "tsconfig.json").write_text(
        json.dumps({"compilerOptions": {"outDir": "dist", "target": "es2022"}})
    )
    for number in range(50):
        imports = f"import './m{number - 1}';\n" * bool(number)
        (folder / f"src/m{number}.ts").write_text(
            f"{imports}export const f = (a: number[]) => a.map(String);\n"
        )
    execute(["npm", "install", "--silent", "typescript@5.6.3", "lodash@4.17.21", "rxjs@7.8.1"], folder)
    expected = race(suite, "tsc", folder, ["node_modules/.bin/tsc"], "dist", "dist/*", 1.15)
    traced = [launcher(), "run", "--trace", "--", "node_modules/.bin/tsc"]

    def trial(words: list[str], _: Path) -> Iterator[Work]:
        shutil.rmtree(folder / "dist", ignore_errors=True)
        yield lambda: spawn(words, folder, {"BUILDCACHE_ROOT": f"{folder}.cache"})
        require(words is not traced or _contents(folder, "dist/*") == expected, "the outputs of a hit")

    next(trial(traced, folder))()
    before = Cache(f"{folder}.cache").stats().misses
    trials = {FLOOR: partial(trial, [sys.executable, "-c", "pass"]), OURS: partial(trial, traced)}
    suite.race("A traced hit, tsc", 1, "process", trials, {FLOOR: 4}, 41)
    return require(Cache(f"{folder}.cache").stats().misses == before, "only hits")


def traced_sphinx(suite: Suite) -> None:
    (folder := suite.new_folder()).joinpath("docs").mkdir()
    execute([sys.executable, "-m", "venv", "--without-pip", ".venv"], folder)
    execute([sys.executable, "-m", "pip", "--python", ".venv/bin/python", "install", "-q", "sphinx"], folder)
    (folder / "docs/conf.py").write_text("project = 'app'\n")
    (folder / "docs/index.rst").write_text("App\n===\n\n.. toctree::\n   :glob:\n\n   page*\n")
    section = (
        "Part {0}\n--------\n\nSome *text*, and ``code``.\n\n.. code-block:: python\n\n   print({0})\n\n"
    )
    for number in range(20):
        (folder / f"docs/page{number}.rst").write_text(
            "Page\n====\n\n" + "".join(map(section.format, range(10)))
        )
    race(
        suite, "Sphinx", folder, [".venv/bin/sphinx-build", "-q", "docs", "html"], "html", "html/*.html", 1.25
    )
