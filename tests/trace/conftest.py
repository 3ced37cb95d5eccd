import pytest

from buildcache import system


class _Skipped(pytest.Module):
    def collect(self):
        pytest.skip("needs Linux, which alone can trace")


def pytest_pycollect_makemodule(module_path, parent):
    return None if system.CAN_TRACE else _Skipped.from_parent(parent, path=module_path)


@pytest.fixture(autouse=True)
def project(fresh, monkeypatch):
    monkeypatch.chdir(folder := fresh({"in": b"input", "src/a.txt": b"a", ".git/HEAD": b""}))
    return folder
