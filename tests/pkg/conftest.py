from types import SimpleNamespace

import pytest

from benchmarks import servers
from buildcache import Cache, pkg
from tests.support import WINDOWS, Executable, Link

TREE = {
    "include/antic/nf.h": b"number fields",
    "include/antic/qfb.h": b"quadratic forms",
    "include/antic.h": b"",
    "lib/libantic.so": Link("libantic.so.0"),
    "lib/libantic.so.0": Executable(b"\x7fELF"),
    f"share/{'long name ' * 20}/é": b"number fields",
}
if WINDOWS:  # The same names, as plain files.
    TREE = {name: each if isinstance(each, bytes) else repr(each).encode() for name, each in TREE.items()}
    TREE[f"share/{'long name ' * 10}x/é"] = TREE.pop(f"share/{'long name ' * 20}/é")


@pytest.fixture
def origin(tmp_path, fresh):
    """A cache with one artifact in it, and the primal hash of each of its paths."""
    with Cache(tmp_path / "origin") as cache:
        name = pkg.add(cache, fresh(TREE))
        hashes = {node.path: node.hash for node in pkg.listing(cache, name)}
        yield SimpleNamespace(cache=cache, name=name, hashes=hashes, tree=TREE)


@pytest.fixture
def server(origin):
    with servers.buildcache_server(origin.cache.root) as running:
        yield running.url
    assert "Traceback" not in origin.cache.root.with_suffix(".log").read_text()
