"""An object's age on the remote is about the time since a writer last used it."""

import os
import time
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.base.units import DAY
from buildcache.run import run
from tests.support import KEY, OTHER, SAMPLE, key, portable, write


def age(folder, days):
    for path in Path(folder).rglob("*"):
        os.utime(path, (then := path.stat().st_mtime - days * DAY, then))


def expire(folder):
    for path in Path(folder).rglob("*"):
        if path.is_file() and path.stat().st_mtime < time.time() - 30 * DAY:
            path.unlink()


@pytest.mark.parametrize("kind", ["http", "file"])
@pytest.mark.parametrize("use", ["remote hit", "local hit", "pull", "reuse", "push", "reader", "off"])
def test_what_a_writer_uses_outlives_an_age_rule(request, kind, use, machine, put, fresh, tmp_path):
    url = request.getfixturevalue(kind)
    with machine(url, remote_write=True) as ci:
        put(ci, KEY, SAMPLE), put(ci, key("unused"), {"a": b"unused"})
    age(tmp_path / "www", 20), age(ci.root / "state", 20)
    root = ci.root if use in ("local hit", "push") else fresh()
    with Cache(
        root, remote=url, remote_write=use != "reader", remote_renew="off" if use == "off" else None
    ) as user:
        if use == "reuse":
            put(user, OTHER, SAMPLE)
        else:
            {"pull": user.prefetch, "push": user.push}.get(
                use, lambda _: user.restore_artifacts(KEY, fresh())
            )([KEY])
    age(tmp_path / "www", 20), expire(tmp_path / "www")
    laptop = machine(url)
    assert bool(laptop.restore_artifacts(OTHER if use == "reuse" else KEY, fresh())) == (
        use not in ("reader", "off")
    )
    assert not laptop.has(key("unused"))


def test_a_discovered_result_is_renewed_with_its_list_of_inputs(file, tmp_path):
    write(".", {"h": b""})
    for root in ("first", "second", "second", "third"):
        with Cache(tmp_path / root, remote=file, remote_write=True) as cache:
            result = run(
                portable("echo out: h > dep; echo > out"), outputs=["out"], depfile="dep", cache=cache
            )
        assert result.hit == (root != "first")
        age(tmp_path / "www", 20), age(tmp_path / root / "state", 20), expire(tmp_path / "www")


def test_a_fresh_object_costs_no_request_and_an_old_one_only_its_upload(
    http, machine, publish, fresh, requests, tmp_path
):
    publish(http, KEY, {"a": b"a"})

    def methods():
        requests()
        with machine(http, remote_write=True) as ci:
            assert ci.restore_artifacts(KEY, fresh()) and ci.restore_artifacts(KEY, fresh())
        return sorted(method for method, path, _, _ in requests() if "probe" not in path)

    assert methods() == ["GET"] * 3
    age(tmp_path / "www", 8)
    assert methods() == ["GET"] * 4 + ["PUT"] * 2  # The first record that a root sends is read back.


def test_a_bucket_gives_its_dates(s3, machine, publish, fresh):
    publish(s3, KEY, {"a": os.urandom(5000)})
    for renew, is_sent in (("1h", False), (0.001, True)):
        with machine(s3, remote_write=True, remote_renew=renew) as ci:
            assert ci.restore_artifacts(KEY, fresh())
        assert (ci.stats().remote_uploaded_bytes > 5000) == is_sent
