"""Today's code opens whatever the real releases write: `python -m tests.formats.releases`.

Each release comes from the git history, and fills a root, a plain remote and a signed one with every kind of
thing that it can store. The tests beside this file need no history, but open only small saved samples.
"""

import inspect
import logging
import os
import pickle
import random
import sys
import tempfile
from pathlib import Path

import buildcache.pkg
import buildcache.run
from buildcache import Cache
from buildcache.fs import temp
from tests.formats.test_results import SOURCES, STEPS
from tests.support import PROJECT, SAMPLE, key, read, sh, tops, write

RELEASES = {"1.0": "031bca1", "1.1": "4cfb8ac", "1.2": "b11e021"}
SIGNING_KEYS = {"plain": None, "signed": "the team's key"}
NOISE = random.Random(1).randbytes(300_000)
TREES = {
    "every kind of node": SAMPLE,
    "large files": {"noise": NOISE, "text": b"a line that compresses well\n" * 400_000},
    "many files": {f"many/{number % 7}/{number}": b"%d" % number for number in range(150)},
    "odd names": {"a b": b"space", "-x": b"dash", "ünï/日本語": b"accents", ".hidden": b"dot"},
    "needs the first": {"out": b"needy"},
    "held by a pool": {"checkpoint/state": b"resumable"},
}
VALUES = {"empty": b"", "small": b"a value", "past its entry": NOISE[:5000], "large": NOISE}
FIRST, NEEDY, HELD = key("every kind of node"), key("needs the first"), key("held by a pool")
SINCE = {"a file": "1.0", "a folder": "1.0", "text alone": "1.0"}  # The other steps came with 1.1.
DISCOVERS = {"action": "discovers", "inputs": ["in"], "outputs": ["out"], "discover": True}


# An earlier release runs these functions too. It is sent their text, so they use only its public modules.


def public_keys(folder):
    actions = ["cc", ["cc", "-c", 1, 0.5, None, True, b"\xff"], {"b": ["é"], "a": {"c": ()}}, Path("a/b")]
    hashes = {path.name: buildcache.hash_file(path) for path in sorted(folder.iterdir())}
    return [
        hashes,
        buildcache.hash_file(folder),
        *(buildcache.action_hash(each) for each in actions),
        *(buildcache.action_hash(each, hashes, {"CC": "cc"}) for each in actions),
        *(buildcache.rule_hash(each, list(hashes.values()), ["z", "a/b"]) for each in actions),
        *(buildcache.rule_hash(each, hashes, ["out"], {"CC": "cc", "EMPTY": ""}) for each in actions),
    ]


def play(cache, step, folder):
    """Returns whether the step hit, its key, and the bytes that come with its outputs."""
    if "command" in step:
        result = buildcache.run.run(**step, cwd=folder, cache=cache)
        assert result.hit or result.stored, result
        return result.hit, result.key, result.stdout
    with cache.rule(**step, cwd=folder) as rule:
        if not rule.hit:
            (folder / "out").write_bytes(b"built")
            if "discover" in step:
                rule.add_inputs(["src/a.h", "absent"])
                rule.value = b"a log"
    return rule.hit, rule.key, getattr(rule, "value", b"")


def fill(release, top, trees, values, steps, signing_keys):
    """Returns what a later release must find again."""
    first, *_, needy, held = trees
    sample = top / "trees" / first
    with buildcache.Cache(top / "root") as cache:
        for name, outputs in trees.items():
            options = {"cost": 2.5, "needs": [first] if name == needy else []}
            assert cache.store_artifacts(name, top / "trees" / name, outputs, **options)
        for name, data in values.items():
            assert cache.store_value(name, data, cost=0.5, needs=[needy])
        with cache.pool("pipeline"):
            assert cache.restore_artifacts(held, top / "resumed")
        models = cache.pool("models", owner=top)
        models.add("tree", sample, metadata={"epoch": 3}), models.add("file", sample / "bin/tool")
        if release >= "1.2":
            assert cache.store_file("f" * 16, sample / "bin/tool")
        artifact = buildcache.pkg.add(cache, sample / "sdk")
        played = {name: play(cache, step, top / "built" / name) for name, step in steps.items()}
        if release >= "1.1":  # Traced commands have new keys now, so only their entries are compared.
            play(cache, {"command": ["cp", "in", "out"], "trace": True}, top / "traced")
    for name, signing_key in signing_keys.items():
        with buildcache.Cache(top / "root", remote=(top / name).as_uri(), signing_key=signing_key) as cache:
            for report in cache.push(), cache.push([], pools=["models", "pipeline"]):
                assert not report.missed and not report.error, report
    return played, artifact, public_keys(sample)


def restore_all(cache, keys, target):
    """Puts the files of each key in a folder of its own. Returns what else the cache has of each."""
    found = {}
    for name in keys:
        files, value = cache.restore_artifacts(name, target / name), cache.restore_value(name)
        assert files or value, (name, files, value)
        found[name] = (files.artifacts if files else None, value.value if value else None)
    return found


def restore_all_from(root, keys, target):
    with buildcache.Cache(root) as cache:
        return restore_all(cache, keys, target)


class Release:
    def __init__(self, name, top):
        self.name, self.source = name, top / "source"
        self.source.mkdir(parents=True)
        sh(["git", "archive", "-o", top / "source.tar", RELEASES[name], "buildcache"], cwd=PROJECT)
        sh(["tar", "-xf", top / "source.tar", "-C", self.source])

    def call(self, function, *arguments):
        program = [
            "import pickle, sys, buildcache.pkg, buildcache.run",
            "from pathlib import Path",
            f"assert Path(buildcache.__file__).is_relative_to({str(self.source)!r})",
            *map(inspect.getsource, (public_keys, play, fill, restore_all, restore_all_from)),
            f"result = {function.__name__}(*pickle.loads(Path('call').read_bytes()))",
            "Path('call').write_bytes(pickle.dumps(result))",
        ]
        (self.source / "call").write_bytes(pickle.dumps(arguments))
        sh([sys.executable, "-c", "\n".join(program)], cwd=self.source)
        return pickle.loads((self.source / "call").read_bytes())


class Written:
    """All that one release has stored, and what it says that is."""

    def __init__(self, name, top):
        self.name, self.top, release = name, top, Release(name, top)
        self.steps = {each: step for each, step in STEPS.items() if name >= SINCE.get(each, "1.1")}
        self.steps |= {"discovers": DISCOVERS} if name >= "1.2" else {}
        for each, tree in TREES.items():
            write(top / "trees" / key(each), tree)
        for folder in (top / "traced", *(top / "built" / each for each in self.steps)):
            write(folder, SOURCES)
        for each in SIGNING_KEYS:
            (top / each).mkdir()
        trees = {key(each): tops(tree) for each, tree in TREES.items()}
        values = {key(each): data for each, data in VALUES.items()}
        self.played, self.artifact, self.public_keys = release.call(
            fill, name, top, trees, values, self.steps, SIGNING_KEYS
        )
        # These include the entries that a step keeps for itself, which no caller names.
        self.keys = sorted({path.name.split(".")[0] for path in top.glob("root/meta/v*/*/*")})
        assert {*trees, *values} < set(self.keys)
        self.entries = release.call(restore_all_from, top / "root", self.keys, top / "restored")

    def check(self, cache, target):
        assert restore_all(cache, self.keys, target / "all") == self.entries
        assert read(target / "all") == read(self.top / "restored")
        for name, tree in TREES.items():
            assert read(target / "all" / key(name)) == tree, name
        for name, data in VALUES.items():
            assert self.entries[key(name)][1] == data, name
        assert (cache.peek(NEEDY).cost, cache.peek(NEEDY).needs) == (2.5, (FIRST,))
        assert (cache.peek(key("small")).cost, cache.peek(key("small")).needs) == (0.5, (NEEDY,))
        if self.name >= "1.2":
            assert cache.restore_file("f" * 16, write(target / "one", {}) / "tool")
            assert read(target / "one") == {"tool": SAMPLE["bin/tool"]}

        models = cache.pool("models")
        assert read(models.path("tree")) == SAMPLE and models.get("tree").metadata == {"epoch": 3}
        assert models.path("file").read_bytes() == SAMPLE["bin/tool"].data

        for name, step in self.steps.items():
            quiet = step | {"echo": False} if "command" in step else step
            assert play(cache, quiet, write(target / name, SOURCES)) == (True, *self.played[name][1:]), name
            assert read(target / name) == read(self.top / "built" / name), name
        assert not (target / "ran").exists()
        assert not (report := cache.verify()).damaged and report.checked_entries >= len(self.keys), report

    def check_the_root(self):
        with Cache(self.top / "root") as cache:
            assert not cache.verify().damaged
            self.check(cache, self.top / "from the root")
            assert cache.pool("models").info().owners == [str(self.top)]
            listed = {node.path for node in buildcache.pkg.listing(cache, self.artifact)}
            assert {"include/api.h", "lib/libx.so", "lib/libx.so.1"} < listed
            assert buildcache.pkg.add(cache, self.top / "trees" / FIRST / "sdk") == self.artifact
            assert not cache.gc(grace=0).failures
            self.check(cache, self.top / "after a gc")
            self.check_what_is_held(cache, self.top / "held in the root")
            assert not cache.restore_artifacts(NEEDY, self.top / "cleared")

    def check_what_is_held(self, cache, target):
        assert not cache.clear().failures
        assert cache.restore_artifacts(HELD, target) and read(target) == TREES["held by a pool"]
        assert read(cache.pool("models").path("tree")) == SAMPLE

    def check_a_remote(self, name):
        top, url = self.top / f"from {name}", (self.top / name).as_uri()
        has_holds = self.name >= "1.1"  # 1.0 sent the entries that a pool holds, but not that it holds them.
        pools = ["models", "pipeline"] if has_holds else ["models"]
        with Cache(top / "reader", remote=url, signing_key=SIGNING_KEYS[name]) as cache:
            self.check(cache, top / "read through")
        with Cache(top / "puller", remote=url, signing_key=SIGNING_KEYS[name]) as cache:
            for report in cache.prefetch(), cache.prefetch(pools=pools):
                assert not report.missed and not report.error, report
        with Cache(top / "puller") as offline:
            self.check(offline, top / "pulled")
            if has_holds:
                self.check_what_is_held(offline, top / "held")
        with Cache(top / "stranger", remote=url, signing_key="another key") as cache:
            assert "sign" in cache.restore_value(key("small")).reason


def main():
    logging.disable()  # Each refused signature would be a warning.
    for name in [name for name in os.environ if name.startswith("BUILDCACHE_")]:
        del os.environ[name]
    top = Path(tempfile.mkdtemp()).resolve()
    os.environ |= {"XDG_CONFIG_HOME": str(top / "config"), "FLAVOUR": "plain"}
    try:
        for name in RELEASES:
            written = Written(name, top / name)
            assert public_keys(written.top / "trees" / FIRST) == written.public_keys
            written.check_the_root()
            for remote in SIGNING_KEYS:
                written.check_a_remote(remote)
            print(f"{name}: {len(written.keys)} keys open whole, from its root and from both of its remotes")
    finally:
        temp.remove(str(top))


if __name__ == "__main__":
    main()
