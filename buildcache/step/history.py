"""What each step's key covered on its latest runs, for explaining a miss and for `list`.

An argument can be a secret, so each user has a history of their own, which nobody else can read.
"""

from __future__ import annotations

import msgpack

from buildcache import system
from buildcache.disk.root import PRIVATE, Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.step.checkout import readable
from buildcache.step.model import Facts, Step, subjects
from buildcache.system import os

LOCAL_TO = "tied to"  # A note's field for the only directory that its result serves, if it is not shared.
LOCAL_BY = f"{LOCAL_TO} by"  # A note's field for the part of the result that holds that directory's path.
ACTION = "action"  # The hash of a rule's action, if that is more than the words in the note.
REFUSED = "not stored"  # A note's field for the reason why its run was not stored.

_KEY_BYTES = 64
_MOST_BYTES = 2**28
_EARLIER = "0123456789abcdef"  # A replaced note is kept with its key's first digit as a suffix.


class History:
    """The notes of a command's recent runs, per checkout. A command is identified by its outputs."""

    def __init__(self, step: Step) -> None:
        self._root, self._cwd = step.session.root, step.spec.cwd
        identity = [system.user_id(), step.action.identity]
        self._folder, self._name = self._root.layout.runs, action_hash([identity, self._cwd])
        self._latest = f"{self._folder}/{action_hash(identity)}"  # It holds the name of the latest note.
        self._last_to_run: str | None = None
        self._written: str | None = None

    def notes(self) -> list[Facts]:
        """Return this checkout's notes, latest first, then those of the checkout that last ran the step.

        The note that this object wrote is left out, since a run must not be compared with itself.
        """
        names = dict.fromkeys([self._name, self._latest_name()])
        ends = ["", *(f".{place}" for place in _EARLIER)]
        found = (_read(f"{self._folder}/{name}{end}") for name in names for end in ends)
        return [facts for key, facts in found if facts and key != self._written]

    def _latest_name(self) -> str:
        if self._last_to_run is None:
            self._last_to_run = ""
            with suppress(OSError, Miss):
                self._last_to_run = files.read(self._latest, 32).hex()
        return self._last_to_run

    def write(self, key: str, note: Facts) -> None:
        """Save this run's note. The file starts with the key, so a repeated hit reads only that and stops."""
        path, start, old = f"{self._folder}/{self._name}", "-" * _KEY_BYTES if REFUSED in note else key, ""
        with suppress(OSError), open(os.open(path, system.READ), "rb", buffering=0) as file:
            if (old := file.read(_KEY_BYTES).decode(errors="replace")) == key == start:
                return
        contents = {path: start.encode() + encode(note)}
        if self._latest_name() != self._name:
            contents[self._latest] = bytes.fromhex(self._name)
        with suppress(OSError):
            if old and old[0] in _EARLIER:
                os.rename(path, f"{path}.{old[0]}")
            for where, content in contents.items():
                self._root.write(where, content, mode=PRIVATE, replace=True)
                self._root.grew(len(content))
        self._written = start


def remarks(step: Step, embedded_path: str, refusal: str = "") -> Facts:
    """Return the extra fields of a run's note: why it was not stored, or the one directory it serves."""
    local = {LOCAL_TO: step.spec.cwd, LOCAL_BY: embedded_path} if embedded_path else {}
    return local | {REFUSED: refusal} if refusal else local


def read_private(path: str) -> bytes:
    """Return a file's bytes, or b"" unless it can be read and belongs to this user."""
    with suppress(OSError, Miss):
        return files.read(path, _MOST_BYTES) if os.lstat(path).st_uid == system.user_id() else b""
    return b""


def _read(path: str) -> tuple[str, Facts | None]:
    data = read_private(path)
    return data[:_KEY_BYTES].decode(errors="replace"), decode(data[_KEY_BYTES:])


def encode(note: Facts) -> bytes:
    try:
        return bytes(msgpack.packb(note, unicode_errors="surrogateescape"))
    except UnicodeEncodeError:  # A lone surrogate that stands for no byte. A note is only ever shown.
        return bytes(msgpack.packb(note, unicode_errors="backslashreplace"))


def decode(data: bytes) -> Facts | None:
    with suppress(ValueError, TypeError, msgpack.UnpackException):
        facts = msgpack.unpackb(data, max_array_len=0, unicode_errors="surrogateescape")
        if isinstance(facts, dict) and all(type(text) is str for text in (*facts, *facts.values())):
            return facts
    return None


def arguments(facts: Facts) -> list[str]:
    return [readable(facts[f"argument {number}"]) for number in subjects(facts, "argument")]


def commands_by_key(root: Root) -> dict[str, list[str]]:
    """Map the key of each result in this user's history to the arguments of its command."""
    notes = (_read(f"{root.layout.runs}/{name}") for name in files.names_in(root.layout.runs))
    return {key: arguments(facts) for key, facts in notes if facts}
