"""Timing contenders against one another: short paired turns, and every output checked."""

from __future__ import annotations

import gc
import itertools
import math
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from benchmarks.earlier import Earlier, Follower

OURS, FLOOR, EARLIER = "buildcache", "floor", "the other commit"
# These are far behind in the library's workloads, so the fewest rounds will do.
_SLOW_PEERS = ("SCons", "dvc-data")
_FEWEST_ROUNDS = 3

# A trial sets up in the folder that it is given, yields the work to time, and then checks the result.
Work = Callable[[], object]
Trial = Callable[[Path], Iterator[Work]]
Turns = Iterator[tuple[Work, Work]]  # Each turn's work, and its check.


class CheckError(RuntimeError):
    """A workload saw a wrong result."""


@dataclass
class Figure:
    """One number that the suite reports. A ratio is our time over another's, so lower is better."""

    workload: str
    name: str
    value: float
    unit: str = "x"
    at_most: float | None = None

    @property
    def missed(self) -> bool:
        return self.at_most is not None and self.value > self.at_most


@dataclass
class Timing:
    workload: str
    per: str
    microseconds: dict[str, float]
    rounds: int


@dataclass
class Suite:
    folder: Path
    full: bool
    rounds: int
    seconds: float = math.inf  # After this long, a race that has its fewest rounds starts no more.
    versions: dict[str, str] = field(default_factory=dict)
    timings: list[Timing] = field(default_factory=list)
    figures: list[Figure] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)
    earlier: Earlier | None = None
    follower: Follower | None = None  # Set in the process that runs the earlier commit.
    _numbers: Iterator[int] = field(default_factory=itertools.count)

    def size(self, full: int, quick: int) -> int:
        return full if self.full else quick

    def new_folder(self) -> Path:
        (path := self.folder / str(next(self._numbers))).mkdir()
        return path

    def race(
        self,
        workload: str,
        count: int,
        per: str,
        trials: Mapping[str, Trial],
        at_most: Mapping[str, float] | None = None,
        rounds: int | None = None,
    ) -> dict[str, float]:
        """Time each trial, and note the median of our time over each peer's in the same round.

        Of set-ups named `peer: this way` and `peer: that way`, the faster one counts.
        `rounds` is the workload's own number for a full run.
        """
        return self._race(workload, count, per, trials, at_most, (self.full and rounds) or self.rounds)

    def _race(
        self,
        workload: str,
        count: int,
        per: str,
        trials: Mapping[str, Trial],
        at_most: Mapping[str, float] | None,
        rounds: int,
    ) -> dict[str, float]:
        samples: dict[str, list[float]] = {name: [] for name in (*trials, EARLIER)}
        deadline = time.monotonic() + self.seconds
        for number in range(rounds):
            if self.follower and not self.follower.wait():
                break
            if number >= _FEWEST_ROUNDS and time.monotonic() > deadline:
                if self.earlier:
                    self.earlier.end_race()
                break
            names = [OURS] if self.follower else list(trials)[:: -1 if number % 2 else 1]
            for name in names:
                if name == OURS and number % 2:
                    self._earlier_turn(samples[EARLIER])
                if number < _FEWEST_ROUNDS or per != "file" or name not in _SLOW_PEERS:
                    samples[name].append(self._time(trials[name]))
                if name == OURS and not number % 2:
                    self._earlier_turn(samples[EARLIER])
        best: dict[str, list[float]] = {}
        for name in filter(samples.get, samples):
            peer = name.partition(":")[0]
            best[peer] = min(samples[name], best.get(peer, samples[name]), key=statistics.median)
        medians = {peer: statistics.median(seconds) / count * 1e6 for peer, seconds in best.items()}
        self.timings.append(Timing(workload, per, medians, len(best[OURS])))
        for peer, seconds in best.items():
            if peer != OURS:
                ratio = statistics.median(
                    ours / theirs for ours, theirs in zip(best[OURS], seconds, strict=False)
                )
                self.note(workload, f"to {peer}", ratio, at_most=(at_most or {}).get(peer))
        return medians

    def race_in_turns(
        self,
        workload: str,
        count: int,
        per: str,
        sides: Mapping[str, Turns],
        at_most: Mapping[str, float],
        turns: int,
    ) -> None:
        """`race` for close ratios, which the machine's drift within a round would hide.

        Each side yields a round's work in that many `turns`, and `count` is the size of one.
        """
        trials = {name: partial(_one_of, works) for name, works in sides.items()}
        self._race(workload, count, per, trials, at_most, turns * self.rounds)

    def _earlier_turn(self, samples: list[float]) -> None:
        if self.earlier and (seconds := self.earlier.turn()):
            samples.append(seconds)

    def note(
        self, workload: str, name: str, value: float, unit: str = "x", at_most: float | None = None
    ) -> None:
        self.figures.append(Figure(workload, name, value, unit, at_most))

    def skip(self, what: str, why: str) -> None:
        if os.environ.get("CI"):
            raise RuntimeError(f"{what} needs {why}")
        self.skipped.append(f"{what}: needs {why}")

    def _time(self, trial: Trial) -> float:
        steps = trial(self.new_folder())
        work = next(steps)
        gc.collect()
        if self.full:
            os.sync()  # Nobody pays for writing out another's set-up.
        started = time.perf_counter()
        work()
        seconds = time.perf_counter() - started
        next(steps, None)
        if self.follower:
            self.follower.seconds = seconds
        return seconds


def _one_of(turns: Turns, folder: Path) -> Iterator[Work]:
    work, check = next(turns)
    yield work
    check()


def require(condition: object, what: str) -> None:
    if not condition:
        raise CheckError(what)


def execute(command: list[str], cwd: Path | None = None, env: Mapping[str, str] | None = None) -> str:
    result = subprocess.run(
        command,
        cwd=cwd,
        env={**os.environ, **(env or {})},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    require(result.returncode == 0, f"{command[:4]}: {result.stdout[-1000:]}{result.stderr[-2000:]}")
    return result.stdout


def peak_megabytes(process: int | str = "self") -> float:
    status = Path(f"/proc/{process}/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e6


def measure(code: str, env: Mapping[str, str] | None = None) -> tuple[float, float]:
    """The seconds and peak megabytes of `code` in a new interpreter, with `Cache` imported."""
    script = (
        "import time\nfrom buildcache import Cache\nstarted = time.perf_counter()\n"
        f"{code}\nprint(time.perf_counter() - started)\n"
        "from benchmarks.harness import peak_megabytes\nprint(peak_megabytes())"
    )
    seconds, megabytes = execute([sys.executable, "-c", script], Path(__file__).parents[1], env).split()[-2:]
    return float(seconds), float(megabytes)
