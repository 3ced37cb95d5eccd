import tempfile

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from buildcache import pkg
from buildcache.errors import Miss
from buildcache.format.hashing import EXECUTABLE, FILE, SYMLINK
from buildcache.format.nodes import Node
from buildcache.pkg.git import Skeleton, link_hash
from tests.support import FOLDER, Executable, Link, cli, need_programs, sh, write

names = st.sampled_from(["a", "a.b", "a-", "a0", "B", "é", "with space", ".hidden"])
leaves = (
    st.binary(max_size=4)
    | st.builds(Executable, st.binary(max_size=4))
    | st.builds(Link, names)
    | st.just(FOLDER)
)
folders = st.recursive(leaves, lambda inner: st.dictionaries(names, inner, max_size=4), max_leaves=12)


def flatten(nested, prefix=""):
    for name, content in nested.items():
        yield from (
            flatten(content, f"{prefix}{name}/") if isinstance(content, dict) else [(prefix + name, content)]
        )


@settings(max_examples=40)
@given(st.dictionaries(names, folders, max_size=5))
def test_hashes_agree_with_git(cache, tmp_path, nested):
    need_programs("git")
    folder = write(tempfile.mkdtemp(dir=tmp_path), dict(flatten(nested)))
    written = sh("git init -q . && git add -Af . && git write-tree", cwd=folder).stdout.strip()
    assert pkg.add(cache, folder) == written
    rows = sh(["git", "ls-tree", "-rtz", written], cwd=folder).stdout.split("\0")[:-1]
    theirs = {row.partition("\t")[2]: row.split()[2] for row in rows}
    assert {node.path: node.hash for node in pkg.listing(cache, written)} == theirs | {".": written}


def test_only_the_owners_executable_bit_counts(cache, fresh):
    plain, odd = fresh({"f": b"x"}), fresh({"f": b"x"})
    (odd / "f").chmod(0o655)
    assert pkg.add(cache, plain) == pkg.add(cache, odd) != pkg.add(cache, fresh({"f": Executable(b"x")}))


def test_the_seven_tree_hashes_of_the_proposals_example():
    blobs = {
        "include/antic/nf_elem.h": (FILE, "0b8f4b014d8449c25d857966d7c9257bc47f97b4"),
        "include/antic/nf.h": (FILE, "3b226dd64bf2c56ed76912182f7388fd3c28838d"),
        "include/antic/qfb.h": (FILE, "38d9b42383972a7a500861aa9079adb9f499e37c"),
        "include/antic.h": (FILE, "e69de29bb2d1d6434b8b29ae775ad8c2e48c5391"),
        "lib/libantic.so": (SYMLINK, link_hash("libantic.so.0.0.1")),
        "lib/libantic.so.0": (SYMLINK, link_hash("libantic.so.0.0.1")),
        "lib/libantic.so.0.0.1": (EXECUTABLE, "35938f6e1b7765b32cf6c2b014c24de3cc116b00"),
    }
    whole = Skeleton.of({path: Node(path, kind, digest, 0) for path, (kind, digest) in blobs.items()})
    lib = "2424fac4ebaedc111308e12465363e640cd1b7dd"
    union = Skeleton.of(whole.leaves([lib, blobs["include/antic/nf.h"][1]]))
    paths = ("", "include", "include/antic", "lib")
    assert [whole.nodes()[path].digest for path in paths] == [
        "151e8ff64bf82449ba700f35800ccf4dd7fa6c6b",
        "45979ab0ea4b5a6b75542451b1fa43157c7ed66d",
        "fe0ea5902b21d3ce0e2ee321d34d97d848be6b60",
        lib,
    ]
    assert [union.nodes()[path].digest for path in paths] == [
        "90a3a8c35da0eab2c30f33c699b42b3da8555263",
        "5981c69027c66fbbc08fab118231375795d5c7d7",
        "a10deb59bddaa1afe8247e38708073338abb16d1",
        lib,
    ]


def test_a_skeleton_with_any_byte_changed_proves_nothing():
    skeleton = Skeleton.of({"d/f": Node("f", FILE, "ab" * 20, 0)})
    data = skeleton.encode()
    for at in range(len(data)):
        with pytest.raises(Miss):
            Skeleton.decode(skeleton.root.digest, data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])


def test_the_command_prints_the_hash_and_lists_every_node_even_after_a_clear(fresh):
    name = cli("pkg", "add", fresh({"d/f": b"x"})).stdout.strip()
    cli("clear")
    rows = [line.split() for line in cli("pkg", "list", name).stdout.splitlines()]
    assert [row[1:] for row in rows] == [["directory", "."], ["directory", "d"], ["file", "d/f"]]
    assert rows[0][0] == name
