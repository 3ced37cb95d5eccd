"""`Cache.rule`: caches one build step, whose work the caller does in a `with` block after a miss."""

from __future__ import annotations

from _thread import allocate_lock

from buildcache import system
from buildcache.errors import (
    CacheError,
    EvictedError,
    Miss,
    MissingInput,
    UsageError,
    describe,
    reporting,
    suppress,
)
from buildcache.format.entries import artifacts
from buildcache.format.step_records import StepRecord
from buildcache.keys import check_paths
from buildcache.step import hit, shallow
from buildcache.step.block import Block
from buildcache.step.depfile_discovery import DepfileDiscovery
from buildcache.step.model import InputDiscovery, Step

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator
    from typing import Self

    from buildcache.format.entries import Entry
    from buildcache.keys import StrPath
    from buildcache.session import Session
    from buildcache.step.miss import AfterRun, BeforeRun
    from buildcache.step.miss_report import MissReport
    from buildcache.step.model import Result, Snapshot
    from buildcache.step.spec import Spec

# A look-up is many short system calls, and concurrent ones lose time handing over the GIL at each. So threads
# look up one at a time, but wait only _PATIENCE seconds: a slower look-up is hashing or downloading.
_looking_up = allocate_lock()
_PATIENCE = 0.005


def _after_fork() -> None:
    global _looking_up
    _looking_up = allocate_lock()  # The thread that held the old one does not exist in the child.


system.at_fork(after_in_child=_after_fork)


class Rule:
    """One step of a build, as `Cache.rule` makes it. Build the outputs inside its `with` block, unless `hit`.

    `key` names its entry. `artifacts` maps its outputs to their hashes, once they are restored or stored.
    `reason` says why it missed and, after the block, why its result was not stored if that is so.
    """

    def __init__(
        self,
        session: Session,
        action: object,
        spec: Spec,
        clean: bool,
        force: bool,
        discover: bool,
        needs: list[str],
        lazy: bool,
        copy: bool,
        inputs: Iterable[StrPath],
    ) -> None:
        self.hit, self._is_lazy = False, lazy
        self.key = ""
        self.reason: str | None = None
        self.artifacts: dict[str, str] = {}
        self._value, self._needs = b"", needs
        self._added: list[str] | None = [] if discover else None
        discovery = DepfileDiscovery(self._added) if discover or spec.depfile else InputDiscovery()
        self._block = block = Block(action, spec, needs, inputs)
        mode = "copy" if copy else session.settings.effective_mode
        self._step = Step(session, spec, block, discovery, mode, clean, force)
        self._missed: tuple[Snapshot, Miss, BeforeRun] | None = None
        self._is_open = self._has_failed = self._is_local = False
        self._report: MissReport | None = None

    def __repr__(self) -> str:
        return f"Rule(key={self.key!r}, hit={self.hit})"

    @property
    def value(self) -> bytes:
        """Bytes stored with the outputs, such as a log. Set them on a miss, and read them on a hit."""
        return self._value

    @value.setter
    def value(self, data: bytes) -> None:
        self._check_open("value can be set")
        if not isinstance(data, bytes | bytearray | memoryview):
            raise UsageError(f"a rule's value must be bytes, not {type(data).__name__}")
        self._value = bytes(data)

    def add_inputs(self, paths: Iterable[StrPath]) -> None:
        """Name files, folders and patterns that the step has read, and paths that it found absent."""
        if self._added is None:
            raise UsageError("add_inputs needs a rule that was made with discover=True")
        self._check_open("add_inputs can be called")
        self._added += (added := check_paths(paths, "paths"))
        if self._missed and not self._step.clean:
            self._missed[2].will_read(map(self._step.spec.locate, self._step.spec.written_among(added)))

    def fail(self) -> None:
        """Store nothing when the block ends."""
        self._check_open("fail can be called")
        self._has_failed = True

    def _check_open(self, what: str) -> None:
        if not self._is_open:
            raise UsageError(f"{what} only inside the rule's `with` block")

    def peek(self) -> bool:
        """Whether entering the `with` block would hit. Fetches and places no file, and counts nothing."""
        try:
            return not isinstance(self._try_out()[1], Miss)
        except (MissingInput, EvictedError):  # In a dry run, an earlier step has not made that input yet.
            return False

    def explain(self) -> str:
        """Say, a line for each cause, why the rule missed, was not stored, or serves only one directory.

        Call it in the block or after it. Before the block, it says what entering would do.
        """
        from buildcache.step.miss_report import MissReport, of_a_hit

        if self._report:
            return self._report.text()
        if self.hit:
            return of_a_hit(self._is_local)
        try:
            snapshot, found = self._try_out()
        except (MissingInput, EvictedError) as error:
            return f"miss: {error}"
        if isinstance(found, Miss):
            return MissReport(self._step, snapshot.facts | self._block.in_words(), found).text()
        return of_a_hit(found.is_local)

    def _try_out(self) -> tuple[Snapshot, Result | Miss]:
        step = self._step
        asked, step.asked = step.asked, step.asked.copy()
        try:
            snapshot = self._observe()
            if self._defers():
                return snapshot, shallow.find([(step, snapshot)], shallow.verify)[0]
            if not isinstance(found := hit.find(step, snapshot, hit.verify, may_fetch=False), Miss):
                return snapshot, found
            return snapshot, shallow.find([(step, snapshot)], shallow.verify_if_sent)[0]
        finally:
            step.asked = asked

    def _defers(self) -> bool:
        """Whether a hit would defer its outputs. It cannot while a pool is open, since pools hold content."""
        return self._is_lazy and self._step.session.may_defer and not self._step.session.holding()

    def _observe(self) -> Snapshot:
        if self._step.discovery.deferred:
            self._step.discovery.deferred = []
        try:
            return hit.observe(self._step)
        except (OSError, Miss) as error:
            raise CacheError(f"cannot read the inputs: {describe(error)}") from error

    def _look_up(self) -> tuple[Snapshot, Result | Miss]:
        step, has_lock = self._step, _looking_up.acquire(True, _PATIENCE)
        try:
            if step.session.deferred:
                with reporting("place the deferred outputs"):
                    shallow.clear_the_way(step)
            snapshot = self._observe()
            if self._defers():
                return snapshot, shallow.find([(step, snapshot)], shallow.defer)[0]
            return snapshot, hit.find(step, snapshot, shallow.apply if step.session.deferred else hit.apply)
        finally:
            step.asked = {}
            if has_lock:
                _looking_up.release()

    def __enter__(self) -> Self:
        step, session = self._step, self._step.session
        if self._is_open:
            raise UsageError("the rule's `with` block is open already")
        self.hit, self.reason, self.artifacts, self._value, self._has_failed = False, None, {}, b"", False
        self._report = None
        if self._added:
            self._added.clear()
        snapshot, found = self._look_up()
        for pattern in snapshot.inputs.unmatched:
            session.root.warnings.once(pattern, f"the input {pattern!r} matches no file")
        if isinstance(found, Miss):
            from buildcache.step import miss, miss_report

            if session.deferred is not None:
                with reporting("place the deferred inputs"):
                    snapshot = shallow.prepare(step, snapshot)
            self.key, self.reason = snapshot.key, session.missed(snapshot.key, found)
            self._report = miss_report.MissReport(step, snapshot.facts | self._block.in_words(), found)
            self._missed = snapshot, found, miss.prepare(step, snapshot)
        else:
            session.hit(found.entry, hit.companions(found))
            self.hit, self.key, self.artifacts = True, found.key, artifacts(found.entry.nodes)
            self._value = found.record.value() if found.record else b""
            self._is_local = found.is_local
        self._is_open = True
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        self._is_open = False
        if self._missed is None:
            return
        from buildcache.step import miss, saving

        step, (snapshot, cause, before), self._missed = self._step, self._missed, None
        after = miss.stop(step, before)
        try:
            if kind is None and cause.kind != "off":
                self._store(snapshot, after, replace=cause.kind in saving.REPLACING)
        finally:
            miss.finish(step, snapshot, after)

    def _store(self, snapshot: Snapshot, after: AfterRun, *, replace: bool) -> None:
        from buildcache.step import miss, refusals, saving

        step, outcome, refusal = self._step, None, ""
        try:
            if self._has_failed:
                raise refusals.Failed("the step failed")
            has_record = self._value or step.discovery.discovers or replace
            record = StepRecord.of_value(self._value) if has_record else None
            outcome = miss.judge(step, snapshot, after, record)
            self.key = outcome.key
            self.artifacts = saving.save(
                step, snapshot, outcome, record, after, needed=self._needs, replace=replace
            )
        except (refusals.Refusal, Miss, OSError, UsageError, EvictedError) as error:
            self.reason = refusal = miss.report(step, error)
        assert self._report
        self._report.conclude(self.key, outcome, refusal)

    async def __aenter__(self) -> Self:
        from buildcache.step.event_loop import off_the_loop

        return await off_the_loop(self.__enter__, undo=lambda: self.__exit__(BaseException))

    async def __aexit__(self, kind: object, *exception: object) -> None:
        from buildcache.step.event_loop import off_the_loop

        if self._missed is None:
            return self.__exit__(kind)
        return await off_the_loop(lambda: self.__exit__(kind))


def look_up(session: Session, rules: list[Rule]) -> Iterator[tuple[Rule, Entry]]:
    """Yield each rule that has a result, with its entry. The rules remember what the remote has answered."""
    ready = []
    for rule in rules:
        if rule._step.session is not session:
            raise UsageError("lookup takes only the rules of its own cache")
        with suppress(MissingInput, EvictedError):  # An earlier rule has yet to make that input.
            ready.append((rule, rule._observe()))
    found = shallow.find([(rule._step, snapshot) for rule, snapshot in ready], shallow.verify)
    for (rule, _), result in zip(ready, found, strict=True):
        if not isinstance(result, Miss):
            session.used([result.key, *hit.companions(result)])
            yield rule, result.entry
