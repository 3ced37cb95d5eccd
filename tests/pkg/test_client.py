import gzip
import hashlib
import io
import os
import tarfile
import urllib.request

import pytest

from benchmarks import servers
from buildcache import Cache, NotFoundError, RemoteError, UsageError, pkg
from tests.support import WINDOWS, Link, cli, edit, need_programs, read, sh
from tests.support.web import serving


@pytest.fixture
def relay(server):
    """Our server behind a relay, which notes each request's hashes and can change the response."""

    def respond(request):
        respond.requested.append(set(request.body.decode().split()) or "whole")
        body = respond.rewrite_request(request.body) or None
        forwarded = urllib.request.Request(server + request.path, body, method="GET")
        request.reply(200, respond.rewrite(urllib.request.urlopen(forwarded).read()))

    respond.requested, respond.rewrite, respond.rewrite_request = [], bytes, bytes
    with serving(respond) as respond.url:
        yield respond


def below(tree, *prefixes):
    return {name: content for name, content in tree.items() if name.startswith(prefixes)}


def test_pieces_add_up_at_one_path_and_only_what_is_missing_is_asked_for(origin, relay, cache):
    def fetch(*paths):
        return pkg.fetch(cache, origin.name, relay.url, only=[origin.hashes[path] for path in paths] or None)

    path = fetch("lib")
    assert read(path) == below(origin.tree, "lib")
    assert fetch("lib/libantic.so") == fetch("lib", "include/antic/qfb.h") == path
    assert read(path) == below(origin.tree, "lib", "include/antic/qfb.h")
    assert cache.pool("pkg").get(origin.name).metadata == {}
    assert fetch() == fetch() == path and read(path) == origin.tree
    rest = ["include/antic/nf.h", "include/antic.h", "share"]
    assert relay.requested == [
        {origin.hashes[path] for path in paths} for paths in (["lib"], ["include/antic/qfb.h"], rest)
    ]


def test_a_piece_arrives_everywhere_that_it_occurs(origin, server, cache):
    path = pkg.fetch(cache, origin.name, server, only=[origin.hashes["include/antic/nf.h"]])
    assert read(path) == below(origin.tree, "include/antic/nf.h", "share")


def test_extra_pieces_of_the_same_tree_are_accepted(origin, relay, cache):
    relay.rewrite_request = lambda body: body + origin.hashes["include"].encode()
    pkg.fetch(cache, origin.name, relay.url, only=[origin.hashes["lib"]])
    path = pkg.fetch(cache, origin.name, relay.url, only=[origin.hashes["include"]])
    assert len(relay.requested) == 1 and below(origin.tree, "lib", "include").items() <= read(path).items()


def test_gc_removes_the_tree_and_its_record_together(origin, server):
    path = cli("pkg", "fetch", origin.name, "--server", server, "--only", origin.hashes["lib"]).stdout.strip()
    cli("trim", "--goal", "0"), cli("gc", "--grace", "0")
    assert read(path) == below(origin.tree, "lib")
    assert "pool pkg" in cli("pool", "why", origin.name).stdout
    cli("pool", "remove", "pkg", origin.name), cli("gc", "--grace", "0")
    assert not os.path.exists(path) and Cache().stats().pooled_bytes == 0
    cli("pkg", "list", origin.name, status=1)


def test_fetching_again_mends_a_damaged_file(origin, server, cache):
    edit(pkg.fetch(cache, origin.name, server) / "include/antic/qfb.h", b"junk")
    assert read(pkg.fetch(cache, origin.name, server)) == origin.tree


def test_unknown_hashes_are_clear_errors(origin, server, cache):
    with pytest.raises(NotFoundError, match="404"):
        pkg.fetch(cache, "0" * 40, server)
    with pytest.raises(UsageError, match="not a primal hash"):
        pkg.fetch(cache, origin.name, server, only=["0" * 40])
    with pytest.raises(UsageError, match="40 hex digits"):
        pkg.fetch(cache, "../x", server)


def test_a_static_mirror_gives_the_whole_tarball_unless_that_is_forbidden(origin, cache, tmp_path):
    need_programs("nginx", "tar")
    (tmp_path / "www/artifact").mkdir(parents=True)
    # Its equal files are hard links, and tar keeps those.
    source = origin.cache.pool("pkg").path(origin.name)
    sh(["tar", "-czf", tmp_path / "www/artifact" / origin.name, "-C", source, "."])
    with servers.nginx(tmp_path / "nginx", tmp_path / "www", writable=False) as mirror:
        arguments = ["pkg", "fetch", origin.name, "--server", mirror.url, "--only", origin.hashes["lib"]]
        assert "404" in cli(*arguments, "--force-partial", status=3).stderr and not cache.pools()
        assert read(cli(*arguments).stdout.strip()) == origin.tree


@pytest.mark.parametrize("encode", [bytes, gzip.compress], ids=["only labelled", "compressed again"])
def test_a_tarball_may_come_with_a_content_encoding_and_after_a_pause(origin, server, cache, encode):
    tarball, pauses = urllib.request.urlopen(f"{server}/artifact/{origin.name}").read(), ["1", "3600"]

    def respond(request):
        if pauses:
            return request.reply(429, headers={"Retry-After": pauses.pop()})
        return request.reply(200, encode(tarball), headers={"Content-Encoding": "gzip"})

    with serving(respond) as url:
        with pytest.raises(RemoteError, match="longer pause"):
            pkg.fetch(cache, origin.name, url, only=[origin.hashes["lib"]])
        assert read(pkg.fetch(cache, origin.name, url)) == origin.tree


def repacked(change):
    """Rewrites a tarball. `change` gets its (member, data) pairs, by name."""

    def rewrite(data):
        with tarfile.open(fileobj=io.BytesIO(data)) as old:
            members = {
                each.name: [each, old.extractfile(each).read() if each.isreg() else b""] for each in old
            }
            headers = old.pax_headers
        change(members)
        with tarfile.open(fileobj=(output := io.BytesIO()), mode="w:gz", pax_headers=headers) as new:
            for member, content in members.values():
                member.size, member.pax_headers = len(content), {}
                new.addfile(member, io.BytesIO(content))
        return output.getvalue()

    return rewrite


def having(name, **fields):
    def change(members):
        member = members.setdefault(name, [tarfile.TarInfo(name), b""])[0]
        for field, value in fields.items():
            setattr(member, field, value)

    return repacked(change)


def claiming(size, kind):
    header = tarfile.TarInfo("x")
    header.size, header.type = size, kind
    return lambda data: gzip.compress(header.tobuf(tarfile.GNU_FORMAT) + bytes(40 * 2**20), 1)


LIBRARY = "lib/libantic.so.0"
HARMS = {
    "cut short": lambda data: data[: len(data) // 2],
    "no checksum": lambda data: data[:-4],
    "not gzip": lambda data: b"<html>",
    "altered": repacked(lambda members: members[LIBRARY].__setitem__(1, b"\x7fBAD")),
    "lacks a file": repacked(lambda members: members.pop(LIBRARY)),
    "other mode": having(LIBRARY, mode=0o644),
    "moved": having(LIBRARY, path="lib/moved"),
    "other target": having("lib/libantic.so", linkname="elsewhere"),
    "extra file": having("lib/extra"),
    "climbs": having("../escaped"),
    "absolute": having("/escaped"),
    "below a symlink": having("lib/libantic.so/escaped"),
    "hard link out": having("lib/hard", type=tarfile.LNKTYPE, linkname="/etc/passwd"),
    "device": having("lib/null", type=tarfile.CHRTYPE),
    "huge file": claiming(2**50, tarfile.REGTYPE),
    "huge header": claiming(2**31, tarfile.GNUTYPE_LONGNAME),
}


def test_a_bad_tarball_is_refused_and_leaves_nothing_behind(origin, relay, cache, tmp_path):
    for only in (None, [origin.hashes["lib"]]):
        for name, relay.rewrite in HARMS.items():
            if WINDOWS and name in ("other mode", "other target"):  # The tree has neither there.
                continue
            with pytest.raises(RemoteError, match="refused the tarball"):
                pkg.fetch(cache, origin.name, relay.url, only=only, force_partial=True)
            assert not cache.pools() and not os.listdir(cache.root / "temp"), name
    assert not list(tmp_path.rglob("escaped")) and cache.stats().pooled_bytes == 0
    relay.rewrite = repacked(lambda members: None)
    with pytest.raises(RemoteError, match="unpacked size"):
        pkg.fetch(cache, origin.name, relay.url, max_size=10)
    assert pkg.fetch(cache, origin.name, relay.url, only=[origin.hashes["lib"]], force_partial=True)


def test_a_name_that_climbs_out_is_refused_though_its_hash_is_right(cache):
    def git_hash(kind, body):
        return hashlib.sha1(b"%s %d\0%s" % (kind, len(body), body))

    above = git_hash(b"tree", b"100644 escaped\0" + git_hash(b"blob", b"").digest())
    name = git_hash(b"tree", b"40000 ..\0" + above.digest()).hexdigest()
    tarball = gzip.compress(tarfile.TarInfo("../escaped").tobuf() + bytes(1024))
    with (
        serving(lambda request: request.reply(200, tarball)) as url,
        pytest.raises(RemoteError, match="leaves the tree"),
    ):
        pkg.fetch(cache, name, url)
    assert not cache.pools() and not list(cache.root.rglob("escaped"))


@pytest.mark.parametrize(
    "tree", [{"a": Link("/etc")}, {"d/a": Link("../..")}, {"d/up": Link(".."), "a": Link("d/up/..")}], ids=str
)
def test_a_symlink_that_leaves_the_tree_is_refused_though_its_hash_is_right(
    origin, server, cache, fresh, tree
):
    with pytest.raises(RemoteError, match="leaves the tree"):
        pkg.fetch(cache, pkg.add(origin.cache, fresh(tree)), server)
