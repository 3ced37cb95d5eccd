"""A remote on Azurite, Microsoft's emulator of Azure's blob storage."""

import hmac
import urllib.request
from base64 import b64encode
from email.utils import formatdate

import pytest

from benchmarks import servers
from buildcache import Cache
from tests.support import KEY, SAMPLE, need_programs, read, sh

ACCOUNT, SECRET = "team", b"a key for this test"


def create_container(endpoint, name):
    headers = {"x-ms-date": formatdate(usegmt=True), "x-ms-version": "2021-08-06"}
    signed = [
        "PUT",
        *[""] * 11,
        *map(":".join, headers.items()),
        f"/{ACCOUNT}/{ACCOUNT}/{name}",
        "restype:container",
    ]
    signature = b64encode(hmac.digest(SECRET, "\n".join(signed).encode(), "sha256")).decode()
    headers["Authorization"] = f"SharedKey {ACCOUNT}:{signature}"
    request = urllib.request.Request(f"{endpoint}/{name}?restype=container", headers=headers, method="PUT")
    urllib.request.urlopen(request).close()


@pytest.fixture
def azure(tmp_path, monkeypatch):
    need_programs("node", "npm")
    sh(["npm", "install", "--silent", "--no-audit", "--prefix", tmp_path, "azurite@3"])
    executable = tmp_path / "node_modules/.bin/azurite-blob"
    with servers.azurite(executable, tmp_path, ACCOUNT, b64encode(SECRET).decode()) as server:
        create_container(f"{server.url}/{ACCOUNT}", "cache")
        monkeypatch.setenv("AZURE_STORAGE_ENDPOINT", f"{server.url}/{ACCOUNT}")
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_NAME", ACCOUNT)
        monkeypatch.setenv("AZURE_STORAGE_ACCOUNT_KEY", b64encode(SECRET).decode())
        yield


def test_azure_shares_results_and_names_a_missing_container(azure, put, fresh, tmp_path):
    with Cache(tmp_path / "ci", remote="az://cache/team", remote_write=True) as ci:
        put(ci, KEY, SAMPLE)
    assert Cache(tmp_path / "laptop", remote="az://cache/team").prefetch().entries == 1
    assert Cache(tmp_path / "laptop").restore_artifacts(KEY, target := fresh()) and read(target) == SAMPLE
    assert "no such container" in Cache(remote="az://typo/team").restore_value(KEY).reason
