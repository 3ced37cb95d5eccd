"""The lines of docs/pkg.md, with real Julia."""

import os

from benchmarks.servers import buildcache_server
from buildcache import Cache, pkg
from tests.support import PROJECT, Executable, Link, read, sh, write
from tests.test_docs import blocks

SCRIPTS = {title: code for _, title, code in blocks(PROJECT / "docs/pkg.md")}
TREE = {
    "bin/tool": Executable(b"#!/bin/sh\n"),
    "include/nf.h": b"",
    "lib/libantic.so": Link("libantic.so.0"),
    "lib/libantic.so.0": b"code",
}


def test_julia_installs_from_the_server_and_loads_a_fetched_slice_only_through_an_override(
    conda_forge, tmp_path, monkeypatch
):
    monkeypatch.setenv("PATH", f"{conda_forge('julia')}:{os.environ['PATH']}")
    for name in [name for name in os.environ if name.startswith("JULIA_")]:
        monkeypatch.delenv(name)
    with Cache(tmp_path / "origin") as cache:
        digest = pkg.add(cache, write("antic", TREE))
        (lib,) = (node.hash for node in pkg.listing(cache, digest) if node.path == "lib")
    load, fetch = SCRIPTS["install.sh"].splitlines()[-1], SCRIPTS["override.sh"].splitlines()[0]

    with buildcache_server(tmp_path / "origin") as server:

        def run(user, script, **options):
            env = {"HOME": str(tmp_path / user), "JULIA_PKG_SERVER": server.url, "hash": digest, "lib": lib}
            script = script.replace("http://127.0.0.1:8000", server.url)
            return sh(["bash", "-ec", script], env=os.environ | env, **options)

        assert run("one", SCRIPTS["install.sh"]).stdout == "code"
        assert read(f"one/.julia/artifacts/{digest}") == TREE

        run("two", fetch)
        assert 'Artifact "antic" was not found' in run("two", load, check=False).stderr
        run("two", SCRIPTS["override.sh"])
        assert run("two", load).stdout == "code"
        assert os.listdir("two/.julia/artifacts") == ["Overrides.toml"]
