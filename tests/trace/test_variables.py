"""Which variables and names count, with and without a strict environment."""

import os

import pytest

from buildcache import Cache, UsageError
from buildcache.run import run
from tests.support import Executable, cli, write
from tests.trace.tracing import trace


@pytest.fixture
def second_hits(monkeypatch):
    def check(script, name, values=("first-value", "other-value"), **options):
        for value in values:
            monkeypatch.delenv(name, raising=False) if value is None else monkeypatch.setenv(name, value)
            result = trace(script, **options)
        return result.hit

    return check


@pytest.mark.parametrize(
    "name", ["TERM", "STARSHIP_SESSION_KEY", "GITHUB_RUN_ID", "GITHUB_SHA", "BUILDCACHE_X"]
)
def test_noise_does_not_count_unless_it_is_named_or_shows(second_hits, name):
    write(".", {"script": f"test ${name} = x || true".encode()})
    assert second_hits("cat in", name) and not second_hits("cat in", name, env=[name])
    assert not any(second_hits(script, name) for script in (f"test ${name}", "sh script", "env"))


@pytest.mark.parametrize(
    "name", ["CI_COMMIT_TAG", "GITHUB_REF", "GITHUB_CLIENT_ID", "TERM_OF_USE", "AWS_PROFILE"]
)
def test_any_other_counts(second_hits, name):
    assert not second_hits("cat in", name)


def test_one_that_is_named_counts_though_it_was_unset(second_hits):
    assert not second_hits("echo $BUILD_NUMBER", "BUILD_NUMBER", (None, "7"))


def test_the_commit_counts_if_a_tool_outside_the_checkout_names_it(second_hits):
    write("..", {"stamp": Executable(b"#!/bin/sh\necho $GITHUB_SHA | cksum")})
    assert not second_hits("../stamp", "GITHUB_SHA")


@pytest.mark.parametrize(
    ("flags", "hit"),
    [
        ((" -j2 --jobserver-auth=8,9", " -j8 -l4"), True),
        ((None, " -j2"), True),
        (("n", ""), False),
        ((" -- A=1", " -- A=2"), False),
    ],
)
def test_only_parallelism_is_taken_out_of_makeflags(second_hits, flags, hit):
    assert second_hits("cat in", "MAKEFLAGS", flags) == hit


def test_the_remotes_own_login_does_not_count(second_hits, monkeypatch):
    monkeypatch.setattr("buildcache.session.Session.remote", lambda self: None)
    assert second_hits("cat in", "AWS_SECRET_ACCESS_KEY", cache=Cache(remote="s3://bucket"))


def test_the_user_can_name_more(second_hits, monkeypatch):
    assert second_hits("echo $NOISE_A", "NOISE_A", ignore_env=["NOISE_*"])
    monkeypatch.setenv("BUILDCACHE_IGNORE_ENV", "OTHER, DEPLOY_*")
    assert second_hits("cat in", "DEPLOY_ID") and not second_hits("echo $DEPLOY_ID", "DEPLOY_ID")
    write(".", {"buildcache.toml": b'ignore_env = ["JOB"]'})
    assert second_hits("cat in buildcache.toml", "JOB")
    with pytest.raises(UsageError, match="needs --trace"):
        run(["true"], ignore_env=["A"])


def test_the_checkouts_name_counts_if_it_shows(tmp_path):
    for name in ("first", "second"):
        folder = write(tmp_path / name, {".git/HEAD": b""})
        assert trace('basename "$PWD"', cwd=folder).stdout.decode().strip() == name


@pytest.mark.parametrize("options", [[], ["--trace"]])
def test_a_strict_environment_has_only_what_is_named(options):
    env = os.environ | {"HOME": "/home/x", "TMPDIR": "/tmp", "A": "1", "B": "2", "C": "3"}
    said = cli(
        "run", *options, "--strict-env", "--env", "A", "--ignore-env", "B", "--", "env", env=env
    ).stdout
    assert {line.partition("=")[0] for line in said.splitlines()} == {"PATH", "HOME", "TMPDIR", "A", "B"}


@pytest.fixture
def on_machine(tmp_path):
    """Each has its own home, temporary folder, PATH, variables, checkout and root."""

    def play(name, script, files=()):
        home = write(
            tmp_path / name,
            {"app/in": b"input", "app/.git/HEAD": b"", "tmp/x": b"", "bin/x": b"", **dict(files)},
        )
        env = {
            "HOME": str(home),
            "TMPDIR": f"{home}/tmp",
            "PATH": f"{home}/bin:{home}/opt/{name}:/usr/bin:/bin",
            name: "1",
        }
        env |= {
            "BUILDCACHE_REMOTE_URL": f"file://{write(tmp_path / 'remote', {})}",
            "BUILDCACHE_REMOTE_WRITE": "1",
        }
        env |= {key: value for key, value in os.environ.items() if key == "PYTHONPATH"}
        said = cli(
            "run", "--trace", "--strict-env", "--explain", "--", "sh", "-c", script, env=env, cwd=home / "app"
        )
        return "buildcache: hit" in said.stderr

    return play


def test_ci_and_a_laptop_share_a_result(on_machine):
    script = "t=$(mktemp); cat in ~/.toolrc > $t; sort $t > out; rm $t"
    assert [on_machine(name, script, {".toolrc": b"same"}) for name in ("ci", "laptop")] == [False, True]
    assert not on_machine("edited", script, {".toolrc": b"other"})
    for name, place in (("shadowed", "bin/sort"), ("odd", "opt/odd/sort")):  # No run has searched the second.
        assert not on_machine(name, script, {".toolrc": b"same", place: Executable(b"#!/bin/sh")})


@pytest.mark.parametrize("script", ["echo $HOME > out", "echo $PATH > out", "echo ~ > out"])
def test_but_not_one_that_holds_what_differs_between_them(on_machine, script):
    assert not any(on_machine(name, script) for name in ("ci", "laptop"))
