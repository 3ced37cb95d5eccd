"""Finding out what a command may have learnt without naming a path: a variable, or a fact of its place.

A program must spell a variable's name to read it. And a name that shows in the result, though no argument or
source has it, must have come from somewhere.
"""

from __future__ import annotations

import os

from buildcache.errors import suppress
from buildcache.trace.variables import OF_THE_COMMIT

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from buildcache.trace.variables import Variables

_CHUNK, _OVERLAP = 2**20, 256
_SHORTEST_VALUE = 6  # A shorter one shows in a result by chance.
# How scripts ask which of two files is newer, or whether they are one file.
_COMPARING = (
    *(b" -nt ", b" -ot ", b" -ef ", b" -newer", b" -samefile ", b"--sort=time"),
    *(b"ls -t", b"ls -1t", b"ls -lt", b"ls -rt", b"ls -lrt", b"ls -dt"),
    *(b"getmtime(", b".st_mtime", b"samefile(", b".mtimeMs", b".mtime.getTime(", b".ModTime("),
)
# Every program asks the kernel these things, so only a script's words can show that the answer matters.
_OF_THE_MACHINE = {
    "machine limits": (b"ulimit", b"getrlimit", b"/proc/self/limits"),
    "machine processors": (
        b"nproc",
        b"_NPROCESSORS_ONLN",
        b"cpu_count",
        b"sched_getaffinity",
        b"Cpus_allowed",
    ),
    "machine kernel": (b"uname", b"platform.release", b"platform.platform"),
    "machine user": (b"id -u", b"id -g", b"UID", b"getuid", b"geteuid"),
}
_OF_A_NAME = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
_ONLY_CAPITALS = bytes(byte if byte in _OF_A_NAME else 32 for byte in range(256))
_ONLY_WORDS = bytes(
    byte if byte in _OF_A_NAME + _OF_A_NAME.lower() or byte > 127 else 32 for byte in range(256)
)


def chunks_of(path: str) -> Iterator[bytes]:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        tail = b""
        while chunk := file.read(_CHUNK):
            yield tail + chunk
            tail = chunk[-_OVERLAP:]


class Clues:
    """Give it the arguments and the checkout's files that were read, then the other files, then the result.

    `compares_times` says that a script asks which of two files is newer, or whether they are one.
    """

    def __init__(self, variables: Variables, names: dict[str, str], checkout: str) -> None:
        self._checkout = os.fsencode(checkout)
        self.probes: set[str] = set()
        self.compares_times = False
        environment, doubtful = variables.environment, variables.doubtful
        self._capitals = {os.fsencode(name) for name in doubtful if not name.encode().strip(_OF_A_NAME)}
        self._others = {os.fsencode(name) for name in doubtful} - self._capitals
        self._of_the_commit = [name for name in OF_THE_COMMIT if name in doubtful and name in environment]
        shown = (doubtful | {"HOME", "PATH", "TMPDIR"} if variables.is_strict else doubtful) - {
            "PWD",
            "OLDPWD",
        }
        self._values = {
            f"variable {name}": os.fsencode(value)[: 7 if name in OF_THE_COMMIT else _OVERLAP]
            for name in shown
            if len(value := environment.get(name, "")) >= _SHORTEST_VALUE
        }
        self._names = {f"name of {what}": os.fsencode(name) for what, name in names.items() if name}

    def add_source(self, chunks: Iterable[bytes]) -> None:
        for data in chunks:
            named = self._capitals.intersection(data.translate(_ONLY_CAPITALS).split())
            named.update(filter(data.__contains__, self._others))
            self.probes.update(f"variable {os.fsdecode(name)}" for name in named)
            self.compares_times |= any(map(data.__contains__, _COMPARING))
            self.probes.update(
                probe
                for probe, words in _OF_THE_MACHINE.items()
                if any(_has_word(data, word) for word in words)
            )
            self._names = {probe: name for probe, name in self._names.items() if not _has_word(data, name)}

    def add_other(self, path: str) -> None:
        for data in chunks_of(path) if self._of_the_commit else ():
            for prefix in {name.partition("_")[0] for name in self._of_the_commit}:
                if f"{prefix}_".encode() in data:
                    self.probes.update(
                        f"variable {name}" for name in self._of_the_commit if name.encode() in data
                    )

    def add_result(self, chunks: Iterable[bytes]) -> None:
        for data in chunks:
            self.probes.update(probe for probe, value in self._values.items() if value in data)
            data = data.replace(self._checkout, b"")  # Its whole path is dealt with elsewhere.
            self.probes.update(probe for probe, name in self._names.items() if _has_word(data, name))


def _has_word(data: bytes, word: bytes) -> bool:
    return word in data and b" %b " % word.translate(_ONLY_WORDS) in b" %b " % data.translate(_ONLY_WORDS)
