"""What each step's key covered when it last ran, for `--explain` and `list`.

An argument can be a secret, so each user has a history of their own, which nobody else can read.
"""

from __future__ import annotations

import os

import msgpack

from buildcache.disk import files
from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, suppress
from buildcache.keys import action_hash
from buildcache.step.base import readable
from buildcache.step.values import subjects

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.root import Root
    from buildcache.step.values import Facts, Step

TIED = "tied to"  # Beside the facts of a result that serves one directory alone, it has that directory.

_KEY_BYTES = 64
_MOST_BYTES = 2**28


class LastRun:
    """A step is known by its outputs, since its arguments may change. Each checkout has a note of it."""

    def __init__(self, step: Step) -> None:
        self._root, self._cwd, identity = (
            step.session.root,
            step.spec.cwd,
            [os.geteuid(), step.action.identity],
        )
        self._folder, self._name = f"{self._root.state}/runs", action_hash([identity, self._cwd])
        self._latest = f"{self._folder}/{action_hash(identity)}"  # It holds the name of the latest note.

    def here(self) -> Facts | None:
        return _read(f"{self._folder}/{self._name}")[1]

    def anywhere(self) -> Facts | None:
        with suppress(OSError, Miss):
            return self.here() or _read(f"{self._folder}/{files.read(self._latest, 32).hex()}")[1]
        return None

    def write(self, key: str, facts: Facts, *, is_local: bool) -> None:
        """The note starts with the key, so that a repeated hit need not read the rest."""
        path = f"{self._folder}/{self._name}"
        with suppress(OSError), open(os.open(path, files.READ), "rb", buffering=0) as file:
            if file.read(_KEY_BYTES) == key.encode():
                return
        noted = facts | {TIED: self._cwd} if is_local else facts
        data = key.encode() + msgpack.packb(noted, unicode_errors="surrogateescape")
        with suppress(OSError):
            for where, content in ((path, data), (self._latest, bytes.fromhex(self._name))):
                self._root.write(where, content, mode=PRIVATE, replace=True)
                self._root.grew(len(content))


def _read(path: str) -> tuple[str, Facts | None]:
    with suppress(OSError, Miss, ValueError, TypeError):
        data = files.read(path, _MOST_BYTES) if os.lstat(path).st_uid == os.geteuid() else b""
        facts = msgpack.unpackb(data[_KEY_BYTES:], max_array_len=0, unicode_errors="surrogateescape")
        if isinstance(facts, dict) and all(type(text) is str for text in (*facts, *facts.values())):
            return data[:_KEY_BYTES].decode(), facts
    return "", None


def arguments(facts: Facts) -> list[str]:
    return [readable(facts[f"argument {number}"]) for number in subjects(facts, "argument")]


def commands_by_key(root: Root) -> dict[str, list[str]]:
    """The command behind the latest result of each step that this user has run."""
    notes = (_read(f"{root.state}/runs/{name}") for name in files.names_in(f"{root.state}/runs"))
    return {key: arguments(facts) for key, facts in notes if facts}
