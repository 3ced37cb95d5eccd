"""`buildcache go-cache` as a real process, with the tests in Go's place. `tools/test_go.py` has real Go."""

import json
import os
import signal
import subprocess
import threading
import time
from base64 import b64encode
from contextlib import ExitStack
from datetime import datetime
from functools import partial
from hashlib import sha256
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count
from pathlib import Path

import pytest

from benchmarks.harness import peak_megabytes
from buildcache import Cache
from tests.support import COMMAND, cli, edit, need_linux, posix_only, python, stored, write

LARGE = bytes(range(256)) * 3 * 1024  # Its base64 ends exactly where a read does.


def encoded(data):
    return b64encode(data).decode()


def id_of(data):
    return encoded(sha256(data).digest())


class Go:
    """One `go` command's side of the protocol."""

    def __init__(self, stack, *options, **settings):
        env = os.environ | {f"BUILDCACHE_{name.upper()}": str(value) for name, value in settings.items()}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        command = [*COMMAND, *options, "go-cache"]
        self.process = stack.enter_context(subprocess.Popen(command, env=env, **pipes))
        watchdog = threading.Timer(60, self.process.kill)
        watchdog.start(), stack.callback(watchdog.cancel)
        self.ids = count(1)
        assert self.receive() == {"ID": 0, "KnownCommands": ["get", "put", "close"]}

    def write(self, text):
        self.process.stdin.write(text.encode())
        self.process.stdin.flush()

    def send(self, command, action=None, body=None, **fields):
        request = {"ID": next(self.ids), "Command": command}
        request |= {"ActionID": id_of(action.encode())} if action else {}
        request |= {"OutputID": id_of(body)} if body is not None else {}
        request |= {"BodySize": len(body)} if body else {}
        self.write(json.dumps(request | fields) + "\n\n" + (f'"{encoded(body)}"\n' if body else ""))
        return request["ID"]

    def receive(self):
        return json.loads(self.process.stdout.readline())

    def ask(self, *request, **fields):
        number, response = self.send(*request, **fields), self.receive()
        assert response.pop("ID") == number
        return response

    def put(self, action, body):
        path = Path(self.ask("put", action, body)["DiskPath"])
        assert path.is_absolute() and path.read_bytes() == body
        return path

    def get(self, action):
        if (response := self.ask("get", action)) == {"Miss": True}:
            return None
        body = Path(response["DiskPath"]).read_bytes()
        assert (response["OutputID"], response["Size"]) == (id_of(body), len(body))
        return body

    def close(self):
        assert self.ask("close") == {}
        return self.end()

    def end(self):
        """Returns the warnings."""
        rest, warnings = self.process.communicate()
        assert (rest, self.process.returncode) == (b"", 0) and b"Traceback" not in warnings
        return warnings.decode()


@pytest.fixture
def start(tmp_path, monkeypatch):
    monkeypatch.setenv("GOCACHE", str(tmp_path / "go"))
    with ExitStack() as stack:
        yield partial(Go, stack)


def folders():
    return set(Path("go").iterdir())


def test_a_later_command_gets_what_was_put_last_with_its_time(start):
    bodies = {"empty": b"", "short": b"\0\r\n\x1a", "large": LARGE, "odd": LARGE + b"1", "test": b"ok 2s"}
    first = start("--root", "elsewhere")
    assert first.get("short") is None
    old = first.put("test", b"ok 1s")
    for action, body in bodies.items():
        first.put(action, body)
    assert old.read_bytes() == b"ok 1s" and first.close() == ""

    second = start("--root=elsewhere")
    assert {action: second.get(action) for action in bodies} == bodies
    cleaned = time.time()  # As by `go clean -testcache`, after which the test prints the same again.
    before = second.ask("get", "test")["Time"]
    time.sleep(0.02)
    second.put("test", b"ok 2s")
    after = second.ask("get", "test")["Time"]
    assert datetime.fromisoformat(before).timestamp() < cleaned < datetime.fromisoformat(after).timestamp()
    assert second.close() == "" and not folders() and not Path("cache").exists()


def test_files_stay_until_close_and_what_is_damaged_or_gone_is_a_miss(start):
    go = start()
    damaged = go.put("damaged", b"right")
    edit(*stored("cache"), b"wrong")
    assert go.get("damaged") is None
    paths = [go.put("a", b"kept"), *(Path(go.ask("get", "a")["DiskPath"]) for _ in range(2))]
    with Cache() as cache:
        cache.trim(0), cache.clear(), cache.gc(grace=0)
    assert go.get("a") is None and [path.read_bytes() for path in paths] == [b"kept"] * 3
    go.close()
    assert not any(path.exists() for path in (damaged, *paths))


def test_max_size_holds_once_go_has_closed(start):
    go = start(max_size="2MB")
    bodies = [bytes([number]) * 500_000 for number in range(10)]
    paths = [go.put(str(number), body) for number, body in enumerate(bodies)]
    time.sleep(0.3)  # The trim that those began has time to find them all in use.
    assert [path.read_bytes() for path in paths] == bodies
    go.close()
    assert 0 < sum(path.stat().st_size for path in stored("cache")) <= 2_000_000


def test_a_team_shares_signed_results_and_their_replacements(start, tmp_path):
    team = {"remote_url": write(tmp_path / "team", {}).as_uri(), "signing_key": "the team's key" * 3}
    for body in (b"first", b"second"):
        writer = start(remote_write=1, **team)
        writer.put("test", body)
        assert writer.close() == ""
    assert start(root="new machine", **team).get("test") == b"second"
    assert start(root="stranger", **team | {"signing_key": "another key" * 3}).get("test") is None


def test_a_request_that_waits_for_the_remote_holds_up_no_other_and_is_answered_before_close(start):
    asked, released = threading.Event(), threading.Event()

    class Slow(BaseHTTPRequestHandler):
        def do_GET(self):
            asked.set(), released.wait(30)
            self.send_error(404)

    with ThreadingHTTPServer(("127.0.0.1", 0), Slow) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        go = start("--remote", f"http://127.0.0.1:{server.server_port}")
        slow = go.send("get", "far")
        assert asked.wait(30)
        go.put("near", b"here")
        assert go.get("near") == b"here"
        closing = go.send("close")
        released.set()
        assert [go.receive(), go.receive()] == [{"ID": slow, "Miss": True}, {"ID": closing}]
        go.end(), server.shutdown()


def test_many_requests_at_once_each_get_their_own_answer(start):
    go = start()
    for command in ("put", "get"):
        bodies = {}
        for number in range(12):  # So few that their answers fit in a pipe, on any system.
            body = b"%d" % (number % 6) * 100
            bodies[go.send(command, str(number % 6), body if command == "put" else None)] = body
        responses = [go.receive() for _ in bodies]
        assert {each["ID"]: Path(each["DiskPath"]).read_bytes() for each in responses} == bodies
    assert go.close() == ""


def test_a_malformed_request_gets_an_error_and_stores_nothing(start):
    go = start()
    for line in ("nonsense", "[]", '"YQ=="', "[" * 100_000, "x" * 600_000, '{"ID": "1", "Command": "close"}'):
        go.write(line + "\n")
        assert go.receive().keys() == {"ID", "Err"}
    for named, request, fields in [
        ("Command", ["fetch", "a"], {}),
        ("ActionID", ["get"], {}),
        ("ActionID", ["get"], {"ActionID": "not base64"}),
        ("ActionID", ["put", None, LARGE], {"ActionID": 7}),
        ("OutputID", ["put", "a", b"body"], {"OutputID": encoded(bytes(200))}),
        ("BodySize", ["put", "a", b""], {"BodySize": -1}),
        ("BodySize", ["put", "a", b"body"], {"BodySize": 5}),
        ("BodySize", ["put", "a", LARGE], {"BodySize": 5}),
    ]:
        assert named in go.ask(*request, **fields)["Err"]
    go.send("put", "a", b"", BodySize=3), go.write('"!!!!"\n')
    assert "base64" in go.receive()["Err"]
    lacking, following = go.send("put", "a", b"", BodySize=3), go.send("get", "a")
    responses = {each.pop("ID"): each for each in (go.receive(), go.receive())}
    assert "body" in responses[lacking]["Err"] and responses[following] == {"Miss": True}
    go.send("put", "a", b"", BodySize=6), go.write('"YWJj'), go.process.stdin.close()
    assert "BodySize" in go.receive()["Err"] and go.process.wait() == 0 and not stored("cache", "meta")


def test_what_is_left_without_a_close_is_removed_in_time(start):
    def sweep_after(hours):
        for folder in folders():
            os.utime(folder, (time.time() - hours * 3600,) * 2)
        start().close()

    write("go", {"ab/ab-d": b"Go's own"})
    listing, killed = start(), start()
    listed, left = listing.put("a", b"for go list's caller"), killed.put("b", b"left")
    listing.end(), killed.process.kill(), killed.process.wait()
    sweep_after(0.5)
    assert listed.exists() and left.exists()
    sweep_after(2)
    assert not listed.exists() and left.exists()
    sweep_after(25)
    assert folders() == {Path("go/ab")}


def test_go_has_its_files_though_caching_is_off(start):
    go = start(enabled=0)
    go.put("a", b"body")
    assert go.get("a") is None and go.close() == ""


@posix_only("signals")
def test_ctrl_c_is_left_to_go(start):
    go = start()
    path = go.put("a", b"body")
    time.sleep(0.1)
    go.process.send_signal(signal.SIGINT)
    time.sleep(0.1)
    assert go.get("a") == path.read_bytes() and go.close() == ""


def test_a_large_body_is_never_held_in_memory(start):
    need_linux("a process's peak memory")
    go = start()
    go.put("small", b"body")
    before = peak_megabytes(go.process.pid)
    go.put("large", LARGE * 40)
    assert go.get("large") == LARGE * 40 and peak_megabytes(go.process.pid) - before < 15


def test_it_starts_without_typer_yet_is_in_the_help(start):
    code = "import sys; from buildcache.__main__ import start; print(start(['go-cache']), *sys.modules)"
    status, *modules = python(code, input="").stdout.splitlines()[1].split()
    assert status == "0" and "buildcache.go" in modules and "typer" not in modules
    assert "go-cache" in cli("--help").stdout
    assert "KnownCommands" in cli("--json", "--root", "other", "go-cache", input="").stdout
    assert Path("other/VERSION").exists()
