import dataclasses
import json
import os
import sys

import pytest

from benchmarks import servers
from buildcache import NotFoundError, hash_file
from buildcache.format import pool_records
from buildcache.remote import pieces, wire
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    SAMPLE_NAMES,
    WINDOWS,
    cached,
    cli,
    edit,
    key,
    need_programs,
    portable,
    read,
    sh,
    stored,
)


def test_one_cache_builds_and_the_other_gets_only_hits(url, machine, put, fresh, caplog):
    trees = {key(number): SAMPLE | {"a.o": b"%d" % number} for number in range(20)}
    with machine(url, remote_write=True) as ci:
        for name, tree in trees.items():
            assert not ci.restore_artifacts(name, fresh()) and put(ci, name, tree, cost=2)
        ci.store_value(KEY, b"")
        ci.pool("models").add("weights", fresh(SAMPLE), metadata={"epoch": 3})
    laptop = machine(url)
    assert laptop.peek(key(0)).cost == 2 and not stored(laptop.root)
    for name, tree in trees.items():
        assert laptop.restore_artifacts(name, target := fresh()) and read(target) == tree
    assert (target / "a.o").stat().st_nlink == (1 if WINDOWS else 2) and laptop.restore_value(
        KEY
    ).value == b""
    assert read(laptop.pool("models").path("weights")) == SAMPLE
    assert laptop.pool("models").get("weights").metadata == {"epoch": 3}
    with pytest.raises(NotFoundError):
        laptop.pool("models").path("other")
    assert (laptop.stats().hits, laptop.stats().misses, caplog.messages) == (21, 0, [])


def test_large_files_travel_in_parts_compressed_where_that_pays(url, machine, publish, fresh, tmp_path):
    tree = {"mixed": os.urandom(wire.PART) + bytes(wire.PART) + b"tail", "exact": bytes(wire.PART)}
    publish(url, KEY, tree)
    assert machine(url).restore_artifacts(KEY, target := fresh()) and read(target) == tree
    if not url.startswith("s3"):
        sizes = sorted(path.stat().st_size for path in stored(tmp_path / "www"))
        assert len(sizes) == 4 and sizes[-1] == wire.PART and sum(sizes[:-1]) < 10_000


def test_writing_is_opt_in_and_a_local_hit_makes_no_request(http, machine, put, fresh, requests):
    with machine(http) as laptop:
        put(laptop, KEY, SAMPLE)
        laptop.pool("p").add("data", fresh(SAMPLE))
        assert laptop.restore_artifacts(KEY, fresh())
    assert requests() == []


def test_uploads_go_in_a_safe_order_and_nothing_is_sent_twice(http, machine, put, publish, requests):
    writer = machine(http)
    put(writer, OTHER, {"a": b"needed"})
    put(writer, KEY, SAMPLE, needs=[OTHER])
    assert writer.push([KEY]).entries == 2
    sent = [path for method, path, _, _ in requests() if method == "PUT"]
    assert [path.rpartition("/")[2] for path in sent[-2:]] == [OTHER, KEY] and len(sent) == len(set(sent))
    publish(http, key("again"), SAMPLE)
    assert [path[:6] for method, path, _, _ in requests() if method == "PUT"] == ["/meta/"]


@pytest.mark.parametrize("size", [100, wire.PART + 100])
def test_a_file_edited_while_it_waits_is_not_uploaded(file, machine, fresh, monkeypatch, tmp_path, size):
    build, size_there = fresh({"a": bytes(size)}), pieces.PieceSender._is_lacking
    monkeypatch.setattr(
        pieces.PieceSender,
        "_is_lacking",
        lambda *call: edit(build / "a", b"x" * size, keep_mtime=True) or size_there(*call),
    )
    with machine(file, remote_write=True, mode="hardlink") as writer:
        assert writer.store_artifacts(KEY, build, ["a"])
    assert not stored(tmp_path / "www") and not stored(tmp_path / "www", "meta")


def test_needs_are_fetched_with_an_entry_and_before_storing_against_them(url, machine):
    with machine(url, remote_write=True) as ci:
        ci.store_value(key(0), b"base")
        ci.store_value(key(1), b"middle", needs=[key(0)])
    assert machine(url).restore_value(key(1))
    laptop = machine(url)
    assert laptop.store_value(key(2), b"top", needs=[key(1)]) and laptop.stats().entries == 3
    assert not laptop.store_value(key(3), b"top", needs=[key("nowhere")])


def test_slices_move_only_what_is_asked_for_and_add_up(http, machine, publish, fresh, requests):
    tree = {f"data/{folder}/{name}": os.urandom(1000) for folder in "abc" for name in "xyz"}
    publish(http, KEY, tree)
    laptop, target = machine(http), fresh()

    def fetched(**options):
        requests()
        assert laptop.restore_artifacts(KEY, target, **options)
        paths = [path for _, path, _, _ in requests()]
        return [sum(path.startswith(area) for path in paths) for area in ("/files", "/values")]

    assert fetched(only=["data/a/x"]) == [1, 2] and list(read(target)) == ["data/a/x"]
    assert fetched(only=["data/a/x"]) == [0, 0]
    assert fetched(only=[hash_file(fresh(tree) / "data/b")]) == [3, 2]
    assert fetched() == [5, 0] and read(target) == tree


def test_a_static_server_over_a_caches_own_root_is_a_remote(cache, put, machine, fresh, tmp_path, caplog):
    need_programs("nginx")
    tree = SAMPLE | {"large": os.urandom(wire.PART + 1)}
    put(cache, KEY, tree)
    with servers.nginx(tmp_path / "nginx", cache.root, writable=False) as server:
        with machine(server.url, remote_write=True) as laptop:
            assert (
                laptop.store_value(OTHER, b"v") and "405 for writing: allow PUT" in laptop.push([OTHER]).error
            )
            assert laptop.restore_artifacts(KEY, target := fresh()) and read(target) == tree
        assert len(caplog.messages) == 1


def test_prefetch_fetches_many_keys_at_once(url, machine, put, fresh):
    keys, steps = [key(number) for number in range(50)], []
    with machine(url, remote_write=True) as ci:
        for name in keys[:-1]:
            put(ci, name, {"d/f": name.encode()})
        ci.store_value(keys[-1], b"v")
    laptop = machine(url, progress=lambda *step: steps.append(step))
    report = laptop.prefetch([*keys, KEY])
    assert (report.entries, list(report.missed), report.error) == (50, [KEY], None)
    assert laptop.stats().entries == 50 and laptop.prefetch(keys).content_bytes == 0


def test_an_upload_that_fails_after_a_pull_is_still_reported(cache, put, machine, tmp_path, caplog):
    need_programs("nginx")
    put(cache, KEY, SAMPLE)
    with (
        servers.nginx(tmp_path / "nginx", cache.root, writable=False) as server,
        machine(server.url, remote_write=True) as laptop,
    ):
        assert laptop.prefetch([KEY]).entries == 1 and laptop.store_value(OTHER, b"v")
    assert len(caplog.messages) == 1 and f"Not uploaded: {OTHER}" in caplog.text


@pytest.mark.parametrize("kind", ["s3", "file"])
def test_push_and_pull_move_every_entry_and_whole_pools(request, kind, cache, put, fresh, machine):
    url = request.getfixturevalue(kind)
    put(cache, KEY, SAMPLE), cache.store_value(OTHER, b"v")
    for name in "ba":
        cache.pool("p").add(name, fresh(SAMPLE))
    assert json.loads(cli("push", "--remote", url, "--json").stdout)["entries"] == 2
    cli("push", "--remote", url, "--pool", "p")
    laptop = machine(None)
    assert "Pulled 2 entries" in cli("--root", laptop.root, "pull", "--remote", url).stdout
    cli("--root", laptop.root, "pull", "--remote", url, "--pool", "p")
    assert laptop.restore_artifacts(KEY, fresh()) and list(laptop.pool("p")) == ["b", "a"]
    assert key(9) in cli("pull", key(9), "--remote", url, status=1).stderr


def test_pushing_a_pool_names_a_record_that_it_cannot_read(file, cache, fresh):
    cache.pool("p").add("a", fresh(SAMPLE))
    (record,) = cache.root.glob("pools/v1/named/*/data-*")
    record.write_bytes(b"damaged")
    assert record.name in cli("push", "--remote", file, "--pool", "p", status=1).stderr


def test_run_and_scons_share_through_the_remote_and_upload_at_exit(http, fresh, monkeypatch):
    monkeypatch.setenv("BUILDCACHE_REMOTE_URL", http)
    script = b"import buildcache.scons as s\nenv = Environment(tools=[])\n"
    script += b"s.enable(env)\nenv.Command('t', [], 'date > t')"
    command = portable("echo 'out: header' > dep; echo $$; date +%N > out")
    seen = []
    for writing in ("1", "0"):
        folder = fresh({"SConstruct": script, "header": b"h"})
        monkeypatch.setenv("BUILDCACHE_ROOT", str(fresh()))
        monkeypatch.setenv("BUILDCACHE_REMOTE_WRITE", writing)
        printed = cli("run", "-o", "out", "--depfile", "dep", "--", *command, cwd=folder).stdout
        built = sh([sys.executable, "-m", "SCons", "-Q"], cwd=folder)
        seen.append((printed, (folder / "out").read_text()))
    assert seen[0] == seen[1] and "Retrieved" in built.stdout and not built.stderr


@pytest.mark.parametrize("attack", ["unsigned", "other key", "altered", "renamed"])
def test_under_a_signing_key_a_forged_entry_is_a_miss(file, machine, publish, fresh, tmp_path, attack):
    publish(file, OTHER, {"a": b"good"}, signing_key="team")
    publish(
        file, KEY, {"a": b"evil"}, signing_key={"unsigned": None, "other key": "guess"}.get(attack, "team")
    )
    path, good = (cached(tmp_path / "www", name, "meta") for name in (KEY, OTHER))
    if attack == "altered":
        path.write_bytes(good.read_bytes()[:33] + path.read_bytes()[33:])
    elif attack == "renamed":
        path.write_bytes(good.read_bytes())
    reader = machine(file, signing_key="team")
    assert "sign" in reader.restore_artifacts(KEY, fresh()).reason and reader.peek(KEY) is None
    assert reader.restore_artifacts(OTHER, fresh()) and machine(file).restore_artifacts(OTHER, fresh())


def test_pooled_names_are_signed_too(file, machine, fresh):
    with machine(file, remote_write=True) as forger:
        forger.pool("p").add("data", fresh({"a": b"evil"}))
    with pytest.raises(NotFoundError, match="not signed"):
        machine(file, signing_key="team").pool("p").path("data")


def test_an_entry_read_through_inside_a_pool_is_held(file, machine, fresh):
    with machine(file, remote_write=True) as ci:
        ci.store_artifacts(KEY, fresh(SAMPLE), SAMPLE_NAMES)
    laptop = machine(file)
    with laptop.pool("p") as pool:
        assert laptop.restore_artifacts(KEY, fresh(), only=["a.o"])
    assert pool.info().keys == [KEY]


def test_a_partial_tree_that_release_1_0_uploaded_is_not_taken_for_the_whole(file, machine, fresh, tmp_path):
    with machine(file, remote_write=True) as writer:
        writer.pool("p").add("data", fresh({"a": b"a"}))
    (path,) = (tmp_path / "www").glob("pools/v1/named/*/data-*")
    name = str(path.relative_to(tmp_path / "www"))
    record = dataclasses.replace(
        pool_records.decode(path.read_bytes(), name), folder="0" * 32, metadata='{"a": 1}'
    )
    path.write_bytes(pool_records.encode(record, name))
    with pytest.raises(NotFoundError, match="only a part"):
        machine(file).pool("p").path("data")
