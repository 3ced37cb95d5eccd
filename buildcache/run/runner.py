"""One cached run: look the command up, and replay its result or have it run."""

from __future__ import annotations

import os

from buildcache import events
from buildcache.disk.entries import ACTION
from buildcache.engine import restore
from buildcache.errors import Miss, UsageError, describe
from buildcache.run.history import LastRun
from buildcache.run.stdin import Stdin
from buildcache.run.transcript import STDERR, STDOUT, Transcript, emit
from buildcache.units import printable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator
    from typing import IO

    from buildcache.disk.entries import Entry
    from buildcache.disk.storage import Storage
    from buildcache.run.depfile import Depfile
    from buildcache.run.job import Job
    from buildcache.session import Session
    from buildcache.steps import Facts

# What a key may have in place of a transcript.
PER_CHECKOUT = b"tied"  # The result is under a key that covers the working directory too.
DROPPED = b"dropped"  # The result was found to be wrong. This hides any copy in a pool or on the remote.


class RunResult:
    """`returncode` is negative for a signal. `reproducible` is None unless a hit was rechecked.

    `explanation` has the reasons that `explain` prints. `stdout` and `stderr` are empty with caching off,
    unless they were captured.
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
    """`echo` passes on what the command prints, and `capture` keeps it in the result."""

    def __init__(
        self,
        session: Session,
        job: Job,
        *,
        explain: bool = False,
        recheck: float = 0.0,
        force: bool = False,
        clean: bool = False,
        echo: bool = True,
        capture: bool = False,
    ) -> None:
        if not isinstance(recheck, int | float) or not 0 <= recheck <= 1:
            raise UsageError(f"recheck must be a probability from 0 to 1, not {recheck!r}")
        self.session, self.job = session, job
        self.explaining, self.force, self.clean, self.echo, self.capture = (
            explain,
            force,
            clean,
            echo,
            capture,
        )
        self.rechecking = int.from_bytes(os.urandom(4)) < recheck * 2**32
        settings = session.settings
        asked_for_links = settings.mode == "hardlink" or settings.sources["mode"] == "argument"
        # A link has the cached file's old mtime, so make and ninja would take the output to be stale.
        # And a traced command's outputs are not known in time to unshare them before it runs.
        self.mode = settings.mode if asked_for_links and not job.is_traced else "copy"
        self.stdin = Stdin()
        self.result = RunResult()
        self.last_run = LastRun(session.root, job)
        self.facts: Facts = {}
        self.key = ""  # Of `facts`.
        self.hit_to_recheck: tuple[Facts, Entry, Transcript] | None = None
        self.found_per_checkout = False  # A look-up came upon a result that serves only one directory.
        self.interruption = 0  # The last signal that came while the command ran.
        self.depfile: Depfile | None = None
        if job.depfile:
            from buildcache.run.depfile import Depfile

            self.depfile = Depfile(session, job)
        self.discovery = job.discovery(session)
        if self.discovery:
            self.discovery.cleans = clean

    def run(self) -> RunResult:
        if self.clean:
            from buildcache.steps.attempt import check_cleanable

            check_cleanable(self.session, self.job, self.last_run.left_the_outputs)
        reason = self._start()
        found = reason or self.look_up()
        if isinstance(found, Miss):
            from buildcache.run import execution

            if (transcript := execution.execute(self, found, cached=reason is None)) is None:
                return self.result
            found = transcript
        self._replay(found)
        return self.result

    def _start(self) -> Miss | None:
        """Make the key, or say why the command must run without the cache."""
        if not self.session.settings.enabled:
            return Miss("off", "caching is turned off")
        if name := self.job.named_file():
            return undeclared(name)
        try:
            self.read_facts()
        except (OSError, Miss) as error:
            return Miss("error", describe(error))
        for pattern in self.job.unmatched:
            events.warn(f"the input {pattern!r} matches no file")
        return None

    def read_facts(self) -> None:
        self.facts = self.job.facts(self.session)
        self.facts |= self.stdin.facts()
        self.key = self.job.key(self.facts)

    def candidates(self) -> Iterator[tuple[Facts, str]]:
        """The facts and key under which a result may lie."""
        if self.discovery is None:
            yield self.facts, self.key
        for found in self.discovery.candidates(self.key) if self.discovery else ():
            yield (facts := self.facts | found), self.job.key(facts)

    def look_up(self) -> Transcript | Miss:
        """On a hit the outputs are in place, and the transcript remains to be replayed."""
        if self.force:
            return Miss("forced", "--force was given")
        miss = Miss("absent", "no entry has this key")
        try:
            for facts, key in self.candidates():
                try:
                    return self._restore(facts, key)
                except Miss as error:
                    miss = miss if error.kind == "absent" else error
                    if self.hit_to_recheck:
                        break
        except OSError as error:
            return Miss("error", describe(error))
        return miss

    def _restore(self, facts: Facts, key: str) -> Transcript:
        session, job = self.session, self.job
        entry, file = self._open(key)
        if file.read(len(DROPPED) + 1) == PER_CHECKOUT:
            self.found_per_checkout = True
            entry, file = self._open(key := job.key(facts, per_checkout=True))
        if not file.seek(0) and file.read(len(DROPPED) + 1) == DROPPED:
            raise Miss("dropped", "its result was found to be wrong, and was dropped")
        transcript = Transcript.decode(file)
        if self.depfile and not job.is_traced:
            self.depfile.check(transcript.depfile, facts)
        if self.stdin.is_stream and not transcript.ignores_stdin:
            raise Miss("stdin", "standard input is a pipe, and the command may read it")
        if job.has_outputs:
            entry, _ = session.use(key, lambda storage, entry: self._use_outputs(storage, entry, facts))
        if self.rechecking:
            self.hit_to_recheck = facts, entry, transcript
            raise Miss("recheck", "rechecking a hit")
        if self.depfile and job.depfile:
            self.depfile.write(job.depfile, transcript.depfile)

        session.hit(entry)
        self.result.hit, self.result.key = True, key
        self.explain("hit")
        self.audit(facts)
        self.last_run.write(key, facts)
        if job.has_outputs and job.may_cover_an_output:
            # A pattern may also match files that the step's other results have left.
            self.last_run.write_outputs(None if job.outputs.matcher else entry.nodes)
        return transcript

    def _open(self, key: str) -> tuple[Entry, IO[bytes]]:
        return self.session.use(key + ACTION, restore.open_value, along=key if self.job.has_outputs else None)

    def _use_outputs(self, storage: Storage, entry: Entry, facts: Facts) -> None:
        paths = self.job.paths_for([node.name for node in entry.nodes])
        if self.discovery:
            self.discovery.check_outputs(facts, entry, paths)
        if self.job.covered_output and not self.last_run.left_the_outputs():
            from buildcache.steps.attempt import check_replaceable

            check_replaceable(self.job, entry)
        if self.rechecking:
            from buildcache.engine import needs

            needs.Finder(storage).check_content(storage, entry)
            return
        restore.restore_artifacts(storage, entry, self.job.cwd, paths, None, self.mode)
        if self.clean and self.job.outputs.matcher:
            from buildcache.steps.attempt import clean_others

            clean_others(self.job, paths)
        if self.discovery:
            self.discovery.make_folders(facts, entry)

    def _replay(self, transcript: Transcript) -> None:
        self.stdin.skip(transcript.stdin_taken)
        with transcript.text:
            if self.capture:
                self.result.stdout = transcript.printed(STDOUT, self.job.base)
                self.result.stderr = transcript.printed(STDERR, self.job.base)
            self.explain_key()
            for stream, data in transcript.pieces(self.job.base) if self.echo else ():
                emit(stream, data)

    def explain(self, line: str) -> None:
        if self.explaining:
            self.result.explanation.append(line)
            self._say(line)

    def audit(self, facts: Facts) -> None:
        lines = self.discovery.audit(facts, self.facts) if self.explaining and self.discovery else []
        for line in lines:
            self.explain(line)

    def explain_key(self) -> None:
        if self.explaining and self.result.key:
            self._say(f"key {self.result.key}")

    def _say(self, line: str) -> None:
        if self.echo:
            emit(STDERR, f"buildcache: {printable(line)}\n".encode())


def undeclared(name: str) -> Miss:
    return Miss(
        "undeclared", f"the command names {name!r}, but no file is declared: use -i and -o, or --trace"
    )
