"""Pending withdrawals: results that this machine has found to be wrong, but has not yet told the remote of.

Each key has a file with one `identity` hash a line. The line `ANY` means whatever the remote has, and is for
when the remote could not be asked. `+<identity>` clears a result, since a forced run has made it again.
"""

from collections.abc import Mapping

from buildcache.disk.root import Root
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, suppress
from buildcache.format.entries import ACTION, Entry, ids_of, is_key, key_of
from buildcache.format.hashing import VALUE, hash_bytes
from buildcache.fs import files, temp
from buildcache.system import os

ANY = "any"

DROPPED = b"dropped"  # Stored in place of a step's wrong record, to hide any copy of it elsewhere.
_TIED = b"tied"  # Earlier releases left this under the shared key of a result that serves one checkout.
_MARKS = {hash_bytes(VALUE, mark): mark for mark in (DROPPED, _TIED)}


def mark_of(entry: Entry | None) -> bytes | None:
    return _MARKS.get(entry.nodes[0].digest) if entry and entry.id.endswith(ACTION) else None


def is_local_mark(entry: Entry) -> bool:
    """Whether an entry is a marker for this machine, such as `DROPPED`, and not a result.

    A marker has a cost of 0, which tells it apart from a user's value that happens to have the same bytes.
    """
    return mark_of(entry) is not None and entry.cost == 0


def identity(entry: Entry) -> str:
    """Return a hash that identifies a result: its id, its content, and the step record that it needs."""
    text = f"{entry.id} {entry.fingerprint()} {entry.needs.get(entry.id + ACTION)}"
    return hash_bytes(VALUE, text.encode())[:32]


def identities(rule: Entry | None, action: Entry | None) -> list[str]:
    """Return the `identity` of a key's entry of files (`rule`) and of its value entry (`action`).

    A local marker is left out. So is a step record that `rule` needs, since right results may share it.
    """
    if action and (is_local_mark(action) or (rule and action.id in rule.needs)):
        action = None
    return [identity(each) for each in (rule, action) if each]


def note(storage: Storage, ids: list[str], theirs: Mapping[str, Entry | Miss] | None) -> list[str]:
    """Record the local and remote results for `ids` as wrong. Return the keys that had, or may have, one.

    `theirs` has the remote's entries by id. It is None if there is no remote.
    """
    wanted, found = set(ids), []
    for key in dict.fromkeys(map(key_of, ids)):
        answers = [(theirs or {}).get(each) for each in ids_of(key)]
        wrong = identities(*(each if isinstance(each, Entry) else None for each in answers))
        for tier in storage.tiers:
            with suppress(Miss, OSError):
                ours = [tier.find_entry(each) if each in wanted else None for each in ids_of(key)]
                wrong += identities(*ours)
        if theirs is None or any(isinstance(each, Miss) and each.kind == "remote" for each in answers):
            wrong.append(ANY)
        if wrong:
            storage.root.append(_path(storage.root, key), "".join(f"{each}\n" for each in wrong).encode())
            found.append(key)
    return found


def note_as_right(root: Root, entry: Entry) -> None:
    if os.path.exists(path := _path(root, key_of(entry.id))):
        root.append(path, f"+{identity(entry)}\n".encode())


class Note:
    """A snapshot of the file that lists one key's wrong results."""

    def __init__(self, root: Root, key: str) -> None:
        self._path = _path(root, key)
        self._lines = self._read()

    def wrong(self, on_the_remote: list[str]) -> set[str]:
        named: set[str] = set()
        for line in self._lines:
            if line.startswith("+"):
                named.discard(line[1:])
            else:
                named.update(on_the_remote if line == ANY else filter(is_key, [line]))
        return named

    def forget(self) -> None:
        """Delete the key's list of wrong results, unless another process has added to it meanwhile."""
        if self._read() == self._lines:
            temp.discard(self._path)

    def _read(self) -> list[str]:
        with suppress(OSError, Miss):
            return files.read(self._path).decode(errors="replace").split()
        return []


def keys(root: Root) -> list[str]:
    return list(filter(is_key, files.names_in(root.layout.superseded)))


def _path(root: Root, key: str) -> str:
    return os.path.join(root.layout.superseded, key)
