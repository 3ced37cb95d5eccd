"""The soak test: `python -m tests.reliability.soak [OPERATIONS [REVISION]]`.

Eight processes of two threads each store, restore, run rules and use pools, while another trims, collects
and verifies. Automatic trimming is on. Any of them may get SIGKILL at any moment, one gets Ctrl-C all the
time, and one runs the release at REVISION. Every hit is compared byte for byte.
"""

import functools
import logging
import mmap
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
from pathlib import Path

from benchmarks import earlier
from buildcache import Cache, NotStored, Rule
from buildcache.fs import temp
from tests.support import PROJECT, Executable, Link, edit, key, read, tops, write
from tests.support.machine import Child, load_everything

WORKERS, THREADS, RULES, HELD = 8, 2, 60, 6
STALL = 120  # Seconds without an operation that count as a deadlock.


@functools.cache
def tree_of(rule):
    """Rules share most of their content, so that they race for the same cached files."""
    chance = random.Random(rule)

    def content():
        return random.Random(seed := chance.randrange(40)).randbytes(seed * 97)

    return {
        "a": content(),
        "bin": Executable(content()),
        "d/x": content(),
        "d/y/z": content(),
        "d/l": Link("x"),
    }


class Soak:
    def __init__(self, folder, earlier=None):
        self.folder, self.earlier = folder, earlier
        self.root = folder / "cache"
        # Operations and hits of each thread, the janitor last. Shared memory outlives a kill.
        with open(folder / "counts", "a+b") as file:
            file.truncate(16 * (WORKERS * THREADS + 1))
            self.counts = memoryview(mmap.mmap(file.fileno(), 0)).cast("Q")

    def repeat(self, slot, step):
        try:
            while True:
                hit = step()
                self.counts[2 * slot] += 1
                self.counts[2 * slot + 1] += bool(hit)
        except BaseException:
            (self.folder / "failure").write_text(traceback.format_exc())
            os._exit(1)

    def worker(self, number, seed):
        def fail(what):
            if what.exc_type is not KeyboardInterrupt:
                (self.folder / "failure").write_text(repr(what))

        if number == 1 and self.earlier:
            code = "from tests.reliability.soak import *; logging.disable(); "
            code += f"Soak(Path(sys.argv[1])).worker(1, {seed})"
            path = {"PYTHONPATH": f"{self.earlier}:{PROJECT}"}
            os.execve(sys.executable, [sys.executable, "-P", "-c", code, self.folder], os.environ | path)
        sys.unraisablehook = threading.excepthook = fail
        cache = Cache(self.root, ["auto", "hardlink", "copy"][seed % 3], max_size="1MB")
        slots = range(number * THREADS, (number + 1) * THREADS)
        steps = [
            Builder(cache, self.folder / f"build{slot}", random.Random(f"{seed} {slot}"), slot).step
            for slot in slots
        ]
        for slot, step in zip(slots[1:], steps[1:], strict=True):
            threading.Thread(target=self.repeat, args=(slot, step)).start()
        self.repeat(slots[0], steps[0] if number else lambda: under_ctrl_c(steps[0]))

    def janitor(self, seed):
        cache, chance = Cache(self.root), random.Random(seed)

        def step():
            time.sleep(0.05)
            report = chance.choice(
                [
                    lambda: cache.trim(chance.randrange(60_000), policy=chance.choice(["age", "cost"])),
                    lambda: cache.trim(generation=True),
                    lambda: cache.gc(grace=0),
                    lambda: cache.gc(grace=0),
                    lambda: cache.verify(repair=True) if chance.random() < 0.7 else cache.clear(),
                ]
            )()
            assert not getattr(report, "failures", None), report
            assert not [damage for damage in getattr(report, "damaged", ()) if "pools/" in damage.path], (
                report
            )

        self.repeat(WORKERS * THREADS, step)

    def run(self, operations):
        load_everything()
        logging.disable()  # The edits would each be a warning.
        with Cache(self.root) as cache, cache.pool("held") as pool:
            for rule in range(HELD):
                build = write(self.folder / f"held{rule}", tree_of(rule))
                assert pool.add(str(rule), build) and cache.store_artifacts(
                    key(rule), build, ["a", "bin", "d"]
                )
        chance = random.Random(1)

        def start(number):
            seed = chance.randrange(2**30)
            return Child(lambda: self.janitor(seed) if number == WORKERS else self.worker(number, seed))

        children, kills = [start(number) for number in range(WORKERS + 1)], 0
        progress = [(0, time.monotonic())] * (len(self.counts) // 2)
        try:
            while sum(self.counts[::2]) < operations or not all(self.counts[::2]):
                time.sleep(chance.uniform(0.05, 0.3))
                assert not (self.folder / "failure").exists(), (self.folder / "failure").read_text()
                for slot, count in enumerate(self.counts[::2]):
                    progress[slot] = (
                        progress[slot] if progress[slot][0] == count else (count, time.monotonic())
                    )
                    assert time.monotonic() - progress[slot][1] < STALL, f"thread {slot} is stuck"
                children[victim := chance.randrange(len(children))].kill()
                children[victim], kills = start(victim), kills + 1
        finally:
            for child in children:
                child.kill()
        assert not (self.folder / "failure").exists(), (self.folder / "failure").read_text()
        with Cache(self.root) as cache:
            cache.verify(repair=True)
            assert not cache.gc(grace=0).failures and not cache.verify().damaged
            assert os.listdir(self.root / "temp") == [], os.listdir(self.root / "temp")
        return {"operations": sum(self.counts[::2]), "hits": sum(self.counts[1::2]), "kills": kills}


def under_ctrl_c(step):
    """A signal that the kernel gave to another thread can reach Python after the step. Then it is ignored."""
    due = [KeyboardInterrupt]

    def interrupt(*_):
        if due:
            raise due.pop()

    try:
        signal.signal(signal.SIGALRM, interrupt)
        signal.setitimer(signal.ITIMER_REAL, random.uniform(1e-5, 0.02))
        try:
            return step()
        finally:
            due = []
    except KeyboardInterrupt:
        return False


class Builder:
    """One thread's operations. Each returns whether it was a hit."""

    def __init__(self, cache, folder, chance, slot):
        self.cache, self.folder, self.chance, self.slot = cache, folder, chance, slot

    def step(self):
        operations = [
            self.restore,
            self.store,
            self.value,
            self.edit,
            self.load,
            self.rebind,
            self.hold,
            self.clean,
            self.rule,
        ]
        return self.chance.choices(operations, [40, 20, 15, 3, 4, 2, 1, 5, 10])[0]()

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
                return {
                    name: item for name, item in read(self.folder / folder).items() if temp.PREFIX not in name
                }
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
        text = b"%d" % self.chance.randrange(RULES)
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
        assert not hit or read(self.folder / "edited")["own"] == tree["own"]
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
            assert (
                cache.restore_artifacts(name, self.folder / "source") and read(self.folder / "source") == tree
            )
            pool.delete()
        return True

    def clean(self):
        temp.remove(str(self.folder))


def soak(operations, revision=None):
    folder = Path(tempfile.mkdtemp())
    try:
        return Soak(folder, revision and earlier.install(revision, folder / "earlier")).run(operations)
    finally:
        temp.remove(str(folder))


if __name__ == "__main__":
    print(soak(int(sys.argv[1]) if sys.argv[1:] else 100_000, *sys.argv[2:]))
