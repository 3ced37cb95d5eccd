"""Remotes that lie, hang, refuse or die. Waits are checked against the stated bound, which is no speed."""

import gc
import os
import signal
import socket
import threading
import time

import pytest
from obstore.store import S3Store

from benchmarks import servers
from buildcache import Cache, UsageError
from buildcache.remote import health, waiting, wire
from tests.support import (
    KEY,
    OTHER,
    SAMPLE,
    cli,
    key,
    need_programs,
    portable,
    python,
    read,
    stored,
    wait_for,
)
from tests.support.machine import Child
from tests.support.web import serving

NOISE = {"a": os.urandom(5000)}


def is_clean(cache):
    return (
        not os.listdir(cache.root / "temp") and not stored(cache.root, "meta") and not cache.verify().damaged
    )


@pytest.mark.parametrize("tree", [NOISE, {"a": bytes(5000)}], ids=["raw", "compressed"])
@pytest.mark.parametrize(
    "harm",
    [
        lambda data: data[:-3],
        lambda data: data[:-3] + b"xyz",
        lambda data: data + bytes(10**6),
        lambda data: wire.compress(bytes(10**8)),
    ],
    ids=["short", "altered", "long", "bomb"],
)
def test_a_bad_download_is_a_miss_and_the_rebuild_mends_the_remote(
    http, machine, publish, put, fresh, tmp_path, tree, harm
):
    publish(http, KEY, tree)
    (path,) = stored(tmp_path / "www")
    path.write_bytes(harm(path.read_bytes()))
    with machine(http, remote_write=True) as ci:
        assert not ci.restore_artifacts(KEY, target := fresh()) and read(target) == {} and is_clean(ci)
        put(ci, KEY, tree)
    assert machine(http).restore_artifacts(KEY, target) and read(target) == tree


@pytest.mark.parametrize("area", ["meta", "files"])
@pytest.mark.parametrize("stated", [True, False])
def test_an_endless_download_is_a_miss(file, publish, machine, fresh, tmp_path, area, stated):
    publish(file, KEY, NOISE)

    def respond(request):
        if "withdrawn" in request.path:
            return request.reply(404)
        if area not in request.path:
            return request.reply(200, (tmp_path / "www" / request.path[1:]).read_bytes())
        length = b"Content-Length: 1000000000000\r\n" if stated else b""
        request.wfile.write(b"HTTP/1.1 200 OK\r\n" + length + b"\r\n")
        for _ in range(10_000):
            request.wfile.write(bytes(2**16))
        return None

    with serving(respond) as url:
        laptop = machine(url)
        assert not laptop.restore_artifacts(KEY, fresh()) and is_clean(laptop)


def test_expired_content_is_a_miss_and_the_next_upload_mends_it(http, machine, put, fresh, tmp_path):
    ci = machine(http, remote_write=True)
    put(ci, KEY, SAMPLE), ci.close()
    stored(tmp_path / "www")[0].unlink()
    assert "no longer has" in machine(http).restore_artifacts(KEY, fresh()).reason
    put(ci, KEY, SAMPLE), ci.close()
    assert machine(http).restore_artifacts(KEY, fresh())


@pytest.mark.parametrize("kind", ["nginx", "seaweed"])
def test_a_server_killed_in_mid_transfer_gives_a_miss_and_leaves_nothing(
    tmp_path, machine, publish, fresh, monkeypatch, kind
):
    need_programs("nginx", "weed")
    started = (
        servers.nginx(tmp_path / kind, tmp_path / "www")
        if kind == "nginx"
        else servers.seaweed(tmp_path / kind)
    )
    with started as server:
        for name, value in (servers.S3_LOGIN | {"AWS_ENDPOINT": server.url}).items():
            monkeypatch.setenv(name, value)
        url = server.url if kind == "nginx" else "s3://cache/team"
        publish(url, KEY, {"a": os.urandom(3 * wire.PART)})
        download = wire.download

        def interrupted(*arguments):
            for chunk in download(*arguments):
                yield chunk
                server.signal(signal.SIGKILL)

        monkeypatch.setattr(wire, "download", interrupted)
        laptop = machine(url)
        assert not laptop.restore_artifacts(KEY, target := fresh())
        assert read(target) == {} and is_clean(laptop) and not stored(laptop.root)


@pytest.fixture(params=["down", "hangs", "slow", "trickles", "fails"])
def troubled(request):
    """A remote's URL, and the requests that it has had."""
    seen = []

    def respond(handler):
        seen.append(handler.path)
        if request.param == "trickles":
            handler.reply(200, length=1000)
            for _ in range(40):
                handler.wfile.write(b"x"), time.sleep(0.3)
        else:
            time.sleep({"hangs": 30, "slow": 0.9, "fails": 0}[request.param])
            handler.reply(500 if request.param == "fails" else 404)

    with serving(respond) as url, socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        yield (f"http://127.0.0.1:{closed.getsockname()[1]}" if request.param == "down" else url), seen


def test_a_troubled_remote_costs_one_short_delay_and_one_warning(troubled, machine, caplog, monkeypatch):
    monkeypatch.setattr(waiting, "LIMIT", 2.0)
    url, seen = troubled
    with machine(url, remote_write=True) as cache:
        for number in range(50):
            assert not cache.restore_value(key(number))
        assert all(cache.store_value(key(number), b"v") for number in range(50))
    assert len(seen) <= 3 and len(caplog.messages) == 1 and "leaving it alone" in caplog.text


@pytest.mark.parametrize("troubled", ["hangs", "slow"], indirect=True)
def test_also_across_separate_run_processes(troubled):
    url, seen = troubled
    results = [cli("--remote", url, "run", "--", *portable(f"echo {number}")) for number in range(8)]
    assert [result.stdout for result in results] == [f"{number}\n" for number in range(8)]
    assert len("".join(result.stderr for result in results).splitlines()) == 1
    assert len(seen) <= 5 * 2  # A look-up asks for the shared result and for this checkout's at once.


def test_after_its_rest_the_remote_is_tried_again(file, publish, fresh, tmp_path):
    publish(file, KEY, {"empty": b""})
    statuses = [500, 500, 500]

    def respond(request):
        if not (path := tmp_path / "www" / request.path[1:]).exists():
            return request.reply(404)
        return request.reply(statuses.pop() if statuses else 200, path.read_bytes())

    with serving(respond) as url:
        assert not Cache(remote=url).restore_artifacts(KEY, fresh())
        assert not Cache(remote=url).restore_artifacts(KEY, fresh())
        for note in (tmp_path / "cache/state/remotes").iterdir():
            os.utime(note, (0, time.time() - health.COOLDOWN))
        assert Cache(remote=url).restore_artifacts(KEY, fresh())


def test_a_slow_upload_to_a_live_server_is_waited_for(machine, monkeypatch):
    monkeypatch.setattr(waiting, "LIMIT", 2.0)
    kept = set()

    def respond(request):
        time.sleep(3 if len(request.body) > 10**6 else 0)
        if request.command == "PUT":
            kept.add(request.path)
        request.reply(200 if request.path in kept else 404)

    with serving(respond) as url:
        cache = machine(url)
        cache.store_value(KEY, os.urandom(2**21))
        assert cache.push().entries == 1


def test_a_refused_s3_login_is_reported_as_such_and_no_secret_shows(s3, machine, monkeypatch, caplog):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong-secret")
    reason = machine(s3).restore_value(KEY).reason
    pulled = cli("pull", KEY, "--remote", s3, "--json", status=3)
    assert "refused the login" in reason and "refused the login" in pulled.stderr
    for secret in ("wrong-secret", servers.S3_LOGIN["AWS_ACCESS_KEY_ID"]):
        assert secret not in reason + caplog.text + pulled.stdout + pulled.stderr


def test_an_http_token_is_sent_and_never_shown(tmp_path, machine, publish, fresh, caplog):
    need_programs("nginx")
    guard = 'if ($http_authorization != "Bearer right-token") { return 401 $http_authorization; }'
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", extra=guard) as server:
        publish(server.url, KEY, NOISE, remote_token="right-token")
        laptop = machine(server.url, remote_token="wrong-token")
        reason = laptop.restore_artifacts(KEY, fresh()).reason
        assert "refused the login" in reason and "wrong-token" not in reason + caplog.text
        assert Cache(laptop.root, remote=server.url, remote_token="right-token").restore_artifacts(
            KEY, fresh()
        )


@pytest.mark.parametrize("url", ["s3://bucket/path", "gs://bucket/path", "az://container/path"])
def test_with_no_credentials_it_says_so_without_opening_a_store(url, machine, monkeypatch, caplog):
    monkeypatch.setattr("buildcache.remote.stores.bucket.Bucket._open", None)
    cache = machine(url, remote_write=True)
    assert "has no credentials: set" in cache.restore_value(KEY).reason and cache.store_value(KEY, b"v")
    assert "no credentials" in cache.push().error and len(caplog.messages) == 1


@pytest.mark.parametrize(
    "url",
    [
        "s3://me:hunter2@bucket",
        "https://me:hun/ter2hunter2@host/",
        "https://host/?key=hunter2",
        "ftp://hunter2",
        "hunter2",
    ],
)
def test_a_bad_url_is_refused_without_being_repeated(url):
    with pytest.raises(UsageError) as caught:
        Cache(remote=url)
    assert "hunter2" not in str(caught.value)


def test_a_missing_extra_is_named(s3):
    code = "import sys, buildcache; sys.modules['obstore'] = None\n"
    code += f"print(buildcache.Cache(remote='{s3}').restore_value('{KEY}').reason)"
    assert "buildcache-engine[remote]" in python(code).stdout


@pytest.mark.parametrize(("kind", "reason"), [("s3", "fork"), ("http", "no entry")])
def test_a_forked_child_never_hangs_on_its_parents_remote(request, machine, kind, reason):
    cache = machine(url := request.getfixturevalue(kind), remote_write=True)
    assert not cache.restore_value(KEY) and cache.store_value(OTHER, b"v")
    wait_for(lambda: machine(url).peek(OTHER))

    def child():
        with cache:
            assert (
                threading.active_count() == 1
                and cache.restore_value(OTHER)
                and cache.store_value(key(3), b"v")
            )
            return cache.restore_value(KEY).reason

    assert reason in Child(child).result()


def test_a_forked_child_never_frees_its_parents_client(s3):
    """That takes a lock which one of the parent's threads may have held at the fork."""

    def count_once_dropped():
        while caches:
            caches.pop().close()
        gc.collect()
        return sum(
            type(each) is S3Store and each.prefix == s3.rpartition("/")[2] for each in gc.get_objects()
        )

    caches = [Cache(remote=s3)]
    assert not caches[0].restore_value(KEY)
    assert Child(count_once_dropped).result() == 1
    wait_for(lambda: count_once_dropped() == 0)


def test_a_line_break_in_a_credential_is_named(s3, machine, monkeypatch):
    monkeypatch.setenv("AWS_ACCESS_KEY_ID", "from a CRLF file\r")
    assert "AWS_ACCESS_KEY_ID has a line break" in machine(s3).restore_value(KEY).reason


def test_a_mistyped_folder_or_bucket_is_not_a_silent_miss(file, s3, machine, tmp_path):
    assert "is not a folder" in machine(file).restore_value(KEY).reason and not (tmp_path / "www").exists()
    assert "no such bucket" in machine("s3://typo/path").restore_value(KEY).reason


def test_a_server_that_answers_nonsense_gets_one_warning_across_processes():
    with serving(lambda request: request.reply(200, b"<html>")) as url:
        printed = [
            cli("--remote", url, "run", "--", *portable(f"echo {number}")).stderr for number in range(3)
        ]
    assert len("".join(printed).splitlines()) == 1


def test_a_forced_push_mends_damage_that_only_others_have_seen(file, machine, put, fresh, tmp_path):
    put(ci := machine(file), KEY, NOISE), ci.push()
    stored(tmp_path / "www")[0].write_bytes(b"junk")
    assert (ci.push().content_bytes, ci.push(force=True).content_bytes) == (0, 5000)
    assert machine(file).restore_artifacts(KEY, fresh())
