"""Make-style dependency files, as gcc, clang and rustc write them."""

from collections.abc import Iterator

from buildcache import system
from buildcache.disk import staging
from buildcache.errors import Miss
from buildcache.fs import files
from buildcache.step.checkout import is_local
from buildcache.step.model import Result, Step
from buildcache.step.spec import Spec
from buildcache.system import os

_TOKEN = r"""
    (?P<names> (?: (?: [ ] | \\\n )++ [\w./+-]++ (?= [ \n] ) )++ )  # A run of plain names, in one match.
  | (?P<continuation> \\\n )
  | (?P<comment> (?<! [^\n] ) (?<! \\\n ) (?: \# | \w+ [ ] \+= ) (?: \\\n | [^\n] )* )
  | (?P<slashes> \\+ ) (?P<blank> [ \t] )
  | \\ (?P<escaped> [#:] )
  | \$ (?P<dollar> \$ )
  | (?P<colon> : ) (?= [ \t\n|] | \\\n | \Z )
  | (?P<end> \n | \Z )
  | (?P<space> [ \t]+ )
  | (?P<text> [^\\$:\n \t]+ | \\+ (?= \\\n ) | \\+ (?= \\[#:] ) | \\+ | . )
"""
_VARIABLE = "# env-dep:"
_MODULE_SUFFIXES = (".c++m", ".c++-module", ".c++-header-unit")


def read(spec: Spec, started: int) -> tuple[list[str], list[str], bytes]:
    """Return the files and variables in the step's new depfile, and its text with markers for paths."""
    from buildcache.step import refusals

    if not (path := spec.depfile):
        return [], [], b""
    if not os.path.isfile(path) or os.stat(path).st_ctime_ns <= started:
        raise refusals.DepfileNotWritten(path)
    text = os.fsdecode(files.read(os.path.realpath(path) if os.path.islink(path) else path))
    written = set(map(os.path.normpath, [*spec.outputs.present().values(), *spec.unkept]))
    ends = tuple(map(os.path.basename, written))
    try:
        names = [
            name
            for name in map(system.own_path, parse(text))
            if not name.endswith(ends) or os.path.normpath(spec.locate(name)) not in written
        ]
    except ValueError as error:
        raise refusals.NotADepfile(path, error) from None
    return names, variables(text), os.fsencode(spec.base.portable(text, escape))


def admit(step: Step, result: Result) -> None:
    """Raise Miss unless a result's depfile can be restored here, and its key covers all that it lists.

    Keys from release 1.0 lack the variables, and those from 1.0 and 1.1 lack what follows a bare CR.
    """
    if not (result.record and step.spec.depfile):
        raise Miss("mismatch", "the entry was stored without its depfile")
    text = os.fsdecode(result.record.depfile)
    if not is_local(step.spec.base.local(text)):
        raise Miss("mismatch", "the entry was stored with another base directory")
    if os.path.lexists(path := step.spec.depfile) and (os.path.islink(path) or not os.path.isfile(path)):
        raise Miss("blocked", f"another kind of file is in the place of the depfile {path!r}")
    if result.record.is_old and (
        "\r" in text.replace("\r\n", "")
        or any(f"variable {name}" not in result.found for name in variables(text))
    ):
        raise Miss("mismatch", "the entry was stored without all that its depfile names")


def restore(step: Step, path: str, portable: bytes) -> None:
    """Write a stored depfile with this checkout's paths, so that the build tool watches these headers."""
    data = os.fsencode(step.spec.base.local(os.fsdecode(portable), escape))
    staging.BuildFolderWriter(step.session.root).write(path, data, replace=True)


def escape(path: str) -> str:
    """Escape a path as a compiler does in a depfile."""
    return path.replace("$", "$$").replace("#", "\\#").replace(" ", "\\ ")


def variables(text: str) -> list[str]:
    """List the environment variables that rustc says the program read with `env!`."""
    rests = f"\n{_with_newlines(text)}".split(f"\n{_VARIABLE}")[1:]
    return [rest.partition("\n")[0].partition("=")[0].strip() for rest in rests]


def parse(text: str) -> list[str]:
    """List a depfile's prerequisites, each once, in order. Raises ValueError for a line that is no rule."""
    if "\0" in text:
        raise ValueError("it holds a NUL byte")
    found: list[str] = []
    for targets, prerequisites in _rules(_with_newlines(text.removeprefix("\ufeff"))):
        if targets != [".PHONY"] and not any(target.endswith(_MODULE_SUFFIXES) for target in targets):
            found += prerequisites[: prerequisites.index("|")] if "|" in prerequisites else prerequisites
    may_name_modules = ".c++" in "".join(found)
    return list(dict.fromkeys(map(_file_of, found) if may_name_modules else found))


def _with_newlines(text: str) -> str:
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _file_of(name: str) -> str:
    """Map g++'s made-up name for an imported module to its compiled interface. Return other names as is."""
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
    for kind, names in _names(text):
        (targets if prerequisites is None else prerequisites).extend(filter(None, names))
        if kind == "colon" and prerequisites is None:
            prerequisites = []
        elif kind == "end":
            if targets and prerequisites is None:
                raise ValueError(f"the line that starts with {targets[0][:60]!r} has no colon")
            yield targets, prerequisites or []
            targets, prerequisites = [], None


def _names(text: str) -> Iterator[tuple[str | None, list[str]]]:
    """Yield a depfile's names in batches, each with the kind of token that ends it. Some names are empty."""
    import re

    word: list[str] = []
    for token in re.finditer(_TOKEN, text, re.VERBOSE | re.DOTALL):
        kind = token.lastgroup
        if kind == "names":
            yield kind, ["".join(word), *token[0].replace("\\\n", " ").split(" ")]
            word = []
            continue
        if kind == "blank":  # Backslashes before a blank are doubled, and one more makes the blank literal.
            pairs, literal = divmod(len(token["slashes"]), 2)
            word.append("\\" * pairs)
            if literal:
                word.append(token["blank"])
                continue
        elif kind in ("escaped", "dollar", "text"):
            word.append(token[kind])
            continue
        yield kind, ["".join(word)]
        word = []
