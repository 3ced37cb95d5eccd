"""What each step's key covered when it last ran, for `--explain` and `list`, and what it left behind.

An argument can be a secret, so each user has a history of their own, which nobody else can read.
"""

from __future__ import annotations

import os

import msgpack

from buildcache.disk import files
from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, UsageError, suppress
from buildcache.keys import action_hash
from buildcache.steps.base import readable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.disk.nodes import Node
    from buildcache.disk.root import Root
    from buildcache.run.job import Job
    from buildcache.steps import Facts

_KEY_BYTES = 64
_MOST_BYTES = 2**28


class LastRun:
    """A step is known by its outputs, since its arguments may change. Each checkout has a note of it."""

    def __init__(self, root: Root, job: Job) -> None:
        self._root, self._job = root, job
        step = [os.geteuid(), job.identity()]
        self._folder, self._name = f"{root.state}/runs", action_hash([step, job.cwd])
        self._latest = f"{self._folder}/{action_hash(step)}"  # It holds the name of the latest note.
        self._outputs = f"{self._folder}/{action_hash([step, job.cwd, 'outputs'])}"

    def here(self) -> Facts | None:
        return _read(f"{self._folder}/{self._name}")[1]

    def anywhere(self) -> Facts | None:
        with suppress(OSError, Miss):
            return self.here() or _read(f"{self._folder}/{files.read(self._latest, 32).hex()}")[1]
        return None

    def write(self, key: str, facts: Facts) -> None:
        """The note starts with the key, so that a repeated hit need not read the rest."""
        path = f"{self._folder}/{self._name}"
        with suppress(OSError), open(os.open(path, files.READ), "rb", buffering=0) as file:
            if file.read(_KEY_BYTES) == key.encode():
                return
        data = key.encode() + msgpack.packb(facts, unicode_errors="surrogateescape")
        with suppress(OSError):
            for where, content in ((path, data), (self._latest, bytes.fromhex(self._name))):
                self._root.write(where, content, mode=PRIVATE, replace=True)
                self._root.grew(len(content))

    def write_outputs(self, nodes: list[Node] | None = None) -> None:
        """Note that the outputs are the step's own work. Without `nodes`, they are hashed as they lie."""
        with suppress(OSError, Miss, UsageError):
            data = b"\n".join(sorted(_marks(self._present() if nodes is None else nodes)))
            if data != self._noted_outputs() and not self._job.edited_input():
                self._root.write(self._outputs, data, mode=PRIVATE, replace=True)
                self._root.grew(len(data))

    def left_the_outputs(self) -> bool:
        """Whether each output that is there is as the step left it, and not, say, a source to format."""
        with suppress(OSError, Miss, UsageError):
            return _marks(self._present()).issubset(self._noted_outputs().split())
        return False

    def _present(self) -> list[Node]:
        from buildcache.disk import scan

        paths = self._job.outputs.present()
        return scan.of_paths({name: path for name, path in paths.items() if os.path.lexists(path)}).nodes

    def _noted_outputs(self) -> bytes:
        with suppress(OSError, Miss):
            if os.lstat(self._outputs).st_uid == os.geteuid():
                return files.read(self._outputs, _MOST_BYTES)
        return b""


def _marks(nodes: list[Node]) -> set[bytes]:
    return {action_hash([node.name, node.digest]).encode() for node in nodes}


def _read(path: str) -> tuple[str, Facts | None]:
    with suppress(OSError, Miss, ValueError, TypeError):
        data = files.read(path, _MOST_BYTES) if os.lstat(path).st_uid == os.geteuid() else b""
        facts = msgpack.unpackb(data[_KEY_BYTES:], max_array_len=0, unicode_errors="surrogateescape")
        if isinstance(facts, dict) and all(type(text) is str for text in (*facts, *facts.values())):
            return data[:_KEY_BYTES].decode(), facts
    return "", None


def arguments(facts: Facts) -> list[str]:
    return [readable(word) for name, word in facts.items() if name.startswith("argument ")]


def commands_by_key(root: Root) -> dict[str, list[str]]:
    """The command behind the latest result of each step that this user has run."""
    notes = (_read(f"{root.state}/runs/{name}") for name in files.names_in(f"{root.state}/runs"))
    return {key: arguments(facts) for key, facts in notes if facts}
