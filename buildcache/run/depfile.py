"""Make-style dependency files, as gcc, clang and rustc write them."""

from __future__ import annotations

import os

from buildcache.disk import files, temp
from buildcache.errors import Miss
from buildcache.run.discovery import Discovery
from buildcache.steps.base import is_local

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.steps import Facts

_TOKEN = r"""
    (?P<continuation> \\\r?\n )
  | (?P<comment> (?<! [^\n] ) (?<! \\\n ) (?: \# | \w+ [ ] \+= ) (?: \\\r?\n | [^\n] )* )
  | (?P<slashes> \\+ ) (?P<blank> [ \t] )
  | \\ (?P<escaped> [#:] )
  | \$ (?P<dollar> \$ )
  | (?P<colon> : ) (?= [ \t\r\n|] | \\\r?\n | \Z )
  | (?P<end> \r?\n | \Z )
  | (?P<space> [ \t]+ )
  | (?P<text> [^\\$:\r\n \t]+ | \\+ (?= \\\r?\n ) | \\+ (?= \\[#:] ) | \\+ | . )
"""
_VARIABLE = "# env-dep:"
_IN_A_LIST = "\0variable "  # Release 1.0 skips a list with such a line in it.
_MODULE_SUFFIXES = (".c++m", ".c++-module", ".c++-header-unit")


class Depfile(Discovery):
    def observe(self, names: list[str]) -> Facts:
        job, new = self.job, [name for name in names if name not in self.known]
        paths = {
            name: job.locate(job.base.local(name.removeprefix("input ")))
            for name in new
            if name.startswith("input ")
        }
        if not all(map(is_local, paths.values())):
            raise Miss("mismatch", "the entry was stored with another base directory")
        self.known |= job.hash_paths(self.session, paths)
        self.known |= {name: job.hash_variable(name.partition(" ")[2]) for name in new if name not in paths}
        return {name: self.known[name] for name in names}

    def encode(self, names: list[str]) -> bytes:
        return os.fsencode(
            "\n".join(
                name.removeprefix("input ") if name.startswith("input ") else f"\0{name}" for name in names
            )
        )

    def decode(self, value: bytes) -> list[str]:
        lines = filter(None, os.fsdecode(value).split("\n"))
        return [line[1:] if line.startswith(_IN_A_LIST) else f"input {line}" for line in lines]

    def read(self, path: str, started: int) -> tuple[Facts, bytes]:
        """The inputs that the command has just listed, and the depfile in a form that suits any checkout.

        Nobody hashed these inputs before the command ran, so their times must show that they are older.
        """
        job = self.job
        if not os.path.isfile(path) or os.stat(path).st_ctime_ns <= started:
            raise Miss("depfile", f"the command did not write its depfile {path!r}: tell it to, as with -MD")
        text = os.fsdecode(files.read(os.path.realpath(path)))
        written = set(map(os.path.normpath, [*job.outputs.present().values(), *job.also_written]))
        try:
            names = [name for name in parse(text) if os.path.normpath(job.locate(name)) not in written]
        except ValueError as error:
            raise Miss("depfile", f"{path!r} is not a depfile: {error}") from None
        self.known.clear()
        found = self.observe(
            [f"input {job.base.portable(name)}" for name in names]
            + [f"variable {name}" for name in variables(text)]
        )
        for each in map(job.locate, names):
            if not os.path.isfile(each):  # Only the tool knows what it read in a directory.
                what = "a directory" if os.path.isdir(each) else "not there"
                raise Miss(
                    "depfile", f"the depfile names {each!r}, which is {what}: use -i or --trace instead"
                )
            if max(os.stat(each).st_ctime_ns, os.lstat(each).st_ctime_ns) > started:
                raise Miss("changed input", f"{each!r} changed while the command ran: run it again")
        return found, os.fsencode(job.base.portable(text, escape))

    def check(self, portable: bytes, facts: Facts) -> None:
        if any(f"variable {name}" not in facts for name in variables(os.fsdecode(portable))):
            raise Miss("mismatch", "the entry was stored without the variables that its depfile names")

    def write(self, path: str, portable: bytes) -> None:
        """A depfile that named another checkout's headers would make the build tool watch those instead."""
        text = self.job.base.local(os.fsdecode(portable), escape)
        if not is_local(text):
            raise Miss("mismatch", "the entry was stored with another base directory")
        os.makedirs(os.path.dirname(path), exist_ok=True)
        staged = self.session.root.temp_beside(path)
        try:
            with open(staged, "xb") as file:
                file.write(os.fsencode(text))
            os.rename(staged, path)
        finally:
            temp.discard(staged)


def escape(path: str) -> str:
    """A folder's name as a compiler writes it."""
    return path.replace("$", "$$").replace("#", "\\#").replace(" ", "\\ ")


def variables(text: str) -> list[str]:
    """Those that rustc says the program read with `env!`."""
    lines = (line for line in text.split("\n") if line.startswith(_VARIABLE))
    return [line.removeprefix(_VARIABLE).partition("=")[0].strip() for line in lines]


def parse(text: str) -> list[str]:
    """Every prerequisite, once, in order. Raises ValueError for a line that is not a rule."""
    if "\0" in text:
        raise ValueError("it holds a NUL byte")
    found: dict[str, None] = {}
    for targets, prerequisites in _rules(text.removeprefix("\ufeff")):
        if targets != [".PHONY"] and not any(target.endswith(_MODULE_SUFFIXES) for target in targets):
            needed = prerequisites[: prerequisites.index("|")] if "|" in prerequisites else prerequisites
            found |= dict.fromkeys(map(_file_of, needed))
    return list(found)


def _file_of(name: str) -> str:
    """g++ lists an imported module by a made-up name. This is where it keeps the compiled interface."""
    if not name.endswith(_MODULE_SUFFIXES):
        return name
    module = name.rpartition(".")[0]
    if module.startswith("/"):
        return f"gcm.cache/.{module}.gcm"
    if module.startswith("./"):
        return f"gcm.cache/,{module[1:].replace('/..', '/,,')}.gcm"
    return f"gcm.cache/{module.replace(':', '-')}.gcm"


def _rules(text: str) -> Iterator[tuple[list[str], list[str]]]:
    targets: list[str] = []
    prerequisites: list[str] | None = None
    for kind, word in _words(text):
        if word:
            (targets if prerequisites is None else prerequisites).append(word)
        if kind == "colon" and prerequisites is None:
            prerequisites = []
        elif kind == "end":
            if targets and prerequisites is None:
                raise ValueError(f"the line that starts with {targets[0][:60]!r} has no colon")
            yield targets, prerequisites or []
            targets, prerequisites = [], None


def _words(text: str) -> Iterator[tuple[str | None, str]]:
    """Each word, with the kind of token that ends it."""
    import re

    word: list[str] = []
    for token in re.finditer(_TOKEN, text, re.VERBOSE | re.DOTALL):
        kind = token.lastgroup
        if kind == "blank":  # Backslashes before a blank are doubled, and one more makes the blank literal.
            pairs, literal = divmod(len(token["slashes"]), 2)
            word.append("\\" * pairs + token["blank"] * literal)
            if literal:
                continue
        elif kind in ("escaped", "dollar", "text"):
            word.append(token[kind])
            continue
        yield kind, "".join(word)
        word = []
