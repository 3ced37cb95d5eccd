"""What a tool's author sets on a rule or a store: copies, more roots, replacing, and the cache's settings."""

import dataclasses
import os
import stat
import time
from collections import OrderedDict
from pathlib import Path

import pytest

from buildcache import Cache, NonDeterminismError, UsageError
from tests.support import KEY, need_posix, read, write

pytestmark = pytest.mark.usefixtures("project")


def build(cache, action="step", made=None, **declared):
    with cache.rule(action, **{"inputs": ["in"], "outputs": ["out"]} | declared) as rule:
        if not rule.hit:
            write(declared.get("cwd", "."), made or {"out": b"built"})
    return rule


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("is_in_place", [False, True])
def test_a_copying_rule_hits_a_linking_ones_result_and_leaves_an_ordinary_file(lazy, is_in_place):
    with Cache(mode="hardlink") as cache:
        linked = build(cache)
        if not is_in_place:
            os.chmod("out", 0o644), os.unlink("out")
        began, copied = time.time(), build(cache, copy=True, lazy=lazy)
        cache.materialize(["out"])
        status = os.stat("out")
        assert copied.hit and copied.key == linked.key
        assert status.st_nlink == 1 and status.st_mode & stat.S_IWUSR and status.st_mtime > began - 2
        Path("out").write_bytes(b"edited")
        assert build(cache).hit and read(".")["out"] == b"built"


def test_a_copying_rule_stores_without_touching_its_outputs(cache):
    assert not build(cache, copy=True).hit
    assert os.stat("out").st_nlink == 1 and os.stat("out").st_mode & stat.S_IWUSR


def compile_with(cache, source, env, /, output=b"code", **declared):
    made = {"out": output, "out.d": f"out: {env.as_posix()}/h.h\n".encode()}
    options = {"cwd": source, "depfile": "out.d", "roots": {"env": env}} | declared
    return build(cache, ["cc", f"-I{env.as_posix()}"], made, **options).hit


def test_a_root_is_relative_in_the_action_the_inputs_the_variables_and_the_depfile(cache, fresh):
    hits = []
    for header, library in [(b"1", b"1"), (b"1", b"1"), (b"2", b"1"), (b"1", b"2")]:
        source, env = fresh({"in": b""}), fresh({"h.h": header, "lib": library})
        more = {"inputs": ["in", env / "lib"], "env": {"CPATH": env.as_posix()}}
        hits.append(compile_with(cache, source, env, **more))
        assert (source / "out.d").read_text() == f"out: {env.as_posix()}/h.h\n"
    assert hits == [False, True, False, False]


def test_an_output_that_holds_a_roots_path_serves_that_root_alone(cache, fresh):
    source, first, second = fresh({"in": b""}), fresh({"h.h": b""}), fresh({"h.h": b""})
    hits = [compile_with(cache, source, env, os.fsencode(env)) for env in (first, second, first)]
    assert hits == [False, False, True] and read(source)["out"] == os.fsencode(first)


def test_a_root_that_was_the_working_directory_is_not_taken_for_it_later(cache, fresh):
    source, env = fresh({"in": b"", "h.h": b"1"}), fresh({"h.h": b"2"})
    for root in (source, env):
        made = {"out": read(root)["h.h"], "out.d": f"out: {root.as_posix()}/h.h\n".encode()}
        assert not build(cache, made=made, cwd=source, depfile="out.d", roots={"env": root}).hit


def test_a_root_counts_under_its_real_path_too(cache, fresh):
    need_posix("symlinks")
    hits = []
    for header in (b"1", b"1", b"2"):
        source, env, link = fresh({"in": b""}), fresh({"h.h": header}), fresh() / "link"
        link.symlink_to(env)
        hits.append(compile_with(cache, source, env, roots={"env": link}))
    assert hits == [False, True, False]


@pytest.mark.parametrize("output", ["x.o", "*.o"])
def test_outputs_may_lie_in_a_root(cache, fresh, output):
    for expected in (False, True):
        with cache.rule("step", outputs=[(folder := fresh()) / output], roots={"build": folder}) as rule:
            if not rule.hit:
                write(folder, {"x.o": b"code"})
        assert rule.hit == expected and read(folder) == {"x.o": b"code"}


@pytest.mark.parametrize(
    "roots", [["env"], {"BASE": "."}, {"a/b": "."}, {1: "."}, {"env": None}, {"env": "/"}]
)
def test_bad_roots_are_refused(cache, roots):
    with pytest.raises(UsageError):
        cache.rule("step", roots=roots)


def test_the_values_of_a_mapping_of_inputs_count_beside_its_files(cache):
    hits = [build(cache, inputs={"in": value}).hit for value in ("a" * 64, "b" * 64, "a" * 64, object())]
    write(".", {"in": b"edited"})
    assert hits == [False, False, True, False] and not build(cache, inputs={"in": "a" * 64}).hit
    assert build(cache, inputs={"in": None}).key == build(cache).key


@dataclasses.dataclass
class Options:
    source: Path
    steps: OrderedDict


def test_paths_in_a_dataclass_are_relative_and_an_ordered_dicts_order_counts(cache, fresh):
    hits = []
    for order in ("ab", "ab", "ba"):
        folder = fresh({"in": b""})
        hits.append(build(cache, Options(folder / "in", OrderedDict.fromkeys(order)), cwd=folder).hit)
    assert hits == [False, True, False]


STORES = {
    "artifacts": lambda cache, **options: cache.store_artifacts(KEY, ".", ["target"], **options),
    "file": lambda cache, **options: cache.store_file(KEY, "target", **options),
    "value": lambda cache, **options: cache.store_value(KEY, read(".")["target"], **options),
}


def fetch(cache, folder):
    value = cache.restore_value(KEY)
    return value.value if value else cache.restore_artifacts(KEY, folder) and read(folder)["target"]


@pytest.mark.parametrize("store", STORES.values(), ids=STORES)
def test_a_store_replaces_a_result_here_and_for_the_team(store, file, tmp_path, fresh):
    def machine(name, **options):
        return Cache(tmp_path / name, "copy", remote=file, **options)

    history = [("a", b"1"), ("a", b"2"), ("b", b"3"), ("c", b"3"), ("a", b"1")]
    for number, (name, text) in enumerate(history):
        write(".", {"target": text})
        with machine(name, remote_write=True) as cache:
            assert store(cache, replace=True) and fetch(cache, fresh()) == text
        with machine(f"reader{number}") as cache:
            assert fetch(cache, fresh()) == text
    write(".", {"target": b"other"})
    with pytest.raises(NonDeterminismError), machine("a") as cache:
        store(cache)


def test_a_replacement_that_is_refused_leaves_the_old_result(file, tmp_path):
    with Cache(remote=file, remote_write=True) as cache:
        cache.store_artifacts(KEY, ".", ["in"])
        with pytest.raises(UsageError):
            cache.store_artifacts(KEY, ".", ["absent"], replace=True)
    with Cache(tmp_path / "other", remote=file) as cache:
        assert cache.restore_artifacts(KEY, "elsewhere")


def test_a_private_cache_does_without_the_users_remote(file, tmp_path, monkeypatch):
    monkeypatch.setenv("BUILDCACHE_REMOTE_URL", file), monkeypatch.setenv("BUILDCACHE_REMOTE_WRITE", "1")
    with Cache() as shared, Cache(tmp_path / "private", remote=False) as private:
        shared.store_value(KEY, b"the team's"), shared.close()
        assert not private.restore_value(KEY) and private.store_value(KEY[::-1], b"mine")
    assert not Cache().restore_value(KEY[::-1])


def test_every_setting_is_an_argument(fresh, monkeypatch):
    monkeypatch.setenv("BUILDCACHE_ENABLED", "0")
    assert Cache(enabled=True, grace="1d").store_value(KEY, b"") and not Cache().restore_value(KEY)
    tops = [fresh({"sub/in": b""}) for _ in range(2)]
    hits = [build(Cache(enabled=True, base_dir=top), top / "tool", cwd=top / "sub").hit for top in tops]
    assert hits == [False, True]
    with pytest.raises(UsageError, match="grace"):
        Cache(grace="soon")
