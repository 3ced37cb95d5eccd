"""Plays one history in two checkouts, with or without the cache, and notes all that a user could see."""

import contextlib
import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from buildcache import Cache
from tests.histories.model import START
from tests.support import read


class World:
    """`front` is `run` or `rule`. With no cache, what `clean` would remove is removed by hand."""

    def __init__(self, top, recipe, front, *, cached, remote):
        self.top, self.recipe, self.front, self.cached = Path(top), recipe, front, cached
        self.remote = f"file://{top}/remote" if remote else ""
        self.checkouts, self.roots = [self.top / "one [1]/app", self.top / "two/app"], ["laptop", "ci"]
        self.earlier = {checkout: [] for checkout in self.checkouts}
        self.seen, self.hits = [], 0
        self.planted = set()
        (self.top / "remote").mkdir(parents=True)
        for checkout in self.checkouts:
            for name, text in START.items():
                _put(checkout / name, text)

    @property
    def here(self):
        return self.checkouts[0]

    def open_cache(self):
        return Cache(self.top / self.roots[0], remote=self.remote or None, remote_write=True)

    def edit(self, name, text):
        path = self.here / name
        self.earlier[self.here].append((path, path.read_text() if path.exists() else None))
        _put(path, text)

    def go_back(self):
        if self.earlier[self.here]:
            path, text = self.earlier[self.here].pop()
            path.unlink(missing_ok=True) if text is None else _put(path, text)

    def rename(self, old, new):
        if (self.here / old).exists():
            (self.here / new).parent.mkdir(exist_ok=True)
            (self.here / old).rename(self.here / new)

    def wipe(self):
        for name in self.recipe.places:
            self._take_away(self.here / name)

    def _take_away(self, path):
        self.planted = {each for each in self.planted if not each.is_relative_to(path)}
        _remove(path)

    def plant(self, name):
        path = self.here / name
        if not any(os.path.lexists(each) and not each.is_dir() for each in path.parents):
            _put(path, "the user's"), self.planted.add(path)

    def chmod(self, bits):
        """A rule's outputs are links, whose mode is the cache's."""
        for path in (self.here / name for name in self.recipe.outputs if self.front == "run"):
            if path.exists():
                path.chmod(bits | 0o100 if path.is_dir() else bits)

    def obstruct(self, kind):
        for name in self.recipe.places[:1]:
            self._take_away(path := self.here / name)
            if kind == "symlink":
                path.symlink_to("elsewhere")
            elif kind == "linked folder":
                _remove(self.here / "disk"), (self.here / "disk").mkdir(), path.symlink_to("disk")
            else:
                _put(path / "notes" if kind == "folder" else path, "mine")

    def switch_checkout(self):
        self.checkouts.reverse()

    def switch_machine(self):
        self.roots.reverse()

    def clear(self):
        if self.cached:
            with self.open_cache() as cache:
                cache.clear()

    def run(self, plumbing):
        os.chdir(self.here)
        self.planted = {path for path in self.planted if not self._is_named_by_clean(path)}
        set_aside = {} if self.cached else self._remove_what_the_manual_says()
        outcome = self._as_a_rule() if self.front == "rule" else self._as_a_command(plumbing)
        for path, data in set_aside.items():
            if not os.path.lexists(path):
                path.write_bytes(data)
        # This holds by itself, whatever the uncached side has been told to delete.
        assert [path for path in self.planted if _bytes(path) != b"the user's"] == []
        modes = {path: path.lstat().st_mode for path in self.here.rglob("*") if self.front == "run"}
        self.seen.append((outcome, read(self.here), modes, _bytes(self.here / "../log")))

    def _is_named_by_clean(self, path):
        is_inside = any(path.is_relative_to(self.here / name) for name in self.recipe.outputs)
        return self.recipe.clean and is_inside and not self._is_excluded(path)

    def _is_excluded(self, path):
        return any(path.match(pattern) for pattern in self.recipe.exclude)

    def run_twice(self, plumbing):
        self.run(plumbing), self.wipe(), self.run(plumbing)

    def _remove_what_the_manual_says(self):
        """Returns the files that a rule only sets aside."""
        set_aside = {}
        for path in map(Path, [*self.recipe.outputs, *filter(None, [self.recipe.depfile])]):
            is_a_rules_file = self.front == "rule" and path.is_file() and not path.is_symlink()
            if self.recipe.clean:
                is_linked_folder = path.is_symlink() and path.is_dir() and "[" not in path.name
                self._clean(path, keep=is_linked_folder or ("[" in path.name and not path.is_symlink()))
            elif is_a_rules_file and str(path) not in (*self.recipe.inputs, self.recipe.depfile):
                set_aside[path] = path.read_bytes()
                path.unlink()
        return set_aside

    def _clean(self, path, keep=False):
        """A linked folder is only emptied, and so is one from which a pattern starts."""
        if not path.is_dir() or (path.is_symlink() and not keep):
            return None if self._is_excluded(path) else _remove(path)
        for child in list(path.iterdir()):
            self._clean(child)
        return None if keep or any(path.iterdir()) else path.rmdir()

    def _as_a_rule(self):
        recipe = self.recipe

        def build():
            command = ["sh", "-c", recipe.script]
            subprocess.run(command, check=True, stdin=subprocess.DEVNULL, capture_output=True)

        inputs = [*recipe.inputs, *["use", "h"] * bool(recipe.depfile)]
        outputs = [*recipe.outputs, *filter(None, [recipe.depfile])]
        with contextlib.suppress(subprocess.CalledProcessError):
            if not self.cached:
                return build()
            with (
                self.open_cache() as cache,
                cache.rule(
                    recipe.script, inputs=inputs, outputs=outputs, clean=recipe.clean, exclude=recipe.exclude
                ) as rule,
            ):
                self.hits += rule.hit
                return None if rule.hit else build()
        return "failed"

    def _as_a_command(self, plumbing):
        recipe, words = self.recipe, ["sh", "-c", self.recipe.script]
        if self.cached:
            options = [word for name in recipe.inputs for word in ("-i", name)]
            options += [word for name in recipe.outputs for word in ("-o", name)]
            options += [word for name in recipe.exclude for word in ("--exclude", name)]
            options += ["--depfile", recipe.depfile] * bool(recipe.depfile) + ["--clean"] * recipe.clean
            remote = ["--remote", self.remote] * bool(self.remote)
            words = [
                sys.executable,
                "-m",
                "buildcache",
                "--root",
                str(self.top / self.roots[0]),
                *remote,
                "run",
                *options,
                "--",
                *words,
            ]
            before = self._count_hits()
        script = "set -o pipefail; trap '' PIPE; " + plumbing.format(shlex.join(words))
        env = os.environ | {"BUILDCACHE_REMOTE_WRITE": "1"}
        done = subprocess.run(
            ["bash", "-c", script], stdin=subprocess.DEVNULL, capture_output=True, timeout=60, env=env
        )
        if self.cached:
            self.hits += self._count_hits() - before
        theirs = [
            line for line in done.stderr.splitlines() if not line.startswith((b"buildcache: ", b"bash: "))
        ]
        return done.returncode if "echo piped" not in plumbing else None, done.stdout, theirs

    def _count_hits(self):
        with contextlib.suppress(FileNotFoundError):
            return (self.top / self.roots[0] / "state/counters").read_text().count("hits=")
        return 0


def play(top, recipe, front, history, *, remote):
    """Returns the numbers of hits and of steps. Both plays are at the same path, which a result may hold."""
    worlds = []
    for cached in (False, True):
        worlds.append(world := World(top, recipe, front, cached=cached, remote=remote))
        try:
            for changes, run in history:
                for verb, *arguments in [*changes, run]:
                    getattr(world, verb)(*arguments)
        finally:
            os.chdir("/")
            shutil.rmtree(top)
    for number, (plain, cached) in enumerate(zip(worlds[0].seen, worlds[1].seen, strict=True)):
        assert cached == plain, f"at step {number}"
    return worlds[1].hits, len(worlds[1].seen)


def _put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.write_text(text)


def _remove(path):
    shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink(missing_ok=True)


def _bytes(path):
    return path.read_bytes() if path.is_file() else None
