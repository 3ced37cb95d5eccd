import pytest


@pytest.fixture(autouse=True)
def project(fresh, monkeypatch):
    monkeypatch.chdir(folder := fresh({"in": b"input", "src/a.txt": b"a", ".git/HEAD": b""}))
    return folder
