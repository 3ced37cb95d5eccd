"""Racing an earlier commit, turn by turn.

The same workload runs in a second process, on that commit's package. It makes a turn when it is told to,
and answers only once it is idle again, so the two never compete for the machine.
"""

from __future__ import annotations

import os
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

PROJECT = Path(__file__).parents[1]


def install(revision: str, folder: Path) -> Path:
    """Install the commit as pip would for a user, launcher and bytecode included."""
    source, package = folder / "source", folder / "package"
    source.mkdir(parents=True)
    archive = subprocess.run(
        ["git", "archive", "--end-of-options", revision], cwd=PROJECT, capture_output=True
    )
    if archive.returncode:
        raise SystemExit(f"cannot read the commit {revision!r}: {archive.stderr.decode().strip()}")
    subprocess.run(["tar", "-xC", source], input=archive.stdout, check=True)
    pip = [sys.executable, "-m", "pip", "install", "-qq", "--target", str(package), str(source)]
    subprocess.run(pip, check=True)
    (package / "benchmarks").symlink_to(PROJECT / "benchmarks")
    return package


class Earlier:
    """The second process, seen from the first."""

    def __init__(self, package: Path, arguments: list[str]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-m", "benchmarks", "--follow", *arguments],
            cwd=package,
            env=os.environ | {"PYTHONPATH": str(package)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            bufsize=1,
        )
        if self._answer() is None:
            raise SystemExit("the benchmarks do not start in the earlier commit")

    def turn(self) -> float | None:
        """The seconds of its next turn, or None if that commit cannot do this work."""
        return self._ask("go")

    def end_race(self) -> None:
        self._ask("stop")

    def _ask(self, word: str) -> float | None:
        assert self._process.stdin
        with suppress(BrokenPipeError):
            self._process.stdin.write(f"{word}\n")
        return self._answer()

    def _answer(self) -> float | None:
        assert self._process.stdout
        return float(line) if (line := self._process.stdout.readline()) else None

    def close(self) -> None:
        self._process.communicate()


class Follower:
    """The same, seen from inside."""

    def __init__(self) -> None:
        self.seconds = 0.0

    def wait(self) -> bool:
        """Report the last turn, and return whether the race has another."""
        print(self.seconds, flush=True)
        if not (word := sys.stdin.readline()):
            raise SystemExit  # The first process has no more races.
        return word == "go\n"
