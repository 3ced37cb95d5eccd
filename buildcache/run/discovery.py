"""Inputs that only running a command can tell, but that must be known before it runs.

So a look-up has two steps. Each distinct list of such inputs is a value, in a numbered slot under the
command's key. The present state of a list's inputs then gives the result's key. Going back to an earlier
header finds its result again. Slots are ordinary entries: they are trimmed, held and shared like any other.
"""

from __future__ import annotations

import os

from buildcache.errors import Miss, NonDeterminismError, suppress
from buildcache.keys import action_hash

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.disk.entries import Entry
    from buildcache.run.job import Job
    from buildcache.session import Session
    from buildcache.steps import Facts

SLOTS = 32


def slot_key(key: str, slot: int) -> str:
    return action_hash(["discovered inputs", key, slot])


class Discovery:
    """A list of inputs is the names of their facts. A depfile and a trace each say how to look at those."""

    def __init__(self, session: Session, job: Job) -> None:
        self.session = session
        self.job = job
        # What `observe` has seen since this look-up began, and need not look at again.
        self.known: Facts = {}
        self.cleans = False  # The declared outputs are yet to be removed, before the command runs.

    def observe(self, names: list[str]) -> Facts:
        """The present facts of those names. Raises Miss if they make no sense here."""
        raise NotImplementedError

    def knows(self, name: str) -> bool:
        """Whether `observe` can look at a fact of that name."""
        return name.startswith(("input ", "variable "))

    def check_outputs(self, facts: Facts, entry: Entry, paths: dict[str, str]) -> None:
        """Raises Miss if the entry may not take the place of what is at its `paths` now."""

    def make_folders(self, facts: Facts, entry: Entry) -> None:
        """Create the folders that the command made, and that restoring its outputs has not."""

    def audit(self, facts: Facts, declared: Facts) -> list[str]:
        """Lines on what the command used beyond what was declared."""
        return []

    def encode(self, names: list[str]) -> bytes:
        raise NotImplementedError

    def decode(self, value: bytes) -> list[str]:
        raise NotImplementedError

    def _lists(self, key: str) -> Iterator[bytes]:
        with suppress(Miss):
            for slot in range(SLOTS):
                yield self.session.restore_value(slot_key(key, slot))[1]

    def candidates(self, key: str) -> Iterator[Facts]:
        """The present facts of each list that this command has had."""
        self.known.clear()
        for value in self._lists(key):
            with suppress(Miss):
                yield self.observe(self.decode(value))

    def remember(self, key: str, found: Facts) -> list[str]:
        """Returns the keys of the slots that a look-up reads to find this list."""
        from buildcache import storing

        value = self.encode(sorted(found))
        for _ in range(3):  # Another process may take the free slot first.
            lists = list(self._lists(key))
            slot = lists.index(value) if value in lists else len(lists)
            full = slot == SLOTS
            with suppress(NonDeterminismError):
                chosen = os.urandom(1)[0] % SLOTS if full else slot
                storing.store_value(self.session, slot_key(key, chosen), value, replace=full)
                return [slot_key(key, each) for each in range(chosen + 1)]
        return []
