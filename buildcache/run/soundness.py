"""Whether a finished command's result follows from its key alone. Each check raises if it may not."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator

from buildcache.disk import temp
from buildcache.disk.nodes import parents
from buildcache.errors import Miss, UsageError
from buildcache.run import explain
from buildcache.run.job import Facts, Job

_CHUNK = 2**20


def check_inputs(job: Job, before: Facts, after: Facts, versions: dict[str, int]) -> None:
    if changed := explain.changes(before, after):
        raise Miss("error", f"while the command ran, {changed[0]}")
    for path, version in job.versions.items():  # An edit that was undone leaves the hash as it was.
        if versions.get(path) != version:
            raise Miss("error", f"{path!r} changed while the command ran")


def check_outputs(job: Job, fence: int) -> None:
    """What was there before the command started may be left over from a build with other inputs."""
    for path in job.outputs.values():
        if not os.path.lexists(path):
            raise UsageError(f"the command did not write its output {path!r}")
        if os.path.islink(path) and os.lstat(path).st_ctime_ns <= fence:
            raise UsageError(f"the output {path!r} is a symlink that the command did not make")
    for path, status in _output_files(job):
        if status.st_ctime_ns <= fence:
            raise Miss("error", f"the output {path!r} is older than the command, which did not write it")


def _output_files(job: Job) -> Iterator[tuple[str, os.stat_result]]:
    paths = list(job.outputs.values())
    for path in paths:
        if stat.S_ISDIR((status := os.lstat(path)).st_mode):
            paths += [f"{path}/{name}" for name in os.listdir(path) if not name.startswith(temp.PREFIX)]
        else:
            yield path, status


def reads_above_its_base(job: Job, discovered: Facts) -> bool:
    """Whether the command found, unprompted, an absolute path that may be in the checkout but is not in the
    base. In another checkout it would have found another file, and we would be hashing this one.
    """
    ours, arguments = set(parents(job.cwd)), "\0".join(job.command)
    for path in (name.removeprefix("input ") for name in discovered if job.base_is_guessed):
        folders = list(parents(path))[1:]
        if path.startswith("/") and not ours.isdisjoint(folders):
            own = next((folder for folder in folders if folder not in ours), path)
            if own not in arguments:
                return True
    return False


def mentions_its_place(job: Job, stdout: bytes) -> bool:
    """Whether the result has the checkout's absolute path in it, as debug information does."""
    folders = [os.fsencode(folder) for folder in job.base.outermost()]
    if not job.outputs:
        return any(folder in stdout for folder in folders)
    overlap = max(map(len, folders), default=0)
    for path, status in _output_files(job):
        if stat.S_ISLNK(status.st_mode):
            if any(folder in os.readlink(os.fsencode(path)) for folder in folders):
                return True
        elif stat.S_ISREG(status.st_mode):
            with open(path, "rb", buffering=0) as file:
                for offset in range(0, status.st_size, _CHUNK):
                    chunk = os.pread(file.fileno(), _CHUNK + overlap, offset)
                    if any(folder in chunk for folder in folders):
                        return True
    return False
