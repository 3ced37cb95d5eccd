"""The library's store and restore, beside its floors and peers."""

from __future__ import annotations

import cProfile
import os
import pstats
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import chdir
from functools import partial
from itertools import cycle
from multiprocessing import get_context
from pathlib import Path
from timeit import timeit

from benchmarks.commands import SETTLE
from benchmarks.contenders import (
    Contender,
    DiskCache,
    Dvc,
    Floor,
    Ours,
    StockCacheDir,
    SystemCalls,
    clone,
    compare_inodes,
)
from benchmarks.data import Build
from benchmarks.harness import FLOOR, OURS, Suite, Turns, Work, execute, measure, require
from benchmarks.servers import program
from buildcache import Cache, action_hash, rule_hash

Makers = Mapping[str, Callable[[Path], Contender]]

_TURNS = 5
DISKCACHE: Makers = {
    "diskcache: in its database": partial(DiskCache, in_database=True),
    "diskcache: in files": partial(DiskCache, in_database=False),
}
EVERYONE: Makers = {FLOOR: Floor, OURS: Ours, **DISKCACHE, "dvc-data": Dvc, "SCons": StockCacheDir}
STORING: Makers = {**EVERYONE, "our system calls alone": SystemCalls}


def small_build(suite: Suite, kibibytes: int = 16) -> Build:
    return Build.of_rules(suite.size(2000, 200), 3, kibibytes * 1024)


def race_stores(
    suite: Suite,
    title: str,
    build: Build,
    makers: Makers,
    at_most: dict[str, float] | None = None,
    rounds: int = 0,
) -> None:
    def trial(make: Callable[[Path], Contender], folder: Path) -> Iterator[Work]:
        contender = make(folder / "cache")
        yield contender.store(build, build.write(folder / "build"))
        (target := folder / "target").mkdir()
        contender.restore(build, str(target))()
        build.check(str(target))
        if build.file_size >= 2**20:
            shutil.rmtree(folder)

    trials = {name: partial(trial, make) for name, make in makers.items()}
    suite.race(title, len(build.files), "file", trials, at_most, rounds)


def filled(suite: Suite, build: Build, makers: Makers, place: Path | None = None) -> dict[str, Contender]:
    contenders = {}
    for number, (name, make) in enumerate(makers.items()):
        if suite.follower and name != OURS:
            continue
        folder = place / f"cache{number}" if place else suite.new_folder()
        folder.mkdir(exist_ok=True)
        contenders[name] = make(folder / "cache")
        contenders[name].store(build, build.write(folder / "build"))()
    return contenders


def race_restores(
    suite: Suite,
    title: str,
    build: Build,
    contenders: Mapping[str, Contender],
    at_most: dict[str, float] | None = None,
    *,
    place: Path | None = None,
    rounds: int = 0,
) -> None:
    def trial(contender: Contender, folder: Path) -> Iterator[Work]:
        (target := place / folder.name if place else folder / "target").mkdir()
        yield contender.restore(build, str(target))
        build.check(str(target))
        if build.file_size >= 2**20:
            shutil.rmtree(target)

    trials = {name: partial(trial, contender) for name, contender in contenders.items()}
    suite.race(title, len(build.files), "file", trials, at_most, rounds)


def small(suite: Suite) -> None:
    build = small_build(suite)
    race_restores(suite, "Restore, small rules", build, filled(suite, build, EVERYONE))
    few = {name: make for name, make in STORING.items() if name not in ("dvc-data", "SCons")}
    for size, makers in ((1, few), (4, few), (16, STORING)):
        title = f"Store, small rules of {size} KiB files"
        race_stores(suite, title, small_build(suite, size), makers)


def profile(suite: Suite) -> None:
    """Where the time of the small rules goes. cProfile times the C calls, and a plain run gives the total."""
    build = small_build(suite)
    totals: dict[str, float] = {}
    for profiling in (False, True):
        folder = suite.new_folder()
        ours, source = Ours(folder / "cache"), build.write(folder / "build")
        (target := folder / "target").mkdir()
        for verb, work in (
            ("store", ours.store(build, source)),
            ("restore", ours.restore(build, str(target))),
        ):
            if not profiling:
                totals[verb] = timeit(work, number=1)
                continue
            (profiler := cProfile.Profile()).runcall(work)
            parts = {"link": 0.0, "other system calls": 0.0, "hashing": 0.0}
            for name, call in pstats.Stats(profiler).get_stats_profile().func_profiles.items():
                if "posix." in name:
                    parts["link" if "posix.link" in name else "other system calls"] += call.tottime
                elif name == "hash_open_file":
                    parts["hashing"] += call.tottime
            for part, seconds in (parts | {"all, without the profiler": totals[verb]}).items():
                if seconds:
                    suite.note(
                        f"Profile of a small {verb}", part, seconds / len(build.files) * 1e6, "µs/file"
                    )
        build.check(str(target))


def tree(suite: Suite) -> None:
    build = Build.of_one_tree(suite.size(10_000, 1000), 4096)
    race_restores(
        suite,
        "Restore, one large tree",
        build,
        filled(suite, build, EVERYONE),
        {FLOOR: 1},
        rounds=7,
    )
    race_stores(suite, "Store, one large tree", build, STORING, rounds=7)


def large(suite: Suite) -> None:
    build = Build.of_rules(1, 16, suite.size(16, 2) * 2**20)
    makers = {name: make for name, make in EVERYONE.items() if name != "diskcache: in its database"}
    race_restores(suite, "Restore, large files", build, filled(suite, build, makers), rounds=3)
    race_stores(suite, "Store, large files", build, makers, {FLOOR: 1 / 0.9}, rounds=3)
    folder, (rule,) = suite.new_folder(), build.rules
    arguments = (rule.key, build.write(folder / "build"), rule.files)
    code = f"assert Cache('{folder}/cache').store_artifacts{arguments}"
    suite.note("Store, large files", "peak memory", measure(code)[1], "MB")
    Ours(folder / "cache").restore(build, str(folder / "target"))()
    build.check(str(folder / "target"))


def already_right(suite: Suite) -> None:
    build = small_build(suite)

    def trial(contender: Contender, folder: Path) -> Iterator[Work]:
        if isinstance(contender, Floor):
            contender.place = os.link
        contender.restore(build, str(folder))()
        if isinstance(contender, Floor):
            contender.place = compare_inodes
        yield contender.restore(build, str(folder))
        build.check(str(folder))

    trials = {name: partial(trial, contender) for name, contender in filled(suite, build, EVERYONE).items()}
    suite.race("Restore over right outputs", len(build.files), "file", trials)


def copies(suite: Suite) -> None:
    build = small_build(suite)
    copying: Makers = {OURS: partial(Ours, mode="copy"), **DISKCACHE, "SCons": StockCacheDir}
    contenders = filled(suite, build, {FLOOR: partial(Floor, place=shutil.copyfile), **copying})
    race_restores(suite, "Restore, copy mode", build, contenders, {"SCons": 1})

    image, mount = (folder := suite.new_folder()) / "xfs.img", folder / "xfs"
    mount.mkdir()
    with image.open("wb") as file:
        file.truncate(4 * 2**30)
    mounting = [
        [program("mkfs.xfs") or "false", "-q", str(image)],
        ["mount", "-o", "loop", str(image), str(mount)],
    ]
    if any(subprocess.run(command, capture_output=True).returncode for command in mounting):
        return suite.skip("clones", "root, loop mounts and xfsprogs")
    try:
        build = Build.of_rules(suite.size(100, 10), 3, 2**20)
        contenders = filled(suite, build, {FLOOR: partial(Floor, place=clone), **copying}, mount)
        return race_restores(suite, "Restore, clones on XFS", build, contenders, place=mount, rounds=3)
    finally:
        execute(["umount", "--lazy", str(mount)])


def crowded(suite: Suite) -> None:
    """A new cache replaces one output, as each `buildcache run` does, among few files and among many."""
    build, count = Build.of_rules(1, 1, 1024), suite.size(100_000, 2000)
    root, empty, full = (suite.new_folder() for _ in range(3))
    Ours(root).store(build, build.write(empty))()
    for number in range(count):
        (full / str(number)).touch()

    def trial(target: Path, _: Path) -> Iterator[Work]:
        ours = Ours(root, "copy")
        (target / "0.0").unlink(missing_ok=True)
        (target / "0.0").write_text("old")
        yield ours.restore(build, str(target))
        ours.cache.close()
        require((target / "0.0").read_bytes() == build.content("0.0"), "the new output")

    trials = {OURS: partial(trial, full), "an empty folder": partial(trial, empty)}
    suite.race(f"Restore beside {count:,} files", 1, "restore", trials)


def two_processes(suite: Suite) -> None:
    build = small_build(suite)
    halves = [Build(build.rules[start::2], build.file_size) for start in (0, 1)]

    def trial(contender: Contender, folder: Path) -> Iterator[Work]:
        context = get_context("fork")
        barrier = context.Barrier(3)

        def child(half: Build, target: Path) -> None:
            target.mkdir()
            work = contender.restore(half, str(target))
            barrier.wait(60), barrier.wait(60)
            work()
            barrier.wait(60)
            half.check(str(target))

        children = [
            context.Process(target=child, args=(half, folder / str(n))) for n, half in enumerate(halves)
        ]
        for process in children:
            process.start()
        barrier.wait(60)
        yield lambda: (barrier.wait(60), barrier.wait(60))
        for process in children:
            process.join()
            require(process.exitcode == 0, "a child's restore")

    contenders = filled(suite, build, {FLOOR: Floor, OURS: Ours, **DISKCACHE, "SCons": StockCacheDir})
    trials = {name: partial(trial, contender) for name, contender in contenders.items()}
    suite.race("Restore, two processes", len(build.files), "file", trials)


def values(suite: Suite) -> None:
    """1 KiB each. The floor is one plain file per value."""
    data = {action_hash(number): os.urandom(1024) for number in range(suite.size(2000, 500))}
    absent = [action_hash(["absent", key]) for key in data]
    Verbs = tuple[Callable[[str, bytes], object], Callable[[str], bytes | None]]

    def ours(folder: Path) -> Verbs:
        cache = Cache(folder)
        return cache.store_value, lambda key: getattr(cache.restore_value(key), "value", None)

    def peer(folder: Path) -> Verbs:
        cache = DiskCache(folder, in_database=True).cache
        return cache.set, cache.get

    def floor(folder: Path) -> Verbs:
        def put(key: str, value: bytes) -> None:
            os.write(descriptor := os.open(f"{folder}/{key}", os.O_WRONLY | os.O_CREAT), value)
            os.close(descriptor)

        def get(key: str) -> bytes | None:
            try:
                descriptor = os.open(f"{folder}/{key}", os.O_RDONLY)
            except FileNotFoundError:
                return None
            value = os.read(descriptor, 4096)
            os.close(descriptor)
            return value

        return put, get

    def store(verbs: Verbs, keys: list[str]) -> None:
        for key in keys:
            verbs[0](key, data[key])

    def restore(verbs: Verbs, keys: list[str]) -> None:
        require(list(map(verbs[1], keys)) == list(map(data.get, keys)), "the values")

    def stores(make: Callable[[Path], Verbs]) -> Turns:
        while verbs := make(suite.new_folder()):
            for keys in _in_turns(list(data)):
                yield partial(store, verbs, keys), partial(restore, verbs, keys)

    def restores(make: Callable[[Path], Verbs], wanted: list[str]) -> Turns:
        store(verbs := make(suite.new_folder()), list(data))
        for keys in cycle(_in_turns(wanted)):
            yield partial(restore, verbs, keys), lambda: None  # The work checks what it gets.

    makers = {FLOOR: floor, OURS: ours, "diskcache": peer}
    for title, turns in (
        ("Restore, values", partial(restores, wanted=list(data))),
        ("Store, values", stores),
        ("Misses", partial(restores, wanted=absent)),
    ):
        sides = {name: turns(make) for name, make in makers.items()}
        suite.race_in_turns(title, len(data) // _TURNS, "key", sides, {}, _TURNS)


def _in_turns(keys: list[str]) -> list[list[str]]:
    return [keys[start::_TURNS] for start in range(_TURNS)]


def rules(suite: Suite) -> None:
    """A hit and a miss through `rule`, beside the calls that it stands for."""
    top, count = suite.new_folder(), suite.size(1000, 100)
    steps = [([f"{n}.{kind}" for kind in "chi"], [f"{n}.{kind}" for kind in "ods"]) for n in range(count)]
    sources, turn = [top / name for inputs, _ in steps for name in inputs], count // 20
    for path in sources:
        path.write_bytes(os.urandom(4096))
    execute(["git", "init", "-q"], top)  # Outside a checkout, a miss looks for one in each folder above.
    time.sleep(SETTLE)

    def build(inputs: list[str], outputs: list[str]) -> None:
        for path, name in zip(inputs, outputs, strict=True):
            Path(name).write_bytes(Path(path).read_bytes())

    def bare(cache: Cache, inputs: list[str], outputs: list[str]) -> bool:
        key = rule_hash(["cc", "-c", inputs[0]], cache.hash_files(inputs), outputs)
        if not (hit := bool(cache.restore_artifacts(key, ".", expect=outputs))):
            build(inputs, outputs)
            cache.store_artifacts(key, ".", outputs)
        return hit

    def ruled(cache: Cache, inputs: list[str], outputs: list[str]) -> bool:
        with cache.rule(["cc", "-c", inputs[0]], inputs=inputs, outputs=outputs) as rule:
            if not rule.hit:
                build(inputs, outputs)
        return rule.hit

    def take(step: Callable[..., bool], cache: Cache, part: slice, *, hits: bool) -> None:
        require({step(cache, *each) for each in steps[part]} == {hits}, "the hits")

    def check(part: slice) -> None:
        for inputs, outputs in steps[part]:
            for path, name in zip(inputs, outputs, strict=True):
                require(Path(name).read_bytes() == Path(path).read_bytes(), f"the content of {name}")

    def clear(part: slice) -> None:
        aside = suite.new_folder()
        for name in filter(os.path.exists, (name for _, outputs in steps[part] for name in outputs)):
            os.rename(name, aside / name)

    def new_cache() -> Cache:
        (cache := Cache(suite.new_folder())).hash_files(sources)
        return cache

    def turns(step: Callable[..., bool], *, hits: bool) -> Turns:
        if hits:
            clear(slice(count))
            take(step, filled := new_cache(), slice(count), hits=False)
        while True:
            cache = filled if hits else new_cache()
            for start in range(0, count, turn):
                clear(part := slice(start, start + turn))
                yield partial(take, step, cache, part, hits=hits), partial(check, part)

    with chdir(top):
        for title, hits, target in (("hit", True, 1.3), ("miss", False, 1.4)):
            sides = {"the bare calls": turns(bare, hits=hits), OURS: turns(ruled, hits=hits)}
            suite.race_in_turns(
                f"A {title} through `rule`", turn, "rule", sides, {"the bare calls": target}, count // turn
            )


def needs(suite: Suite) -> None:
    """Each entry needs the two before it, so the graph is as deep as a chain and full of sharing."""
    count = suite.size(10_000, 1000)
    cache, keys = Cache(suite.new_folder()), [action_hash(number) for number in range(count)]
    for number, key in enumerate(keys):
        cache.store_value(key, key.encode(), needs=keys[max(0, number - 2) : number])

    def trial(top: int, times: int, folder: Path) -> Iterator[Work]:
        key, found = keys[top - 1], list[object]()
        yield lambda: found.extend(cache.restore_value(key) for _ in range(times))
        require([getattr(each, "value", None) for each in found] == [key.encode()] * times, "the value")

    trials = {OURS: partial(trial, count, 1), "a tenth, ten times": partial(trial, count // 10, 10)}
    suite.race("Hit on a graph of needs", count, "entry", trials)
