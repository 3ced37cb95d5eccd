"""Random sequences of operations, against a model that knows what may and what must be a hit."""

import itertools
import shutil
import tempfile
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

from buildcache import Cache, NonDeterminismError, NotStored
from buildcache.fs import temp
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
pools = st.sampled_from([None, None, "one", "two"])
names = st.sampled_from(["x", "y"])


class Model(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.folder = Path(tempfile.mkdtemp())
        self.cache = Cache(self.folder / "cache")
        self.numbers = itertools.count()
        self.entries = {}  # key -> the only tree that a hit may give
        self.needs = {}  # key -> {needed key: the tree that it had then}
        self.sure = {}  # The same, for those that it has had at every store
        self.certain = set()  # keys that nothing has had the right to evict or damage
        self.holds = {"one": set(), "two": set()}
        self.bounded = False
        self.bound = {}
        self.loaded = {}

    def teardown(self):
        self.cache.close()
        temp.remove(str(self.folder))

    @property
    def held(self):
        return set().union(*self.holds.values())

    def hold(self, pool, name):
        if pool:
            self.holds[pool].add(name)

    def closure(self, name):
        found = [name]
        for current in found:
            found += [needed for needed in self.needs.get(current, {}) if needed not in found]
        return found

    def may_hit(self, name):
        """Needs that every version of the entry has had. A second store may add others, or may not."""
        return name in self.entries and all(
            self.entries.get(needed) == tree and self.may_hit(needed)
            for needed, tree in self.sure[name].items()
        )

    def must_hit(self, name):
        closure = self.closure(name)
        return name in self.held or (
            set(closure) <= self.certain
            and all(
                self.entries.get(other) == tree
                for each in closure
                for other, tree in self.needs[each].items()
            )
        )

    @rule(name=keys, tree=trees, build=builds, needed=st.none() | keys, hold=pools)
    def store(self, name, tree, build, needed, hold):
        # A key may need only lower keys, as in a real build graph, but other ones at each store.
        needs = [needed] if needed and needed < name else []
        folder = self.folder / build
        for top in tops(tree):
            temp.remove(str(folder / top))
        write(folder, tree)
        before = read(folder)
        try:
            with self.cache.pool(hold) if hold else tempfile.TemporaryFile():
                result = self.cache.store_artifacts(name, folder, tops(tree), needs=needs)
        except NonDeterminismError:
            assert self.entries[name] != tree and self.may_hit(name)
        else:
            if isinstance(result, NotStored):
                assert needs and not self.must_hit(needed)
            else:
                assert not self.must_hit(name) or self.entries[name] == tree
                now, is_same = {other: self.entries[other] for other in needs}, self.entries.get(name) == tree
                self.entries[name] = tree
                self.needs[name] = self.needs[name] | now if is_same else now
                self.sure[name] = {o: t for o, t in now.items() if not is_same or self.sure[name].get(o) == t}
                self.certain = set() if self.bounded else self.certain | {name}
                self.hold(hold, name)
        assert read(folder) == before

    @rule(name=keys, build=builds, hold=pools)
    def restore(self, name, build, hold):
        folder = self.folder / build
        before = read(folder)
        with self.cache.pool(hold) if hold else tempfile.TemporaryFile():
            hit = self.cache.restore_artifacts(name, folder)
        if hit:
            assert self.may_hit(name)
            tree = self.entries[name]
            assert (
                read(folder) == {n: c for n, c in before.items() if n.split("/")[0] not in tops(tree)} | tree
            )
            self.hold(hold, name)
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
        self.cache.close()  # Waits for any automatic trim.
        self.loaded.clear()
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
        if not any(self.cache.root.glob(f"pools/v1/vault/meta/v1/*/{name}")):
            self.entries.pop(name, None)

    @rule(
        mode=st.sampled_from(["auto", "hardlink", "copy"]),
        verify=st.sampled_from(["seal", "always"]),
        max_size=st.sampled_from([None, None, 40_000]),
    )
    def reopen(self, mode, verify, max_size):
        self.cache.close()
        self.loaded.clear()
        self.cache = Cache(self.folder / "cache", mode, verify=verify, max_size=max_size)
        self.bounded = bool(max_size)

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

    @rule(pool=st.sampled_from(["one", "two"]))
    def release_the_held_entries(self, pool):
        self.cache.pool(pool).delete()
        self.certain -= self.holds[pool]  # It may have been in the vault alone.
        self.holds[pool].clear()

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
TestModel.settings = settings(max_examples=60, stateful_step_count=40)
