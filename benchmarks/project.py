"""A checkout of the graph in `graph.py`, and what a right build of it leaves."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path

from benchmarks import graph
from benchmarks.harness import execute, require

# `graph.made_from`, for the tools whose rules are shell commands.
COMMAND = "(printf %s {name}; cat {inputs}) | openssl dgst -shake128 -xoflen {size} -binary"


class Project:
    """The graph's sources, and the bytes that each of its files must have."""

    def __init__(self, sources: int) -> None:
        self.sources = sources
        self.files = {f"src/{number}": b"source %d\n" % number for number in range(sources)}
        self.rules = [rule for level in graph.levels(sources) for rule in level]
        self.outputs = [output for output, _ in self.rules]
        for output, inputs in self.rules:
            self.files[output] = graph.made_from(output, [self.files[name] for name in inputs])

    def check_out(self, folder: Path) -> Path:
        (folder / "src").mkdir(parents=True)
        for number in range(self.sources):
            (folder / f"src/{number}").write_bytes(self.files[f"src/{number}"])
        return folder

    def build(self, folder: Path, how: str, env: dict[str, str]) -> int:
        env = env | {"BUILDCACHE_ROOT": f"{folder}.cache"}
        return int(execute([sys.executable, graph.__file__, str(self.sources), how], folder, env))

    def check(self, folder: Path, outputs: Iterable[str]) -> None:
        for name in outputs:
            require((folder / name).read_bytes() == self.files[name], f"the content of {name}")
