"""The graph as a Bazel workspace, with Bazel's server running."""

from __future__ import annotations

import ctypes
import fcntl
import os
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import graph, peers
from benchmarks.harness import Suite, execute, require
from benchmarks.project import COMMAND, Project

_NEW_NETWORK, _SET_FLAGS, _IS_UP = 0x40000000, 0x8914, 1
_OPTIONS = ["--host_platform=//:here", "--platforms=//:here", "--spawn_strategy=local"]
_RULE = f"""
def _make(ctx):
    out = ctx.actions.declare_file(ctx.attr.out)
    ctx.actions.run_shell(
        inputs = ctx.files.srcs,
        outputs = [out],
        arguments = [out.path, ctx.attr.out] + [each.path for each in ctx.files.srcs],
        command = 'o=$1; n=$2; shift 2; {COMMAND.format(name="$n", inputs='"$@"', size=graph.SIZE)} > $o',
    )
    return [DefaultInfo(files = depset([out]))]

make = rule(_make, attrs = {{"srcs": attr.label_list(allow_files = True), "out": attr.string()}})
"""


class Bazel:
    def __init__(self, program: str, project: Project, top: Path) -> None:
        self._command = [program, f"--output_base={top}/output"]
        self._env: dict[str, str] = {}
        if (real := Path(program).resolve()).name == "bazel-real":
            # What conda-forge's script and activation would set. Its helpers find their libraries only there.
            self._command.append(f"--output_user_root={real.parents[1]}/share/bazel")
            self._env["JAVA_HOME"] = str(real.parents[1] / "lib/jvm")
        self._folder = project.check_out(top / "workspace")
        self.outputs = self._folder / "bazel-bin"
        labels = {output: output.replace("/", "_") + "_rule" for output, _ in project.rules}
        lines = ['load(":make.bzl", "make")', 'platform(name = "here")']
        for output, inputs in project.rules:
            sources = [labels.get(name, name) for name in inputs]
            lines.append(f"make(name = {labels[output]!r}, out = {output!r}, srcs = {sources})")
        (self._folder / "BUILD").write_text("\n".join(lines))
        (self._folder / "make.bzl").write_text(_RULE)
        (self._folder / "WORKSPACE").touch()

    def run(self, verb: str, *words: str) -> None:
        execute([*self._command, verb, "--noenable_bzlmod", *words], self._folder, self._env)

    def build(self, *options: str) -> None:
        self.run("build", "//:app_rule", *_OPTIONS, *options)


@contextmanager
def workspace(suite: Suite, project: Project) -> Iterator[Bazel | None]:
    """Only a full run has Bazel. Servers that it must reach have to be started inside this block."""
    if not suite.full or suite.follower:
        yield None
    elif os.geteuid() or not (program := peers.find(suite, "bazel")):
        suite.skip("the race with Bazel", "bazel and root")
        yield None
    else:
        with _only_loopback():
            bazel = Bazel(program, project, suite.new_folder())
            try:
                yield bazel
            finally:
                bazel.run("shutdown")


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
