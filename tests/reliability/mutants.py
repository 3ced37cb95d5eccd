"""Show that the tests can fail: take out one safeguard at a time, in a copy, and expect a test to go red."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.support import PROJECT

# The safeguard, where it is, what replaces it, and the test that must notice.
MUTANTS = [
    (
        "the seal check",
        "disk/seal.py",
        "mtime == _sealed_mtime(node.digest, mtime)",
        "True",
        "edit_through_hard_link",
    ),
    (
        "the size check",
        "disk/seal.py",
        "and status.st_size == node.size  #",
        "#",
        "short_file_with_its_mtime",
    ),
    ("the rollback", "engine/placement.py", "self._roll_back()\n", "pass\n", "trim_in_mid_restore"),
    ("the second look", "upkeep/deleter.py", "os.lstat(path).st_nlink", "1", "second_look"),
]


def goes_red(module, old, new, test):
    with tempfile.TemporaryDirectory() as copy:
        for name in ("buildcache", "tests", "benchmarks"):
            shutil.copytree(PROJECT / name, Path(copy, name), ignore=shutil.ignore_patterns("__pycache__"))
        shutil.copy(PROJECT / "pyproject.toml", copy)
        path = Path(copy, "buildcache", module)
        assert path.read_text().count(old) == 1, f"{module} has changed: update this mutant"
        command = [sys.executable, "-B", "-m", "pytest", "-xq", "tests/reliability", "-k", test]
        statuses = []
        for text in (path.read_text(), path.read_text().replace(old, new)):
            path.write_text(text)
            environment = os.environ | {"PYTHONPATH": copy}
            statuses.append(
                subprocess.run(command, cwd=copy, env=environment, capture_output=True).returncode
            )
        return statuses == [0, 1]


if __name__ == "__main__":
    results = {name: goes_red(*mutant) for name, *mutant in MUTANTS}
    for name, red in results.items():
        print(f"without {name}: {'a test goes red' if red else 'NO TEST NOTICES'}")
    sys.exit(not all(results.values()))
