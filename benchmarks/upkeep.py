"""Trimming: its speed, its growth with the cache, and what each policy costs a build."""

from __future__ import annotations

import hashlib
import os
import random
import shlex
import shutil
import sys
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks import peers
from benchmarks.contenders import Ours
from benchmarks.data import Build, Rule
from benchmarks.harness import FLOOR, OURS, Suite, Trial, Work, execute, measure, require
from benchmarks.internals import FILE, Entry, Node
from buildcache import Cache, action_hash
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
        require(count_in(cache.root, "files") == count_in(cache.root, "meta") == 0, "an empty cache")

    trials = {FLOOR: lambda folder: trial(True, folder), OURS: lambda folder: trial(False, folder)}
    suite.race("Trim", 3 * rules, "file", trials, {FLOOR: 1.5}, rounds=7)


def one_file_rules(store: Storage, numbers: Iterable[int]) -> None:
    """Written straight into the root, as a store would leave them once their builds are deleted."""
    for number in numbers:
        node = Node.of("out", FILE, data := b"%064d" % number)
        store.root.write(store.path(node), data, mode=0o444)
        store.write_entry(Entry(action_hash(number), [node], 1.0, {}), replace=False)


def dune_rules(folder: Path, numbers: range, version: str) -> None:
    """The same rules, as that version of Dune keeps them. Those that are there stay."""
    entries = "meta/v4" if version.startswith("2.") else "meta/v5"
    for number in numbers:
        key, digest = (hashlib.md5(b"%b %d" % (what, number)).hexdigest() for what in (b"key", b"file"))
        meta = f"((8:metadata)(5:files(1:o32:{digest})))".encode()
        for area, name, data in (("files/v4", digest, b"%064d" % number), (entries, key, meta)):
            if not (path := folder / "dune/db" / area / name[:2] / name).exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                path.write_bytes(data)


def count_in(root: Path, area: str) -> int:
    """How many files an area has, such as `meta` or `files`. Our root and Dune's have the same shape."""
    return sum(len(os.listdir(shard)) for shard in root.glob(f"{area}/v*/*"))


class LargeCache:
    """One cache of one-file rules, for whole processes to work on."""

    def __init__(self, suite: Suite) -> None:
        from buildcache.disk.storage import Storage

        self.count, self.top, self.rounds = suite.size(40_000, 1000), suite.new_folder(), 7
        self.store, self.title = Storage(Root(str(self.top / "cache"))), f"{self.count:,} rules"
        self.command = [sys.executable, "-m", "buildcache", "--root", self.store.root.path]

    def fill(self) -> None:
        """Put back what a trim has evicted."""
        absent = [number for number in range(self.count) if not self.store.has_entry(action_hash(number))]
        one_file_rules(self.store, absent)


def large_reports(suite: Suite) -> None:
    (cache := LargeCache(suite)).fill()

    def reading(words: list[str], expected: str) -> Trial:
        return lambda folder: iter([lambda: require(expected in execute(words, folder), "the report")])

    floor = reading(["du", "-s", cache.store.root.path], "cache")
    for name, words, expected in (
        ("stats", [*cache.command, "stats"], f"{cache.count:,} files"),
        ("list, to head", ["sh", "-c", f"{shlex.join(cache.command)} list | head"], "64 B"),
    ):
        trials = {OURS: reading(words, expected), "du": floor}
        suite.race(f"{cache.title}: {name}", 1, "process", trials, rounds=cache.rounds)
    if not suite.follower:
        started = time.perf_counter()
        execute([*cache.command, "stats", "--quick"], cache.top)
        suite.note(f"{cache.title}: stats --quick", "time", (time.perf_counter() - started) * 1000, "ms")


def large_trim(suite: Suite) -> None:
    cache = LargeCache(suite)
    count, top = cache.count, cache.top

    def check(root: Path) -> None:
        require(count_in(root, "meta") == count_in(root, "files") == count // 2, f"half of {root.name} left")

    def trim_ours(folder: Path) -> Iterator[Work]:
        cache.fill()
        yield lambda: execute([*cache.command, "trim", "--goal", str(32 * count)], folder)
        check(top / "cache")

    def trim_dune(folder: Path) -> Iterator[Work]:
        dune_rules(top, range(count), suite.versions["dune"])
        yield lambda: execute(
            ["dune", "cache", "trim", f"--size={32 * count}B"], folder, {"XDG_CACHE_HOME": str(top)}
        )
        check(top / "dune/db")

    trials = {OURS: trim_ours, "Dune": trim_dune} if peers.find(suite, "dune") else {OURS: trim_ours}
    suite.race(f"{cache.title}: trim to half", 1, "process", trials, {"Dune": 1}, cache.rounds)
    if not suite.follower:
        cache.fill()
        _automatic_trim(suite, cache.title, cache.command, Cache(cache.store.root.path))


def _automatic_trim(suite: Suite, title: str, command: list[str], cache: Cache) -> None:
    from buildcache.state import growth

    limit, root = cache.stats().own_disk_bytes // 2, Root(str(cache.root))
    started = time.perf_counter()
    run = [*command, "run", "-o", "out", "--", "touch", "out"]
    execute(run, suite.new_folder(), {"BUILDCACHE_MAX_SIZE": str(limit)})
    waited = time.perf_counter() - started
    while growth.is_trim_due(root, limit):
        require(time.perf_counter() < started + 300, "an end to the trim")
        time.sleep(0.01)
    seconds = time.perf_counter() - started
    require(cache.stats().own_disk_bytes <= limit, "max_size")
    title += ": the run that sets off a trim"
    suite.note(title, "the whole run", waited * 1000, "ms")
    suite.note(title, "the trim", seconds, "s")
    suite.note(title, "run to trim", waited / seconds, at_most=0.1 if suite.full else None)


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
    from buildcache.disk.storage import Storage  # Some commits that `--against` loads lack it.

    verbs = {
        "stats": "assert cache.stats().entries >= {count} * 0.85",
        "gc": "assert not cache.gc().failures",
        "trim": "assert cache.trim(free={count}).freed_bytes >= {count}",
    }
    for add, total in (
        (one_file_rules, suite.size(10**6, 5000)),
        (keys_that_share_trees, suite.size(10**5, 500)),
    ):
        store = Storage(Root(str(suite.new_folder() / "cache")))
        title = f"{total:,} {add.__name__.replace('_', ' ')}"
        results: dict[str, list[tuple[float, float]]] = {verb: [] for verb in verbs}
        for numbers in (range(total // 10), range(total // 10, total)):
            add(store, numbers)
            files = count_in(Path(store.root.path), "*")
            for verb, code in verbs.items():
                script = f"cache = Cache({store.root.path!r})\n{code.format(count=numbers.stop)}"
                results[verb].append(measure(script))
            require(count_in(Path(store.root.path), "*") < files, "fewer files after the trim")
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
            if cache.restore_artifacts(key, folder):
                require((folder / "out").read_bytes() == key.encode().ljust(size), "the output")
            else:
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
