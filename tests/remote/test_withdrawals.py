"""A result that has been replaced or withdrawn never comes back."""

import os
from pathlib import Path

import pytest

from buildcache import Cache, RemoteError
from buildcache.run import run
from tests.support import KEY, SAMPLE, cached, cli, key, portable, posix_only, sh, stored, write
from tests.support.web import keeping


@pytest.fixture(params=[None, "team"], ids=["unsigned", "signed"])
def team(request, monkeypatch):
    if request.param:
        monkeypatch.setenv("BUILDCACHE_SIGNING_KEY", request.param)


@pytest.fixture
def build(tmp_path, monkeypatch):
    """Returns what a step gave on that machine, where it would make `word` if it ran."""

    def step(root, url, word, *, writes=True, outputs=("out",), **options):
        monkeypatch.setenv("WORD", word)
        Path("out").unlink(missing_ok=True)
        with Cache(tmp_path / root, remote=url, remote_write=writes) as cache:
            command = portable("echo $WORD > out" if outputs else "echo $WORD")
            result = run(command, outputs=outputs, cache=cache, echo=False, **options)
        step.key = result.key
        return (Path("out").read_text() if outputs else result.stdout.decode()).strip()

    return step


def opened(root, url):
    return Cache(root, remote=url)


@pytest.mark.parametrize("outputs", [["out"], []], ids=["files", "text"])
def test_a_replacement_stands_and_a_pull_takes_it(url, team, build, outputs):
    assert [build(root, url, "wrong", outputs=outputs) for root in ("stale", "reader")] == ["wrong"] * 2
    build("mender", url, "right", force=True, outputs=outputs)
    assert opened("stale", url).push().withdrawn == [build.key]
    assert not opened("reader", url).prefetch([build.key]).missed
    assert build("reader", None, "ran", outputs=outputs) == "right"
    assert [build(root, url, "ran", outputs=outputs) for root in ("new", "stale")] == ["right"] * 2


def test_a_withdrawn_result_is_not_sent_again_but_a_new_one_is(url, team, machine, put, fresh):
    stale, holder = machine(url, remote_write=True), machine(url)
    put(stale, KEY, SAMPLE), stale.close()
    assert holder.restore_artifacts(KEY, fresh())
    cli("discard", "--from-remote", "--remote", url, KEY)
    put(stale, KEY, SAMPLE), stale.close()
    assert not machine(url).restore_artifacts(KEY, fresh()) and not stale.has(KEY)
    assert holder.prefetch([KEY] if url.startswith("http") else None).withdrawn == [KEY]
    put(stale, KEY, {"a": b"right"}), stale.close()
    assert holder.restore_artifacts(KEY, fresh()).artifacts.keys() == {"a"}


@pytest.mark.parametrize("count", [1, 40])
def test_a_writer_that_knows_no_better_cannot_bring_it_back(file, team, machine, tmp_path, count):
    """As an earlier release does, or one that loses a race."""
    keys = [key(number) for number in range(count)]
    with machine(file, remote_write=True) as ci:
        for each in keys:
            ci.store_value(each, b"wrong")
    old = (path := cached(tmp_path / "www", f"{keys[0]}.action", "meta")).read_bytes()
    assert machine(file).discard(keys[0], from_remote=True) and not path.exists()
    path.write_bytes(old)
    laptop = machine(file)
    assert (
        list(laptop.prefetch(keys).missed) == keys[:1] and "withdrawn" in laptop.restore_value(keys[0]).reason
    )


def test_an_upload_never_replaces_another_machines_result(file, build):
    build("first", file, "one"), build("second", None, "two")
    assert opened("second", file).push().missed == {} and build("new", file, "ran") == "one"


def test_but_it_mends_one_that_has_lost_its_content(file, build, tmp_path):
    build("first", file, "one"), build("second", None, "two")
    stored(tmp_path / "www")[0].unlink()
    opened("second", file).push()
    assert build("new", file, "ran") == "two"


@pytest.mark.parametrize("how", ["read-only", "no remote"])
def test_a_replacement_travels_with_a_later_push(file, build, how):
    build("stale", file, "wrong"), build("mender", file, "wrong")
    build("mender", file if how == "read-only" else None, "right", writes=False, force=True)
    assert build("early", file, "ran") == "wrong"
    opened("mender", file).push(), opened("stale", file).push()
    assert build("new", file, "ran") == "right"


def test_so_does_one_from_a_machine_that_had_no_remote_and_no_result(file, build):
    build("mender", None, "right", force=True)
    build("stale", file, "wrong")
    assert not opened("mender", file).push().missed and build("new", file, "ran") == "right"


def test_a_push_claims_no_withdrawal_where_there_was_no_result(file, build):
    build("ci", None, "first", force=True)
    assert opened("ci", file).push().withdrawn == [] and build("new", file, "ran") == "first"


@pytest.mark.parametrize("allowed", [True, False])
def test_a_withdrawn_entry_gets_a_plain_delete_and_a_refusal_is_told(remote_at, machine, caplog, allowed):
    objects, refused = {}, ["POST"] if allowed else ["POST", "DELETE"]
    with keeping(lambda request: request.command in refused and 501, objects) as url:
        ci = machine(remote_at(url))
        ci.store_value(KEY, b"wrong"), ci.push()
        assert ci.discard(KEY, from_remote=True)
    assert any("/meta/" in name for name in objects) != allowed
    assert not caplog.text if allowed else "answered 501 when asked to delete" in caplog.text


def test_forcing_the_same_result_withdraws_nothing_and_undoes_a_withdrawal(file, build, tmp_path):
    build("ci", file, "same"), build("ci", file, "same", force=True)
    assert not (tmp_path / "www/withdrawn").exists()
    opened("other", file).discard(build.key, from_remote=True)
    build("ci", file, "same", force=True)
    assert build("new", file, "ran") == "same"


@pytest.mark.parametrize("writes", [True, False], ids=["uploaded", "pushed by another process"])
def test_a_withdrawal_after_a_forced_run_stands(file, machine, tmp_path, writes):
    def step(cache, word, **options):
        with cache.rule("step", outputs=["out"], **options) as rule:
            if not rule.hit:
                Path("out").write_text(word)
        return rule

    forced = Cache(tmp_path / "forced", remote=file, remote_write=writes)
    key = step(forced, "wrong", force=True).key
    forced.close() if writes else opened("forced", file).push()
    assert machine(file).discard(key, from_remote=True)
    assert forced.push().withdrawn == [key] and not step(machine(file), "right").hit


def test_only_a_forced_run_undoes_a_withdrawal(file, build):
    build("ci", file, "same", force=True)
    opened("other", file).discard(build.key, from_remote=True)
    opened("ci", file).push(), build("ci", file, "same")
    assert build("new", file, "ran") == "ran"


def test_a_push_that_still_holds_the_wrong_result_passes_its_withdrawal_on(file, machine):
    """As one does that starts between a withdrawal's note and its deletion of the entry."""
    with machine(file, remote_write=True) as ci:
        ci.store_value(KEY, b"wrong")
    ci._session.supersede([f"{KEY}.action"])
    assert ci.push().withdrawn == [KEY] and not machine(file).restore_value(KEY)


def test_a_forced_run_that_fails_still_withdraws(file, tmp_path, monkeypatch):
    for root, status, force in (("ci", "0", False), ("mender", "1", True), ("new", "0", False)):
        monkeypatch.setenv("STATUS", status)
        with Cache(tmp_path / root, remote=file, remote_write=True) as cache:
            result = run(portable("exit $STATUS"), cache=cache, force=force)
    assert not result.hit


def test_only_the_team_can_withdraw(file, machine):
    with machine(file, remote_write=True, signing_key="team") as ci:
        ci.store_value(KEY, b"right")
    with pytest.raises(RemoteError, match="set signing_key"):
        machine(file).discard(KEY, from_remote=True)
    outsider = machine(file, signing_key="another")
    outsider.store_value(KEY, b"right"), outsider.discard(KEY, from_remote=True)
    assert list(Path(file[7:]).glob(f"withdrawn/v1/*/{KEY}.*"))
    assert machine(file, signing_key="team").restore_value(KEY).value == b"right"


def test_a_withdrawal_that_did_not_arrive_is_an_error(machine, tmp_path):
    from benchmarks.servers import free_ports

    cache = machine(f"http://127.0.0.1:{free_ports(1)[0]}")
    cache.store_value(KEY, os.urandom(4))
    with pytest.raises(RemoteError, match=f"Not withdrawn: {KEY}"):
        cache.discard(KEY, from_remote=True)


@pytest.mark.parametrize(
    "options", [{"trace": True, "ignore_env": ["WORD"]}, {"depfile": "dep"}], ids=["trace", "depfile"]
)
def test_forcing_a_discovered_step_replaces_what_only_the_remote_had(file, tmp_path, monkeypatch, options):
    command = portable("rm -f out; echo $WORD > out; echo out: h > dep")
    monkeypatch.chdir(write(tmp_path / "app", {"h": b""}))
    for root, word, force in (("ci", "wrong", False), ("mender", "right", True), ("new", "right", False)):
        monkeypatch.setenv("WORD", word)
        if not force:
            sh("rm -f out dep")
        with Cache(tmp_path / root, remote=file, remote_write=True) as cache:
            run(command, outputs=["out"], cache=cache, force=force, **options)
    assert Path("out").read_text() == "right\n"


@posix_only("a tracer")
def test_forcing_in_a_new_checkout_replaces_a_trace_that_began_with_old_outputs(tmp_path, monkeypatch):
    monkeypatch.chdir(write(tmp_path / "app", {"h": b""}))

    def build(word, **options):
        monkeypatch.setenv("WORD", word)
        run(portable("rm -f out; echo $WORD > out"), trace=True, ignore_env=["WORD"], **options)
        return Path("out").read_text()

    assert [build("wrong"), build("wrong"), build("right")] == ["wrong\n"] * 3
    Path("out").unlink()
    assert [build("right", force=True), build("right")] == ["right\n"] * 2
