"""Ninety days of CI against a remote whose age rule is 30 days."""

from __future__ import annotations

import os
import random
import time
from pathlib import Path

from benchmarks import servers
from benchmarks.harness import Suite, require
from benchmarks.internals import temp
from buildcache import Cache, action_hash

_JOBS = 4  # Each day, and each on a new machine.
_DAY = 86_400


def ninety_days(suite: Suite) -> None:
    """A tenth of the rules change often, and the rest hardly ever. Time passes by setting the dates back."""
    if not servers.program("nginx"):
        return suite.skip("ninety days", "nginx")
    rules, days = suite.size(40, 4), suite.size(90, 35)
    never, unrenewed, renewed = (
        _play(suite.new_folder(), rules, days, renew, expires)
        for renew, expires in (("off", False), ("off", True), ("7d", True))
    )
    require(renewed[2] < never[2] or not suite.full, "an eviction")
    title = f"{days} days of CI, with an age rule of 30"
    suite.note(title, "hits lost without renewal", never[0] - unrenewed[0], "points")
    suite.note(title, "hits lost with renewal", never[0] - renewed[0], "points", at_most=2)
    suite.note(title, "requests added", 100 * (renewed[1] / never[1] - 1), "%", at_most=5)
    return suite.note(title, "objects kept, over no age rule", renewed[2] / never[2])


def _play(folder: Path, rules: int, days: int, renew: str, expires: bool) -> tuple[float, int, int]:
    """The percentage of hits, the number of requests, and the number of objects that are left."""
    chance, versions, hits = random.Random(1), [0] * rules, 0
    with servers.nginx(folder / "nginx", folder / "www") as server:
        for _ in range(days):
            for _ in range(_JOBS):
                with Cache(
                    folder / "root", remote=server.url, remote_write=True, remote_renew=renew
                ) as cache:
                    for rule in range(rules):
                        versions[rule] += chance.random() < (0.2 if rule % 10 == 0 else 0.001)
                        if cache.restore_artifacts(
                            key := action_hash([rule, versions[rule]]), folder / "build"
                        ):
                            require((folder / "build/out").read_text() == key, "the right output")
                            hits += 1
                        else:
                            (folder / "build").mkdir(exist_ok=True)
                            (folder / "build/out").write_text(key)
                            cache.store_artifacts(key, folder / "build", ["out"])
                        (folder / "build/out").unlink()
                temp.remove(str(folder / "root"))
            left = _pass_a_day(folder / "www", expires)
        return 100 * hits / (days * _JOBS * rules), len(servers.requests_to(folder / "nginx")), left


def _pass_a_day(top: Path, expires: bool) -> int:
    left = 0
    for path in filter(Path.is_file, list(top.rglob("*"))):
        os.utime(path, (then := path.stat().st_mtime - _DAY, then))
        if expires and then < time.time() - 30 * _DAY:
            path.unlink()
        else:
            left += 1
    return left
