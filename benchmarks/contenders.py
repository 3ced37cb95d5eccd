"""buildcache, its peers and the bare system calls, behind one interface.

Each method does whatever can be done in advance, and returns the work to time.
"""

from __future__ import annotations

import fcntl
import os
import shutil
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

import diskcache
import SCons.CacheDir
import SCons.Environment
import SCons.Node.FS
from blake3 import blake3
from dvc_data.hashfile import load
from dvc_data.hashfile.build import build as dvc_build
from dvc_data.hashfile.checkout import checkout
from dvc_data.hashfile.db.local import LocalHashFileDB
from dvc_data.hashfile.transfer import transfer
from dvc_objects.fs.local import localfs

from benchmarks.data import Build
from benchmarks.harness import Work, require
from buildcache import Cache

_FICLONE = 0x40049409


class Contender(Protocol):
    def store(self, build: Build, folder: str) -> Work: ...

    def restore(self, build: Build, folder: str) -> Work: ...


class Ours:
    def __init__(self, root: Path, mode: str = "auto") -> None:
        self.cache = Cache(root, mode)

    def store(self, build: Build, folder: str) -> Work:
        store = self.cache.store_artifacts
        return lambda: require(all(store(rule.key, folder, rule.outputs) for rule in build.rules), "stores")

    def restore(self, build: Build, folder: str) -> Work:
        restore = self.cache.restore_artifacts
        return lambda: require(all(restore(rule.key, folder) for rule in build.rules), "hits")


def clone(source: str, target: str) -> None:
    with open(source, "rb", buffering=0) as reading, open(target, "xb", buffering=0) as writing:
        fcntl.ioctl(writing, _FICLONE, reading.fileno())


def compare_inodes(source: str, target: str) -> None:
    require(os.lstat(source).st_ino == os.lstat(target).st_ino, "a link")


class Floor:
    """Hash and link to store; make folders and link to restore, with every path worked out beforehand."""

    def __init__(self, root: Path, place: Callable[[str, str], object] = os.link) -> None:
        self.paths: dict[str, str] = {}
        self.place = place
        self._root = root
        for shard in range(256):
            (root / f"files/v1/{shard:02x}").mkdir(parents=True)

    def store(self, build: Build, folder: str) -> Work:
        def one(name: str) -> None:
            descriptor, state = os.open(path := f"{folder}/{name}", os.O_RDONLY), blake3()
            if build.file_size < 2**18:
                state.update(os.read(descriptor, build.file_size))
            else:
                buffer = memoryview(bytearray(2**18))
                while count := os.readv(descriptor, [buffer]):
                    state.update(buffer[:count])
            os.close(descriptor)
            digest = state.hexdigest()
            self.paths[name] = stored = f"{self._root}/files/v1/{digest[:2]}/{digest}"
            os.link(path, stored)

        def on_two_threads() -> None:
            with ThreadPoolExecutor(2) as threads:
                list(threads.map(one, build.files))

        return on_two_threads if build.file_size >= 2**20 else lambda: list(map(one, build.files))

    def restore(self, build: Build, folder: str) -> Work:
        folders = [f"{folder}/{name}" for name in build.folders]
        pairs, place = [(self.paths[name], f"{folder}/{name}") for name in build.files], self.place

        def work() -> None:
            for path in folders:
                os.mkdir(path)
            for source, target in pairs:
                place(source, target)

        return work


class SystemCalls(Floor):
    """The floor with the further calls that the promises take, and as little Python around them as can be."""

    def store(self, build: Build, folder: str) -> Work:
        (meta := self._root / "meta").mkdir()
        (self._root / "temp").mkdir()
        for shard in (self._root / "files/v1").iterdir():
            shard.rmdir()  # Like buildcache, it starts from an empty root.

        def work() -> None:
            for shard in range(256):
                os.mkdir(f"{self._root}/files/v1/{shard:02x}")
            for shard_name in {rule.key[:2] for rule in build.rules}:
                os.mkdir(f"{meta}/{shard_name}")
            for rule in build.rules:
                for name in rule.files:
                    os.fstat(descriptor := os.open(path := f"{folder}/{name}", os.O_NOATIME))
                    digest = blake3(os.read(descriptor, build.file_size)).hexdigest()
                    os.fstat(descriptor)
                    os.fchmod(descriptor, 0o444)
                    os.utime(descriptor, ns=(1, 1))
                    self.paths[name] = stored = f"{self._root}/files/v1/{digest[:2]}/{digest}"
                    os.link(path, stored)
                    os.close(descriptor)
                os.write(descriptor := os.open(f"{self._root}/temp", os.O_WRONLY | os.O_TMPFILE), bytes(150))
                os.link(
                    f"/proc/self/fd/{descriptor}", f"{meta}/{rule.key[:2]}/{rule.key}", src_dir_fd=descriptor
                )
                os.close(descriptor)

        return work


class DiskCache:
    """One value per rule, no eviction bookkeeping and no fsync. Large files stream, one value each."""

    def __init__(self, root: Path, *, in_database: bool) -> None:
        self.cache = diskcache.Cache(
            str(root),
            eviction_policy="none",
            cull_limit=0,
            sqlite_synchronous=0,
            sqlite_mmap_size=2**30,
            disk_min_file_size=2**29 if in_database else 2**15,
        )

    def store(self, build: Build, folder: str) -> Work:
        def read(name: str) -> bytes:
            with open(f"{folder}/{name}", "rb", buffering=0) as file:
                return file.read()

        def work() -> None:
            for rule in build.rules:
                if build.file_size < 2**20:
                    self.cache.set(rule.key, {name: read(name) for name in rule.files})
                    continue
                for name in rule.files:
                    with open(f"{folder}/{name}", "rb") as file:
                        self.cache.set(name, file, read=True)

        return work

    def restore(self, build: Build, folder: str) -> Work:
        def work() -> None:
            for name in build.folders:
                os.makedirs(f"{folder}/{name}", exist_ok=True)
            for rule in build.rules:
                if build.file_size < 2**20:
                    for name, data in self.cache.get(rule.key).items():
                        with open(f"{folder}/{name}", "wb", buffering=0) as file:
                            file.write(data)
                    continue
                for name in rule.files:
                    with self.cache.read(name) as stored:
                        shutil.copyfile(stored.name, f"{folder}/{name}")

        return work


class Dvc:
    """With hard links, and the whole build as one tree, which spares it its cost per call."""

    def __init__(self, root: Path) -> None:
        self._database = LocalHashFileDB(localfs, str(root), type=["hardlink"])
        self._tree: Any = None

    def store(self, build: Build, folder: str) -> Work:
        def work() -> None:
            staging, _, tree = dvc_build(self._database, folder, localfs, "md5")
            transfer(staging, self._database, {tree.hash_info}, hardlink=True, shallow=False)
            self._tree = tree.hash_info

        return work

    def restore(self, build: Build, folder: str) -> Work:
        return lambda: checkout(folder, localfs, load(self._database, self._tree), self._database, force=True)


class StockCacheDir:
    """SCons's own push and retrieve functions, with its nodes and signatures made beforehand."""

    def __init__(self, root: Path) -> None:
        self._env = SCons.Environment.Environment(tools=[])
        self._env.CacheDir(str(root))

    def _each(self, action: Callable[..., object], build: Build, folder: str) -> Work:
        file_system = SCons.Node.FS.FS()  # The default one would keep every node for the rest of the run.
        nodes = [file_system.File(f"{folder}/{name}") for name in build.files]
        for name, node in zip(build.files, nodes, strict=True):
            node.cachesig = blake3(name.encode()).hexdigest(16)

        def work() -> None:
            for name in build.folders:
                os.makedirs(f"{folder}/{name}", exist_ok=True)
            for node in nodes:
                action([node], [], self._env)

        return work

    def store(self, build: Build, folder: str) -> Work:
        return self._each(SCons.CacheDir.CachePushFunc, build, folder)

    def restore(self, build: Build, folder: str) -> Work:
        return self._each(SCons.CacheDir.CacheRetrieveFunc, build, folder)
