"""`Cache.rule`: the whole protocol of one cached step, for a tool that runs the step itself."""

from __future__ import annotations

import os
import time

from buildcache import events, storing
from buildcache.disk.entries import artifacts
from buildcache.engine import restore
from buildcache.errors import Miss, NonDeterminismError, UsageError, describe, reporting
from buildcache.keys import rule_hash
from buildcache.results import NotStored

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Self

    from buildcache.disk.entries import Entry
    from buildcache.disk.nodes import Node
    from buildcache.disk.storage import Storage
    from buildcache.session import Session
    from buildcache.steps import Facts, Step
    from buildcache.steps.attempt import Attempt


class Rule:
    """One step of a build, as `Cache.rule` makes it. Build the outputs inside its `with` block, unless `hit`.

    `key` names its entry. `artifacts` maps its outputs to their hashes, once they are restored or stored.
    `reason` says why it missed and, after the block, why its result was not stored if that is so.
    """

    def __init__(self, session: Session, action: object, step: Step, *, clean: bool) -> None:
        self.hit = False
        self.key = ""
        self.reason: str | None = None
        self.artifacts: dict[str, str] = {}
        self._session = session
        self._step = step
        self._clean = clean
        self._action = step.base.portable_value(action)
        self._facts: Facts = {}
        self._attempt: Attempt | None = None
        self._started = 0.0

    def __repr__(self) -> str:
        return f"Rule(key={self.key!r}, hit={self.hit})"

    def __enter__(self) -> Self:
        session, step = self._session, self._step
        self.hit, self.reason, self.artifacts = False, None, {}
        with reporting("read the inputs"):
            self._facts = step.facts(session)
        for pattern in step.unmatched:
            session.root.warnings.once(pattern, f"the input {pattern!r} matches no file")
        self.key = rule_hash(["rule", self._action, self._facts])
        found = self._look_up()
        if isinstance(found, Miss):
            from buildcache.steps.attempt import Attempt

            self.reason = session.missed(self.key, found)
            with reporting("prepare the outputs"):
                self._remove_old_outputs()
                self._attempt = Attempt(session, step, self._facts, exact=False)
            self._started = time.monotonic()
        else:
            session.hit(found[0])
            self.hit, self.key, self.artifacts = True, found[0].id, artifacts(found[1])
        return self

    def _remove_old_outputs(self) -> None:
        """A tool such as `ar` adds to the file that it finds, which is in no key. Folders and the matches of
        patterns may have the user's own files among them, so those go only when asked.
        """
        from buildcache.steps.attempt import check_cleanable, clean

        outputs = self._step.outputs
        old = list(outputs.present().values() if self._clean else filter(_is_file, outputs.named.values()))
        try:
            if old:
                check_cleanable(self._session, self._step, lambda: False)
                clean(old)
        except UsageError as error:  # It is an input too, so the result will not be stored.
            if self._clean:
                raise UsageError(_in_our_terms(error)) from None

    def _look_up(self) -> tuple[Entry, list[Node]] | Miss:
        session = self._session
        # On a remote, the second key is fetched in the same round trip.
        per_checkout = self._checkout_key() if session.settings.remote_url else None
        found = session.find(self.key, self._restore, along=per_checkout)
        if isinstance(found, Miss) and found.kind == "absent":
            return session.find(per_checkout or self._checkout_key(), self._restore, may_fetch=False)
        return found

    def _checkout_key(self) -> str:
        """The key of a result that holds the checkout's path, and so would be wrong in any other."""
        return rule_hash([self.key, self._step.cwd, *self._step.base.aliases()])

    def _restore(self, storage: Storage, entry: Entry) -> list[Node]:
        step = self._step
        paths = step.outputs.paths_for([node.name for node in entry.nodes])
        if step.covered_output:
            from buildcache.steps.attempt import check_replaceable

            check_replaceable(step, entry)
        nodes = restore.restore_artifacts(storage, entry, step.cwd, paths, None, self._session.settings.mode)
        if self._clean and step.outputs.matcher:
            from buildcache.steps.attempt import clean_others

            clean_others(step, paths)
        return nodes

    def __exit__(self, kind: object, *exception: object) -> None:
        attempt, self._attempt = self._attempt, None
        if attempt is None:
            return
        cost, untouched = time.monotonic() - self._started, attempt.unmark()
        if kind is not None or not self._session.settings.enabled:
            return
        try:
            self._store(attempt, untouched, cost)
        except (Miss, OSError, UsageError, NonDeterminismError) as error:
            self._session.not_stored(error.kind if isinstance(error, Miss) else "error")
            self.reason = f"not stored: {_in_our_terms(error)}"
            events.warn(self.reason)

    def _store(self, attempt: Attempt, untouched: list[str], cost: float) -> None:
        from buildcache.steps.attempt import check_finished
        from buildcache.steps.mentions import may_mention

        session, step = self._session, self._step
        if step.covered_output:
            remedy = "if the step only writes it, exclude it"
            raise Miss("in place", f"the output {step.covered_output!r} lay among the inputs: {remedy}")
        attempt.check_inputs(step.facts(session))
        outputs = attempt.outputs(untouched)
        check_finished(outputs.values())
        if may_mention(outputs.values(), step.base.places()):
            self.key = self._checkout_key()
        stored = storing.store_artifacts(session, self.key, outputs, session.settings.mode, cost)
        if isinstance(stored, NotStored):
            self.reason = f"not stored: {stored.reason}"
        else:
            self.artifacts = stored.artifacts


def _is_file(path: str) -> bool:
    return os.path.isfile(path) and not os.path.islink(path)


def _in_our_terms(error: Exception) -> str:
    return describe(error).replace("--clean", "clean=True")
