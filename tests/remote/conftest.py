import itertools
import uuid
from contextlib import ExitStack

import pytest

from benchmarks import servers
from buildcache import Cache
from tests.support import need_programs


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
def http(nginx):
    return nginx.url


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
