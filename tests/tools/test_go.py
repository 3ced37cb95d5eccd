"""`buildcache go-cache` with real Go. It is one test, so that the standard library is compiled only once."""

import os
from pathlib import Path

from buildcache import Cache
from tests.support import PROJECT, sh, stored, write
from tests.test_docs import blocks

((_, _, MANUAL),) = blocks(PROJECT / "docs/go.md")
MODULE = {
    "go.mod": b"module example.invalid/hello\ngo 1.24\n",
    "main.go": b'package main\nimport "example.invalid/hello/word"\nfunc main() { print(word.Word) }\n',
    "word/word.go": b'package word\nconst Word = "hello"\n',
    "word/expected": b"hello",
    "word/word_test.go": b"""package word
import ("os"; "testing")
func TestWord(t *testing.T) {
    if text, _ := os.ReadFile("expected"); string(text) != Word { t.Fail() }
}
""",
}


def test_a_new_machine_compiles_nothing_and_tests_are_cached(conda_forge, tmp_path):
    shared = {name: value for name, value in os.environ.items() if not name.startswith("GO")} | {
        "PATH": f"{conda_forge('go-nocgo')}:{os.environ['PATH']}",
        "GOPROXY": "off",
        "GOTOOLCHAIN": "local",
        "GOFLAGS": "-buildvcs=false '-gcflags=all=-N -l'",  # Optimising takes much of the time.
        "CGO_ENABLED": "0",
        "BUILDCACHE_REMOTE_URL": write(tmp_path / "team", {}).as_uri(),
        "BUILDCACHE_REMOTE_WRITE": "1",
        "BUILDCACHE_SIGNING_KEY": "the team's key" * 3,
    }
    sh("go telemetry off", env=shared)
    shared["GOCACHEPROG"] = "buildcache go-cache"
    module = write(tmp_path / "hello", MODULE)
    os.utime(module / "word/expected", (1e9, 1e9))  # Go caches no test that has read a new file.

    def on(machine, script, **options):
        """GOCACHE is not set, as for most users, so Go chooses it and tells us."""
        home = tmp_path / machine
        env = shared | {"HOME": str(home), "XDG_CACHE_HOME": str(home), "BUILDCACHE_ROOT": f"{home}/root"}
        result = sh(["bash", "-ec", script], cwd=module, env=env, **options)
        assert "buildcache:" not in result.stderr
        return result.stdout + result.stderr

    assert on("old", "go build -x std").count("/compile ") > 200
    assert "/compile " not in on("new", "go build -x std")
    assert Cache("new/root").stats(quick=True).remote_hits > 200
    assert not [*Path("new/go-build").glob("buildcache-*"), *Path("new/go-build").glob("*/*")]

    assert "(cached)" not in on("old", "unset GOCACHEPROG\n" + MANUAL)
    assert "(cached)" in on("old", "go test ./...") and "(cached)" in on("new", "go test ./...")
    assert "(cached)" not in on("new", "go clean -testcache; go test ./...")
    assert "(cached)" in on("new", "go test ./...")
    write(module, {"word/expected": b"goodbye"})
    assert "--- FAIL: TestWord" in on("new", "go test ./...", check=False)
    assert on("new", "go run .; go run .") == "hellohello"

    # Go moves a file that it takes for a temporary one, and the output would then be a link to ours.
    on("new", "go build -o word.a ./word")
    assert (module / "word.a").stat().st_nlink == 1
    # Linters read these paths after Go has exited.
    exported = Path(on("new", "go list -export -f '{{.Export}}' ./word").strip())
    assert exported.read_bytes() == (module / "word.a").read_bytes()

    (damaged,) = (path for path in stored("new/root") if path.samefile(exported))
    damaged.chmod(0o644), damaged.write_bytes(damaged.read_bytes().replace(b"hello", b"wrong"))
    assert on("new", "go run . 2>&1").endswith("hello")
