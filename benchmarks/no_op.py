"""A build with nothing to do: one hit whose output is in place, and a whole graph beside ninja and Bazel."""

from __future__ import annotations

import os
import time
from collections.abc import Callable, Iterator
from contextlib import chdir
from functools import partial
from itertools import cycle
from pathlib import Path

from benchmarks import bazel, graph, peers
from benchmarks.commands import SETTLE, launcher
from benchmarks.data import Build
from benchmarks.harness import FLOOR, OURS, Suite, Trial, Turns, Work, execute, require
from benchmarks.project import COMMAND, Project
from buildcache import Cache, rule_hash

_TURNS = 5


def in_place(suite: Suite) -> None:
    """Each rule has one input and one output. The floor compares their dates, as make does."""
    top, sources = suite.new_folder(), Build.of_rules(suite.size(1000, 100), 1, graph.SIZE)
    sources.write(top)
    time.sleep(SETTLE)

    def build(source: str, output: str) -> None:
        Path(output).write_bytes(output.encode() + sources.content(source))

    def dated(cache: Cache, source: str, output: str) -> bool:
        try:
            return os.stat(source).st_mtime_ns <= os.stat(output).st_mtime_ns
        except FileNotFoundError:
            build(source, output)
            return False

    def bare(cache: Cache, source: str, output: str) -> bool:
        key = rule_hash(["make", output], cache.hash_files([source]), [output])
        if not (hit := bool(cache.restore_artifacts(key, ".", expect=[output]))):
            build(source, output)
            cache.store_artifacts(key, ".", [output])
        return hit

    def ruled(cache: Cache, source: str, output: str) -> bool:
        with cache.rule(["make", output], inputs=[source], outputs=[output]) as rule:
            if not rule.hit:
                build(source, output)
        return rule.hit

    def check(part: list[tuple[str, str]]) -> None:
        for source, output in part:
            expected = output.encode() + sources.content(source)
            require(Path(output).read_bytes() == expected, f"the content of {output}")

    def turns(step: Callable[[Cache, str, str], bool]) -> Turns:
        def take(part: list[tuple[str, str]], *, hits: bool) -> None:
            require({step(cache, source, output) for source, output in part} == {hits}, "the hits")

        os.mkdir(step.__name__)
        rules = [(source, f"{step.__name__}/{source}") for source in sources.files]
        with Cache(suite.new_folder()) as cache:
            take(rules, hits=False)
            for part in cycle(rules[start::_TURNS] for start in range(_TURNS)):
                yield partial(take, part, hits=True), partial(check, part)

    with chdir(top):
        sides = {FLOOR: turns(dated), "the bare calls": turns(bare), OURS: turns(ruled)}
        title = "A hit through `rule`, its output in place"
        suite.race_in_turns(title, len(sources.files) // _TURNS, "rule", sides, {}, _TURNS)


def no_op(suite: Suite) -> None:
    """Each side is a whole command, so ours includes starting Python."""
    launcher()  # It compiles the package.
    project = Project(suite.size(1000, 50))
    ours = project.check_out(suite.new_folder() / "checkout")
    require(project.build(ours, "plain", {}) == len(project.rules), "the first build")

    def build() -> None:
        require(not project.build(ours, "plain", {}), "every rule hit")

    trials = {OURS: _trial(project, ours, build)}
    if not peers.find(suite, "ninja"):
        suite.skip("the race with ninja", "ninja")
    elif not suite.follower:
        trials["ninja"] = _ninja_trial(project, suite.new_folder())
    with bazel.workspace(suite, project) as peer:
        if peer:
            watching = partial(peer.build, "--watchfs")  # It then looks at no source that has not changed.
            for _ in range(30):  # The first one builds, and then its JVM gets faster as it warms up.
                watching()
            trials["Bazel"] = _trial(project, peer.outputs, watching)
        time.sleep(SETTLE)
        build()  # It remembers the hashes of the sources.
        title = f"Nothing to do, {len(project.rules):,} rules"
        suite.race(title, 1, "build", trials, {"Bazel": 1}, rounds=41)


def _trial(project: Project, folder: Path, build: Work) -> Trial:
    def stamps() -> list[tuple[int, int]]:
        statuses = [(folder / name).stat() for name in project.outputs]
        return [(status.st_ino, status.st_mtime_ns) for status in statuses]

    def steps(_: Path) -> Iterator[Work]:
        before = stamps()
        yield build
        project.check(folder, project.outputs)
        require(stamps() == before, "no output written again")

    return steps


def _ninja_trial(project: Project, folder: Path) -> Trial:
    lines = [f"rule make\n  command = {COMMAND.format(name='$out', inputs='$in', size=graph.SIZE)} > $out"]
    lines += [f"build {output}: make {' '.join(inputs)}" for output, inputs in project.rules]
    (project.check_out(folder) / "build.ninja").write_text("\n".join(lines) + "\n")
    (build := partial(execute, ["ninja", "app"], folder))()
    return _trial(project, folder, build)
