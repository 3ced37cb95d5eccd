"""Servers as they really are: with limits, gateways, sign-in pages and odd responses."""

import json
import os
import time
from base64 import b64encode

import pytest

from benchmarks import servers
from buildcache import Cache, UsageError
from buildcache.cache import session_of
from buildcache.errors import RemoteError
from buildcache.remote import waiting
from buildcache.remote.stores.bucket import Bucket
from tests.support import KEY, OTHER, cli, key, need_root, write
from tests.support.machine import TEAM, as_user
from tests.support.web import keeping, serving


def raw(request, head, body=b""):
    request.wfile.write(f"HTTP/1.1 {head}\r\n\r\n".encode() + body * (request.command != "HEAD"))
    return True


@pytest.mark.parametrize("status", [413, 403, 400, 500])
def test_one_bad_object_is_named_and_stops_no_other(cache, machine, status):
    for number in range(5):
        cache.store_value(key(number), os.urandom(5000 if number else 200_000))
    with keeping(lambda request: len(request.body) > 100_000 and status) as url:
        said = cli("push", "--remote", url, status=3).stderr
        assert said.count("\n") == 1 and key(0) in said and "200 kB" in said.replace(".0", "")
        assert machine(url).prefetch(map(key, range(1, 5))).entries == 4
    assert cache.stats().remote_failed_uploads == 1


def test_one_object_that_cannot_be_read_stops_no_other(machine):
    with keeping(lambda request: request.command == "GET" and KEY in request.path and is_sent and 403) as url:
        is_sent, ci = False, machine(url)
        ci.store_value(KEY, b"1"), ci.store_value(OTHER, b"2")
        is_sent = ci.push().entries == 2
        report = machine(url).prefetch([KEY, OTHER])
    assert (report.entries, report.failed, report.error) == (1, [KEY], None)


def test_a_push_fails_unless_every_entry_is_there(file, cache, put):
    put(cache, KEY, {"a": b"a"}), put(cache, OTHER, {"b": b"b"})
    cli("push", "--remote", file, KEY), cache.trim(0, keep_metadata=True)
    said = cli("push", "--remote", file, status=1).stderr
    assert OTHER in said and KEY not in said


def test_a_sign_in_page_is_named(cache):
    cache.store_value(KEY, b"v")
    with serving(lambda request: request.reply(200, b"\n<!DOCTYPE html><p>Sign in")) as url:
        assert "sign-in page" in cli("push", "--remote", url, status=3).stderr
        findings = json.loads(cli("doctor", "--remote", url, "--json", status=1).stdout)
    assert ["sign-in page" in each["result"] for each in findings if "remote" in each["check"]] == [
        True,
        True,
    ]


def test_a_server_that_swallows_uploads_fails_a_push(cache):
    cache.store_value(KEY, b"v")
    with keeping(lambda request: request.command == "PUT" and 200) as url:
        assert "does not give them back" in cli("push", "--remote", url, status=3).stderr


def test_a_read_back_that_fails_is_tried_again(cache):
    uploads, troubles = [], iter([503])

    def intercept(request):
        if request.command == "PUT":
            uploads.append(request.path)
            return 200
        return request.path in uploads and "meta" in request.path and next(troubles, 0)

    cache.store_value(KEY, b"v")
    with keeping(intercept) as url:
        assert "does not give them back" in cli("push", "--remote", url, status=3).stderr


def test_a_server_is_not_blamed_for_an_entry_that_a_teammate_withdraws_at_once(cache):
    fates = iter([201])  # The first is taken, and is gone before it can be read back.
    cache.store_value(KEY, b"v")
    with keeping(
        lambda request: request.command == "PUT" and "meta" in request.path and next(fates, 0)
    ) as url:
        assert not Cache(cache.root, remote=url).push().missed


@pytest.mark.parametrize(
    "oddity", ["never overwrites", "504 and then 403", "redirects", "no length", "chunks"]
)
def test_an_odd_server_still_works(machine, oddity):
    objects = {}

    def intercept(request):
        is_put, is_there = request.command == "PUT", request.path in objects
        if oddity == "never overwrites":
            return is_put and is_there and 409
        if oddity == "504 and then 403" and is_put:
            objects[request.path] = request.body
            return 403 if is_there else 504
        if oddity == "redirects" and not request.path.startswith("/moved"):
            return raw(request, f"307 Moved\r\nLocation: /moved{request.path}\r\nContent-Length: 0")
        if oddity == "no length" and is_there and request.command == "HEAD":
            return raw(request, "200 OK\r\nContent-Length: -1")
        if oddity == "chunks" and is_there and not is_put:
            data = objects[request.path]
            return raw(
                request, "200 OK\r\nTransfer-Encoding: chunked", b"%x\r\n%b\r\n0\r\n\r\n" % (len(data), data)
            )
        return None

    with keeping(intercept, objects) as url:
        ci, data = machine(url), os.urandom(5000)
        for name in (KEY, OTHER):
            ci.store_value(name, data)
            assert not ci.push(force=oddity == "never overwrites").missed
        assert machine(url).restore_value(OTHER).value == data


def test_uploads_that_share_a_slow_link_are_given_time_for_all(monkeypatch):
    monkeypatch.setattr(time, "monotonic", lambda: now)
    now, backoff = 1.0, waiting.Backoff(4)
    for _ in range(16):
        backoff.opened(waiting.SLOWEST)
    for now, has_run_out in ((20.0, False), (22.0, True)):  # noqa: B007
        assert backoff.has_run_out() == has_run_out


@pytest.mark.parametrize("given", [{"X-Gate": "hunter2"}, "X-Other: 1\nX-Gate: hunter2"])
def test_headers_go_to_the_remote_and_to_no_other_host(machine, given, monkeypatch, caplog):
    seen = []
    with keeping(lambda request: seen.append(str(request.headers))) as other:

        def gateway(request):
            is_let_in = request.headers["X-Gate"] == "hunter2"
            return (
                raw(request, f"307 Go\r\nLocation: {other}{request.path}\r\nContent-Length: 0")
                if is_let_in
                else 401
            )

        with keeping(gateway) as url:
            cache = machine(url, remote_headers=given, remote_token="hunter2")
            assert cache.store_value(KEY, b"v") and cache.push().entries == 1
    monkeypatch.setenv("BUILDCACHE_REMOTE_HEADERS", "X-Gate: hunter2")
    assert seen and "hunter2" not in f"{seen}{caplog.text}{cache!r}{cli('config').stdout}"


@pytest.mark.parametrize(
    "given", ["hunter2", "A: hunter2\0", {"A": "hunter2\r\nB: 1"}, {"Host": "hunter2"}, ["hunter2"]]
)
def test_a_bad_header_is_refused_without_being_repeated(given):
    with pytest.raises(UsageError, match="remote_headers") as caught:
        Cache(remote_headers=given)
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("place", ["netrc", "config", "variable"])
def test_a_renewed_login_is_picked_up(machine, tmp_path, monkeypatch, place):
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))

    def log_in(secret):
        basic = f"Basic {b64encode(f'ci:{secret}'.encode()).decode()}"
        accepted[:] = [basic, f"Bearer {secret}"]
        if place == "variable":
            return monkeypatch.setenv("BUILDCACHE_REMOTE_TOKEN", secret)
        if place == "netrc":
            write(tmp_path, {"netrc": f"machine 127.0.0.1 login ci password {secret}\n".encode()})
            return os.utime(tmp_path / "netrc", (len(secret),) * 2)
        return write(tmp_path, {"xdg-config/buildcache/config.toml": f'remote_token = "{secret}"'.encode()})

    accepted = []
    with keeping(lambda request: request.headers["Authorization"] not in accepted and 401) as url:
        log_in("a")
        cache = machine(url)
        assert "no entry" in cache.restore_value(KEY).reason
        log_in("bb")
        assert "no entry" in cache.restore_value(KEY).reason
        accepted.clear()
        assert "refused the login" in cache.restore_value(KEY).reason
        log_in("ccc")
        assert "no entry" in cache.restore_value(KEY).reason


@pytest.mark.parametrize(
    "text", ["default login ci password hunter2", "machine 127.0.0.10 login ci password hunter2"]
)
def test_netrc_gives_away_no_other_secret(machine, tmp_path, monkeypatch, text):
    monkeypatch.setenv("NETRC", str(write(tmp_path, {"netrc": text.encode()}) / "netrc"))
    seen = []
    with keeping(lambda request: seen.append(request.headers["Authorization"])) as url:
        assert "hunter2" not in machine(url).restore_value(KEY).reason and not any(seen)


def test_stats_show_whether_the_remote_works(machine):
    with keeping(lambda request: is_broken and 401) as url:
        is_broken, cache = False, machine(url, remote_write=True)
        with machine(url, remote_write=True) as ci:
            ci.store_value(KEY, os.urandom(5000))
        assert cache.restore_value(KEY) and cache.restore_value(KEY) and not cache.stats().remote_last_fault
        is_broken = True
        cache.store_value(OTHER, b"v"), cache.close()
    stats = json.loads(cli("--root", cache.root, "stats", "--quick", "--json").stdout)
    assert (stats["hits"], stats["remote_hits"], stats["remote_failed_uploads"]) == (2, 1, 1)
    assert stats["remote_downloaded_bytes"] > 5000 < ci.stats().remote_uploaded_bytes
    assert "refused the login" in stats["remote_last_fault"] in cli("--root", cache.root, "stats").stdout


PROFILE = "[default]\nendpoint_url = http://127.0.0.1:1\n"
SERVICES = f"{PROFILE}services = ours\n[services ours]\ns3 =\n  endpoint_url = http://127.0.0.1:2\n"


@pytest.mark.parametrize(
    ("config", "variables", "port"),
    [
        (PROFILE, {}, 1),
        (f"\ufeff{PROFILE}", {}, 1),
        (SERVICES, {}, 2),
        (SERVICES.replace("default", "profile work"), {"AWS_PROFILE": "work"}, 2),
        (SERVICES, {"AWS_ENDPOINT_URL": "http://127.0.0.1:3", "AWS_ENDPOINT_URL_S3": ""}, 3),
        (
            SERVICES,
            {"AWS_ENDPOINT_URL": "http://127.0.0.1:3", "AWS_ENDPOINT_URL_S3": "http://127.0.0.1:4"},
            4,
        ),
        (PROFILE, {"AWS_PROFILE": "mistyped"}, None),
        (f"{PROFILE}services = mistyped", {}, None),
        (f"junk\n{PROFILE}", {}, None),
    ],
)
def test_s3s_endpoint_is_chosen_in_botocores_order_whatever_gives_the_keys(
    monkeypatch, config, variables, port
):
    """It makes no request."""
    for name, value in (servers.S3_LOGIN | variables).items():
        monkeypatch.setenv(name, value)
    write(".", {os.environ["AWS_CONFIG_FILE"]: config.encode()})
    settings = session_of(Cache(remote="s3://bucket")).settings
    if port is None:
        with pytest.raises(RemoteError):
            Bucket(settings, 1)
    else:
        chosen = Bucket(settings, 1)._open().value.config
        assert [value for name, value in chosen.items() if "endpoint" in name] == [f"http://127.0.0.1:{port}"]


DOMAINS = {
    "cn-north-1": "amazonaws.com.cn",
    "cn-northwest-1": "amazonaws.com.cn",
    "eusc-de-east-1": "amazonaws.eu",
    "us-isob-east-1": "sc2s.sgov.gov",
}


@pytest.mark.parametrize(("region", "domain"), DOMAINS.items())
def test_a_region_outside_amazonaws_com_gets_its_own_endpoint(monkeypatch, region, domain):
    """It makes no request. The domains are those of botocore, whose older releases lack some regions."""
    for name, value in (servers.S3_LOGIN | {"AWS_DEFAULT_REGION": region}).items():
        monkeypatch.setenv(name, value)
    chosen = Bucket(session_of(Cache(remote="s3://bucket")).settings, 1)._open().value.config
    assert chosen["endpoint"] == f"https://s3.{region}.{domain}"
    assert chosen["endpoint_url_sts"] == f"https://sts.{region}.{domain}"


def test_every_member_of_a_group_can_add_to_its_folder(public, machine):
    need_root()
    os.mkdir(shared := public / "shared"), os.chown(shared, 0, TEAM), os.chmod(shared, 0o770)

    def push(root, name):
        with Cache(public / root, remote=f"file://{shared}") as cache:
            cache.store_value(name, b"v")
            return (report := cache.push()).entries or report.missed

    assert push("first", KEY) == 1 and as_user(lambda: push("second", KEY[:-1] + "0")) == 1
