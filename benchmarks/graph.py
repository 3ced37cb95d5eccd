"""A build of four levels of rules: `python graph.py SOURCES HOW`, in a folder that has `src/`.

HOW is one of these:
  plain    ordinary rules, one after the other
  eager    ordinary rules on 64 threads
  shallow  lazy rules with a `lookup` for each batch, placing the last output alone
  all      the same, placing every output
  threads  lazy rules on 64 threads with no `lookup`, placing the last output alone
"""

from __future__ import annotations

import hashlib
import os
import sys
from collections.abc import Iterator

from buildcache import Cache, Rule

SIZE = 16 * 1024
FAN_IN = 50
BATCH = 1000  # How many rules exist at once.

Level = list[tuple[str, list[str]]]  # Each output, with its inputs.


def levels(sources: int) -> Iterator[Level]:
    yield [(f"gen/{number}", [f"src/{number}"]) for number in range(sources)]
    yield [(f"obj/{number}", [f"gen/{number}"]) for number in range(sources)]
    groups = range(0, sources, FAN_IN)
    yield [
        (f"lib/{at}", [f"obj/{number}" for number in range(at, min(at + FAN_IN, sources))]) for at in groups
    ]
    yield [("app", [f"lib/{at}" for at in groups])]


def made_from(output: str, inputs: list[bytes]) -> bytes:
    return hashlib.shake_128(output.encode() + b"".join(inputs)).digest(SIZE)


def _enter(rule: Rule, output: str, inputs: list[str]) -> bool:
    with rule:
        if not rule.hit:
            os.makedirs(os.path.dirname(output) or ".", exist_ok=True)
            with open(output, "wb") as file:
                file.write(made_from(output, list(map(_read, inputs))))
    return rule.hit


def _read(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()


def build(sources: int, how: str) -> int:
    """Returns the number of rules that missed."""
    missed, is_lazy = 0, how not in ("plain", "eager")
    with Cache() as cache:
        for level in (each[at : at + BATCH] for each in levels(sources) for at in range(0, len(each), BATCH)):
            rules = [
                cache.rule(["make", output], inputs=inputs, outputs=[output], lazy=True)
                if is_lazy
                else cache.rule(["make", output], inputs=inputs, outputs=[output])
                for output, inputs in level
            ]
            if how in ("eager", "threads"):
                from concurrent.futures import ThreadPoolExecutor

                with ThreadPoolExecutor(64) as threads:
                    missed += list(threads.map(_enter, rules, *zip(*level, strict=True))).count(False)
            else:
                if is_lazy:
                    cache.lookup(rules)
                missed += list(map(_enter, rules, *zip(*level, strict=True))).count(False)
        if is_lazy:
            cache.materialize(["." if how == "all" else "app"])
    return missed


if __name__ == "__main__":
    print(build(int(sys.argv[1]), sys.argv[2]))
