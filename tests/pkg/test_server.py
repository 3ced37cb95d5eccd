import errno
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import pytest

from benchmarks import servers
from buildcache import Cache, RemoteError, pkg
from buildcache.cache import session_of
from buildcache.pkg import pack, tarballs
from buildcache.pkg.artifacts import Artifacts
from tests.support import KEY, SAMPLE, cli, edit, need_programs, read, sh, stored, wait_for, write


@pytest.fixture(autouse=True)
def tools():
    need_programs("curl", "tar")


def curl(url, *options, output="/dev/null"):
    return int(
        sh(["curl", "-s", "--path-as-is", "-XGET", "-o", output, "-w", "%{http_code}", *options, url]).stdout
    )


def untar(url, folder, *options):
    assert curl(url, *options, output=folder.with_suffix(".tgz")) == 200
    assert not sh(["tar", "-xzf", folder.with_suffix(".tgz"), "-C", folder]).stderr
    return read(folder)


def test_curl_and_tar_get_the_whole_tree_and_a_union_of_pieces(origin, server, fresh):
    url = f"{server}/artifact/{origin.name}"
    assert untar(url, fresh()) == origin.tree
    pieces = f"{origin.hashes['lib']}\n{origin.hashes['include/antic/qfb.h']}\n"
    union = {name: content for name, content in origin.tree.items() if "lib" in name or "qfb" in name}
    assert untar(f"{url}/partial", fresh(), "--data-binary", pieces) == union


def test_tarballs_are_cached_and_can_be_trimmed(origin, server, fresh):
    url = f"{server}/artifact/{origin.name}"
    untar(url, fresh())
    (tarball,) = stored(origin.cache.root)
    inode = tarball.stat().st_ino
    assert untar(url, fresh()) == origin.tree and tarball.stat().st_ino == inode
    origin.cache.trim(0)
    assert not stored(origin.cache.root) and untar(url, fresh()) == origin.tree
    edit(tarball, b"junk")
    assert untar(url, fresh()) == origin.tree


@pytest.fixture
def large(cache, fresh):
    """Opens the tarball of an artifact of many chunks, as the server does for each client."""
    name = pkg.add(cache, fresh({"data": os.urandom(5 * pack.CHUNK)}))
    session = session_of(cache)
    return lambda: tarballs.open_tarball(session, Artifacts(session).find(name), {name}, False)


def test_clients_share_a_tarball_that_is_being_made_and_none_waits_for_another(cache, large):
    stalled, leaving, quick = large(), large(), large()
    start = next(stalled)
    assert next(leaving) == start and len(os.listdir(cache.root / "temp")) == 1
    leaving.close()
    whole = b"".join(quick)
    assert [path.read_bytes() for path in stored(cache.root)] == [whole] == [start + b"".join(stalled)]
    assert not os.listdir(cache.root / "temp")


def test_a_tarball_that_every_client_has_left_is_deleted(cache, large):
    next(client := large())
    client.close()
    assert not os.listdir(cache.root / "temp") and not stored(cache.root)


def test_a_full_disk_stops_only_the_keeping_of_a_tarball(cache, large, monkeypatch):
    def full(*arguments):
        raise OSError(errno.ENOSPC, "full")

    first, second = large(), large()
    start = next(first)
    with monkeypatch.context() as patch:
        patch.setattr(tarballs.files, "write_all", full)
        sent = [start + b"".join(first), b"".join(second)]
    assert not os.listdir(cache.root / "temp") and not stored(cache.root)
    assert sent == [b"".join(large())] * 2


IMPATIENT = """
import resource, buildcache.pkg.server as server
from buildcache import Cache, pkg
server._REQUEST_SECONDS = server._READ_SECONDS = 0.5
resource.setrlimit(resource.RLIMIT_NOFILE, (48, 48))
pkg.serve(Cache(), port=0)
"""


def test_silent_clients_are_dropped_and_a_lack_of_descriptors_is_one_line(cache, fresh):
    name = pkg.add(cache, fresh({"data": os.urandom(12 * 2**20)}))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", IMPATIENT], **pipes) as process, ExitStack() as stack:
        stack.callback(process.terminate)
        url = process.stdout.readline().split()[-1]

        def connect(text):
            client = stack.enter_context(socket.create_connection(("127.0.0.1", int(url.split(":")[2])), 30))
            client.sendall(text.encode())
            return client

        with connect(f"GET /artifact/{name} HTTP/1.1\r\nHost: h\r\n\r\n").makefile("rb") as response:
            response.read(1000)  # Past the headers, which are sent before the tarball's draft exists.
        wait_for(lambda: not os.listdir(cache.root / "temp"))
        assert not stored(cache.root)
        clients = [connect(text) for text in ("", "GET / HTTP/1.1\r\nHo") * 30]
        assert {client.recv(1) for client in clients} == {b""}
        assert curl(f"{url}/artifact/{name}") == 200
        process.terminate()
        assert process.stderr.read() == "buildcache: cannot serve every client: Too many open files\n"


def test_bad_requests_get_a_clear_4xx(origin, server, tmp_path):
    url, body = f"{server}/artifact/{origin.name}", tmp_path / "body"
    assert (
        curl(f"{url}/partial", "-d", "ab" * 20, output=body) == 400
        and "not a primal hash" in body.read_text()
    )
    assert [curl(f"{url}/partial", "-d", text) for text in ("", "nonsense", "../etc")] == [400] * 3
    body.write_bytes(b"a" * 2**21)
    for options in ([], ["-H", "Transfer-Encoding: chunked"]):
        assert curl(f"{url}/partial", "--data-binary", f"@{body}", *options) == 413
    assert (curl(f"{server}/artifact/{'0' * 40}"), curl(f"{server}/artifact/xyz")) == (404, 400)
    assert curl(url, "-XPUT") == curl(f"{server}/meta/v1/{KEY[:2]}/{KEY}", "-XPUT") == 405
    assert curl(f"{server}/files/v1/{KEY[:2]}/{KEY}.1", "-XPUT") == 405
    with socket.create_connection(("127.0.0.1", int(server.rpartition(":")[2]))) as connection:
        connection.sendall(b"\x00\xff junk\r\n\r\n")
        assert b" 400 " in connection.recv(100)
    assert curl(url) == 200


def test_no_request_reads_outside_the_cache(origin, server, fresh):
    outside = fresh({KEY: b"secret"})
    (origin.cache.root / "files/v1" / KEY[:2]).symlink_to(outside)
    write(origin.cache.root, {f"meta/v1/{KEY[:2]}/.keep": b""})
    (origin.cache.root / f"meta/v1/{KEY[:2]}/{KEY}").symlink_to(outside / KEY)
    paths = [f"{area}/v1/{KEY[:2]}/{KEY}" for area in ("files", "meta")]
    paths += [
        "VERSION",
        "state/counters",
        f"files/v1/../../../{outside.name}/{KEY}",
        "files/v1/%2e%2e/%2e%2e/VERSION",
    ]
    assert {curl(f"{server}/{path}") for path in paths} == {404}


def test_a_damaged_file_is_an_error_and_never_a_tarball(origin, server):
    edit(origin.cache.pool("pkg").path(origin.name) / "lib/libantic.so.0", b"\x7fBAD", keep_mtime=True)
    assert sh(["curl", "-sf", "-o", "/dev/null", f"{server}/artifact/{origin.name}"], check=False).returncode
    assert not stored(origin.cache.root)


def test_a_token_guards_every_route(origin, cache):
    with servers.buildcache_server(origin.cache.root, env={"BUILDCACHE_PKG_TOKEN": "sesame"}) as server:
        for path in (f"artifact/{origin.name}", f"meta/v1/{KEY[:2]}/{KEY}"):
            assert (
                curl(f"{server.url}/{path}")
                == curl(f"{server.url}/{path}", "-H", "Authorization: Bearer é")
                == 401
            )
        with pytest.raises(RemoteError, match="refused the login"):
            pkg.fetch(cache, origin.name, server.url)
        assert read(pkg.fetch(cache, origin.name, server.url, token="sesame\n")) == origin.tree


def test_a_host_that_is_no_name_is_refused():
    assert "'a..b' is not a host name" in cli("serve", "--host", "a..b", status=2).stderr


def test_it_listens_on_loopback_by_default(origin, server):
    assert curl(f"{server}/artifact/{origin.name}") == 200
    assert origin.cache.root.with_suffix(".log").read_text() == f"Serving on {server}\n"


def test_an_unknown_artifact_comes_from_upstream_once_and_is_then_sliced(origin, tmp_path, fresh):
    need_programs("nginx")
    (tmp_path / "www/artifact").mkdir(parents=True)
    sh(["tar", "-czf", tmp_path / "www/artifact" / origin.name, "-C", fresh(origin.tree), "."])
    with (
        servers.nginx(tmp_path / "nginx", tmp_path / "www", writable=False) as storage,
        servers.buildcache_server(tmp_path / "proxy", "--upstream", storage.url) as server,
        ThreadPoolExecutor(8) as threads,
    ):

        def fetch(root):
            with Cache(root) as client:
                return read(
                    pkg.fetch(
                        client, origin.name, server.url, only=[origin.hashes["lib"]], force_partial=True
                    )
                )

        for tree in threads.map(fetch, [fresh() for _ in range(8)]):
            assert set(tree) == {"lib/libantic.so", "lib/libantic.so.0"}
        assert len(servers.requests_to(tmp_path / "nginx")) == 1
        assert curl(f"{server.url}/artifact/{'0' * 40}") == 404


def test_the_server_is_a_read_only_remote(origin, put, fresh, tmp_path):
    tree = SAMPLE | {"large": os.urandom(10**7)}
    put(origin.cache, KEY, tree)
    origin.cache.pool("p").add("data", fresh(SAMPLE))
    with (
        servers.buildcache_server(
            origin.cache.root, "--token", "t", env={"BUILDCACHE_SIGNING_KEY": "k"}
        ) as server,
        Cache(remote=server.url, remote_token="t", signing_key="k") as client,
    ):
        assert client.restore_artifacts(KEY, target := fresh()) and read(target) == tree
        assert read(client.pool("p").path("data")) == SAMPLE
        assert client.restore_value(KEY).reason == "no entry has this key"
        assert client.store_value(KEY, b"v") and "405" in client.push().error


def test_an_upstream_that_hangs_holds_up_nothing_else(origin):
    with socket.create_server(("127.0.0.1", 0)) as silent:
        upstream = f"http://127.0.0.1:{silent.getsockname()[1]}"
        with servers.buildcache_server(origin.cache.root, "--upstream", upstream) as server:
            urls = [f"{server.url}/artifact/{number:040x}" for number in range(20)]
            sh(["curl", "-s", "--max-time", "1", "--parallel", "--parallel-immediate", *urls], check=False)
            assert curl(f"{server.url}/artifact/{origin.name}", "--max-time", "30") == 200
            server.process.terminate()
            assert server.process.wait(30) == 0
