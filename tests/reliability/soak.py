"""The soak test: `python -m tests.reliability.soak [OPERATIONS [REVISION]] [--mostly-hits]`.

Eight processes of two threads each store, restore, run rules, use pools and share a folder remote, while
another trims, collects, verifies and expires the remote's objects. Automatic trimming is on. Any of them may
be killed at any moment, one gets Ctrl-C all the time, and one runs the release at REVISION. Every hit is
compared byte for byte.
"""

import _thread
import argparse
import functools
import importlib
import itertools
import logging
import mmap
import os
import random
import signal
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from contextlib import closing, suppress
from pathlib import Path

from benchmarks import earlier
from buildcache import Cache, EvictedError, NotStored, Rule
from buildcache.fs import temp
from tests.support import PROJECT, WINDOWS, Executable, Link, delete, edit, key, read, tops, write
from tests.support.machine import Child, load_everything

WORKERS, THREADS, RULES, HELD = 8, 2, 60, 6
INPUTS = 10  # Of the costly rules. With more, a trim would come before most of their hits.
JANITOR = WORKERS * THREADS  # Its slot comes after those of the workers' threads.
STALL = 120  # Seconds without an operation that count as a deadlock.

# How often each of `Builder`'s operations is chosen. Releases from 1.1 on can do those of the first group.
OF_EARLIER_RELEASES = {
    "restore": 40,
    "store": 20,
    "value": 15,
    "edit": 3,
    "load": 4,
    "rebind": 2,
    "hold": 1,
    "clean": 5,
    "rule": 10,
    "in_place": 15,
}
MIX = OF_EARLIER_RELEASES | {"copy": 6, "replace": 6, "lazy": 6, "upload": 6, "download": 6, "withdraw": 2}
# For a run of millions, which has time for few of the costly ones.
MOSTLY_HITS = {"value": 1000, "in_place": 300, "restore": 25, "store": 8, "rule": 4, "lazy": 8, "replace": 7}
KINDS = [*MIX, "upkeep", "evicted"]  # The last is no operation: it counts the lazy builds that were retried.


@functools.cache
def tree_of(rule):
    """Rules share most of their content, so that they race for the same cached files."""
    chance = random.Random(rule)

    def content():
        return random.Random(seed := chance.randrange(40)).randbytes(seed * 97)

    return {
        "a": content(),
        "bin": content() if WINDOWS else Executable(content()),
        "d/x": content(),
        "d/y/z": content(),
        "d/l": b"x" if WINDOWS else Link("x"),
    }


def patiently(work, *arguments):
    """Python on Windows cannot open a file while another process renames or deletes any link to it."""
    for _ in range(500 if WINDOWS else 0):
        with suppress(PermissionError):
            return work(*arguments)
        time.sleep(0.01)
    return work(*arguments)


def contents(path):
    with patiently(open, path, "rb", 0) as file:
        return file.read()


class Soak:
    def __init__(self, folder, earlier=None, mostly_hits=False):
        self.folder, self.earlier, self.mostly_hits = Path(folder), earlier, mostly_hits
        self.root, self.team = self.folder / "cache", self.folder / "team"
        # Each thread's operations and hits of each kind. Shared memory outlives a kill.
        size = 16 * len(KINDS) * (JANITOR + 1)
        if not (path := self.folder / "counts").exists():
            path.write_bytes(bytes(size))
        with open(path, "r+b") as file:
            self.memory = mmap.mmap(file.fileno(), 0)
        self.counts = memoryview(self.memory).cast("Q")

    def close(self):
        """Windows deletes no file that is mapped."""
        self.counts.release(), self.memory.close()

    def count(self, slot, kind, hit):
        at = 2 * (slot * len(KINDS) + KINDS.index(kind))
        self.counts[at] += 1
        self.counts[at + 1] += bool(hit)

    def done_by(self, slot):
        return sum(self.counts[2 * slot * len(KINDS) :][: 2 * KINDS.index("evicted") : 2])

    def totals(self):
        step = 2 * len(KINDS)
        kinds = {
            kind: (sum(self.counts[2 * at :: step]), sum(self.counts[2 * at + 1 :: step]))
            for at, kind in enumerate(KINDS)
        }
        retries, _ = kinds.pop("evicted")
        operations, hits = map(sum, zip(*kinds.values(), strict=True))
        return {"operations": operations, "hits": hits, "retries": retries, "kinds": kinds}

    def repeat(self, step):
        try:
            while True:
                step()
        except BaseException:
            self.fail(traceback.format_exc())
            os._exit(0)  # The file says that it failed.

    def fail(self, text):
        with open(self.folder / "failure", "a") as file:
            file.write(text)

    def start(self, number, seed):
        """Fork where that is possible, since a new interpreter spends most of its short life starting."""
        if not WINDOWS:
            return Child(lambda: self.work(number, seed))
        arguments = str(self.folder), self.earlier and str(self.earlier), self.mostly_hits
        return Interpreter(f"from {__spec__.name} import Soak; Soak(*{arguments}).work({number}, {seed})")

    def work(self, number, seed):
        def fail(what):
            # Ctrl-C in Python's own `Thread.start` can break the new thread before any of our code runs.
            files = {frame.filename for frame in traceback.extract_tb(what.exc_traceback)}
            is_pythons = number == 0 and files == {threading.__file__}
            if what.exc_type is not KeyboardInterrupt and not is_pythons:
                self.fail("".join(traceback.format_exception(what.exc_value)))

        logging.disable()  # The edits would each be a warning.
        if number == WORKERS:
            return self.janitor(seed)
        sys.unraisablehook = threading.excepthook = fail
        if is_earlier := number == 1 and self.earlier:
            switch_to(self.earlier)
        mix = (OF_EARLIER_RELEASES if is_earlier else MIX) | (MOSTLY_HITS if self.mostly_hits else {})
        mode = ["auto", "hardlink", "copy"][seed % 3]
        cache = Cache(self.root, mode, max_size="1MB")
        first, *others = (
            Builder(self, cache, mode, mix, random.Random(f"{seed} {slot}"), slot).step
            for slot in range(number * THREADS, (number + 1) * THREADS)
        )
        for step in others:
            threading.Thread(target=self.repeat, args=(step,)).start()
        return self.repeat(first if number else lambda: under_ctrl_c(first))

    def janitor(self, seed):
        cache, chance = Cache(self.root), random.Random(seed)

        def expire():
            """As a bucket's lifecycle rule does, which spares the withdrawals."""
            for path in self.team.glob(f"[fmtv]*/v*/{chance.randrange(16):x}*/*"):
                with suppress(FileNotFoundError, PermissionError):  # On Windows, a reader may hold it.
                    delete(path)

        def step():
            time.sleep(0.05)
            report = chance.choice(
                [
                    lambda: cache.trim(chance.randrange(60_000), policy=chance.choice(["age", "cost"])),
                    lambda: cache.trim(chance.randrange(60_000), keep_metadata=True),
                    lambda: cache.trim(generation=True),
                    lambda: cache.gc(grace=0),
                    lambda: cache.gc(grace=0),
                    lambda: cache.verify(repair=True) if chance.random() < 0.7 else cache.clear(),
                    expire,
                ]
            )()
            assert not getattr(report, "failures", None), report
            assert not [damage for damage in getattr(report, "damaged", ()) if "pools/" in damage.path], (
                report
            )
            self.count(JANITOR, "upkeep", False)

        self.repeat(step)

    def run(self, operations):
        if not WINDOWS:
            load_everything("remote", "session")
        logging.disable()
        self.team.mkdir()
        with Cache(self.root) as cache, cache.pool("held") as pool:
            for rule in range(HELD):
                build = write(self.folder / f"held{rule}", tree_of(rule))
                assert pool.add(str(rule), build) and cache.store_artifacts(
                    key(rule), build, ["a", "bin", "d"]
                )
        chance, kills = random.Random(), 0
        slower = 20 if WINDOWS else 4 if self.mostly_hits else 1  # Each kill costs the start of a process.
        children = [self.start(number, chance.randrange(2**30)) for number in range(WORKERS + 1)]
        done, idle, at_start = [0] * (JANITOR + 1), [0.0] * (JANITOR + 1), [0] * len(children)
        try:
            while sum(done) < operations or not all(done):
                # Only these pauses count as idle time, so the whole soak may be suspended.
                time.sleep(pause := chance.uniform(0.05, 0.3) * slower)
                assert not (self.folder / "failure").exists(), (self.folder / "failure").read_text()
                for slot, before in enumerate(done):
                    done[slot] = self.done_by(slot)
                    idle[slot] = idle[slot] + pause if done[slot] == before else 0
                    assert idle[slot] < STALL, f"thread {slot} is stuck"
                victim = chance.randrange(len(children))
                if WINDOWS and self.done_by(victim * THREADS) == at_start[victim]:
                    continue  # Its Python may still be starting.
                children.pop(victim).kill()
                at_start[victim] = self.done_by(victim * THREADS)
                children.insert(victim, self.start(victim, chance.randrange(2**30)))
                kills += 1
        finally:
            for child in children:
                child.kill()
        assert not (self.folder / "failure").exists(), (self.folder / "failure").read_text()
        with Cache(self.root) as cache:
            cache.verify(repair=True)
            assert not cache.gc(grace=0).failures and not cache.verify().damaged
            assert os.listdir(self.root / "temp") == [], os.listdir(self.root / "temp")
        return {"kills": kills} | self.totals()


class Interpreter:
    """`code` in a new Python, which stands in for `Child` where there is no fork."""

    def __init__(self, code):
        self.process = subprocess.Popen([sys.executable, "-c", code], cwd=PROJECT)

    def kill(self):
        status = self.process.poll()
        self.process.kill(), self.process.wait()
        assert not status, f"a worker ended with status {status}"


def switch_to(package):
    """Have this process's operations call another release. The tests' helpers keep today's modules."""
    global Cache, NotStored, Rule
    for name in [name for name in sys.modules if name.split(".")[0] == "buildcache"]:
        del sys.modules[name]
    sys.path.insert(0, str(package))
    release = importlib.import_module("buildcache")
    assert Path(release.__file__).is_relative_to(package)
    Cache, NotStored, Rule = release.Cache, release.NotStored, release.Rule


def under_ctrl_c(step):
    """A signal that the kernel gave to another thread can reach Python after the step. Then it is ignored."""
    due, delay = [KeyboardInterrupt], random.uniform(1e-5, 0.02)

    def interrupt(*_):
        if due:
            raise due.pop()

    with suppress(KeyboardInterrupt):
        signal.signal(signal.SIGINT if WINDOWS else signal.SIGALRM, interrupt)
        if WINDOWS:
            _thread.start_new_thread(lambda: (time.sleep(10 * delay), _thread.interrupt_main()), ())
        else:
            signal.setitimer(signal.ITIMER_REAL, delay)
        try:
            step()
        finally:
            due = []


class Builder:
    """One thread's operations. Each returns whether it was a hit."""

    def __init__(self, soak, cache, mode, mix, chance, slot):
        self.soak, self.cache, self.mode, self.chance, self.slot = soak, cache, mode, chance, slot
        self.folder = soak.folder / f"build{slot}"
        self.kinds, self.weights = list(mix), list(itertools.accumulate(mix.values()))
        self.settled = None  # The folder, input and output of a rule that has nothing left to do.

    def step(self):
        (kind,) = self.chance.choices(self.kinds, cum_weights=self.weights)
        self.soak.count(self.slot, kind, getattr(self, kind)())

    def restore(self):
        rule = self.chance.randrange(RULES)
        before = self.outputs()
        hit = self.cache.restore_artifacts(key(rule), self.folder / "out")
        assert self.outputs() == (tree_of(rule) if hit else before)
        assert hit or (rule >= HELD and ("no entry" in hit.reason or "no longer" in hit.reason)), hit
        return hit

    def outputs(self, folder="out"):
        while True:
            try:
                tree = patiently(read, self.folder / folder)
                return {name: item for name, item in tree.items() if temp.PREFIX not in name}
            except FileNotFoundError as error:  # Another process may sweep what a killed one left here.
                assert temp.PREFIX in error.filename

    def store(self):
        tree = tree_of(rule := self.chance.randrange(RULES))
        needs = [key(rule // 2)] if rule % 5 == 4 and rule >= HELD else []
        result = self.cache.store_artifacts(
            key(rule), write(self.folder / "out", tree), tops(tree), needs=needs
        )
        assert self.outputs() == tree
        assert not isinstance(result, NotStored) or "it needs" in result.reason, result

    def value(self):
        rule = self.chance.randrange(RULES)
        if hit := self.cache.restore_value(key(f"value {rule}")):
            assert hit.value == tree_of(rule)["a"]
        else:
            assert self.cache.store_value(key(f"value {rule}"), tree_of(rule)["a"])
        return hit

    def rule(self):
        """Its input is declared, or is discovered where the release can do that."""
        text = b"%d" % self.chance.randrange(INPUTS)
        discovers = hasattr(Rule, "add_inputs") and self.chance.random() < 0.5
        folder, tree = write(self.folder / "ruled", {"in": text}), tree_of(text)
        declared = {"discover": True} if discovers else {"inputs": ["in"]}
        with self.cache.rule("step", outputs=tops(tree), cwd=folder, clean=True, **declared) as rule:
            if not rule.hit:
                write(folder, tree)
                if discovers:
                    rule.add_inputs(["in"])
                    rule.value = text
        assert self.outputs("ruled") == tree | {"in": text}
        assert not discovers or rule.value == text
        return rule.hit

    def edit(self):
        """The content is this thread's own, since an edit reaches every build that links it."""
        tree, name = {"own": b"thread %4d" % self.slot}, key(f"own {self.slot}")
        assert self.cache.store_artifacts(name, write(self.folder / "edited", tree), ["own"])
        edit(self.folder / "edited/own", b"overwritten")
        hit = self.cache.restore_artifacts(name, self.folder / "edited")
        assert not hit or contents(self.folder / "edited/own") == tree["own"]
        return hit

    def load(self):
        rule = self.chance.randrange(HELD)
        assert read(self.cache.pool("held").path(str(rule))) == tree_of(rule)
        return True

    def rebind(self):
        tree, pool = tree_of(self.chance.randrange(RULES)), self.cache.pool(f"thread {self.slot}")
        pool.add("latest", write(self.folder / "source", tree), force=True)
        path = pool.path("latest")
        pool.remove("latest")
        assert read(path) == tree
        return True

    def hold(self):
        tree, name = tree_of(rule := self.chance.randrange(RULES)), key(f"resumable {rule}")
        with Cache(self.cache.root) as cache:
            with cache.pool(f"pipeline {self.slot}") as pool:
                assert cache.store_artifacts(name, write(self.folder / "source", tree), tops(tree))
            temp.remove(str(self.folder / "source"))
            assert cache.restore_artifacts(name, self.folder / "source") and self.outputs("source") == tree
            pool.delete()
        return True

    def clean(self):
        self.settled = None
        temp.remove(str(self.folder))

    def in_place(self):
        """A rule whose output is there already. Now and then its input changes, and the output is stale."""
        settled, self.settled = self.settled, None
        if not settled or self.chance.random() < 0.03:
            text = b"%d" % self.chance.randrange(RULES)
            settled = str(write(self.folder / "settled", {"in": text})), tree_of(text)["a"]
        folder, data = settled
        with self.cache.rule("settle", inputs=["in"], outputs=["a"], cwd=folder) as rule:
            if not rule.hit:
                write(folder, {"a": data})
        assert contents(f"{folder}/a") == data
        self.settled = settled
        return rule.hit

    def copy(self):
        """Other builds link the same content, so they would see an edit that reached the cache."""
        text = b"%d" % self.chance.randrange(INPUTS)
        folder, tree = write(self.folder / "copied", {"in": text}), tree_of(text)
        if self.chance.random() < 0.5:
            with self.cache.rule(
                "step", inputs=["in"], outputs=tops(tree), cwd=folder, clean=True, copy=True
            ) as rule:
                if not (hit := rule.hit):
                    write(folder, tree)
            assert self.outputs("copied") == tree | {"in": text}
        elif not (hit := self.cache.restore_file(key(text), folder / "a", copy=True)):
            assert self.cache.store_file(key(text), write(folder, {"a": tree["a"]}) / "a", copy=True)
        status = os.stat(folder / "a")
        assert contents(folder / "a") == tree["a"] and status.st_nlink == 1 and status.st_mode & 0o200
        (folder / "a").write_bytes(b"scribbled")
        return hit

    def replace(self):
        """This thread's own key gives what it stored last. A key that all replace gives one whole result."""
        is_own, rule = self.chance.random() < 0.5, self.chance.randrange(RULES)
        name = key(f"replaced {self.slot if is_own else 'by all'}")
        allowed = [tree_of(each) for each in ([rule] if is_own else range(RULES))]
        if self.chance.random() < 0.5:
            assert self.cache.store_value(name, tree_of(rule)["a"], replace=True)
            hit = self.cache.restore_value(name)
            assert not hit or hit.value in [tree["a"] for tree in allowed]
        else:
            source = write(self.folder / "source", tree_of(rule))
            assert self.cache.store_artifacts(name, source, tops(tree_of(rule)), replace=True)
            hit = self.cache.restore_artifacts(name, self.folder / "replaced")
            assert not hit or self.outputs("replaced") in allowed
        return hit

    def on_the_team(self, *, is_new=False, writes=False):
        """A cache that has the remote. Its root is the shared one, or that of a machine with nothing."""
        if is_new:
            temp.remove(str(self.folder / "laptop"))
        root = self.folder / "laptop" if is_new else self.soak.root
        return Cache(root, self.mode, remote=self.soak.team.as_uri(), remote_write=writes, signing_key="team")

    def upload(self):
        tree = tree_of(rule := self.chance.randrange(RULES))
        with self.on_the_team(writes=True) as cache:
            assert cache.store_artifacts(key(f"team {rule}"), write(self.folder / "source", tree), tops(tree))

    def download(self):
        rule, before = self.chance.randrange(RULES), self.outputs("fetched")
        with self.on_the_team(is_new=self.chance.random() < 0.5) as cache:
            hit = cache.restore_artifacts(key(f"team {rule}"), self.folder / "fetched")
        assert self.outputs("fetched") == (tree_of(rule) if hit else before)
        return hit

    def withdraw(self):
        """Once a replacement has been sent, a new machine gets no earlier result."""
        name, data = key(f"withdrawn {self.slot}"), self.chance.randbytes(16)
        with self.on_the_team(writes=True) as cache:
            assert cache.store_value(name, data, replace=True)
            if cache.push([name]).missed:  # A trim came first, or the remote is taken to be slow.
                return False
        with self.on_the_team(is_new=True) as cache:
            hit = cache.restore_value(name)
        assert not hit or hit.value == data
        return hit

    def lazy(self):
        """Two lazy rules, of which the second reads the first's outputs. One retry must always be enough."""
        text, order = b"%d" % self.chance.randrange(INPUTS), self.chance.choice([1, -1])
        if self.chance.random() < 0.7:  # Otherwise the outputs of another input are in the way.
            temp.remove(str(self.folder / "lazy"))
        folder, tree = write(self.folder / "lazy", {"in": text}), tree_of(text)
        whole = tree | {"in": text, "joined": b"".join([tree["a"], tree["d/y/z"]][::order])}
        wanted = self.chance.choice([["joined"], ["joined", "d/y"], tops(whole)])

        def build(cache):
            options = {"cwd": folder, "lazy": True}
            first = cache.rule("step", inputs=["in"], outputs=tops(tree), clean=True, **options)
            if self.chance.random() < 0.5:
                cache.lookup([first])
            with first:
                if not first.hit:
                    write(folder, tree)
            with cache.rule(["join", order], inputs=["a", "d"], outputs=["joined"], **options) as second:
                if not second.hit:
                    parts = [contents(folder / name) for name in ("a", "d/y/z")]
                    write(folder, {"joined": b"".join(parts[::order])})
            cache.materialize([folder / name for name in wanted])
            return first.hit and second.hit

        is_new = self.chance.random() < 0.3
        with self.on_the_team(is_new=is_new, writes=not is_new) as cache:
            try:
                hit = build(cache)
            except EvictedError:
                self.soak.count(self.slot, "evicted", False)
                hit = build(cache)
        found = self.outputs("lazy")
        for name, item in whole.items():
            is_wanted = any(f"{name}/".startswith(f"{each}/") for each in wanted)
            assert found.get(name, None if is_wanted else item) == item, name
        return hit


def soak(operations, revision=None, mostly_hits=False):
    folder = Path(tempfile.mkdtemp())
    try:
        package = revision and earlier.install(revision, folder / "earlier")
        with closing(Soak(folder, package, mostly_hits)) as soaking:
            return soaking.run(operations)
    finally:
        temp.remove(str(folder))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Prints the operations and the hits of each kind.")
    parser.add_argument("operations", nargs="?", type=int, default=100_000)
    parser.add_argument("revision", nargs="?", help="a release for one of the workers to run")
    parser.add_argument("--mostly-hits", action="store_true", help="choose cheap operations far more often")
    print(soak(**vars(parser.parse_args())))
