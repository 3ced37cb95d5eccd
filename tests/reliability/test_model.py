"""Random sequences of operations, against a model that knows what may and what must be a hit."""

import itertools
import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from buildcache import Cache, NonDeterminismError, NotStored
from buildcache.disk import temp
from tests.support import FOLDER, Executable, Link, edit, key, read, tops, write

TREES = [
    {"a": b"one"},
    {"a": b"two", "b": b"one"},
    {"a": Executable(b"one"), "e": b""},
    {"d/x": b"one", "d/y/z": b"three", "link": Link("a")},
    {"d/x": b"two", "d/empty": FOLDER},
    {"d": b"three"},
]
keys = st.sampled_from([key(number) for number in range(3)])
trees = st.sampled_from(TREES)
builds = st.sampled_from(["first", "second"])
names = st.sampled_from(["x", "y"])


class Model(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.cache = Cache(self.folder / "cache")
        self.numbers = itertools.count()
        self.entries = {}  # key -> the only tree that a hit may give
        self.needs = {}  # key -> {needed key: the tree that it had then}
        self.certain = set()  # keys that nothing has had the right to evict or damage
        self.held = set()
        self.bound = {}
        self.loaded = {}

    def teardown(self):
        self.cache.close()
        temp.remove(str(self.folder))

    def closure(self, name):
        found = [name]
        for current in found:
            found += [needed for needed in self.needs.get(current, {}) if needed not in found]
        return found

    def may_hit(self, name):
        return all(
            current in self.entries
            and all(self.entries.get(needed) == tree for needed, tree in self.needs[current].items())
            for current in self.closure(name)
        )

    def must_hit(self, name):
        return self.may_hit(name) and set(self.closure(name)) <= self.certain | self.held

    @rule(name=keys, tree=trees, build=builds, needed=st.none() | keys, hold=st.booleans())
    def store(self, name, tree, build, needed, hold):
        # A key may need only lower keys, and always the same one, as in a real build graph.
        needed = next(iter(self.needs[name]), None) if name in self.needs else needed
        needs = [needed] if needed and needed < name else []
        folder = self.folder / build
        for top in tops(tree):
            temp.remove(str(folder / top))
        write(folder, tree)
        before = read(folder)
        try:
            with self.cache.pool("held") if hold else tempfile.TemporaryFile():
                result = self.cache.store_artifacts(name, folder, tops(tree), needs=needs)
        except NonDeterminismError:
            assert self.entries[name] != tree and self.may_hit(name)
        else:
            if isinstance(result, NotStored):
                assert needs and not self.must_hit(needed)
            else:
                assert not self.must_hit(name) or self.entries[name] == tree
                self.entries[name] = tree
                self.needs[name] = {other: self.entries[other] for other in needs}
                self.certain.add(name)
                self.held.update(self.closure(name) if hold else ())
        assert read(folder) == before

    @rule(name=keys, build=builds, hold=st.booleans())
    def restore(self, name, build, hold):
        folder = self.folder / build
        before = read(folder)
        with self.cache.pool("held") if hold else tempfile.TemporaryFile():
            hit = self.cache.restore_artifacts(name, folder)
        if hit:
            assert self.may_hit(name)
            tree = self.entries[name]
            assert (
                read(folder) == {n: c for n, c in before.items() if n.split("/")[0] not in tops(tree)} | tree
            )
            self.held.update(self.closure(name) if hold else ())
        else:
            assert not self.must_hit(name), hit.reason
            assert read(folder) == before

    @rule(build=builds, name=st.sampled_from(["a", "b", "d/x"]), grow=st.booleans())
    def edit_in_place(self, build, name, grow):
        if (path := self.folder / build / name).is_file():
            if path.stat().st_nlink > 1:
                self.certain.clear()
            edit(path, path.read_bytes() + b"!" if grow else path.read_bytes().upper())

    @rule(build=builds)
    def delete_a_build_directory(self, build):
        shutil.rmtree(self.folder / build, ignore_errors=True)

    @rule(
        goal=st.sampled_from([0, 5, 10**9]),
        keep_metadata=st.booleans(),
        policy=st.sampled_from(["age", "cost"]),
    )
    def trim(self, goal, keep_metadata, policy):
        assert self.cache.trim(goal, keep_metadata=keep_metadata, policy=policy).reclaimable_bytes <= goal
        assert self.cache.stats().reclaimable_bytes <= goal
        # Even a trim that evicts nothing sweeps an entry whose needs are gone for now.
        self.certain = set(filter(self.must_hit, self.certain)) if goal == 10**9 else set()

    @rule(clear=st.booleans())
    def clear_or_start_a_generation(self, clear):
        self.cache.clear() if clear else self.cache.trim(generation=True)
        self.certain.clear()

    @rule(name=keys)
    def discard(self, name):
        self.cache.discard(name)
        self.certain.discard(name)
        if name not in self.held:
            self.entries.pop(name, None)
            self.needs.pop(name, None)

    @rule(mode=st.sampled_from(["auto", "hardlink", "copy"]), verify=st.sampled_from(["seal", "always"]))
    def reopen(self, mode, verify):
        self.cache.close()
        self.loaded.clear()
        self.cache = Cache(self.folder / "cache", mode, verify=verify)

    @rule(name=names, tree=trees)
    def bind(self, name, tree):
        self.cache.pool("data").add(
            name, write(self.folder / f"source{next(self.numbers)}", tree), force=True
        )
        self.bound[name] = tree

    @precondition(lambda self: self.bound)
    @rule(data=st.data(), remove=st.booleans())
    def load_or_unbind(self, data, remove):
        name = data.draw(st.sampled_from(sorted(self.bound)))
        if remove:
            self.cache.pool("data").remove(name)
            del self.bound[name]
        else:
            self.loaded[self.cache.pool("data").path(name)] = self.bound[name]

    @rule()
    def release_the_held_entries(self):
        self.cache.pool("held").delete()
        self.held.clear()

    @rule()
    def gc(self):
        assert not self.cache.gc(grace=0).failures

    @invariant()
    def nothing_held_is_lost(self):
        with Cache(self.folder / "cache", "copy") as other:
            assert {name: read(other.pool("data").path(name)) for name in other.pool("data")} == self.bound
            for name in self.held:
                assert other.restore_artifacts(name, target := self.folder / f"check{next(self.numbers)}")
                assert read(target) == self.entries[name]
        assert all(read(path) == tree for path, tree in self.loaded.items())


TestModel = Model.TestCase
TestModel.settings = settings(max_examples=80, stateful_step_count=40)
