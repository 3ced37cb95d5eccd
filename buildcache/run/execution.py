"""A miss: take our turn, run the command, and store its result if that follows from its key alone."""

from __future__ import annotations

import time
from contextlib import ExitStack, suppress

from buildcache import events, storing
from buildcache.disk import locks, scan, temp
from buildcache.disk.entries import ACTION, artifacts
from buildcache.disk.nodes import parents
from buildcache.errors import CacheError, Miss, NonDeterminismError, UsageError, describe, reporting
from buildcache.keys import companions_key
from buildcache.results import NotStored
from buildcache.run.discovery import slot_key
from buildcache.run.process import Process
from buildcache.run.recorder import Recorder
from buildcache.run.runner import DROPPED, PER_CHECKOUT, Runner, undeclared
from buildcache.run.transcript import STDERR, STDOUT, Transcript
from buildcache.steps import Facts, mentions
from buildcache.steps.attempt import Attempt, check_finished, clean, unshare_outputs
from buildcache.units import first_few


def execute(runner: Runner, miss: Miss, *, cached: bool) -> Transcript | None:
    """Returns a transcript to replay, if an identical command stored its result while we waited."""
    if not cached:
        Execution(runner).run_uncached(miss)
        return None
    with ExitStack() as stack:
        found = runner.look_up() if _take_turn(runner, stack) else miss
        if not isinstance(found, Miss):
            return found
        _execution_for(runner).run_and_store(found)
    return None


def _execution_for(runner: Runner) -> Execution:
    if not runner.job.is_traced:
        return Execution(runner)
    from buildcache.run.tracing import TracedExecution

    return TracedExecution(runner)


def _take_turn(runner: Runner, stack: ExitStack) -> bool:
    """Wait for any identical command. Returns whether one may have finished since we looked."""
    root, lock = runner.session.root, f"run-{runner.key}"
    with suppress(OSError, Miss):  # In a read-only cache there is nothing to wait for.
        try:
            stack.enter_context(locks.held(root, lock, wait=False, keep=False))
        except locks.Busy:
            stack.enter_context(locks.held(root, lock, keep=False))
            runner.read_facts()
            return not runner.hit_to_recheck
    first = slot_key(runner.key, 0) if runner.discovery else runner.key
    return not runner.hit_to_recheck and runner.session.storage.has_entry(first + ACTION)


class Execution:
    def __init__(self, runner: Runner) -> None:
        self.runner = runner
        self.session, self.job, self.result = runner.session, runner.job, runner.result
        self.process = Process(self.job.command, self.job.cwd, self.job.environment)
        self.places = [*self.job.base.places(), *self.job.tool_folders]
        self.recorder = Recorder(
            self.job.base, self.places, self.session.root.temp, echo=runner.echo, capture=runner.capture
        )

    def run_uncached(self, cause: Miss) -> None:
        if cause.kind == "off":
            self.runner.explain(f"not cached: {cause}")
        else:
            self._report("not cached", cause)
        self._clean()
        unshare_outputs(self.session, self.job.outputs.present().values())
        self._run(self.recorder if not self.runner.echo else None, stdin=True)

    def run_and_store(self, miss: Miss) -> None:
        runner, job = self.runner, self.job
        if not runner.hit_to_recheck:
            self.session.missed(runner.key, miss)
        if runner.explaining:
            self._explain(miss)
        if runner.force:
            with suppress(OSError):
                for facts, _ in list(runner.candidates()):
                    self._drop(facts)
        self._clean()
        may_read_outputs = job.covered_output and not runner.clean and not runner.last_run.left_the_outputs()

        with reporting("prepare the outputs"):
            attempt = Attempt(self.session, job, runner.facts)
        runner.stdin.watch()
        started = time.monotonic()
        try:
            self._run(self.recorder, stdin=runner.stdin.is_passed_on)
        finally:
            untouched = attempt.unmark()
        cost, transcript = time.monotonic() - started, self.recorder.transcript
        transcript.ignores_stdin, transcript.stdin_taken = runner.stdin.went_unread(), runner.stdin.taken()
        if job.has_outputs and job.may_cover_an_output and not may_read_outputs:
            runner.last_run.write_outputs()

        found: Facts = {}
        try:
            self._check_outcome()
            if name := job.edited_input():
                reason = "so the command's edits cannot be told from yours"
                raise Miss("in place", f"{name!r} is both an input and an output, {reason}")
            if may_read_outputs:
                remedy = "if it is a source, declare it as an input too, and otherwise exclude it"
                raise Miss("in place", f"an output lay among the inputs before the command ran: {remedy}")
            found = self.discover(attempt)
            attempt.check_inputs(job.facts(self.session) | runner.stdin.facts())
            self._store(
                found, self.outputs(attempt, untouched), cost, replace=miss.kind in ("forced", "dropped")
            )
        except (Miss, OSError, UsageError) as error:
            self._report("not stored", error if isinstance(error, Miss) else Miss("error", describe(error)))
        facts = runner.facts | found
        self.result.key = self.result.key or (job.key(facts) if found else runner.key)
        runner.audit(facts)
        runner.explain_key()
        # If nothing was discovered, keep the last record, so that `--explain` still knows the earlier inputs.
        if found or not runner.discovery:
            runner.last_run.write(self.result.key, facts)

    def _explain(self, miss: Miss) -> None:
        from buildcache.run.explain import why_it_runs

        runner = self.runner
        before, now = runner.last_run.anywhere(), runner.facts
        if before and runner.discovery:  # What was discovered last time, as it is now.
            with suppress(OSError, Miss, ValueError):
                now = now | runner.discovery.observe(
                    [name for name in before if name not in now and runner.discovery.knows(name)]
                )
        for line in why_it_runs(miss, before, now, per_checkout=runner.found_per_checkout):
            runner.explain(f"miss: {line}")

    def _clean(self) -> None:
        if self.runner.clean:
            with reporting("clean the outputs"):
                clean(self.job.to_clean())

    def _run(self, recorder: Recorder | None, *, stdin: bool) -> None:
        self.result.returncode = self.process.run(recorder, stdin=stdin)
        self.runner.interruption = self.process.interruption
        self.result.stdout = bytes(self.recorder.captured.pop(STDOUT))
        self.result.stderr = bytes(self.recorder.captured.pop(STDERR))

    def _check_outcome(self) -> None:
        process, stdin = self.process, self.runner.stdin
        if process.interruption:
            raise Miss("failed", "the command was interrupted")
        if error := process.output_error:
            if not isinstance(error, BrokenPipeError) and not self.result.returncode:
                raise CacheError(f"cannot pass on the command's output: {describe(error)}")
            raise Miss("failed", "the command's output could not be passed on")
        if self.result.returncode:
            raise self._not_reproducible("it failed this time") or Miss("failed", "the command failed")
        if process.left_running:
            raise Miss(
                "left running", "the command left a process running: have it wait for that, or detach it"
            )
        if self.recorder.problem:
            raise Miss("long log", self.recorder.problem)
        if stdin.was_edited():
            raise Miss("changed input", "standard input changed while the command ran")
        if stdin.read_terminal:
            raise Miss("stdin", "the command read its terminal: give the answer as an argument or in a file")
        if stdin.is_stream and not self.recorder.transcript.ignores_stdin:
            remedy = "redirect that from a file or /dev/null"
            raise Miss("stdin", f"the command may have read the pipe on its standard input: {remedy}")
        if name := self.job.named_file():
            raise undeclared(name)

    def discover(self, attempt: Attempt) -> Facts:
        """The inputs that the command has shown itself to have."""
        if not (self.runner.depfile and self.job.depfile):
            return {}
        found, self.recorder.transcript.depfile = self.runner.depfile.read(self.job.depfile, attempt.started)
        return found

    def outputs(self, attempt: Attempt, untouched: list[str]) -> dict[str, str]:
        return attempt.outputs(untouched)

    def note_folders(self, content: scan.Scan) -> None:
        """Add the permissions of any folders that a hit makes, though no output lies in them."""

    def _store(self, found: Facts, outputs: dict[str, str], cost: float, *, replace: bool) -> None:
        runner, session, job = self.runner, self.session, self.job
        check_finished(outputs.values())
        per_checkout = self.is_per_checkout(found, outputs)
        facts, transcript = runner.facts | found, self.recorder.transcript
        self.result.key = key = (
            job.key(facts, per_checkout=per_checkout) if found or per_checkout else runner.key
        )
        difference = ""
        if runner.hit_to_recheck:
            _, entry, earlier = runner.hit_to_recheck
            before, now = (
                artifacts(entry.nodes) if job.has_outputs else {},
                artifacts(scan.of_paths(outputs).nodes),
            )
            if names := [name for name in sorted(before | now) if before.get(name) != now.get(name)]:
                difference = _came_out_differently(names)
            elif not outputs and earlier.printed(STDOUT, job.base) != transcript.printed(STDOUT, job.base):
                difference = "its standard output differs"
            if failure := self._not_reproducible(difference):
                raise failure
            self.result.reproducible = True
            runner.explain("rechecked: the result is the same")
            return
        try:
            if job.has_outputs:
                self._require(
                    storing.store_artifacts(
                        session, key, outputs, runner.mode, cost, check=self.note_folders, replace=replace
                    )
                )
        except NonDeterminismError as error:
            difference = _came_out_differently(list(error.differences))
        # Store the transcript even if the key has other outputs. Without one, those could never be a hit.
        self._require(storing.store_stream(session, key, transcript.encode, cost))
        companions = runner.discovery.remember(runner.key, found) if runner.discovery else []
        if per_checkout:
            companions.append(job.key(facts))
            self._require(storing.store_value(session, companions[-1], PER_CHECKOUT, replace=True))
        if companions:
            storing.store_value(session, companions_key(key), " ".join(companions).encode(), replace=True)
        if difference:
            self.result.reproducible = False
            events.warn(f"not reproducible: {job.command[0]}: {difference}")
            raise Miss("reported", "the command is not reproducible")
        self.result.stored = True
        if per_checkout:
            runner.explain("stored for this directory alone, since it depends on where that lies")

    def is_per_checkout(self, found: Facts, outputs: dict[str, str]) -> bool:
        """Whether the result may be wrong in another checkout."""
        if not outputs and self.recorder.stdout_names_a_place:
            return True
        return self._reads_above_its_base(found) or mentions.may_mention(outputs.values(), self.places)

    def _reads_above_its_base(self, found: Facts) -> bool:
        """Whether the command found, unprompted, an absolute path that may be in the checkout but is not in
        the base. In another checkout it would have found another file, and we would be hashing this one.
        """
        job, aliases = self.job, tuple(f"{alias}/" for alias in self.job.base.aliases())
        ours, arguments = set(parents(job.cwd)), "\0".join(job.command)
        for path in (name.removeprefix("input ") for name in found):
            folders = list(parents(path))[1:]
            if path.startswith(aliases):
                return True
            is_near = job.base_is_guessed and path.startswith("/") and not ours.isdisjoint(folders)
            if is_near and next((folder for folder in folders if folder not in ours), path) not in arguments:
                return True
        return False

    def _not_reproducible(self, how: str) -> Miss | None:
        """If a recheck has failed, drop the result that it was checking."""
        if not (how and self.runner.hit_to_recheck):
            return None
        self._drop(self.runner.hit_to_recheck[0])
        self.result.reproducible = False
        events.warn(f"not reproducible: {self.job.command[0]}: {how}, so its stored result was dropped")
        return Miss("reported", "the command is not reproducible")

    def _drop(self, facts: Facts) -> None:
        storage = self.session.storage
        for key in (self.job.key(facts), self.job.key(facts, per_checkout=True)):
            temp.discard(storage.entry_path(key))
            if self.session.settings.remote_url or any(
                tier.has_entry(key + ACTION) for tier in storage.tiers
            ):
                storing.store_value(self.session, key, DROPPED, replace=True)

    def _report(self, verdict: str, cause: Miss) -> None:
        if cause.kind != "failed":
            self.session.not_stored(cause.kind.replace("reported", "error"))
        self.runner.explain(f"{verdict}: {cause}")
        if not self.runner.explaining and cause.kind not in ("failed", "reported"):
            events.warn(f"{verdict}: {cause}")

    def _require(self, outcome: storing.StoreResult) -> None:
        if isinstance(outcome, NotStored):
            raise Miss(
                "reported" if outcome.reason in self.session.root.warnings else "error", outcome.reason
            )


def _came_out_differently(names: list[str]) -> str:
    return f"{first_few(names, 5)} came out differently"
