"""Trimming: its speed, its growth with the cache, and what each policy costs a build."""

from __future__ import annotations

import os
import random
import shutil
from collections.abc import Iterator
from pathlib import Path

from benchmarks.contenders import Floor, Ours, Work
from benchmarks.data import Build
from benchmarks.engine import race_restores
from benchmarks.harness import FLOOR, OURS, Suite, measure, require
from buildcache import Cache, action_hash

_BATCH = 2000


def fill(root: Path, first: int, rules: int, file_size: int) -> Ours:
    """Store rules of three files, and delete their builds so that all of it can be trimmed."""
    ours = Ours(root)
    for start in range(first, first + rules, _BATCH):
        build = Build.of_rules(min(_BATCH, first + rules - start), 3, file_size, start)
        ours.store(build, build.write(root.with_name("build")))()
        shutil.rmtree(root.with_name("build"))
    return ours


def bare_trim(root: Path) -> None:
    """Stat and unlink every file, oldest first; read and unlink every entry."""
    found = [
        (file.stat().st_ctime_ns, file.path)
        for shard in os.scandir(root / "files/v1")
        for file in os.scandir(shard)
    ]
    for _, path in sorted(found):
        os.unlink(path)
    for shard in os.scandir(root / "meta/v1"):
        for entry in os.scandir(shard):
            os.read(descriptor := os.open(entry.path, os.O_RDONLY), 4096)
            os.close(descriptor)
            os.unlink(entry.path)


def trim(suite: Suite) -> None:
    rules = suite.size(2000, 200)

    def trial(bare: bool, folder: Path) -> Iterator[Work]:
        cache = fill(folder / "cache", 0, rules, 16 * 1024).cache
        yield lambda: bare_trim(cache.root) if bare else cache.trim(0)
        require(cache.stats().files == cache.stats().entries == 0, "an empty cache")

    trials = {FLOOR: lambda folder: trial(True, folder), OURS: lambda folder: trial(False, folder)}
    suite.race("Trim", 3 * rules, "file", trials, {FLOOR: 2})


def scale(suite: Suite) -> None:
    root, rules = suite.new_folder() / "cache", suite.size(100_000, 1000) // 3 + 1
    verbs = {
        "stats": "assert cache.stats().files == {files}",
        "gc": "assert not cache.gc().failures",
        "verify": "report = cache.verify(); assert report.checked_files == {files} and not report.damaged",
        "trim": "assert cache.trim(free={tenth}).freed_bytes >= {tenth}",
    }
    costs: dict[str, list[float]] = {verb: [] for verb in ("restore", *verbs)}
    next_rule = 0
    for total in (rules, 10 * rules):
        title = f"{3 * total // 1000 * 1000:,} files in the cache"
        count = total - Cache(root).stats().files // 3
        ours = fill(root, next_rule, count, 64)
        sample = Build.of_rules(min(_BATCH, rules // 10), 3, 64, next_rule)
        next_rule += count

        floor = Floor(root.with_name(f"floor{total}"))
        for rule in sample.rules:  # The floor links the very same files.
            entry = ours.cache.peek(rule.key)
            hashes = entry.artifacts if entry else {}
            floor.paths |= {name: f"{root}/files/v1/{digest[:2]}/{digest}" for name, digest in hashes.items()}
        race_restores(suite, f"Restore, {title}", sample, {FLOOR: floor, OURS: ours})
        costs["restore"].append(suite.figures[-1].value if suite.figures else 1)

        files = ours.cache.stats().files
        for verb, code in verbs.items():
            seconds, megabytes = measure(
                f"cache = Cache('{root}')\n" + code.format(files=files, tenth=files * 64 // 10)
            )
            costs[verb].append(seconds / files)
            suite.note(title, f"{verb}: time", seconds, "s")
            suite.note(title, f"{verb}: peak memory", megabytes, "MB", at_most=400)
    for verb, (before, after) in costs.items():
        what = "ratio to floor" if verb == "restore" else "time per file"
        suite.note("Ten times the files", f"{verb}: growth of {what}", after / before)


def policies(suite: Suite) -> None:
    """Replay one seeded trace under each policy. Costs are recorded and summed, not waited for.

    Popularity follows Zipf's law, costs and sizes are log-normal and independent, and one request in
    twenty follows an edit, which gives its rule a new key.
    """
    chance, count = random.Random(1), suite.size(2000, 200)
    rules = [(chance.lognormvariate(0, 1.5), int(chance.lognormvariate(9, 1)) + 64) for _ in range(count)]
    requests = chance.choices(range(count), [1 / (rank + 1) ** 0.8 for rank in range(count)], k=15 * count)
    trace = [(rule, chance.random() < 0.05) for rule in requests]
    goal = sum(size for _, size in rules) // 4

    def replay(policy: str | None) -> float:
        folder = suite.new_folder()
        cache, edits, rebuilding = Cache(folder / "cache", "copy"), [0] * count, 0.0
        for step, (rule, edited) in enumerate(trace):
            edits[rule] += edited
            key, (cost, size) = action_hash([rule, edits[rule]]), rules[rule]
            if not cache.restore_artifacts(key, folder):
                rebuilding += cost
                (folder / "out").write_bytes(key.encode().ljust(size))
                require(cache.store_artifacts(key, folder, ["out"], cost=cost), "a store")
            if policy and step % (count // 4) == 0:
                require(cache.trim(goal, policy=policy).reclaimable_bytes <= goal, "the goal")
        return rebuilding

    unavoidable = replay(None)
    lost = {policy: replay(policy) - unavoidable for policy in ("age", "cost")}
    for policy, seconds in lost.items():
        suite.note("Trim policies at equal disk", f"rebuild time lost by {policy}", seconds, "s")
    suite.note("Trim policies at equal disk", "cost to age", lost["cost"] / lost["age"])
