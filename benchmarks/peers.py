"""The programs that we race, and the settings under which each is fastest."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path

from benchmarks.harness import Suite, execute, require
from benchmarks.servers import program

# Each program's package on conda-forge, and its file there. Bazel 9 needs modules from a registry,
# and conda-forge's `bazel` is a shell script around the real one.
_PACKAGES = {
    "bazel": ("bazel=7", "bazel-real"),
    "ccache": ("ccache", "ccache"),
    "dune": ("ocaml-dune", "dune"),
    "ninja": ("ninja", "ninja"),
}

# In depend mode a miss runs no preprocessor of its own, and with hard links a hit copies nothing.
CCACHE = {"CCACHE_DEPEND": "1", "CCACHE_HARDLINK": "1", "CCACHE_INODECACHE": "1"}
DUNE = {
    "DUNE_CACHE": "enabled",
    "DUNE_CACHE_STORAGE_MODE": "hardlink",
    "DUNE_CACHE_TRANSPORT": "direct",  # Dune 2 would start a daemon.
    "DUNE_SANDBOX": "none",
    "DUNE_TRACE": "rpc",  # Dune 3 always keeps a trace, and a build has no events of this kind.
}


def install() -> None:
    """Put conda-forge's releases first on the PATH, since a distribution's can be years old."""
    if not (micromamba := program("micromamba")):
        print("There is no micromamba, so the peers are those on the PATH.", file=sys.stderr)
        return
    top = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "buildcache-benchmarks")
    (top / "bin").mkdir(parents=True, exist_ok=True)
    for name, (package, file) in _PACKAGES.items():
        if not (link := top / "bin" / name).exists():
            print(f"Installing {package} in {top}", file=sys.stderr)
            channel = ["--override-channels", "-c", "conda-forge"]
            execute([micromamba, "create", "-qy", "-p", str(top / name), *channel, package])
            link.unlink(missing_ok=True)
            link.symlink_to(top / name / "bin" / file)
    os.environ["PATH"] = f"{top}/bin{os.pathsep}{os.environ['PATH']}"


def find(suite: Suite, name: str) -> str | None:
    """A peer's path. Its version goes into the report."""
    if path := program(name):
        # conda-forge's Dune does not know its own version, but the record of its package has it.
        records = Path(path).resolve().parents[1].glob(f"conda-meta/*{name}-[0-9]*.json")
        said = execute([path, "--version"]) + " ".join(record.name for record in records)
        version = re.search(r"\d+(\.\d+)+", said)
        suite.versions[name] = version[0] if version else "of an unknown version"
    return path


def check_ccache(env: dict[str, str], *, misses: int) -> None:
    """A ccache that did not hit, or that ran the preprocessor to do so, would flatter us."""
    counts = dict(map(str.split, execute(["ccache", "--print-stats"], env=env).splitlines()))
    require(int(counts["cache_miss"]) == misses, "ccache's misses")
    require(int(counts["direct_cache_hit"]) and not int(counts["preprocessed_cache_hit"]), "ccache's hits")
