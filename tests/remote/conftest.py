import itertools
import uuid
from contextlib import ExitStack

import pytest

from benchmarks import servers
from buildcache import Cache
from tests.support import WINDOWS, need_programs
from tests.support.web import serving_folder


@pytest.fixture(autouse=True)
def no_gcloud_login(tmp_path, monkeypatch):
    monkeypatch.setenv("CLOUDSDK_CONFIG", str(tmp_path / "gcloud"))


@pytest.fixture
def bucket_at(monkeypatch):
    """Gives the URL of a bucket on a mock server."""

    def connect(server):
        for name, value in (servers.S3_LOGIN | {"AWS_ENDPOINT": server}).items():
            monkeypatch.setenv(name, value)
        return "s3://bucket"

    return connect


@pytest.fixture(params=["http", "s3"])
def remote_at(request, bucket_at):
    """Gives the URL of a remote on a mock server, as a web server and as a bucket."""
    return bucket_at if request.param == "s3" else str


@pytest.fixture(scope="session")
def seaweed(tmp_path_factory):
    need_programs("weed")
    with servers.seaweed(tmp_path_factory.mktemp("seaweed")) as server:
        yield server


@pytest.fixture
def s3(seaweed, monkeypatch):
    for name, value in (servers.S3_LOGIN | {"AWS_ENDPOINT": seaweed.url}).items():
        monkeypatch.setenv(name, value)
    return f"s3://cache/{uuid.uuid4().hex}"


@pytest.fixture
def nginx(tmp_path):
    need_programs("nginx")
    with servers.nginx(tmp_path / "nginx", tmp_path / "www") as server:
        yield server


@pytest.fixture
def http(request, tmp_path):
    if not WINDOWS:
        yield request.getfixturevalue("nginx").url
        return
    with serving_folder(tmp_path / "www") as url:
        yield url


@pytest.fixture
def webdav(tmp_path):
    need_programs("wsgidav")
    with servers.wsgidav(tmp_path / "dav") as server:
        yield server.url


@pytest.fixture
def file(tmp_path):
    return f"file://{tmp_path}/www"


@pytest.fixture(params=["s3", "http", "file"])
def url(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def requests(nginx, tmp_path):
    return lambda: servers.requests_to(tmp_path / "nginx")


@pytest.fixture
def machine(tmp_path):
    """Opens a cache with a root of its own."""
    numbers = itertools.count()
    with ExitStack() as stack:
        yield lambda url, **options: stack.enter_context(
            Cache(tmp_path / f"machine{next(numbers)}", remote=url, **options)
        )


@pytest.fixture
def publish(machine, put):
    def store(url, key, tree, **options):
        with machine(url, remote_write=True, **options) as writer:
            return put(writer, key, tree)

    return store
