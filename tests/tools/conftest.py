"""The manual's recipes, with the real tools. These fetch packages, so only `nox -s tools` runs them."""

import os
import sys

import pytest

from tests.support import need, need_programs, sh

VERSIONS = {"typescript": ("5.5.4", "5.6.3"), "cython": ("3.0.11", "3.0.12")}
ENVIRONMENT = dict(os.environ)  # With the user's proxy, which each test is denied.


def pip(venv, *packages):
    if not venv.exists():
        sh([sys.executable, "-m", "venv", "--without-pip", venv])
    sh([sys.executable, "-m", "pip", "--python", venv / "bin/python", "install", "-q", *packages])


@pytest.fixture(scope="session")
def shared_tools(tmp_path_factory):
    venv = tmp_path_factory.mktemp("tools") / "venv"
    pip(venv, "sphinx", "pytest")
    return venv / "bin"


@pytest.fixture(scope="session")
def conda_forge(tmp_path_factory):
    """Installs a package, and returns the folder of its programs."""

    def work(package):
        need_programs("micromamba")
        prefix = tmp_path_factory.mktemp("conda") / "prefix"
        command = ["micromamba", "create", "-qy", "-p", prefix, "--override-channels", "-c", "conda-forge"]
        result = sh([*command, package], check=False, env=ENVIRONMENT)
        need(result.returncode == 0, f"{package} from conda-forge: {result.stderr[-500:]}")
        return prefix / "bin"

    return work


@pytest.fixture
def install(request, monkeypatch):
    """Installs a tool for a checkout as its users would: tsc and Cython inside it, and the others on the
    PATH.
    """

    def work(tool, checkout, version=0):
        if tool == "tsc":
            need_programs("node", "npm")
            sh(
                ["npm", "install", "--silent", "--no-audit", f"typescript@{VERSIONS['typescript'][version]}"],
                cwd=checkout,
            )
        elif tool == "cython":
            pip(checkout / ".venv", f"cython=={VERSIONS['cython'][version]}")
            monkeypatch.setenv("PATH", f"{checkout}/.venv/bin:{path}")
        elif tool in ("sphinx", "pytest"):
            monkeypatch.setenv("PATH", f"{request.getfixturevalue('shared_tools')}:{path}")
        elif tool == "rustc":
            need_programs("rustc")

    path = os.environ["PATH"]
    return work
