"""Reading and writing withdrawals: the markers on a remote that tell the team not to use a wrong result.

Each marker is an object of its own, so no two writers can undo each other. Readers check for markers too, so
if a racing writer puts the wrong result back over its replacement, that causes a miss and never a wrong hit.

A reader checks while it downloads the content, so that adds no round trip. The object `_ANY` says whether
there is any withdrawal at all, which usually spares a large transfer a request for each entry.
"""

from collections.abc import Collection, Iterable

from buildcache.disk.storage import Storage
from buildcache.errors import Miss, suppress
from buildcache.format import sets
from buildcache.format.entries import ACTION, Entry, key_of
from buildcache.fs import temp
from buildcache.remote import signing
from buildcache.remote.connection import Connection
from buildcache.state import superseded

KIND = "withdrawn"  # The kind of Miss that a withdrawn result gives.
FOLDER = "withdrawn/v1"
_ANY = f"{FOLDER}/any"
_FEW = 16  # Up to this many entries are checked directly, without first requesting `_ANY`.
_WITHDRAWN, _REINSTATED = b"withdrawn", b"reinstated"


def forget_here(storage: Storage, entry: Entry) -> None:
    """Delete the local copy of a withdrawn entry, unless it was replaced meanwhile. Pools keep theirs."""
    with suppress(Miss, OSError):
        if superseded.identity(storage.read_entry(entry.id)) == superseded.identity(entry):
            temp.discard(storage.entry_path(entry.id))
            if entry.id + ACTION in entry.needs:
                temp.discard(storage.entry_path(entry.id + ACTION))


def _name(key: str, identity: str) -> str:
    return f"{FOLDER}/{key[:2]}/{key}.{identity}"


class Withdrawals:
    """Checks, uploads and undoes withdrawals. `old` collects the (key, identity) of any due for renewal."""

    def __init__(self, connection: Connection) -> None:
        self._connection, self._signing_key = connection, connection.signing_key
        self.old: set[tuple[str, str]] = set()

    def among(self, entries: Collection[Entry]) -> dict[str, Miss]:
        """Return a Miss, by id, for each entry that is withdrawn or that could not be checked."""
        records = {entry.id + ACTION for entry in entries if entry.id + ACTION in entry.needs}
        results = [entry for entry in entries if entry.id not in records and not sets.is_set(entry)]
        if len(results) > _FEW:
            (found,) = self._connection.map("", self._connection.get_small, [_ANY])
            if found is None or isinstance(found, Miss):
                return {entry.id: found for entry in results if found}
        responses = self._connection.map("", self._check, results)
        return {entry.id: miss for entry, miss in zip(results, responses, strict=True) if miss}

    def _check(self, entry: Entry) -> None:
        key, identity = key_of(entry.id), superseded.identity(entry)
        if found := self._connection.get_small(name := _name(key, identity)):
            try:
                is_withdrawn = signing.unwrap(self._signing_key, name, found[0]) == _WITHDRAWN
            except Miss:  # Only the team can withdraw a result.
                return
            if is_withdrawn:
                if self._connection.is_due(found[1]):
                    self.old.add((key, identity))
                raise Miss("withdrawn", "its result was withdrawn from the remote")

    def announce(self, key: str, identities: Iterable[str]) -> None:
        """Upload a withdrawal for each of a key's wrong results. Call this from within `Connection.map`."""
        self._connection.put(_ANY, b"any")
        for identity in identities:
            self._put(_name(key, identity), _WITHDRAWN)

    def undo(self, entry: Entry) -> None:
        if (objection := self.among([entry]).get(entry.id)) and objection.kind == KIND:
            name = _name(key_of(entry.id), superseded.identity(entry))
            self._connection.map("Reinstating", lambda each: self._put(each, _REINSTATED), [name])

    def _put(self, name: str, text: bytes) -> None:
        self._connection.put(name, signing.sign(self._signing_key, name, text))
