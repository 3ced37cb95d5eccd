"""What the workloads store: seeded, incompressible, and different in every file."""

from __future__ import annotations

import os
import random
from dataclasses import dataclass
from pathlib import Path

from benchmarks.harness import require
from buildcache import action_hash


@dataclass(frozen=True)
class Rule:
    key: str
    outputs: list[str]
    files: list[str]  # The outputs, with each directory replaced by what it holds.


class Build:
    def __init__(self, rules: list[Rule], file_size: int) -> None:
        self.rules = rules
        self.files = [name for rule in rules for name in rule.files]
        self.folders = sorted({str(parent) for name in self.files for parent in Path(name).parents} - {"."})
        self.file_size = file_size
        self._noise = random.Random(1).randbytes(file_size)

    @classmethod
    def of_rules(cls, count: int, files: int, file_size: int, first: int = 0) -> Build:
        names = {
            rule: [f"{rule}.{number}" for number in range(files)] for rule in range(first, first + count)
        }
        return cls([Rule(action_hash(rule), each, each) for rule, each in names.items()], file_size)

    @classmethod
    def of_one_tree(cls, files: int, file_size: int) -> Build:
        names = [f"tree/{number // 1000}/{number // 100}/{number}" for number in range(files)]
        return cls([Rule(action_hash("tree"), ["tree"], names)], file_size)

    def content(self, name: str) -> bytes:
        return name.encode() + self._noise[len(name) :]

    def write(self, folder: Path) -> str:
        folder.mkdir(exist_ok=True)
        for name in self.folders:
            os.mkdir(f"{folder}/{name}")
        for name in self.files:
            with open(f"{folder}/{name}", "wb") as file:
                file.write(self.content(name))
        return str(folder)

    def check(self, folder: str) -> None:
        require(
            sum(len(names) for _, _, names in os.walk(folder)) == len(self.files), "the number of outputs"
        )
        for name in self.files:
            with open(f"{folder}/{name}", "rb") as file:
                require(file.read() == self.content(name), f"the content of {name}")
