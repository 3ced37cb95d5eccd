"""A new machine builds from a cache that is 20 ms away, beside Bazel."""

from __future__ import annotations

import statistics
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from benchmarks import bazel, servers
from benchmarks.harness import OURS, Suite, Trial, Work, measure, require
from benchmarks.project import Project

_EAGER = "rules on 64 threads that fetch everything"


def _trial(project: Project, how: str, env: dict[str, str]) -> Trial:
    def steps(folder: Path) -> Iterator[Work]:
        top = project.check_out(folder / "checkout")
        yield lambda: require(not project.build(top, how, env), "every rule hit")
        wanted = project.outputs if how in ("eager", "all") else ["app"]
        made = sum(path.is_file() for path in top.rglob("*"))
        require(made == project.sources + len(wanted), "only the wanted outputs")
        project.check(top, wanted)

    return steps


def shallow(suite: Suite) -> None:
    if not servers.program("nginx"):
        return suite.skip("shallow builds", "nginx")
    work, project = suite.new_folder(), Project(suite.size(1000, 50))
    with ExitStack() as stack:
        peer = stack.enter_context(bazel.workspace(suite, project))
        near = stack.enter_context(servers.nginx(work / "nginx", work / "www"))
        far = stack.enter_context(servers.delayed(near, 0.02, work))
        _fill(project, work, {"BUILDCACHE_REMOTE_URL": near.url})
        env, count = {"BUILDCACHE_REMOTE_URL": far.url}, len(project.rules)
        trials = {OURS: _trial(project, "shallow", env), _EAGER: _trial(project, "eager", env)}
        if peer:
            trials["Bazel"] = _bazel_trial(peer, project, near.url, far.url)
        bounds = {"Bazel": 1, _EAGER: 0.3}
        eager = suite.race("Shallow build", count, "rule", trials, bounds, min(5, suite.rounds))[_EAGER]
        for title, how, most in (("no batches", "threads", None), ("every output", "all", 0.5)):
            ours = suite.race(
                f"Shallow build, {title}",
                count,
                "rule",
                {OURS: _trial(project, how, env)},
                None,
                min(3, suite.rounds),
            )
            suite.note(f"Shallow build, {title}", f"to {_EAGER}", ours[OURS] / eager, at_most=most)

        servers.requests_to(work / "nginx")
        folder = project.check_out(work / "counted")
        for title, most in (("requests for each rule", 2), ("requests in a second build", 0)):
            project.build(folder, "shallow", env)
            project.check(folder, ["app"])
            asked = servers.requests_to(work / "nginx")
            suite.note("Shallow build", title, len(asked) / count, "", at_most=most)
            require(
                sum(path.startswith("/files/") for _, path, *_ in asked) == bool(most), "what was downloaded"
            )
    return None


def shallow_s3(suite: Suite) -> None:
    if not servers.program("weed"):
        return suite.skip("shallow builds on S3", "weed")
    work, project = suite.new_folder(), Project(suite.size(1000, 50))
    with servers.seaweed(work / "seaweed") as near, servers.delayed(near, 0.02, work) as far:
        env = servers.S3_LOGIN | {"BUILDCACHE_REMOTE_URL": "s3://cache/team"}
        _fill(project, work, env | {"AWS_ENDPOINT": near.url})
        env |= {"AWS_ENDPOINT": far.url}
        trials = {OURS: _trial(project, "shallow", env), _EAGER: _trial(project, "eager", env)}
        suite.race("Shallow build on S3", len(project.rules), "rule", trials, rounds=min(3, suite.rounds))
    return None


def shallow_scale(suite: Suite) -> None:
    """The remote is another cache's root, so that only our own work is measured."""

    def filled(sources: int) -> Callable[[], tuple[float, float]]:
        work, project = suite.new_folder(), Project(sources)
        project.build(project.check_out(work / "ci"), "shallow", {})
        return lambda: _cost(project, work, suite.new_folder())

    small, large = filled(suite.size(1000, 20)), filled(suite.size(10_000, 200))
    rounds = [(small(), large()) for _ in range(min(5, suite.rounds))]  # In turns, since the machine drifts.
    for at, what in enumerate(("time", "memory")):
        growth = statistics.median(many[at] / few[at] for few, many in rounds)
        suite.note("Shallow build", f"{what} at ten times the rules", growth, at_most=10)
    if suite.full:
        _, megabytes = filled(50_000)()
        suite.note("Shallow build", "memory with 101,000 deferred outputs", megabytes, "MB", at_most=200)


def _cost(project: Project, work: Path, folder: Path) -> tuple[float, float]:
    """The seconds and megabytes of a shallow build on a new machine."""
    env = {"BUILDCACHE_REMOTE_URL": f"file://{work}/ci.cache", "BUILDCACHE_ROOT": f"{folder}/root"}
    top = project.check_out(folder / "new")
    code = f"import os, benchmarks.graph as graph; here = os.getcwd(); os.chdir({str(top)!r})\n"
    cost = measure(f"{code}assert not graph.build({project.sources}, 'shallow'); os.chdir(here)", env)
    project.check(top, ["app"])
    return cost


def _fill(project: Project, work: Path, env: dict[str, str]) -> None:
    missed = project.build(project.check_out(work / "ci"), "eager", env | {"BUILDCACHE_REMOTE_WRITE": "true"})
    require(missed == len(project.rules), "the first build")


def _bazel_trial(peer: bazel.Bazel, project: Project, near: str, far: str) -> Trial:
    """Fill Bazel's cache. Each trial starts from `bazel clean`, which leaves its server running."""
    build = partial(peer.build, "--remote_download_toplevel")

    def trial(_: Path) -> Iterator[Work]:
        peer.run("clean")
        yield lambda: build(f"--remote_cache={far}", "--jobs=200", "--remote_max_connections=200")
        project.check(peer.outputs, ["app"])
        require(not (peer.outputs / "obj/0").exists(), "Bazel's shallow build")

    build(f"--remote_cache={near}")
    for _ in range(3):  # Its JVM gets faster as it warms up.
        for work in trial(peer.outputs):
            work()
    return trial
