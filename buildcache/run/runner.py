"""One cached run: look it up, or else take its turn, run it and store it."""

from __future__ import annotations

import os
import time
from contextlib import ExitStack, suppress

from buildcache import events
from buildcache.disk import system
from buildcache.disk.entries import ACTION
from buildcache.engine import needs
from buildcache.errors import Miss, NonDeterminismError, UsageError, describe
from buildcache.keys import action_hash
from buildcache.results import NotStored
from buildcache.run import discovered, explain
from buildcache.run.stdin import Stdin
from buildcache.run.transcript import STDERR, STDOUT, Transcript, emit
from buildcache.units import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.entries import Entry
    from buildcache.run.job import Facts, Job
    from buildcache.run.process import Process
    from buildcache.session import Session, StoreResult


class RunResult:
    """`returncode` is negative for a signal. `reproducible` is None unless a hit was rechecked.

    `explanation` has the lines that `explain` prints. `stdout` and `stderr` are empty with caching off.
    """

    def __init__(self) -> None:
        self.returncode = 0
        self.hit = False
        self.stored = False
        self.reproducible: bool | None = None
        self.key: str | None = None
        self.stdout = b""
        self.stderr = b""
        self.explanation: list[str] = []

    def __repr__(self) -> str:
        return f"RunResult(returncode={self.returncode}, hit={self.hit}, stored={self.stored})"


class Runner:
    def __init__(self, session: Session, job: Job, *, explain: bool, recheck: float) -> None:
        if not isinstance(recheck, int | float) or not 0 <= recheck <= 1:
            raise UsageError(f"recheck must be a probability from 0 to 1, not {recheck!r}")
        self._session = session
        self._job = job
        self._explaining = explain
        self._rechecking = int.from_bytes(os.urandom(4)) < recheck * 2**32
        self._mode = "copy" if session.settings.sources["mode"] == "default" else session.settings.mode
        self._stdin = Stdin()
        self._result = RunResult()
        self._facts: Facts = {}
        self._expected: Transcript | None = None  # The hit that is being rechecked.
        self.interruption = 0

    def run(self) -> RunResult:
        if not self._session.settings.enabled:
            return self._run_uncached("caching is turned off")
        try:
            self._facts = self._read_facts()
        except (OSError, Miss) as error:
            events.warn(f"running without the cache: {describe(error)}")
            return self._run_uncached("an input cannot be read")
        for pattern in self._job.unmatched:
            events.warn(f"the input {pattern!r} matches no file")
        if (miss := self._look_up()) is not None:
            with ExitStack() as stack:
                if self._take_turn(stack):
                    miss = self._look_up()
                if miss is not None:
                    self._run_and_store(miss)
        return self._result

    def _read_facts(self) -> Facts:
        return self._job.facts(self._session.root.path) | self._stdin.facts

    # Hits

    def _look_up(self) -> Miss | None:
        job, miss = self._job, Miss("absent", "no entry has this key")
        try:
            for found in (
                discovered.candidates(self._session, job, _key(self._facts)) if job.depfile else [{}]
            ):
                try:
                    self._replay(self._facts | found)
                except Miss as error:
                    miss = error
                    if self._expected:
                        break
                else:
                    return None
        except BrokenPipeError:
            raise
        except OSError as error:
            return Miss("error", describe(error))
        return miss

    def _replay(self, facts: Facts) -> None:
        session, job, key = self._session, self._job, _key(facts)
        entry, value = session.restore_value(key)
        transcript = Transcript.decode(value)
        if self._stdin.is_open_pipe and not transcript.ignores_stdin:
            raise Miss("absent", "standard input is a pipe, and the command may read it")
        if self._rechecking:
            if job.outputs:
                session.find(key, lambda store: needs.Finder(store).find(key))
            self._expected = transcript
            raise Miss("recheck", "rechecking a hit")
        if job.outputs:
            entry, _ = session.restore_artifacts(key, job.cwd, job.outputs, None, self._mode)
        if job.depfile:
            discovered.write_depfile(job, transcript.depfile or b"")
        self._finish_hit(entry, facts, transcript)

    def _finish_hit(self, entry: Entry, facts: Facts, transcript: Transcript) -> None:
        self._session.hit(entry)
        self._result.hit, self._result.key = True, _key(facts)
        self._result.stdout, self._result.stderr = transcript.printed(STDOUT), transcript.printed(STDERR)
        self._explain("hit")
        explain.LastRun(self._session.root, self._job).write(facts)
        transcript.replay()

    # Misses

    def _take_turn(self, stack: ExitStack) -> bool:
        """Wait for any identical command. Returns whether one may have finished since we looked."""
        from buildcache.disk import locks

        session, key = self._session, _key(self._facts)
        with suppress(OSError, Miss):  # In a read-only cache there is nothing to wait for.
            try:
                stack.enter_context(locks.held(session.root, f"run-{key}", wait=False, keep=False))
            except locks.Busy:
                stack.enter_context(locks.held(session.root, f"run-{key}", keep=False))
                self._facts = self._read_facts()
                return not self._expected
        first = discovered.slot_key(key, 0) if self._job.depfile else key
        return not self._expected and session.store.has_entry(first + ACTION)

    def _run_and_store(self, miss: Miss) -> None:
        job, result = self._job, self._result
        last_run = explain.LastRun(self._session.root, job)
        if not self._expected:
            self._session.missed(_key(self._facts), miss)
        if self._explaining:
            self._explain_miss(miss, last_run.read())

        versions = dict(job.versions)
        fence, started = system.time_fence(), time.monotonic()
        self._stdin.watch()
        process = self._execute(stdin=self._stdin.is_file or self._stdin.is_open_pipe, record=True)
        cost = time.monotonic() - started
        transcript = process.transcript
        transcript.ignores_stdin = self._stdin.went_unread()
        result.stdout, result.stderr = transcript.printed(STDOUT), transcript.printed(STDERR)

        found: Facts = {}
        try:
            self._check_outcome(process)
            if job.depfile:
                found, transcript.depfile = discovered.read_depfile(job, fence)
            self._check_inputs(versions)
            _check_outputs(job, fence)
            self._store(found, transcript, cost)
        except (Miss, OSError, UsageError) as error:
            self._explain(f"not stored: {describe(error)}")
            if isinstance(error, UsageError):
                events.warn(f"not stored: {error}")
        last_run.write(self._facts | found)

    def _run_uncached(self, reason: str) -> RunResult:
        self._explain(f"not cached: {reason}")
        self._execute(stdin=True, record=False)
        return self._result

    def _execute(self, *, stdin: bool, record: bool) -> Process:
        from buildcache.engine.unshare import unshare
        from buildcache.run.process import Process

        for path in self._job.outputs.values():
            try:
                unshare(path)
            except OSError as error:
                events.warn(f"cannot make an output private: {describe(error)}")
        process = Process(self._job.command, self._job.cwd)
        self._result.returncode = process.run(stdin=stdin, record=record)
        self.interruption = process.interruption
        return process

    def _check_outcome(self, process: Process) -> None:
        if process.interruption:
            raise Miss("error", "the command was interrupted")
        if self._result.returncode:
            if self._expected:
                raise self._not_reproducible("it failed this time")
            raise Miss("error", "the command failed")
        if process.incomplete:
            raise Miss("error", process.incomplete)
        if self._stdin.is_open_pipe and not process.transcript.ignores_stdin:
            raise Miss("error", "the command may have read the pipe on its standard input")

    def _check_inputs(self, versions: dict[str, tuple[int, ...]]) -> None:
        if changed := explain.changes(self._facts, self._read_facts()):
            raise Miss("error", f"while the command ran, {changed[0]}")
        for path, version in self._job.versions.items():  # An edit that was undone leaves the hash as it was.
            if versions.get(path) != version:
                raise Miss("error", f"{path!r} changed while the command ran")

    def _store(self, found: Facts, transcript: Transcript, cost: float) -> None:
        session, job = self._session, self._job
        self._result.key = key = _key(self._facts | found)
        try:
            if job.outputs:
                _require(session.store_artifacts(key, job.outputs, self._mode, cost))
            elif self._expected and self._expected.printed(STDOUT) != transcript.printed(STDOUT):
                raise self._not_reproducible("its standard output differs")
        except NonDeterminismError as error:
            raise self._not_reproducible(f"{', '.join(error.differences)} came out differently") from None
        if self._expected:
            self._result.reproducible = True
            self._explain("rechecked: the result is the same")
            return
        with suppress(NonDeterminismError):  # A pool holds an earlier transcript, which will do.
            _require(session.store_value(key, transcript.encode(), cost, replace=True))
        if job.depfile:
            discovered.remember(session, _key(self._facts), found)
        self._result.stored = True

    # Reports

    def _not_reproducible(self, how: str) -> Miss:
        import shlex

        self._result.reproducible = False
        events.warn(f"not reproducible: {shlex.join(self._job.command)}: {how}")
        return Miss("error", "the command is not reproducible")

    def _explain_miss(self, miss: Miss, before: Facts | None) -> None:
        now = self._facts
        if before and self._job.depfile:  # Those that were discovered last time, as they are now.
            job = self._job
            names = [name for name in before if name.startswith("input ") and name not in now]
            paths = {name: job.locate(job.base.local(name.removeprefix("input "))) for name in names}
            with suppress(OSError, Miss, ValueError):
                now = now | job.hash_paths(paths)
        changes = [] if self._expected else explain.changes(before, now)
        if not changes and miss.kind == "absent" and not self._stdin.is_open_pipe:
            changes = ["nothing changed, but the last result was not stored or has been trimmed"]
        for line in changes if miss.kind == "absent" and changes else [*changes, miss.reason]:
            self._explain(f"miss: {line}")

    def _explain(self, line: str) -> None:
        if self._explaining:
            self._result.explanation.append(line)
            emit(STDERR, f"buildcache: {printable(line)}\n".encode())


def _key(facts: Facts) -> str:
    return action_hash(["buildcache run", facts])


def _require(outcome: StoreResult) -> None:
    if isinstance(outcome, NotStored):
        raise Miss("error", outcome.reason)


def _check_outputs(job: Job, fence: int) -> None:
    for path in job.outputs.values():
        if not os.path.lexists(path):
            raise UsageError(f"the command did not write its output {path!r}")
        # It will have written through the link, and the link alone would bring none of that back.
        if os.path.islink(path) and os.lstat(path).st_ctime_ns <= fence:
            raise UsageError(f"the output {path!r} is a symlink that the command did not make")
