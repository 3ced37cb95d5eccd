"""Uploads, `push` and `pull` go on through trouble that a build would not wait for."""

import itertools
import os
import threading
import time

import pytest

from buildcache import Cache
from buildcache.remote import waiting
from tests.support import KEY, cli, key, posix_only, python, read, wait_for, write
from tests.support.web import serving


@pytest.mark.parametrize("trouble", [429, 503, 500, "reset"])
def test_push_and_pull_lose_nothing_to_passing_trouble(machine, trouble):
    objects, numbers = {}, itertools.count()

    def respond(request):
        if next(numbers) % 3:
            if request.command == "PUT":
                objects[request.path] = request.body
            request.reply(
                200 if request.path in objects else 404,
                objects.get(request.path, b"") * (request.command != "PUT"),
            )
        elif trouble == "reset":
            request.close_connection = True
        else:
            request.reply(trouble)

    keys = [key(number) for number in range(20)]
    with serving(respond) as url:
        with machine(url, remote_write=True) as ci:
            for each in keys[:10]:
                ci.store_value(each, each.encode())
        ci = machine(url)
        for each in keys[10:]:
            ci.store_value(each, each.encode())
        assert ci.push().entries == 10
        assert (laptop := machine(url)).prefetch(keys).entries == 20
    assert [laptop.restore_value(each).value for each in keys] == [each.encode() for each in keys]


def test_endless_throttling_ends_and_what_was_not_sent_is_named(machine, monkeypatch, caplog):
    monkeypatch.setattr(waiting, "RETRY_LIMIT", 0.5)
    with serving(lambda request: request.reply(503)) as url:
        with machine(url, remote_write=True) as ci:
            ci.store_value(KEY, b"v")
        assert f"Not uploaded: {KEY}" in caplog.text
        assert "throttling" in ci.push().missed[KEY]


def test_close_gives_up_on_uploads_that_stall(machine, monkeypatch, caplog):
    """The server answers each upload just after the stated bound, so only a longer wait would see it."""
    monkeypatch.setattr(waiting, "LIMIT", 1.0)
    responded = threading.Event()

    def respond(request):
        if request.command == "PUT":
            time.sleep(waiting.LIMIT + 3)
            responded.set()
        request.reply(201 if request.command == "PUT" else 404)

    with serving(respond) as url:
        with machine(url, remote_write=True) as ci:
            for number in range(50):
                ci.store_value(key(number), b"%d" % number)
        assert not responded.is_set() and "Not uploaded" in caplog.text


def test_caches_that_are_dropped_unclosed_leave_no_threads(http, tmp_path):
    for number in range(20):
        assert not Cache(tmp_path / str(number), remote=http).restore_value(KEY)
    wait_for(lambda: not any(thread.name.startswith("buildcache") for thread in threading.enumerate()))


@posix_only("stacks too large to make")
def test_when_no_thread_can_start_a_read_is_a_miss_and_uploads_still_arrive(http, machine):
    code = f"""
import threading, buildcache
threading.stack_size(2**46)
with buildcache.Cache(remote={http!r}, remote_write=True) as cache:
    print(cache.restore_value({KEY!r}).reason)
    cache.store_value({KEY!r}, b"v")
"""
    assert "no thread can start" in python(code).stdout
    assert machine(http).restore_value(KEY).value == b"v"


def test_a_small_ci_root_fills_the_remote_and_a_pull_makes_every_result_hit_offline(nginx, tmp_path):
    def build(root, url, **env):
        folder, said = write(tmp_path / f"{root}-checkout", {}), []
        for number in range(6):
            step = ["-o", number, "--", "sh", "-c", f"head -c 300000 /dev/urandom > {number}; echo made"]
            options = ["--root", tmp_path / root, "--remote", url]
            said.append(cli(*options, "run", "--explain", *step, cwd=folder, env=os.environ | env))
        return read(folder), said

    built, said = build("ci", nginx.url, BUILDCACHE_REMOTE_WRITE="1", BUILDCACHE_MAX_SIZE="700kB")
    keys = [line.split()[-1] for each in said for line in each.stderr.splitlines() if ": key " in line]
    cli("--root", tmp_path / "laptop", "--remote", nginx.url, "pull", *keys)
    restored, said = build("laptop", f"file://{tmp_path}/offline")
    assert len(keys) == 6 and restored == built and {each.stdout for each in said} == {"made\n"}


def test_a_pull_that_max_size_cannot_keep_says_so(file, publish, machine, caplog):
    publish(file, KEY, {"a": os.urandom(200_000)})
    assert machine(file, max_size="100kB").prefetch().entries == 1 and "keeps at most 100" in caplog.text
