import compileall
import itertools
import os
import signal
import sys
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

import buildcache
from buildcache import Cache, system
from buildcache.fs import temp

pytest.register_assert_rewrite("tests.support")

from tests.support import WINDOWS, delete, need_linux, need_posix, tops, write  # noqa: E402
from tests.support.machine import Child  # noqa: E402

# The tests in these folders expect links, and delete read-only files. On Windows, neither is the default.
OF_LINKS = ("cli", "disk", "engine", "formats", "pools", "reliability", "upkeep")
CALLS_OF_POSIX = {"fork": "fork", "mkfifo": "FIFOs", "symlink": "symlinks", "umask": "a umask"}

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure():
    """A shell starts a background job with Ctrl-C ignored, and many tests send it."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_sessionstart():
    """Under PYTHONDONTWRITEBYTECODE, each of the suite's many processes would compile the package anew."""
    compileall.compile_dir(buildcache.__path__[0], quiet=2)


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Many tests wait for a server, a timeout or the disk, so one worker for each core leaves cores idle."""
    return system.cores() + 1


@pytest.fixture(autouse=True)
def isolated(tmp_path, monkeypatch, request):
    """No test sees the user's cache, settings, credentials or proxy."""
    for name in list(os.environ):
        if name.startswith(("BUILDCACHE_", "AWS_", "AZURE_", "GOOGLE_")) or name.lower().endswith("_proxy"):
            monkeypatch.delenv(name)
    for name in ("AWS_SHARED_CREDENTIALS_FILE", "AWS_CONFIG_FILE"):
        monkeypatch.setenv(name, str(tmp_path / name.lower()))
    monkeypatch.setenv("BUILDCACHE_ROOT", str(tmp_path / "cache"))
    if WINDOWS and request.path.parent.name in OF_LINKS:
        monkeypatch.setenv("BUILDCACHE_MODE", "hardlink")
        monkeypatch.setattr(os, "unlink", lambda path, dir_fd=None: delete(path))
    monkeypatch.setenv("LOCALAPPDATA" if WINDOWS else "XDG_CACHE_HOME", str(tmp_path / "xdg-cache"))
    monkeypatch.setenv("APPDATA" if WINDOWS else "XDG_CONFIG_HOME", str(tmp_path / "xdg-config"))
    monkeypatch.setenv(
        "PATH", os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"], "/usr/sbin"])
    )
    monkeypatch.chdir(tmp_path)
    for name in ("PWD", "OLDPWD"):  # A shell looks at these, and a trace would record that.
        monkeypatch.delenv(name, raising=False)


def _skip_unless_pytests_own(what, *arguments, **options):
    if not any(str(each).endswith("current") for each in arguments):  # Its link to the latest `tmp_path`.
        need_posix(what)


@pytest.fixture(autouse=WINDOWS)
def calls_of_posix(monkeypatch):
    """The package itself makes none of these on Windows. Wine would ignore `symlink` in silence."""
    for name, what in CALLS_OF_POSIX.items():
        monkeypatch.setattr(os, name, partial(_skip_unless_pytests_own, what), raising=False)
    utime = os.utime

    def even_if_read_only(path, times=None, **options):
        """Windows allows that, and Wine does not."""
        mode = os.stat(path).st_mode
        os.chmod(path, mode | 0o200), utime(path, times, **options), os.chmod(path, mode)

    monkeypatch.setattr(os, "utime", even_if_read_only)


@pytest.fixture(autouse=not system.CAN_TRACE)
def skips_a_traced_case(request):
    given = getattr(getattr(request.node, "callspec", None), "params", {})
    if any(isinstance(each, dict) and each.get("trace") for each in (given, *given.values())):
        need_linux("a tracer")


@pytest.fixture(autouse=True)
def no_children_left():
    yield
    while Child.running:
        with suppress(ChildProcessError):
            if os.waitpid(pid := Child.running.pop(), os.WNOHANG) == (0, 0):
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)


@pytest.fixture
def cache(tmp_path):
    with Cache(tmp_path / "cache") as opened:
        yield opened


@pytest.fixture
def fresh(tmp_path):
    """Makes a new build directory with the given tree in it."""
    numbers = itertools.count()
    return lambda tree=None: write(tmp_path / f"build{next(numbers)}", tree or {})


@pytest.fixture
def put(fresh):
    """Builds, stores and deletes the build directory, so that the content is left unused."""

    def store(cache, key, tree, **options):
        folder = fresh(tree)
        result = cache.store_artifacts(key, folder, tops(tree), **options)
        temp.remove(str(folder))
        return result

    return store


@pytest.fixture
def public():
    """A folder that any user can reach and write to."""
    path = Path(tempfile.mkdtemp())
    path.chmod(0o777)
    yield path
    temp.remove(str(path))
