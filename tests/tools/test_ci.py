"""The lines of docs/ci.md, each job on a new machine, and the managers that run a program in their venv."""

import os
import shutil
import sys

import pytest

from buildcache import Cache
from tests.support import PROJECT, need_programs, read, sh, write
from tests.test_docs import blocks
from tests.tools.conftest import pip
from tests.tools.test_table import install_once

PAGE = {title.removeprefix("ci/"): code for _, title, code in blocks(PROJECT / "docs/ci.md") if title}
PYTHON = {
    "pyproject.toml": b"""[project]
name = "shop"
dynamic = ["version"]
requires-python = ">=3.11"
dependencies = ["six", "mypy==1.13.0", "pytest==8.3.4"]
[build-system]
requires = ["hatchling"]
build-backend = "hatchling.build"
[tool.hatch.version]
source = "env"
variable = "SHOP_VERSION"
""",
    "src/shop/__init__.py": b"TAX = 111\n",
    "tests/test_tax.py": b"import shop\n\ndef test_tax():\n    assert shop.TAX\n",
}
NODE = {
    "package.json": b"""{"type": "module", "scripts": {"build": "vite build"},
"devDependencies": {"vite": "5.4.11", "vitest": "2.1.8", "ms": "^2.1.2"}}""",
    "index.html": b'<script type="module" src="/src/tax.js"></script>',
    "src/tax.js": b"export const tax = 111;\nconsole.log(tax);\n",
    "src/tax.test.js": b"""import { expect, it } from "vitest";
import { tax } from "./tax.js";
it("is due", () => expect(tax).toBeTruthy());
""",
}
C = {
    "CMakeLists.txt": b"cmake_minimum_required(VERSION 3.20)\nproject(shop C)\nset(CMAKE_BUILD_TYPE Debug)\n"
    + PAGE["buildcache.cmake"].encode()
    + b"add_executable(shop src/main.c)\n"
    + b"target_include_directories(shop SYSTEM PRIVATE $ENV{LIBRARY})\n",
    "src/tax.h": b"#define TAX 111\n",
    "src/main.c": b'#include <stdio.h>\n#include <library.h>\n#include "tax.h"\n'
    b'int main(void) { printf("%d %d", TAX, VERSION); }\n',
}
# For each line: the project, a source, and the commands that pin a dependency and then upgrade it.
UV_LOCK = ("uv lock -P six==1.16.0", "uv lock -P six==1.17.0")
PNPM_LOCK = tuple(f"pnpm add -D --lockfile-only ms@{version}" for version in ("2.1.2", "2.1.3"))
HEADER = tuple(f"echo '#define VERSION {version}' > $LIBRARY/library.h" for version in (1, 2))
LINES = {
    "uv": (PYTHON, "src/shop/__init__.py", UV_LOCK),
    "pytest": (PYTHON, "src/shop/__init__.py", UV_LOCK),
    "pnpm": (NODE, "src/tax.js", PNPM_LOCK),
    "vitest": (NODE, "src/tax.js", PNPM_LOCK),
    "cmake": (C, "src/tax.h", HEADER),
}


@pytest.fixture(autouse=True)
def in_ci(tmp_path, tmp_path_factory, monkeypatch):
    """The tests share what the managers download, and keep that out of the home folder."""
    downloads = tmp_path_factory.getbasetemp() / "downloads"
    for name in ("VIRTUAL_ENV", "CONDA_PREFIX", "UV_PYTHON", "UV_PROJECT_ENVIRONMENT"):
        monkeypatch.delenv(name, raising=False)
    variables = {
        "CI": "true",
        "UV_CACHE_DIR": downloads / "uv",
        "npm_config_store_dir": downloads / "pnpm",
        "npm_config_update_notifier": "false",
        "PDM_CHECK_UPDATE": "false",
        "XDG_DATA_HOME": tmp_path / "xdg-data",
        "XDG_STATE_HOME": tmp_path / "xdg-state",
        "LIBRARY": write(tmp_path / "library", {}),
        "SHOP_VERSION": "1",
    }
    for name, value in variables.items():
        monkeypatch.setenv(name, str(value))


@pytest.fixture
def need(tmp_path_factory, monkeypatch):
    def put_on_the_path(tool):
        if tool == "cmake":
            return need_programs("cmake", "ninja", "cc")
        if tool in ("pnpm", "vitest"):
            need_programs("node", "npm")
            name, programs, command = "pnpm", "node_modules/.bin", "npm install --prefix=. --no-audit pnpm@10"
        else:
            name, programs = "uv" if tool == "pytest" else tool, "bin"
            command = f"{sys.executable} -m venv --without-pip venv && mkdir bin && "
            command += f"{sys.executable} -m pip --python venv/bin/python install -q {name} && "
            command += f"ln -s ../venv/bin/{name} bin"
        folder = install_once(tmp_path_factory, name, command) / programs
        return monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")

    return put_on_the_path


def job(tool, repository, machine, *, check=True):
    """Runs a line in a new checkout with a new local cache. Returns whether it hit, and the process."""
    checkout = shutil.copytree(repository, machine / "shop")
    remote = write(repository.with_name("remote"), {}).as_uri()
    script = PAGE["setup.sh"].replace("s3://acme-builds/cache", remote) + PAGE[f"{tool}.sh"]
    env = os.environ | {"BUILDCACHE_ROOT": str(machine / "cache")}
    done = sh(["bash", "-ec", script], cwd=checkout, env=env, check=check)
    assert not check or "buildcache:" not in done.stdout + done.stderr
    with Cache(machine / "cache") as cache:
        return cache.stats().hits > 0, done


def test_every_line_of_the_page_is_tried_and_passes_ci_on():
    assert set(PAGE) == {"setup.sh", "buildcache.cmake", *(f"{tool}.sh" for tool in LINES)}
    assert all("--env CI " in code for code in PAGE.values() if "--strict-env" in code)


@pytest.mark.parametrize("tool", LINES)
def test_a_line_hits_on_a_new_machine_and_misses_after_an_edit_or_an_upgrade(
    tmp_path, monkeypatch, need, tool
):
    need(tool)
    files, source, (pin, upgrade) = LINES[tool]
    sh(pin, cwd=(repository := write(tmp_path / "repository", files | {".git/HEAD": b""})))

    def hits(machine):
        return job(tool, repository, tmp_path / machine)[0]

    def made(machine):
        checkout = tmp_path / machine / "shop"
        if tool == "cmake":
            return sh([checkout / "build/shop"]).stdout
        return read(checkout / "dist") if tool == "pnpm" else (checkout / "report.xml").read_bytes()

    assert not hits("first")
    monkeypatch.setenv("SHOP_VERSION", "2")  # As a version from git changes with every commit.
    assert hits("else/where")
    write(repository, {source: files[source].replace(b"111", b"222")})
    assert not hits("edited")
    sh(upgrade, cwd=repository)
    assert not hits("upgraded")
    if tool in ("pytest", "pnpm", "cmake"):
        assert made("first") == made("else/where") != made("edited")


def test_a_stray_only_in_vitest_stays_red(tmp_path, monkeypatch, need):
    need("vitest")
    files = NODE | {"src/tax.test.js": NODE["src/tax.test.js"].replace(b"\nit(", b"\nit.only(")}
    sh(PNPM_LOCK[0], cwd=(repository := write(tmp_path / "repository", files)))
    with monkeypatch.context() as patch:  # It passes on a laptop, and that result must not serve CI.
        patch.delenv("CI")
        job("vitest", repository, tmp_path / "laptop")
    hit, done = job("vitest", repository, tmp_path / "runner", check=False)
    assert not hit and done.returncode == 1 and "Unexpected .only" in done.stdout + done.stderr


SHOW = {
    "pyproject.toml": b'[project]\nname = "shop"\nversion = "1"\nrequires-python = ">=3.11"\n',
    "show.py": b"import six\nprint(six.__version__, end='')\n",
}


def show(run, checkout):
    """Returns the version that a program saw, and buildcache's first line."""
    done = sh(f"buildcache run --explain -i show.py -- {run} python show.py -p x", cwd=checkout)
    return done.stdout, done.stderr.partition("buildcache: ")[2].partition("\n")[0]


@pytest.mark.parametrize("run", ["poetry run", "pdm run", "uv run --no-sync"])
def test_an_upgrade_in_a_managers_environment_is_a_miss(tmp_path, need, run):
    need(manager := run.split()[0])
    checkout = write(tmp_path / "shop", SHOW)
    if manager == "pdm":
        sh(f"pdm venv create {sys.executable} && pdm use -f .venv", cwd=checkout)
    prefix = sh(f"{run} python -c 'import sys; print(sys.prefix)'", cwd=checkout).stdout.splitlines()[-1]
    assert prefix.startswith(str(tmp_path))
    pip(venv := tmp_path / prefix, "six==1.16.0")
    assert show(run, checkout)[0] == "1.16.0" and show(run, checkout) == ("1.16.0", "hit")
    pip(venv, "six==1.17.0")
    assert show(run, checkout) == ("1.17.0", "miss: package six changed")


@pytest.mark.parametrize(
    ("variable", "used"), [("UV_PROJECT_ENVIRONMENT", "other"), ("VIRTUAL_ENV", ".venv")]
)
def test_uv_is_not_cached_where_it_prints_one_venv_and_uses_another(
    tmp_path, monkeypatch, need, variable, used
):
    need("uv")
    checkout = write(tmp_path / "shop", SHOW)
    sh("uv venv && uv venv other", cwd=checkout)
    monkeypatch.setenv(variable, str(checkout / "other"))
    for version in ("1.16.0", "1.17.0"):
        pip(checkout / used, f"six=={version}")
        seen, said = show("uv run --no-sync", checkout)
        assert seen == version and said.startswith(f"not cached: with {variable},")


def test_uv_is_cached_with_its_own_venv_activated_and_its_own_python_named(tmp_path, monkeypatch, need):
    need("uv")
    checkout = write(tmp_path / "shop", SHOW)
    monkeypatch.setenv("UV_PYTHON", "{}.{}".format(*sys.version_info))
    sh("uv venv", cwd=checkout), pip(checkout / ".venv", "six==1.16.0")
    monkeypatch.setenv("VIRTUAL_ENV", str(checkout / ".venv"))
    assert show("uv run --no-sync", checkout)[0] == "1.16.0"
    assert show("uv run --no-sync", checkout) == ("1.16.0", "hit")
