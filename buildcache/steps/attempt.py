"""One execution of a step, and whether its result follows from its key alone.

Each check raises a Miss that names the cause and the remedy.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Collection, Iterable
from contextlib import suppress
from functools import cache

from buildcache import events
from buildcache.disk import files, scan, system, temp
from buildcache.disk.entries import Entry, artifacts
from buildcache.disk.files import leaves
from buildcache.engine.placement import contains_cache
from buildcache.engine.unshare import unshare
from buildcache.errors import Miss, UsageError, describe, reporting
from buildcache.session import Session
from buildcache.steps import Facts, Step
from buildcache.steps.base import readable


class Attempt:
    """Make one just before the step runs, with the facts of its key.

    To be `exact` about which files are older than the step, it waits for the next tick of their clock. Only a
    step that discovers its inputs needs that.
    """

    def __init__(self, session: Session, step: Step, facts: Facts, *, exact: bool = True) -> None:
        self._step = step
        self._facts = facts
        self._versions = dict(step.versions)
        # Each old output's path and true mtime, by its inode and marked mtime.
        self._old: dict[tuple[int, int], tuple[str, int]] = {}
        paths = step.outputs.present().values()
        unshare_outputs(session, paths)
        for path, status in leaves(paths):
            self._mark(path, status)
        self.started = system.time_fence() if exact else system.file_time() - 1

    def _mark(self, path: str, status: os.stat_result) -> None:
        """Set an old output's mtime back by the least amount.

        Only a write or a new file can undo that, whereas chmod moves the ctime, and `cp -p` gives a new file
        the old one's mtime and often its inode.
        """
        with suppress(OSError):
            os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - 1), follow_symlinks=False)
        self._old[status.st_ino, os.lstat(path).st_mtime_ns] = path, status.st_mtime_ns

    def unmark(self) -> list[str]:
        """Call this when the step has ended, however it did.

        Returns the old outputs that it did not write.
        """
        untouched = []
        with suppress(OSError):
            for path, status in leaves(self._step.outputs.present().values()):
                if old := self._old.get((status.st_ino, status.st_mtime_ns)):
                    with suppress(OSError):
                        os.utime(path, ns=(status.st_atime_ns, old[1]), follow_symlinks=False)
                if old or status.st_ctime_ns <= self.started:
                    untouched.append(path)
        return untouched

    def check_inputs(self, now: Facts) -> None:
        before, versions = self._facts, self._step.versions
        changed = (
            [name for name in before.keys() | now.keys() if before.get(name) != now.get(name)]
            if now != before
            else []
        )
        # An edit that was undone leaves the hash as it was.
        changed += [
            f"input {name}"
            for name, version in versions.items()
            if self._versions.get(name, version) != version
        ]
        if changed:
            remedy = "if the command writes it, declare it as an output or exclude it"
            raise Miss("changed input", f"{readable(min(changed))} changed while the command ran: {remedy}")

    def outputs(self, untouched: list[str]) -> dict[str, str]:
        """The path of each output, by name. An `untouched` one may be left from a build with other inputs."""
        paths = self._step.outputs.present()
        missing = next((path for path in paths.values() if not os.path.lexists(path)), None)
        if missing := missing or self._step.outputs.unmatched(paths.values()):
            raise Miss(
                "missing output",
                f"the command did not write its output {missing!r}: check its name, and its folder",
            )
        if untouched:
            path = untouched[0]
            if path in paths.values() and os.path.islink(path):
                remedy = "name what it leads to"
                raise Miss(
                    "leftover", f"the output {path!r} is a symlink that the command did not make: {remedy}"
                )
            remedy = "delete it, or have --clean do so"
            raise Miss(
                "leftover", f"the output {path!r} is older than the command, which did not write it: {remedy}"
            )
        return paths


def check_replaceable(step: Step, entry: Entry) -> None:
    """Before a hit. An output that lies among the inputs may be a source, unless it is this very result."""
    there = {name: path for name, path in step.outputs.present().items() if os.path.lexists(path)}
    with suppress(UsageError):  # A pipe is no part of any result.
        if artifacts(scan.of_paths(there).nodes).items() <= artifacts(entry.nodes).items():
            return
    raise Miss("blocked", f"the output {step.covered_output!r} lies among the inputs, and may be a source")


def check_finished(paths: Iterable[str]) -> None:
    for path, status in leaves(paths):
        if stat.S_ISREG(status.st_mode) and not files.wait_for_writers(path, 0.25):
            raise Miss("left running", f"the output {path!r} is still open for writing: close it first")


def unshare_outputs(session: Session, paths: Iterable[str]) -> None:
    """See that no output is still a link to the cache, for a tool that rewrites it in place."""
    for path in paths:
        try:
            unshare(session.root, path)
        except OSError as error:
            events.warn(f"cannot replace a linked output with a copy: {describe(error)}")


def check_cleanable(session: Session, step: Step, were_built: Callable[[], bool]) -> None:
    """An output within an input folder or pattern may be a source, unless the outputs `were_built` here."""
    if name := step.edited_input():
        raise UsageError(f"--clean would delete {name!r}, which is an input too")
    paths = step.outputs.present().values()
    for path in paths:
        if os.path.isdir(path) and contains_cache(path, session.storage):
            raise UsageError(f"--clean would delete {path!r}, which holds the cache itself")
    with reporting("clean the outputs"):
        name = _input_among(paths, session, step)
    if name and not were_built():
        remedy = "if the command only writes it, exclude it from the inputs"
        raise UsageError(f"--clean would delete {name!r}, which is an input too: {remedy}")


def _input_among(paths: Iterable[str], session: Session, step: Step) -> str | None:
    """An input that lies in `paths`, or leads there through a symlink."""
    real = cache(os.path.realpath)

    def place(path: str) -> str:
        folder, name = os.path.split(path)
        return os.path.join(real(folder), name)

    doomed = {place(path) for path, _ in leaves(paths)}
    for name in step.reached_by_inputs(session) if doomed else ():
        path = place(step.locate(name))
        if path in doomed or (os.path.islink(path) and real(path) in doomed):
            return name
    return None


def clean_others(step: Step, restored: Collection[str]) -> None:
    """After a hit, remove the matches of patterns that a clean run would not have left."""
    clean(path for name, path in step.outputs.present().items() if name not in restored)


def clean(paths: Iterable[str]) -> None:
    for path in paths:
        try:
            temp.remove(path)
        except OSError:
            if not os.path.isdir(path) or os.listdir(path):  # A volume can only be emptied.
                raise
