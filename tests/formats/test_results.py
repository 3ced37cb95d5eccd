"""The keys of steps never change, and the results that releases 1.0 and 1.1 stored under them still hit.

`results.tar.gz` has a root from each release, made by calling `play` on each of `STEPS` that it could run.
"""

import os
import tarfile
from pathlib import Path

import pytest

from buildcache import Cache
from buildcache.run import run
from tests.support import Executable, Link, read, write

# It has no `#!` line, so that no program of this machine is in the key.
SCRIPT = b"""echo >> ../ran; echo "made $1"; echo "$PWD/in: warning" >&2
[ -z "$1" ] || { mkdir -p "$(dirname "$1")"; cat in > "$1"; }
[ -z "$2" ] || printf 'out: src/a.h\\n# env-dep:FLAVOUR=plain\\n' > "$2"
"""
SOURCES = {
    "tool": Executable(SCRIPT),
    "in": b"input",
    "src/a.h": b"a",
    "src/sub/b.c": b"b",
    "src/l": Link("x"),
}
STEPS = {
    "a file": {
        "command": ["./tool", "out"],
        "inputs": ["in"],
        "outputs": ["out"],
        "env": ["FLAVOUR", "NONE"],
    },
    "a folder": {"command": ["./tool", "site/a"], "inputs": ["in", "src"], "outputs": ["site"]},
    "text alone": {"command": ["./tool"], "inputs": ["in"]},
    "patterns": {
        "command": ["./tool", "site/a.js"],
        "inputs": ["in", "src/**/*.{c,h}"],
        "outputs": ["site/*.js", "!site/b.js"],
        "exclude": ["src/sub"],
    },
    "a depfile": {
        "command": ["./tool", "out", "dep"],
        "inputs": ["in"],
        "outputs": ["out"],
        "depfile": "dep",
    },
    "a rule": {"action": {"tool": ["cp", 1]}, "inputs": ["in", "src"], "outputs": ["out"], "env": ["FLAV*"]},
}
KEYS = {
    "a file": "716ed5eb756337f2df7210790e35cfc42f31c018a2624aec1eed8ed1b3309afe",
    "a folder": "4033b787687f48b649c298649bfeaec58bca150f1b58917074c5915f71c9aefa",
    "text alone": "66e5e00c64daef0e024440e27aa18f82601256416c2a2e4fbcbc5ef3fbf0b918",
    "patterns": "441943dfb8ff36a2a2acdfa6e09d06b3d416f0cb7f2450736e2556b416122b2e",
    "a depfile": "13c8cbf74e72a39b09862575b80ec8ddb5af19b85553b38b25416dbf6885acec",
    "a rule": "bfece83d4cc9c31e3dffe07a5a6147fa8a067497a2aeeb015da4a7c6d07c8a01",
}


def play(step, cache, folder):
    """Returns the step's `RunResult` or `Rule`."""
    os.environ["FLAVOUR"] = "plain"
    write(folder, SOURCES)
    if "command" in step:
        return run(**step, cwd=folder, cache=cache)
    with cache.rule(**step, cwd=folder) as rule:
        if not rule.hit:
            write(folder, {"out": b"input"})
    return rule


@pytest.fixture(autouse=True)
def variables(monkeypatch):
    for name in ("FLAVOUR", "NONE", "FORCE_COLOR", "CLICOLOR_FORCE"):
        monkeypatch.setenv(name, ""), monkeypatch.delenv(name)


@pytest.mark.parametrize("name", STEPS)
def test_a_steps_key_never_changes(cache, fresh, name):
    assert play(STEPS[name], cache, fresh()).key == KEYS[name]


def test_the_key_of_a_rule_that_discovers_inputs_never_changes(cache, fresh):
    with cache.rule("step", discover=True, cwd=fresh({"in": b"input"})) as rule:
        rule.add_inputs(["in", "absent"])
    assert rule.key == "7730a6e19f46185dfe4b7ca74f93dfa46be54de4ff12fda337247d4716e4e13b"


@pytest.mark.parametrize("as_remote", [False, True])
@pytest.mark.parametrize(
    ("release", "name"),
    [*(("1.1", name) for name in STEPS), *(("1.0", name) for name in ("a file", "a folder", "text alone"))],
)
def test_a_result_of_an_earlier_release_hits(tmp_path, cache, fresh, release, name, as_remote):
    with tarfile.open(Path(__file__).with_name("results.tar.gz")) as archive:
        archive.extraction_filter = lambda member, path: member
        archive.extractall(tmp_path / "saved")
    root = tmp_path / "saved" / release
    earlier = Cache(tmp_path / "empty", remote=f"file://{root}") if as_remote else Cache(root)
    built = play(STEPS[name], cache, first := fresh())
    restored = play(STEPS[name], earlier, second := fresh())
    assert restored.hit and read(second) == read(first)
    if "command" in STEPS[name]:
        assert (restored.stdout, restored.stderr) == (built.stdout, f"{second}/in: warning\n".encode())
