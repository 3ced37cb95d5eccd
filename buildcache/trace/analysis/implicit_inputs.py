"""Finds the inputs that no traced call reveals: ignored variables, and facts of the machine or the user.

It searches the files that were read for variables' names, and the result for values such as the host's name.
Each match adds a probe, so a false match can cause only a miss.
"""

import os
from collections.abc import Iterable, Iterator

from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.session import Session
from buildcache.trace.variables import SPELLED_BY_ALL, Variables

_CHUNK, _OVERLAP = 2**20, 256
_DISTINCTIVE = 7  # A value this long matches inside a word too. A commit id is cut to this length.
# Text by which a script itself asks which of two files is newer, or whether they are the same file.
_COMPARING = (
    *(b" -nt ", b" -ot ", b" -ef "),
    *(b"getmtime(", b".st_mtime", b"samefile(", b".mtimeMs", b".mtime.getTime(", b".ModTime("),
)
# Every program asks the kernel these things, so only a script's text can show that the answer matters.
_OF_THE_MACHINE = {
    "limits": (b"ulimit", b"getrlimit", b"/proc/self/limits"),
    "processors": (b"nproc", b"_NPROCESSORS_ONLN", b"cpu_count", b"sched_getaffinity", b"Cpus_allowed"),
    "kernel": (b"uname", b"platform.release", b"platform.platform"),
    "user": (b"id -u", b"id -g", b"UID", b"getuid", b"geteuid"),
}
_OF_A_NAME = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"
_ONLY_CAPITALS = bytes(byte if byte in _OF_A_NAME else 32 for byte in range(256))
_OF_A_WORD = _OF_A_NAME + _OF_A_NAME.lower()
_ONLY_WORDS = bytes(byte if byte in _OF_A_WORD or byte > 127 else 32 for byte in range(256))


def chunks_of(path: str) -> Iterator[bytes]:
    with suppress(OSError), open(path, "rb", buffering=0) as file:
        tail = b""
        while chunk := file.read(_CHUNK):
            yield tail + chunk
            tail = chunk[-_OVERLAP:]


class ImplicitInputs:
    """Searches a command's arguments, the files that it read and its result for signs of implicit inputs.

    `compares_times` says that a script asks which of two files is newer, or whether they are the same file.
    """

    def __init__(self, session: Session, variables: Variables, names: dict[str, str], checkout: str) -> None:
        self._session, self._checkout = session, os.fsencode(checkout)
        self._ignored = sorted(map(os.fsencode, variables.ignored))
        self._not_in_capitals = [name for name in self._ignored if name.strip(_OF_A_NAME)]
        self._probes: set[str] = set()
        self._words_of_sources: set[bytes] = set()
        self._other_words: set[bytes] = set()
        self.compares_times = False
        # Skip PWD and OLDPWD, which the search for the checkout's path covers, and one-character values,
        # which any result would match.
        self._telltales = {
            f"variable {name}": os.fsencode(value[:_DISTINCTIVE] if _is_a_commit(value) else value[:_OVERLAP])
            for name in variables.ignored - {"PWD", "OLDPWD"}
            if len(value := variables.environment.get(name, "")) > 1
        }
        self._names = {f"name of {what}": os.fsencode(name) for what, name in names.items() if name}

    def probes(self) -> set[str]:
        named = self._named(self._words_of_sources) | (self._named(self._other_words) - SPELLED_BY_ALL)
        return self._probes.union(f"variable {name}" for name in named)

    def add_source(self, chunks: Iterable[bytes]) -> bool:
        """Scan arguments or a checkout file. Return whether the text contains the checkout's path."""
        holds_the_path = False
        for data in chunks:
            self._words_of_sources |= self._words_in(data)
            self.compares_times |= any(map(data.__contains__, _COMPARING))
            holds_the_path |= self._checkout in data
            for subject, words in _OF_THE_MACHINE.items():
                if any(_has_word(data, word) for word in words):
                    self._probes.add(f"machine {subject}")
        return holds_the_path

    def add_other(self, path: str, size: int) -> bool:
        """Scan an installed or outside file. Return whether it contains the checkout's path, if small."""
        if size > _CHUNK:
            self._other_words.update(self._named_in_large(path).split())
            return False
        data = b"".join(chunks_of(path))
        self._other_words |= self._words_in(data)
        return self._checkout in data

    def add_result(self, chunks: Iterable[bytes]) -> None:
        for data in chunks:
            self._other_words |= self._words_in(data)  # As when the whole environment is printed.
            for probe, value in self._telltales.items():
                if value in data if len(value) >= _DISTINCTIVE else _has_word(data, value):
                    self._probes.add(probe)
            data = data.replace(self._checkout, b"")
            self._probes.update(probe for probe, name in self._names.items() if _has_word(data, name))

    def _words_in(self, data: bytes) -> set[bytes]:
        return {*data.translate(_ONLY_CAPITALS).split(), *filter(data.__contains__, self._not_in_capitals)}

    def _named(self, words: set[bytes]) -> set[str]:
        """Return the ignored variables that these words name.

        Go and Rust run their strings together, so a name with an underscore counts inside a word too.
        """
        text = b" ".join(word for word in words if b"_" in word)
        named = (name for name in self._ignored if name in words or (b"_" in name and name in text))
        return set(map(os.fsdecode, named))

    def _named_in_large(self, path: str) -> bytes:
        """Return the ignored variables that a large file names. The search is slow, so it is cached."""
        root, digest = self._session.root, self._session.hashes.hash([path], [os.stat(path)])[0]
        kept = f"{root.layout.hashes}/names-{action_hash([digest, self._ignored])}"
        with suppress(OSError, Miss):
            if (named := files.read(kept)).endswith(b"\n"):
                return named
        words: set[bytes] = set()
        for data in chunks_of(path):
            words |= self._words_in(data)
        named = os.fsencode(" ".join(self._named(words))) + b"\n"
        with suppress(OSError):
            root.write(kept, named, replace=True)
        return named


def _is_a_commit(value: str) -> bool:
    return len(value) in (40, 64) and not value.strip("0123456789abcdef")


def _has_word(data: bytes, word: bytes) -> bool:
    return word in data and b" %b " % word.translate(_ONLY_WORDS) in b" %b " % data.translate(_ONLY_WORDS)
