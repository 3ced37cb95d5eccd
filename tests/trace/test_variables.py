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
    "name",
    ["TERM", "STARSHIP_SESSION_KEY", "GITHUB_RUN_ID", "GITHUB_SHA", "GITHUB_REF", "CI_MERGE_REQUEST_IID"],
)
def test_noise_does_not_count_unless_it_is_named_or_shows(second_hits, name):
    write(".", {"script": f"test ${name} = x || true".encode()})
    assert second_hits("cat in", name) and not second_hits("cat in", name, env=[name])
    assert not any(second_hits(script, name) for script in (f"test ${name}", "sh script", "env"))


@pytest.mark.parametrize("name", ["CI_COMMIT_TAG", "GITHUB_CLIENT_ID", "TERM_OF_USE", "AWS_PROFILE"])
def test_any_other_counts(second_hits, name):
    assert not second_hits("cat in", name)


def test_one_that_is_named_counts_though_it_was_unset(second_hits):
    assert not second_hits("echo $BUILD_NUMBER", "BUILD_NUMBER", (None, "7"))


@pytest.mark.parametrize("name", ["GITHUB_SHA", "BUILD_NUMBER", "CI_COMMIT_BRANCH", "HOSTNAME", "DEPLOY_ID"])
@pytest.mark.parametrize("place", ["../stamp", "node_modules/.bin/stamp"])
@pytest.mark.parametrize("padding", [0, 2**20])
def test_one_that_any_file_names_counts(second_hits, monkeypatch, name, place, padding):
    monkeypatch.setenv("BUILDCACHE_IGNORE_ENV", "DEPLOY_*")
    write(
        ".", {place: Executable(b"#!/bin/sh\necho $%b | cksum; exit\n#%b" % (name.encode(), b"." * padding))}
    )
    assert not second_hits(place, name, (None, "1")) and not second_hits(place, name, ("2", "3"))


def test_a_name_counts_among_the_joined_strings_of_a_compiled_program(second_hits):
    write("..", {"program": b"\0usageBUILD_NUMBERGOPATHerror\0"})
    assert not second_hits("cksum ../program", "BUILD_NUMBER")


@pytest.mark.parametrize("sink", ["> out", ">&2"])
def test_one_whose_short_value_shows_counts_though_nothing_names_it(second_hits, sink):
    assert not second_hits(f"printenv $(echo build_number | tr a-z A-Z) {sink}", "BUILD_NUMBER", ("41", "42"))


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
    assert second_hits("cat in", "JOB")
    with pytest.raises(UsageError, match="needs --trace"):
        run(["true"], ignore_env=["A"])


@pytest.mark.parametrize("sink", ["> out", ">&2", "| xargs touch"])
def test_the_checkouts_name_counts_if_it_shows_though_a_source_has_it(tmp_path, sink):
    for name in ("first", "second"):
        folder = write(
            tmp_path / name, {".git/HEAD": b"", "tag": b"basename $PWD %b # first" % sink.encode()}
        )
        assert not trace("sh tag", cwd=folder).hit


def test_a_strict_environment_says_that_it_withholds_ci(monkeypatch):
    monkeypatch.setenv("CI", "true")
    assert "withholds CI" in cli("run", "--strict-env", "--", "true").stderr
    assert not cli("run", "--strict-env", "--env", "CI", "--", "true").stderr


@pytest.mark.parametrize("options", [[], ["--trace"]])
def test_a_strict_environment_has_only_what_is_named(options):
    env = os.environ | {"HOME": "/home/x", "TMPDIR": "/tmp", "A": "1", "B": "2", "C": "3"}
    said = cli(
        "run", *options, "--strict-env", "--env", "A", "--ignore-env", "B", "--", "env", env=env
    ).stdout
    assert {line.partition("=")[0] for line in said.splitlines()} == {"PATH", "HOME", "TMPDIR", "A", "B"}


@pytest.mark.parametrize(("name", "hit"), [("OTHER", True), ("HOME", False), ("TMPDIR", False)])
def test_under_a_strict_environment_just_what_is_passed_on_counts(second_hits, name, hit):
    assert second_hits("echo $HOME$TMPDIR$OTHER | cksum", name, strict_env=True) == hit
