"""A cache and a remote that format v1 wrote. Every later release must open them, whole."""

import tarfile
from pathlib import Path

import pytest

from buildcache import Cache, action_hash, hash_file, pkg, rule_hash
from tests.support import FOLDER, Executable, Link, posix_only, read

TREE = {
    "a.o": b"object code",
    "empty": b"",
    "latest": Link("a.o"),
    "sdk/bin/tool": Executable(b"#!/bin/sh\n" * 100),
    "sdk/nothing": FOLDER,
}
RULE, VALUE, HELD = "1" * 16, "2" * 32, "3" * 64
ARTIFACT = "6df0e1fe879142ceb811c59f8e8f5c22969436ec"


@pytest.fixture
def saved(tmp_path):
    with tarfile.open(Path(__file__).with_name("v1.tar.gz")) as archive:
        archive.extraction_filter = lambda member, path: member
        archive.extractall(tmp_path / "saved")
    return tmp_path / "saved"


def check_entries_and_pools(cache, target):
    assert cache.restore_artifacts(RULE, target) and read(target) == TREE
    assert cache.restore_value(VALUE).value == b"a value"
    assert (cache.peek(VALUE).cost, cache.peek(VALUE).needs) == (1.5, (RULE,))
    pool = cache.pool("models")
    assert read(pool.path("tree")) == TREE and pool.path("file").read_bytes() == b"object code"
    assert pool.get("tree").metadata == {"epoch": 3} and list(pool) == ["tree", "file"]


@posix_only("symlinks")
def test_the_cache_opens(saved, fresh):
    with Cache(saved / "cache") as cache:
        assert not cache.verify().damaged
        report = cache.gc()
        assert not report.failures and [hold.holder for hold in report.kept if hold.kind == "released"] == [
            "old"
        ]
        check_entries_and_pools(cache, fresh())
        assert cache.pool("models").info().owners == ["/"]
        assert [node.path for node in pkg.listing(cache, ARTIFACT)] == [".", "a", "b"]
        assert read(cache.pool("pkg").path(ARTIFACT)) == {"a": b"installed"}
        cache.clear()
        assert cache.restore_value(HELD).value == b"held"


@posix_only("symlinks")
def test_the_remote_opens(saved, fresh):
    with Cache(remote=f"file://{saved}/remote", signing_key="a fixed key") as cache:
        check_entries_and_pools(cache, fresh())


def test_hashes_and_keys_never_change(fresh):
    assert [
        hash_file(fresh(TREE)),
        rule_hash(["cc", 1, None, b"x"], inputs={"a.c": RULE}, outputs=["a.o"], env={"CC": "cc"}),
        action_hash({"run": 0.5}),
    ] == [
        "20e2fc9825ac88db75550e6ca552e2e88b9c5c63d23a9f213fb567bbaa237399",
        "6cd09c7181a91cc1422f68236a4930a43eb778dacad722e901ea0d6484b0d30d",
        "2f62be299348d66e384f3bfeb34361121e2a1c482573910f4a3772e75e7b7666",
    ]
