"""A new machine builds from a cache that is 20 ms away, beside Bazel."""

from __future__ import annotations

import ctypes
import fcntl
import os
import socket
import struct
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

from benchmarks import graph, servers
from benchmarks.harness import OURS, Suite, Trial, Work, execute, measure, require

_EAGER = "rules on 64 threads that fetch everything"
_NEW_NETWORK, _SET_FLAGS, _IS_UP = 0x40000000, 0x8914, 1
_RULE = """
def _make(ctx):
    out = ctx.actions.declare_file(ctx.attr.out)
    ctx.actions.run_shell(
        inputs = ctx.files.srcs,
        outputs = [out],
        arguments = [out.path, ctx.attr.out] + [each.path for each in ctx.files.srcs],
        command = 'o=$1; n=$2; shift 2; (printf %s $n; cat "$@") | ' +
                  'openssl dgst -shake128 -xoflen SIZE -binary > $o',
    )
    return [DefaultInfo(files = depset([out]))]

make = rule(_make, attrs = {"srcs": attr.label_list(allow_files = True), "out": attr.string()})
"""


class Project:
    """The graph's sources, and the bytes that each of its files must have."""

    def __init__(self, sources: int) -> None:
        self.sources = sources
        self.files = {f"src/{number}": b"source %d\n" % number for number in range(sources)}
        self.rules = [rule for level in graph.levels(sources) for rule in level]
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

    def trial(self, how: str, env: dict[str, str]) -> Trial:
        def steps(folder: Path) -> Iterator[Work]:
            top = self.check_out(folder / "checkout")
            yield lambda: require(not self.build(top, how, env), "every rule hit")
            wanted = [output for output, _ in self.rules] if how in ("eager", "all") else ["app"]
            made = {str(path.relative_to(top)): path for path in top.rglob("*") if path.is_file()}
            require(len(made) == self.sources + len(wanted), "only the wanted outputs")
            require(all(made[name].read_bytes() == self.files[name] for name in wanted), "the outputs")

        return steps


def shallow(suite: Suite) -> None:
    if not servers.program("nginx"):
        return suite.skip("shallow builds", "nginx")
    work, project = suite.new_folder(), Project(suite.size(1000, 50))
    with ExitStack() as stack:
        if has_bazel := bool(suite.full and servers.program("bazel") and not os.geteuid()):
            stack.enter_context(_only_loopback())
        elif suite.full:
            suite.skip("the race with Bazel", "bazel and root")
        near = stack.enter_context(servers.nginx(work / "nginx", work / "www"))
        far = stack.enter_context(servers.delayed(near, 0.02, work))
        _fill(project, work, {"BUILDCACHE_REMOTE_URL": near.url})
        env, count = {"BUILDCACHE_REMOTE_URL": far.url}, len(project.rules)
        trials = {OURS: project.trial("shallow", env), _EAGER: project.trial("eager", env)}
        if has_bazel:
            trials["Bazel"] = stack.enter_context(_bazel(project, work / "bazel", near.url, far.url))
        bounds = {"Bazel": 1, _EAGER: 0.3}
        eager = suite.race("Shallow build", count, "rule", trials, bounds, min(5, suite.rounds))[_EAGER]
        for title, how, most in (("no batches", "threads", None), ("every output", "all", 0.5)):
            ours = suite.race(
                f"Shallow build, {title}",
                count,
                "rule",
                {OURS: project.trial(how, env)},
                None,
                min(3, suite.rounds),
            )
            suite.note(f"Shallow build, {title}", f"to {_EAGER}", ours[OURS] / eager, at_most=most)

        servers.requests_to(work / "nginx")
        folder = project.check_out(work / "counted")
        for title, most in (("requests for each rule", 2), ("requests in a second build", 0)):
            project.build(folder, "shallow", env)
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
        trials = {OURS: project.trial("shallow", env), _EAGER: project.trial("eager", env)}
        suite.race("Shallow build on S3", len(project.rules), "rule", trials, rounds=min(3, suite.rounds))
    return None


def shallow_scale(suite: Suite) -> None:
    """The remote is another cache's root, so that only our own work is measured."""
    costs = []
    for sources in (suite.size(1000, 20), suite.size(10_000, 200), *[50_000] * suite.full):
        work, project = suite.new_folder(), Project(sources)
        project.build(project.check_out(work / "ci"), "shallow", {})
        rounds = [
            _cost(project, work, suite.new_folder())
            for _ in range(1 if sources > 10_000 else min(3, suite.rounds))
        ]
        costs.append(sorted(rounds)[len(rounds) // 2])
    for at, what in enumerate(("time", "memory")):
        suite.note("Shallow build", f"{what} at ten times the rules", costs[1][at] / costs[0][at], at_most=10)
    if suite.full:
        suite.note("Shallow build", "memory with 101,000 deferred outputs", costs[2][1], "MB", at_most=200)


def _cost(project: Project, work: Path, folder: Path) -> tuple[float, float]:
    """The seconds and megabytes of a shallow build on a new machine."""
    env = {"BUILDCACHE_REMOTE_URL": f"file://{work}/ci.cache", "BUILDCACHE_ROOT": f"{folder}/root"}
    top = project.check_out(folder / "new")
    code = f"import os, benchmarks.graph as graph; here = os.getcwd(); os.chdir({str(top)!r})\n"
    cost = measure(f"{code}assert not graph.build({project.sources}, 'shallow'); os.chdir(here)", env)
    require((top / "app").read_bytes() == project.files["app"], "the output")
    return cost


def _fill(project: Project, work: Path, env: dict[str, str]) -> None:
    missed = project.build(project.check_out(work / "ci"), "eager", env | {"BUILDCACHE_REMOTE_WRITE": "true"})
    require(missed == len(project.rules), "the first build")


@contextmanager
def _bazel(project: Project, top: Path, near: str, far: str) -> Iterator[Trial]:
    """Fill Bazel's cache. Each trial starts from `bazel clean`, which leaves its server running."""
    folder, program = project.check_out(top / "workspace"), servers.program("bazel") or ""
    labels = {output: output.replace("/", "_") + "_rule" for output, _ in project.rules}
    lines = ['load(":make.bzl", "make")', 'platform(name = "here")']
    for output, inputs in project.rules:
        sources = [labels.get(name, name) for name in inputs]
        lines.append(f"make(name = {labels[output]!r}, out = {output!r}, srcs = {sources})")
    (folder / "BUILD").write_text("\n".join(lines))
    (folder / "make.bzl").write_text(_RULE.replace("SIZE", str(graph.SIZE)))
    (folder / "WORKSPACE").touch()
    env = {"JAVA_HOME": str(Path(program).resolve().parents[1] / "lib/jvm")}

    def bazel(*words: str) -> None:
        execute([program, f"--output_base={top}/output", *words], folder, env)

    options = [
        "--noenable_bzlmod",
        "--host_platform=//:here",
        "--platforms=//:here",
        "--spawn_strategy=local",
    ]
    build = partial(bazel, "build", "//:app_rule", *options, "--remote_download_toplevel")

    def trial(_: Path) -> Iterator[Work]:
        bazel("clean", "--noenable_bzlmod")
        yield lambda: build(f"--remote_cache={far}", "--jobs=200", "--remote_max_connections=200")
        require((folder / "bazel-bin/app").read_bytes() == project.files["app"], "Bazel's output")
        require(not (folder / "bazel-bin/obj/0").exists(), "Bazel's shallow build")

    try:
        build(f"--remote_cache={near}")
        for work in (work for _ in range(3) for work in trial(top)):  # Its JVM gets faster as it warms up.
            work()
        yield trial
    finally:
        bazel("shutdown")


@contextmanager
def _only_loopback() -> Iterator[None]:
    """Give this thread and its children a network of their own, so that Bazel can reach no registry."""
    libc = ctypes.CDLL(None)
    with open("/proc/thread-self/ns/net") as before:
        require(not libc.unshare(_NEW_NETWORK), "a network namespace")
        try:
            with socket.socket() as any_socket:
                fcntl.ioctl(any_socket, _SET_FLAGS, struct.pack("16sH22x", b"lo", _IS_UP))
            yield
        finally:
            libc.setns(before.fileno(), _NEW_NETWORK)
