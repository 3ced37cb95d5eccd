"""One cached run: look it up, or else take its turn, run it and store it."""

from __future__ import annotations

import os
import time

from buildcache import events
from buildcache.disk import system
from buildcache.disk.entries import ACTION, artifacts
from buildcache.errors import CacheError, Miss, NonDeterminismError, UsageError, describe, suppress
from buildcache.keys import action_hash
from buildcache.run.explain import LastRun, why_it_runs
from buildcache.run.stdin import Stdin
from buildcache.run.transcript import STDERR, STDOUT, Transcript, emit
from buildcache.units import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from contextlib import ExitStack

    from buildcache.run.job import Facts, Job
    from buildcache.run.process import Process
    from buildcache.session import Session
    from buildcache.storing import StoreResult

_TIED = b"tied"  # In place of a transcript: the result is under a key that covers the working directory too.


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
        settings = session.settings
        asked_for_links = settings.mode == "hardlink" or settings.sources["mode"] == "argument"
        self._mode = settings.mode if asked_for_links else "copy"  # make and ninja compare mtimes.
        self._stdin = Stdin()
        self._result = RunResult()
        self._facts: Facts = {}
        self._expected: Transcript | None = None  # The hit that is being rechecked.
        self._last_run = LastRun(session.root, job)
        self.process: Process | None = None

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
        found = self._look_up()
        if isinstance(found, Miss):
            from contextlib import ExitStack

            with ExitStack() as stack:
                if self._take_turn(stack):
                    found = self._look_up()
                if isinstance(found, Miss):
                    self._run_and_store(found)
                    return self._result
        self._stdin.skip(found.stdin_taken)
        found.replay()
        return self._result

    def _read_facts(self) -> Facts:
        return self._job.facts(self._session) | self._stdin.facts

    # Hits

    def _look_up(self) -> Transcript | Miss:
        """On a hit the outputs are in place, and the transcript remains to be replayed."""
        job, miss = self._job, Miss("absent", "no entry has this key")
        lists: Iterable[Facts] = [{}]
        if job.depfile:
            from buildcache.run import discovered

            lists = discovered.candidates(self._session, job, _key(self._facts))
        try:
            for found in lists:
                try:
                    return self._restore(self._facts | found)
                except Miss as error:
                    miss = error
                    if self._expected:
                        break
        except OSError as error:
            return Miss("error", describe(error))
        return miss

    def _restore(self, facts: Facts) -> Transcript:
        session, job, key = self._session, self._job, _key(facts)
        entry, value = session.restore_value(key)
        if value == _TIED:
            entry, value = session.restore_value(key := _key(facts, job.cwd))
        transcript = Transcript.decode(value, job.base)
        if self._stdin.is_stream and not transcript.ignores_stdin:
            raise Miss("stdin", "standard input is a pipe, and the command may read it")
        if self._rechecking:
            if job.outputs:
                from buildcache.engine import needs

                found = session.find(
                    key, lambda store, entry: needs.Finder(store).check_content(store, entry)
                )
                if isinstance(found, Miss):
                    raise Miss(found.kind, found.reason)
            self._expected = transcript
            raise Miss("recheck", "rechecking a hit")
        if job.outputs:
            entry, _ = session.restore_artifacts(key, job.cwd, job.outputs, None, self._mode)
        if job.depfile:
            from buildcache.run import discovered

            discovered.write_depfile(session.root, job, transcript.depfile)

        session.hit(entry)
        self._result.hit, self._result.key = True, key
        self._result.stdout, self._result.stderr = transcript.printed(STDOUT), transcript.printed(STDERR)
        self._explain("hit")
        self._last_run.write(key, facts)
        return transcript

    # Misses

    def _take_turn(self, stack: ExitStack) -> bool:
        """Wait for any identical command. Returns whether one may have finished since we looked."""
        from buildcache.disk import locks
        from buildcache.run import discovered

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
        from buildcache.run import discovered, soundness

        job, result, before = self._job, self._result, self._last_run.read()
        if not self._expected:
            self._session.missed(_key(self._facts), miss)
        for line in why_it_runs(self._session, job, miss, before, self._facts) if self._explaining else ():
            self._explain(f"miss: {line}")
        may_read_outputs = job.covers_an_output and not self._outputs_come_from(before)
        versions = dict(job.versions)

        process = self._prepare()
        fence, started = system.time_fence(), time.monotonic()
        self._stdin.watch()
        result.returncode = process.run(stdin=self._stdin.is_passed_on, record=True)
        cost, transcript = time.monotonic() - started, process.transcript
        transcript.ignores_stdin, transcript.stdin_taken = self._stdin.went_unread(), self._stdin.taken()
        result.stdout, result.stderr = transcript.printed(STDOUT), transcript.printed(STDERR)

        found: Facts = {}
        try:
            self._check_outcome(process)
            if job.depfile:
                found, transcript.depfile = discovered.read_depfile(self._session, job, fence)
            soundness.check_inputs(job, self._facts, self._read_facts(), versions)
            soundness.check_outputs(job, fence)
            if may_read_outputs:
                raise Miss("error", "an output lay among the inputs before the command ran")
            tied = soundness.reads_above_its_base(job, found) or soundness.mentions_its_place(
                job, result.stdout
            )
            self._store(found, transcript, cost, tied=tied)
        except (Miss, OSError, UsageError) as error:
            self._explain(f"not stored: {describe(error)}")
            if isinstance(error, UsageError) and not self._explaining:
                events.warn(f"not stored: {error}")
        self._last_run.write(_key(self._facts | found), self._facts | found)
        if process.output_error and not result.returncode:
            raise CacheError(f"cannot pass on the command's output: {describe(process.output_error)}")

    def _outputs_come_from(self, facts: Facts | None) -> bool:
        """Whether the outputs are the stored result of those facts, and not, say, sources to be formatted."""
        from buildcache.disk import scan

        for key in (_key(facts), _key(facts, self._job.cwd)) if facts else ():
            with suppress(Miss, OSError, UsageError):
                stored = self._session.store.read_entry(key).nodes
                return artifacts(stored) == artifacts(scan.of_paths(self._job.outputs).nodes)
        return False

    def _run_uncached(self, reason: str) -> RunResult:
        self._explain(f"not cached: {reason}")
        self._result.returncode = self._prepare().run(stdin=True, record=False)
        return self._result

    def _prepare(self) -> Process:
        from buildcache.engine.unshare import unshare
        from buildcache.run.process import Process

        for path in self._job.outputs.values():
            try:
                unshare(self._session.root, path)
            except OSError as error:
                events.warn(f"cannot make an output private: {describe(error)}")
        self.process = Process(self._job.command, self._job.cwd)
        return self.process

    def _check_outcome(self, process: Process) -> None:
        if process.interruption:
            raise Miss("error", "the command was interrupted")
        if self._result.returncode:
            if self._expected:
                raise self._not_reproducible("it failed this time")
            raise Miss("error", "the command failed")
        if process.incomplete:
            raise Miss("error", process.incomplete)
        if self._stdin.is_stream and not process.transcript.ignores_stdin:
            raise Miss("error", "the command may have read the pipe on its standard input")

    def _store(self, found: Facts, transcript: Transcript, cost: float, *, tied: bool) -> None:
        from buildcache import storing
        from buildcache.run import discovered

        session, job, facts = self._session, self._job, self._facts | found
        self._result.key = key = _key(facts, job.cwd if tied else None)
        difference = ""
        try:
            if job.outputs:
                _require(storing.store_artifacts(session, key, job.outputs, self._mode, cost))
            elif self._expected and self._expected.printed(STDOUT) != transcript.printed(STDOUT):
                difference = "its standard output differs"
        except NonDeterminismError as error:
            difference = f"{', '.join(error.differences)} came out differently"
        if not self._expected:  # Even beside another run's outputs, or they could never be a hit again.
            with suppress(NonDeterminismError):  # A pool holds an earlier transcript, which will do.
                _require(storing.store_value(session, key, transcript.encode(job.base), cost, replace=True))
                if tied:
                    _require(storing.store_value(session, _key(facts), _TIED, replace=True))
            if job.depfile:
                discovered.remember(session, _key(self._facts), found)
        if difference:
            raise self._not_reproducible(difference)
        if self._expected:
            self._result.reproducible = True
            self._explain("rechecked: the result is the same")
        else:
            self._result.stored = True
            if tied:
                self._explain("stored for this directory alone, since it depends on where that lies")

    # Reports

    def _not_reproducible(self, how: str) -> Miss:
        import shlex

        self._result.reproducible = False
        events.warn(f"not reproducible: {shlex.join(self._job.command)}: {how}")
        return Miss("error", "the command is not reproducible")

    def _explain(self, line: str) -> None:
        if self._explaining:
            self._result.explanation.append(line)
            emit(STDERR, f"buildcache: {printable(line)}\n".encode())


def _key(facts: Facts, place: str | None = None) -> str:
    return action_hash(["buildcache run", facts, place])


def _require(outcome: StoreResult) -> None:
    if not outcome:
        raise Miss("error", getattr(outcome, "reason", ""))
