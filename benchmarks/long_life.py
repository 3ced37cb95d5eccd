"""A bounded cache over a long life, beside an ideal LRU cache of the same size."""

from __future__ import annotations

import os
import random
import shutil
import time
from collections import OrderedDict
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from multiprocessing import get_context
from pathlib import Path

from benchmarks.harness import Suite, execute, require
from buildcache import Cache, RestoredValue, action_hash
from buildcache.run import run

_BLOCK = 4096


@dataclass(frozen=True)
class Item:
    number: int
    kind: str
    size: int

    @property
    def disk(self) -> int:
        """Its content and its entry; a command also has an output, and a second entry."""
        return -(-self.size // _BLOCK) * _BLOCK + (3 if self.kind == "log" else 1) * _BLOCK

    def content(self) -> bytes:
        return (b"%d " % self.number * self.size)[: self.size]


def builds(limit: int, passes: int) -> list[list[Item]]:
    """Each build asks for most of a working set of half the limit, and makes a fifth of the limit anew."""
    chance, numbers = random.Random(1), iter(range(10**9))

    def items(total: float) -> list[Item]:
        found: list[Item] = []
        while total > 0:
            kind = chance.choices(["artifact", "value", "log"], [70, 25, 5])[0]
            size = int(chance.lognormvariate(11, 1.3)) + 16
            found.append(Item(next(numbers), kind, min(size, limit // 50)))
            total -= found[-1].disk
        return found

    working, trace = items(limit / 2), []
    for _ in range(5 * passes):
        trace.append(chance.sample(working, len(working) * 4 // 5) + items(limit / 5))
        chance.shuffle(trace[-1])
    return trace


def ideal_hits(trace: list[list[Item]], limit: int) -> int:
    held: OrderedDict[Item, None] = OrderedDict()
    hits = size = 0
    for item in (item for build in trace for item in build):
        if item in held:
            hits += 1
            held.move_to_end(item)
            continue
        held[item], size = None, size + item.disk
        while size > limit:
            size -= held.popitem(last=False)[0].disk
    return hits


def build(root: Path, folder: Path, limit: int, items: list[Item]) -> int:
    """One short-lived process. Each output is deleted once it has been used."""
    hits = 0
    with Cache(root, max_size=limit) as cache, open(os.devnull, "r+b") as nothing:
        for descriptor in (0, 1):
            os.dup2(nothing.fileno(), descriptor)
        for item in items:
            key, out = action_hash(item.number), folder / "out"
            if item.kind == "log":
                script = f"yes {item.number} | head -c {item.size}; echo {item.number} > out"
                hits += run(["sh", "-c", script], outputs=["out"], cwd=folder, cache=cache).hit
                require(out.read_text() == f"{item.number}\n", "a command's output")
            elif item.kind == "value":
                if isinstance(found := cache.restore_value(key), RestoredValue):
                    hits += 1
                    require(found.value == item.content(), "a value")
                else:
                    require(cache.store_value(key, item.content()), "a store")
            elif cache.restore_artifacts(key, folder):
                hits += 1
                require(out.read_bytes() == item.content(), "an artifact's content")
            else:
                out.write_bytes(item.content())
                require(cache.store_artifacts(key, folder, ["out"]), "a store")
            out.unlink(missing_ok=True)
    return hits


def long_life(suite: Suite) -> None:
    limit = suite.size(50, 10) * 10**6
    trace = builds(limit, suite.size(50, 2))
    requests, ideal = sum(map(len, trace)), ideal_hits(trace, limit)
    for title, carried in (("A long life", False), ("A long life, through tar between builds", True)):
        folder, hits, peak = suite.new_folder(), 0, 0
        root = folder / "cache"
        for items in trace:
            with ProcessPoolExecutor(1, get_context("fork")) as process:
                hits += process.submit(build, root, folder, limit, items).result()
            peak = max(peak, int(execute(["du", "-sB1", str(root)]).split()[0]))
            if carried:
                execute(["bash", "-ec", "mkdir new; tar -cC cache . | tar -xC new"], folder)
                shutil.rmtree(root)
                (folder / "new").rename(root)
                # tar keeps whole seconds. Real builds take longer.
                time.sleep(suite.full * (1.01 - time.time() % 1))
        suite.note(title, "hit rate", 100 * hits / requests, "%")
        suite.note(title, "below an ideal LRU's", 100 * (ideal - hits) / requests, "points", at_most=3)
        suite.note(title, "most disk after a build, to the limit", peak / limit, at_most=1.15)
