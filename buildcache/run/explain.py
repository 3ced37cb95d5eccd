"""What changed since a command last ran here."""

from __future__ import annotations

import os

import msgpack

from buildcache.disk import files
from buildcache.errors import Miss, suppress
from buildcache.keys import action_hash
from buildcache.run.base import readable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.root import Root
    from buildcache.run.job import Facts, Job
    from buildcache.session import Session

_MOST_CHANGES = 20
_KEY_BYTES = 64


class LastRun:
    """The facts of the latest run. A command is known by its outputs, since its arguments may change."""

    def __init__(self, root: Root, job: Job) -> None:
        self._root = root
        identity = [job.cwd, sorted(job.outputs) or [job.command[0], *job.inputs]]
        self._path = f"{root.state}/runs/{action_hash(identity)}"

    def read(self) -> Facts | None:
        return _read(self._path)[1]

    def write(self, key: str, facts: Facts) -> None:
        """The record starts with the key, so that a repeated hit need not read the rest."""
        with suppress(OSError), open(os.open(self._path, files.READ), "rb", buffering=0) as file:
            if file.read(_KEY_BYTES) == key.encode():
                return
        data = key.encode() + msgpack.packb(facts, unicode_errors="surrogateescape")
        with suppress(OSError):  # Private, since an argument can be a secret.
            self._root.write(self._path, data, mode=0o600, replace=True)
            self._root.grew(len(data))


def _read(path: str) -> tuple[str, Facts | None]:
    with suppress(OSError, Miss, ValueError, TypeError):
        data = files.read(path)
        facts = msgpack.unpackb(data[_KEY_BYTES:], max_array_len=0, unicode_errors="surrogateescape")
        if isinstance(facts, dict) and all(type(text) is str for text in (*facts, *facts.values())):
            return data[:_KEY_BYTES].decode(), facts
    return "", None


def commands_by_key(root: Root) -> dict[str, list[str]]:
    """The command behind the latest result of each step that this user has run."""
    notes = (_read(f"{root.state}/runs/{name}") for name in files.names_in(f"{root.state}/runs"))
    return {key: _arguments(facts) for key, facts in notes if facts}


def why_it_runs(session: Session, job: Job, cause: Miss, before: Facts | None, now: Facts) -> list[str]:
    """The lines that say why a command is about to run."""
    if before and job.depfile:  # The inputs that were discovered last time, as they are now.
        names = [name for name in before if name.startswith("input ") and name not in now]
        paths = {name: job.locate(job.base.local(name.removeprefix("input "))) for name in names}
        with suppress(OSError, Miss, ValueError):
            now = now | job.hash_paths(session, paths)
    found = [] if cause.kind == "recheck" else changes(before, now)
    if cause.kind != "absent":
        return [*found, cause.reason]
    return found or ["nothing changed, but the last result was not stored or has been trimmed"]


def changes(before: Facts | None, now: Facts) -> list[str]:
    if before is None:
        return ["this command has not run here before"]
    found = _argument_changes(_arguments(before), _arguments(now))
    for name in sorted(before.keys() | now.keys()):
        old, new = before.get(name), now.get(name)
        if old != new and not name.startswith("argument "):
            verb = "is new" if old is None else "is gone" if new in (None, "missing") else "changed"
            found.append(f"{readable(name)} {verb}")
    extra = len(found) - _MOST_CHANGES
    return [*found[:_MOST_CHANGES], f"and {extra} more"] if extra > 0 else found


def _arguments(facts: Facts) -> list[str]:
    return [readable(word) for name, word in facts.items() if name.startswith("argument ")]


def _argument_changes(before: list[str], now: list[str]) -> list[str]:
    from difflib import SequenceMatcher

    found = []
    for action, old_start, old_end, new_start, new_end in SequenceMatcher(None, before, now).get_opcodes():
        old, new = " ".join(map(repr, before[old_start:old_end])), " ".join(map(repr, now[new_start:new_end]))
        if action != "equal":
            found.append(
                f"argument {old} became {new}"
                if old and new
                else f"argument {new or old} is {'new' if new else 'gone'}"
            )
    return found
