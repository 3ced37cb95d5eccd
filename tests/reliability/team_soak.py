"""Eight machines on one remote: `python -m tests.reliability.team_soak seaweed|nginx [SECONDS]`.

They build, replace, withdraw, push and pull, and any of them may get SIGKILL at any moment. Each build of a
step gives new bytes. Once a withdrawal of those has returned, no look-up that starts later may get them from
the remote.
"""

import logging
import os
import random
import signal
import sys
import tempfile
import time
import traceback
from contextlib import suppress
from pathlib import Path

from benchmarks import servers
from buildcache import Cache
from buildcache.fs import temp

MACHINES, STEPS = 8, 12


class Machine:
    def __init__(self, folder, url, number):
        self.folder, self.url, self.here = folder, url, folder / f"machine{number}"
        self.chance = random.Random()

    def open(self, root="cache"):
        return Cache(
            self.here / root,
            remote=self.url,
            remote_write=root == "cache",
            signing_key="team",
            remote_renew=2,
        )

    def note(self, log, text):
        with open(self.folder / log, "ab", buffering=0) as file:
            file.write(f"{text}\n".encode())

    def build(self, cache, step, *, force=False):
        """Returns the rule, and the stamp that its files and its value share."""
        (checkout := self.here / "checkout").mkdir(parents=True, exist_ok=True)
        with cache.rule(["step", step], outputs=["a", "b"], cwd=checkout, force=force) as rule:
            if not rule.hit:
                rule.value = f"{step}-{os.urandom(8).hex()}".encode()
                (checkout / "a").write_bytes(rule.value), (checkout / "b").write_bytes(rule.value * 500)
        stamp = rule.value
        assert stamp.startswith(b"%d-" % step), f"a wrong hit: {stamp} for step {step}"
        assert [(checkout / name).read_bytes() for name in "ab"] == [stamp, stamp * 500], "a mixed result"
        return rule, stamp.decode()

    def turn(self):
        step, verb = self.chance.randrange(STEPS), self.chance.choice("bbbnnnnppfw")
        if verb == "n":  # A new machine has only what the remote gives it.
            temp.remove(str(self.here / "new"))
            withdrawn = (self.folder / "withdrawn").read_text().split()
            with self.open("new") as cache:
                rule, stamp = self.build(cache, step)
            assert stamp not in withdrawn, f"{stamp} came back"
            return self.note("done", "remote-hit" if rule.hit else "remote-miss")
        with self.open() as cache:
            rule, stamp = self.build(cache, step)
            if verb == "p":
                cache.push() if self.chance.random() < 0.5 else cache.prefetch([rule.key])
            elif verb in "fw" and (cache.close(), cache.has(rule.key))[1]:
                rule, stamp = self.build(cache, step)
                cache.close()
                if not (rule.hit and (cache.root / "meta/v1" / rule.key[:2] / rule.key).exists()):
                    return None  # An upload has just found it to be withdrawn.
                if verb == "w":
                    cache.discard(rule.key, from_remote=True)
                else:
                    self.build(cache, step, force=True)
                    if (sent := cache.push([rule.key])).failed:  # The new one may have been withdrawn.
                        assert not (cache.root / "meta/v1" / rule.key[:2] / rule.key).exists(), sent.missed
                        return None
                self.note("withdrawn", stamp)
        return self.note("done", verb)

    def start(self):
        """It is a new interpreter, since obstore cannot follow a fork."""
        words = [sys.executable, "-m", __spec__.name, "machine", self.folder, self.url, self.here.name[7:]]
        return os.posix_spawn(sys.executable, list(map(str, words)), os.environ)


def work(folder, url, number):
    logging.getLogger("buildcache").addHandler(logging.NullHandler())
    machine = Machine(Path(folder), url, number)
    try:
        while True:
            machine.turn()
    except BaseException:
        machine.note("failure", traceback.format_exc())


def soak(folder, url, seconds):
    """Returns how often each thing was done."""
    machines, kills = [Machine(folder, url, number) for number in range(MACHINES)], 0
    for log in ("withdrawn", "done", "failure"):
        (folder / log).touch()
    running, deadline = [each.start() for each in machines], time.monotonic() + seconds
    try:
        while time.monotonic() < deadline and not (folder / "failure").read_text():
            time.sleep(random.uniform(0.2, 1))
            os.kill(running[number := random.randrange(MACHINES)], signal.SIGKILL)
            os.waitpid(running[number], 0)
            running[number], kills = machines[number].start(), kills + 1
    finally:
        for each in running:
            with suppress(OSError):
                os.kill(each, signal.SIGKILL), os.waitpid(each, 0)
    assert not (failure := (folder / "failure").read_text()), failure
    done = (folder / "done").read_text().split()
    counts = {name: done.count(name) for name in ("remote-hit", "remote-miss")}
    return counts | {
        "turns": len(done),
        "withdrawals": len((folder / "withdrawn").read_text().split()),
        "kills": kills,
    }


if __name__ == "__main__" and sys.argv[1] == "machine":
    work(*sys.argv[2:])
elif __name__ == "__main__":
    with tempfile.TemporaryDirectory() as top:
        folder, is_s3 = Path(top), sys.argv[1] == "seaweed"
        with (
            servers.seaweed(folder / "server")
            if is_s3
            else servers.nginx(folder / "server", folder / "www") as server
        ):
            os.environ |= servers.S3_LOGIN | {"AWS_ENDPOINT": server.url, "NO_PROXY": "127.0.0.1"}
            print(soak(folder, "s3://cache/team" if is_s3 else server.url, float((*sys.argv, 120)[2])))
