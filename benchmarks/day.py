"""A developer's day under `run --trace`, with no other flag. Each step is checked against a plain run."""

from __future__ import annotations

import os
import re
import shutil
import sys
import time
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks.commands import launcher
from benchmarks.harness import Suite, execute, require
from benchmarks.servers import program
from buildcache import Cache

_QUICK = ("cc", "zip")
_SCORED = ("again", "cleaned", "edited again", "back", "clone")
_PROGRAMS = ("cc", "git", "node", "npm", "zip", "unzip")

Tool = dict[str, Any]


def day(suite: Suite) -> None:
    if not all(map(program, _PROGRAMS)):
        return suite.skip("a day under a trace", ", ".join(_PROGRAMS))
    tools = tomllib.loads(Path(__file__).with_name("day.toml").read_text())
    tools = {name: tool for name, tool in tools.items() if suite.full or name in _QUICK}
    packages, total = _install(suite.new_folder(), list(tools.values())), 0
    for name, tool in tools.items():
        hits = _compare(tool, suite.new_folder(), packages)
        missed = ", ".join(step for step in _SCORED if step not in hits) or "none"
        suite.note("A day under a trace", f"{name}; misses: {missed}", len(hits), f"hits of {len(_SCORED)}")
        total += len(hits)
    return suite.note("A day under a trace", "all tools", total, f"hits of {len(_SCORED) * len(tools)}")


def _install(folder: Path, tools: list[Tool]) -> Path:
    """Outside the checkouts, and on the PATH."""
    if wanted := [package for tool in tools for package in tool.get("pip", [])]:
        execute([sys.executable, "-m", "venv", "--without-pip", ".venv"], folder)
        execute(
            [sys.executable, "-m", "pip", "--python", ".venv/bin/python", "install", "-q", *wanted], folder
        )
    if wanted := [package for tool in tools for package in tool.get("npm", [])]:
        (folder / "package.json").write_text("{}")
        execute(["npm", "install", "--silent", "--no-audit", "--no-update-notifier", *wanted], folder)
    return folder


def _compare(tool: Tool, top: Path, packages: Path) -> list[str]:
    """The scored steps that hit."""
    path = f"{packages}/.venv/bin:{packages}/node_modules/.bin:{os.environ['PATH']}"
    env = {
        "HOME": f"{top}/home",
        "TMPDIR": f"{top}/home/tmp",
        "PATH": path,
        "BUILDCACHE_ROOT": f"{top}/cache",
    }
    env["npm_config_update_notifier"] = "false"

    def result(prefix: list[str], checkout: Path) -> str:
        as_in_a_shell = env | {"PWD": str(checkout), "OLDPWD": str(checkout)}
        printed = execute([*prefix, "sh", "-c", tool["command"]], checkout, as_in_a_shell)
        return re.sub(r"[\d.]+ ?m?s\b", "", printed) + execute(
            ["sh", "-c", tool.get("check", "")], checkout, env
        )

    expected = {step: result([], checkout) for step, checkout in _steps(tool, top / "home", env)}
    cache, hits = Cache(top / "cache"), []
    for step, checkout in _steps(tool, top / "home", env):
        before = cache.stats(quick=True).hits
        is_right = result([launcher(), "run", "--trace", "--"], checkout) == expected[step]
        is_hit = cache.stats(quick=True).hits > before
        require(is_right and not (is_hit and step == "edited"), f"{tool['command']} at the step {step!r}")
        hits += [step] * (is_hit and step in _SCORED)
    return hits


def _steps(tool: Tool, home: Path, env: dict[str, str]) -> Iterator[tuple[str, Path]]:
    shutil.rmtree(home, ignore_errors=True)
    (home / "tmp").mkdir(parents=True)
    checkout, outputs, (edited, old, new) = home / "shop", tool.get("outputs", []), tool["edit"]
    for name, text in (tool["files"] | {".gitignore": "\n".join(outputs)}).items():
        (checkout / name).parent.mkdir(parents=True, exist_ok=True)
        (checkout / name).write_text(text)
        os.utime(checkout / name, (time.time() - 60,) * 2)
    for words in ("init -q", "add .", "-c user.name=a -c user.email=a@example.invalid commit -qm first"):
        execute(["git", *words.split()], checkout, env)
    yield from ((step, checkout) for step in ("first", "second", "again"))
    execute(["rm", "-rf", *outputs], checkout)
    yield "cleaned", checkout
    (checkout / edited).write_text(tool["files"][edited].replace(old, new))
    yield from ((step, checkout) for step in ("edited", "edited again"))
    execute(["git", "checkout", "-q", edited], checkout, env)
    yield "back", checkout
    execute(["git", "clone", "-q", str(checkout), "review/copy"], home, env)
    yield "clone", home / "review/copy"
