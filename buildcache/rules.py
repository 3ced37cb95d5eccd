"""`Cache.rule`: one cached step, for a tool that runs the step itself."""

from __future__ import annotations

from buildcache.disk.entries import artifacts
from buildcache.errors import Miss, UsageError, reporting
from buildcache.keys import rule_hash
from buildcache.step import hit
from buildcache.step.values import Step, Watcher

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Self

    from buildcache.disk.storage import Storage
    from buildcache.session import Session
    from buildcache.step.inputs import Inputs
    from buildcache.step.miss import Ran, Start
    from buildcache.step.spec import Spec
    from buildcache.step.values import Facts, Result, Snapshot

_TERMS = {"step": "step", "clean": "clean=True", "force": "force=True", "instead": "add_inputs"}


class _Block:
    """The action of a rule, which only its caller's description stands for."""

    has_files, has_log, terms = True, False, _TERMS

    def __init__(self, description: object, spec: Spec) -> None:
        self._description = spec.base.portable_value(description)
        self.identity = ["rule", *sorted(spec.outputs.declared)]

    @property
    def text(self) -> str:
        return repr(self._description)

    def describe(self, inputs: Inputs) -> tuple[Facts, list[str]]:
        return {}, []

    def key(self, facts: Facts) -> str:
        return rule_hash(["rule", self._description, facts])

    def local_key(self, facts: Facts, key: str, places: list[str]) -> str:
        return rule_hash([key, *places])

    def admit(self, result: Result, storage: Storage, snapshot: Snapshot) -> None:
        pass


class Rule:
    """One step of a build, as `Cache.rule` makes it. Build the outputs inside its `with` block, unless `hit`.

    `key` names its entry. `artifacts` maps its outputs to their hashes, once they are restored or stored.
    `reason` says why it missed and, after the block, why its result was not stored if that is so.
    """

    def __init__(self, session: Session, action: object, spec: Spec, *, clean: bool) -> None:
        self.hit = False
        self.key = ""
        self.reason: str | None = None
        self.artifacts: dict[str, str] = {}
        block, mode = _Block(action, spec), session.settings.mode
        self._step = Step(session, spec, block, Watcher(), mode=mode, clean=clean, force=False)
        self._missed: tuple[Snapshot, Miss, Start] | None = None

    def __repr__(self) -> str:
        return f"Rule(key={self.key!r}, hit={self.hit})"

    def __enter__(self) -> Self:
        step, session = self._step, self._step.session
        self.hit, self.reason, self.artifacts = False, None, {}
        with reporting("read the inputs"):
            snapshot = hit.observe(step)
        for pattern in snapshot.inputs.unmatched:
            session.root.warnings.once(pattern, f"the input {pattern!r} matches no file")
        found = hit.find(step, snapshot, hit.apply)
        if isinstance(found, Miss):
            from buildcache.step import miss

            self.key, self.reason = snapshot.key, session.missed(snapshot.key, found)
            self._missed = snapshot, found, miss.prepare(step, snapshot)
        else:
            session.hit(found.entry)
            self.hit, self.key, self.artifacts = True, found.key, artifacts(found.entry.nodes)
        return self

    def __exit__(self, kind: object, *exception: object) -> None:
        if self._missed is None:
            return
        from buildcache.step import miss
        from buildcache.step.refusals import Refusal

        (snapshot, cause, start), self._missed = self._missed, None
        ran = miss.stop(self._step, snapshot, start)
        if kind is None and cause.kind != "off":
            try:
                self._save(snapshot, ran, replace=cause.kind in ("forced", "dropped"))
            except (Refusal, Miss, OSError, UsageError) as error:
                self.reason = miss.report(self._step, error)

    def _save(self, snapshot: Snapshot, ran: Ran, *, replace: bool) -> None:
        from buildcache.step import miss

        outcome = miss.judge(self._step, snapshot, ran, None)
        self.key = outcome.key
        self.artifacts = miss.save(self._step, snapshot, outcome, None, ran.cost, replace=replace)
