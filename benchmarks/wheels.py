"""`pip wheel` on real projects under pip's isolation, beside no cache and beside ccache."""

from __future__ import annotations

import os
import shutil
import subprocess
import sys
import tarfile
import zipfile
from collections.abc import Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

from benchmarks.harness import OURS, Suite, Work, execute, require
from benchmarks.servers import program

PIP = [sys.executable, "-m", "pip", "--disable-pip-version-check"]
NEEDED = ["setuptools==84.2.1", "cython==3.3.2", "wheel", "cffi", "toolz"]
_PYTHON = "venv/bin/python"  # In the fetched folder. It has what the projects need to run.


class Project(NamedTuple):
    """`edits` are what its maintainer would change: in which file, from what, and to what."""

    name: str
    version: str
    edits: list[tuple[str, str, str]]
    call: str


REQUIREMENT = ("pyproject.toml", '"setuptools",', '"setuptools", "buildcache-engine",')
CYTOOLZ = Project(
    "cytoolz",
    "1.0.1",
    [
        ("setup.py", "Cython.Build import cythonize", "buildcache.setuptools import build_ext, cythonize"),
        ("setup.py", "get_cmdclass()", "get_cmdclass({'build_ext': build_ext})"),
    ],
    "import cytoolz; assert cytoolz.itertoolz.frequencies('aab') == {'a': 2, 'b': 1}",
)
# From release 5 on, CMake builds c-ares, and setuptools compiles only the binding.
PYCARES = Project(
    "pycares",
    "4.11.0",
    [("setup_cares.py", "setuptools.command.build_ext import", "buildcache.setuptools import")],
    "import pycares; assert pycares.errno.strerror(pycares.errno.ARES_ENOTFOUND) == 'Domain name not found'",
)


def fetch_wheels(folder: Path) -> Path:
    """This project's wheel and all else that the builds need, so that no build uses the network."""
    execute([*PIP, "wheel", "-q", "-w", str(folder / "wheels"), str(Path(__file__).parents[1]), *NEEDED])
    execute([sys.executable, "-m", "venv", "--without-pip", str(folder / "venv")])
    install = [*PIP, "--python", str(folder / _PYTHON), "install", "-q", "--no-compile", "--no-index"]
    execute([*install, "--find-links", str(folder / "wheels"), "setuptools", "cffi", "toolz"])
    return folder


def fetch(project: Project, folder: Path, fetched: Path) -> Path:
    """`pip download` runs setup.py. With no Cython in the venv, and CIBUILDWHEEL, that translates nothing."""
    name, version = project.name, project.version
    download = [
        *PIP,
        "--python",
        str(fetched / _PYTHON),
        "download",
        "-q",
        "--no-deps",
        "--no-build-isolation",
    ]
    execute([*download, "--no-binary", name, f"{name}=={version}"], folder, {"CIBUILDWHEEL": "1"})
    with tarfile.open(folder / f"{name}-{version}.tar.gz") as archive:
        archive.extractall(folder, filter="data")
    return folder / f"{name}-{version}"


def adopt(project: Project, checkout: Path) -> Path:
    for name, old, new in (REQUIREMENT, *project.edits):
        require(old in (text := (checkout / name).read_text("utf-8")), f"{name} has {old}")
        (checkout / name).write_text(text.replace(old, new, 1), "utf-8")
    return checkout


def build(checkout: Path, fetched: Path, env: Mapping[str, str]) -> str:
    """Returns all that the build said."""
    command = [*PIP, "wheel", "-v", "--no-deps", "--no-index", "--find-links", str(fetched / "wheels")]
    done = subprocess.run(
        [*command, "-w", "dist", "."], cwd=checkout, env={**os.environ, **env}, capture_output=True, text=True
    )
    require(done.returncode == 0, f"pip wheel: {done.stderr[-3000:]}")
    return done.stdout + done.stderr


def check(project: Project, checkout: Path, fetched: Path) -> None:
    with zipfile.ZipFile(next(checkout.glob("dist/*.whl"))) as wheel:
        wheel.extractall(site := checkout / "unpacked")
    execute([str(fetched / _PYTHON), "-c", project.call], site)


def wheels(suite: Suite) -> None:
    if suite.full and not program("ccache"):
        suite.skip("pip wheel", "ccache")
    elif suite.full:
        fetched = fetch_wheels(suite.new_folder())
        for project in (PYCARES, CYTOOLZ):
            race(suite, project, fetched)


def race(suite: Suite, project: Project, fetched: Path) -> None:
    """Each build is of a new copy of the sources."""
    sources, caches = fetch(project, suite.new_folder(), fetched), {}

    def trial(name: str, is_cold: bool, folder: Path) -> Iterator[Work]:
        checkout, said = shutil.copytree(sources, folder / "checkout"), []
        if is_cold:
            caches[name] = str(folder / "cache")
        env = {"BUILDCACHE_ROOT": caches[name]}
        if name == OURS:
            adopt(project, checkout)
        elif name == "ccache":  # Its depend mode needs -MD, and spares a miss the preprocessor.
            env = {"CC": "ccache gcc -MD", "CCACHE_DIR": caches[name], "CCACHE_BASEDIR": str(checkout)}
            env |= {"CCACHE_NOHASHDIR": "1", "CCACHE_DEPEND": "1"}
            env["CCACHE_SLOPPINESS"] = "include_file_ctime,include_file_mtime"
            execute(["ccache", "--zero-stats"], env=env)
        yield lambda: said.append(build(checkout, fetched, env))
        check(project, checkout, fetched)
        if name == OURS:
            has_built = "buildcache: compiled" in said[0] or "buildcache: cythonized" in said[0]
            require("not cached" not in said[0] and has_built == is_cold, "our hits")
        elif name == "ccache":
            counts = dict(map(str.split, execute(["ccache", "--print-stats"], env=env).splitlines()))
            require((counts["cache_miss"] != "0") == is_cold, "ccache's hits")

    title, rounds = f"pip wheel of {project.name}", min(suite.rounds, 3)
    trials = {name: partial(trial, name, True) for name in (OURS, "ccache", "no cache")}
    cold = suite.race(f"{title}, cold", 1, "process", trials, rounds=rounds)
    trials = {name: partial(trial, name, False) for name in (OURS, "ccache")}
    again = suite.race(f"{title}, again", 1, "process", trials, rounds=rounds)
    suite.note(f"{title}, again", "to no cache", again[OURS] / cold["no cache"])
