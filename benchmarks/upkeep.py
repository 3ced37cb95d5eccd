"""Trimming: its speed, its growth with the cache, and what each policy costs a build."""

from __future__ import annotations

import os
import random
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks.contenders import Ours, Work
from benchmarks.data import Build, Rule
from benchmarks.harness import FLOOR, OURS, Suite, measure, require
from buildcache import Cache, action_hash
from buildcache.disk.entries import Entry
from buildcache.disk.hashing import FILE
from buildcache.disk.nodes import Node
from buildcache.disk.root import Root

if TYPE_CHECKING:
    from buildcache.disk.storage import Storage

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
    suite.race("Trim", 3 * rules, "file", trials, {FLOOR: 1.5}, rounds=suite.size(7, 3))


def one_file_rules(store: Storage, numbers: range) -> None:
    """Written straight into the root, as a store would leave them once their builds are deleted."""
    for number in numbers:
        node = Node.of("out", FILE, data := b"%064d" % number)
        store.root.write(store.path(node), data, mode=0o444)
        store.write_entry(Entry(action_hash(number), [node], 1.0, {}), replace=False)


def keys_that_share_trees(store: Storage, numbers: range) -> None:
    """Each 10,000 keys share a tree of 20,000 files."""
    for number in numbers:
        if number == numbers[0] or not number % 10_000:
            folder = Path(store.root.path).with_name("build")
            count = min(20_000, 2 * len(numbers))
            names = [f"tree/{each // 100}/{number}-{each}" for each in range(count)]
            Build([Rule("", [], names)], 64).write(folder)
            Cache(store.root.path).store_artifacts(action_hash(number), folder, ["tree"])
            shutil.rmtree(folder)
            nodes = store.read_entry(action_hash(number)).nodes
        store.write_entry(Entry(action_hash(number), nodes, 1.0, {}), replace=False)


def scale(suite: Suite) -> None:
    from buildcache.disk.storage import Storage  # Not above, since `--against` loads this file in 1.0 too.

    verbs = {
        "stats": "assert cache.stats().entries >= {count} * 0.85",
        "gc": "assert not cache.gc().failures",
        "trim": "assert cache.trim(free={count}).freed_bytes >= {count}",
    }
    for add, total in (
        (one_file_rules, suite.size(10**6, 5000)),
        (keys_that_share_trees, suite.size(10**5, 500)),
    ):
        store, title = (
            Storage(Root(str(suite.new_folder() / "cache"))),
            f"{total:,} {add.__name__.replace('_', ' ')}",
        )
        results: dict[str, list[tuple[float, float]]] = {verb: [] for verb in verbs}
        for numbers in (range(total // 10), range(total // 10, total)):
            add(store, numbers)
            for verb, code in verbs.items():
                script = f"cache = Cache({store.root.path!r})\n{code.format(count=numbers.stop)}"
                results[verb].append(measure(script))
        for verb, ((before, _), (seconds, megabytes)) in results.items():
            suite.note(title, f"{verb}: time", seconds, "s")
            suite.note(
                title, f"{verb}: time per item, to a tenth of the size", seconds / before / 10, at_most=1.3
            )
            suite.note(title, f"{verb}: peak memory", megabytes, "MB", at_most=400)
        shutil.rmtree(store.root.path)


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
