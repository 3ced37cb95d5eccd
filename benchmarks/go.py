"""`go build std` from our warm cache, beside Go's own."""

from __future__ import annotations

import hashlib
import shlex
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.harness import OURS, Suite, Work, execute, require
from benchmarks.servers import program
from buildcache import Cache

_PEER = "Go's own cache"


def go_std(suite: Suite) -> None:
    if not suite.full:  # Filling the two caches takes minutes.
        return None
    if not (micromamba := program("micromamba")):
        return suite.skip("Go", "micromamba")
    top = suite.new_folder()
    channel = ["--override-channels", "-c", "conda-forge"]
    execute([micromamba, "create", "-qy", "-p", str(top / "conda"), *channel, "go-nocgo"])
    go, root = str(top / "conda/bin/go"), top / "root"
    execute([go, "telemetry", "off"])
    shared = {"GOPROXY": "off", "GOTOOLCHAIN": "local", "GOFLAGS": "", "CGO_ENABLED": "0"}
    ours = shlex.join([sys.executable, "-m", "buildcache", "--root", str(root), "go-cache"])
    envs = {
        OURS: shared | {"GOCACHE": str(top / "ours"), "GOCACHEPROG": ours},
        _PEER: shared | {"GOCACHE": str(top / "theirs"), "GOCACHEPROG": ""},
    }

    def build(name: str) -> None:
        execute([go, "build", "std"], top, envs[name])

    def archives(name: str) -> list[bytes]:
        listed = execute([go, "list", "-export", "-f", "{{.Export}}", "std"], top, envs[name])
        return [hashlib.sha256(Path(path).read_bytes()).digest() for path in listed.splitlines() if path]

    def trial(name: str, folder: Path) -> Iterator[Work]:
        before = Cache(root).stats(quick=True)
        yield partial(build, name)
        after = Cache(root).stats(quick=True)
        require(after.misses == before.misses and (after.hits > before.hits) == (name == OURS), "only hits")

    for name in [*envs, *envs]:  # Go caches its index of a package only once the files are 2 seconds old.
        build(name)
    suite.race(
        "go build std, from the cache",
        1,
        "build",
        {name: partial(trial, name) for name in envs},
        {_PEER: 1.5},
    )
    built = archives(OURS)
    require(len(built) > 200 and built == archives(_PEER), "the same archives from both caches")
    return None
