import pytest


@pytest.fixture
def runs(tmp_path, monkeypatch):
    """How often a command has really run. Each appends to a beacon file outside its outputs."""
    monkeypatch.setenv("BEACON", str(beacon := tmp_path / "beacon"))
    return lambda: len(beacon.read_text().splitlines()) if beacon.exists() else 0


@pytest.fixture
def project(fresh, monkeypatch):
    folder = fresh({"in": b"input", "src/a.txt": b"a", "src/deep/b.txt": b"b", "src/c.md": b"c"})
    monkeypatch.chdir(folder)
    return folder
