"""What HTTP asks of a client: pauses, caches on the way, encodings and conditional uploads."""

import gzip
import hashlib
import os
import time
import zlib
from email.utils import formatdate

import pytest

from buildcache import Cache
from buildcache.remote.stores import http_protocol
from buildcache.remote.upload import Uploader
from tests.support import KEY, OTHER, key
from tests.support.web import keeping, serving


@pytest.mark.parametrize("form", ["seconds", "date"])
def test_one_retry_after_holds_back_every_worker(machine, form):
    """Only the first request is refused. The others are slow, so that the refusal is the first response."""
    arrivals = []

    def intercept(request):
        arrivals.append((time.time(), request))
        if arrivals[0][1] is not request:
            return time.sleep(0.3 if time.time() < arrivals[0][0] + 0.3 else 0)
        value = "1" if form == "seconds" else formatdate(time.time() + 2, usegmt=True)
        return request.reply(503, headers={"Retry-After": value})

    with keeping(intercept) as url:
        report = machine(url).prefetch([key(number) for number in range(40)])
    early = [when for when, _ in arrivals if when < arrivals[0][0] + 1]
    assert len(early) <= 32 < len(arrivals) and not report.failed


def test_a_pause_past_the_limit_ends_a_transfer_and_a_build_waits_for_none(machine):
    requested = []

    def respond(request):
        requested.append(request.path)
        request.reply(429, headers={"Retry-After": pause})

    with serving(respond) as url:
        pause = "86400"
        assert "longer pause" in machine(url).prefetch([KEY]).error
        pause = "20"
        assert "longer pause" in machine(url).restore_value(KEY).reason
    assert len(requested) == len(set(requested))


@pytest.mark.parametrize(
    "date", ["Sun, 09 Sep 2001 01:46:40 GMT", "Sunday, 09-Sep-01 01:46:40 GMT", "Sun Sep  9 01:46:40 2001"]
)
def test_each_form_of_date_is_read(date):
    assert http_protocol._seconds(date) == 10**9 and http_protocol._seconds("soon") is None


def test_only_a_readers_content_may_come_from_an_http_cache(machine):
    cacheable, encodings = [], set()

    def intercept(request):
        encodings.add(request.headers["Accept-Encoding"])
        if request.command != "PUT" and request.headers["Cache-Control"] != "no-cache":
            cacheable.append(request.path.split("/")[1])

    with keeping(intercept) as url:
        with machine(url, remote_write=True) as ci:
            ci.store_value(KEY, os.urandom(5000))
        assert machine(url, remote_write=True).restore_value(KEY) and not cacheable
        assert machine(url).restore_value(KEY) and cacheable == ["values"]
    assert encodings == {"identity"}


def test_an_anonymous_bucket_is_not_read_from_an_http_cache(machine, monkeypatch):
    said = set()
    with keeping(lambda request: said.add(request.headers["Cache-Control"])) as url:
        monkeypatch.setenv("AWS_ENDPOINT", url)
        assert not machine("s3://bucket", remote_auth="anonymous").restore_value(KEY)
    assert said == {"no-cache"}


@pytest.mark.parametrize(
    ("coding", "encode", "fault"),
    [
        ("gzip", gzip.compress, None),
        ("deflate", zlib.compress, None),
        ("aws-chunked", bytes, None),
        ("br", bytes, "encoding br"),
        ("gzip", bytes, "does not match its Content-Encoding"),
        ("gzip", lambda data: gzip.compress(data)[:-9], "broke off"),
    ],
)
def test_an_encoding_that_comes_unasked_is_undone_or_named(remote_at, machine, coding, encode, fault):
    objects, values = {}, {KEY: os.urandom(600_000), OTHER: bytes(600_000)}

    def intercept(request):
        if is_uploaded and request.path in objects:
            return request.reply(200, encode(objects[request.path]), headers={"Content-Encoding": coding})
        return None

    with keeping(intercept, objects) as server:
        is_uploaded, url = False, remote_at(server)
        with machine(url, remote_write=True) as ci:
            for name, value in values.items():
                ci.store_value(name, value)
        is_uploaded = True
        for name, value in values.items():
            result = machine(url).restore_value(name)
            assert fault in result.reason if fault else result.value == value


def test_a_download_may_have_the_hash_of_its_encoded_or_its_decoded_bytes(cache):
    packed = gzip.compress(b"text")
    with serving(lambda request: request.reply(200, packed, headers={"Content-Encoding": "gzip"})) as url:
        for name, data in (("packed", packed), ("plain", b"text")):
            cache.pool("p").add_url(name, f"{url}?query", hashlib.sha256(data).hexdigest())
            assert cache.pool("p").path(name).read_bytes() == data


@pytest.mark.parametrize("kind", ["s3", "file", "webdav"])
def test_a_writer_that_is_overtaken_leaves_the_other_result(request, machine, tmp_path, monkeypatch, kind):
    """The other machine uploads its step's files and record just after we have seen that neither is there."""

    def build(cache, word):
        with cache.rule("step", outputs=["out"]) as rule:
            if not rule.hit:
                (tmp_path / "out").write_text(word)
                rule.value = word.encode()
        made = (tmp_path / "out").read_text()
        (tmp_path / "out").unlink()
        return made, rule.value

    def overtaken(*arguments):
        monkeypatch.setattr(Uploader, "_compare", compare)
        seen = compare(*arguments)
        assert not first.push().missed
        return seen

    url, compare = request.getfixturevalue(kind), Uploader._compare
    os.makedirs("www", exist_ok=True)
    build(first := machine(url), "first"), build(second := machine(url), "second")
    monkeypatch.setattr(Uploader, "_compare", overtaken)
    report = second.push()
    assert (report.entries, report.missed) == (2, {}) and build(machine(url), "ran") == ("first", b"first")


@pytest.mark.parametrize("status", [400, 412, 501])
def test_a_server_that_refuses_every_condition_still_gets_the_upload(remote_at, machine, status):
    with keeping(lambda request: "If-None-Match" in request.headers and status) as server:
        ci = machine(url := remote_at(server))
        ci.store_value(KEY, b"v")
        assert not ci.push().missed and machine(url).restore_value(KEY).value == b"v"


def test_a_server_that_allows_no_head_still_works(remote_at, machine):
    with keeping(lambda request: request.command == "HEAD" and 405) as server:
        ci = machine(remote_at(server))
        ci.store_value(KEY, os.urandom(5000))
        assert [ci.push().content_bytes, ci.push().content_bytes] == [5000, 0]


def test_the_cause_of_a_refused_head_is_asked_for(bucket_at, machine):
    body = b"<Error><Code>RequestTimeTooSkewed</Code></Error>"
    with keeping(lambda request: "/values/" in request.path and request.reply(403, body)) as server:
        ci = machine(bucket_at(server))
        ci.store_value(KEY, os.urandom(5000))
        assert "clock is wrong" in ci.push().error


@pytest.mark.parametrize(("stray", "is_named"), [("meta/v1//x", False), ("meta/v1/00/../x", True)])
def test_a_pull_goes_round_a_name_that_obstore_cannot_list(bucket_at, machine, stray, is_named):
    objects = {f"/bucket/{stray}": b""}

    def listing(request):
        if "list-type" not in request.path:
            return None
        prefix = request.path.partition("prefix=")[2].replace("%2F", "/")
        names = [name.removeprefix("/bucket/") for name in objects if name.startswith(f"/bucket/{prefix}")]
        rest = "<Size>0</Size><LastModified>2020-02-02T02:02:02Z</LastModified>"
        items = "".join(f"<Contents><Key>{name}</Key>{rest}</Contents>" for name in names)
        return request.reply(200, f"<ListBucketResult>{items}</ListBucketResult>".encode())

    with keeping(listing, objects) as server:
        with machine(url := bucket_at(server), remote_write=True) as ci:
            ci.store_value(KEY, b"v")
        report = machine(url).prefetch()
    assert (report.entries, report.error) == (1, None) and (stray in str(report.missed)) == is_named


def test_an_endpoint_that_is_no_bucket_is_not_called_unreachable(bucket_at, machine):
    with serving(lambda request: request.reply(200, b"<html>Welcome")) as server:
        assert "no bucket's listing" in machine(bucket_at(server)).prefetch().error


def test_a_folder_with_a_nul_in_its_url_is_a_miss(tmp_path):
    with Cache(remote=f"file://{tmp_path}/a%00b", remote_write=True) as cache:
        assert "NUL" in cache.restore_value(KEY).reason
