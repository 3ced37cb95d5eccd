"""A command with what its caller declared, and the facts that make up its key."""

from __future__ import annotations

import os

from buildcache.disk import hashing, nodes, temp
from buildcache.errors import UsageError, suppress
from buildcache.keys import check_path, check_paths
from buildcache.run.base import Base, readable
from buildcache.run.inputs import Inputs

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from buildcache.keys import StrPath
    from buildcache.session import Session

Facts = dict[str, str]  # Such as {"input a.c": its hash, "variable CC": a hash of its value}.

_STAND_INS = {"": "%root", ".": "%here", "..": "%up"}


class Job:
    def __init__(
        self,
        command: Iterable[StrPath],
        inputs: Iterable[StrPath],
        outputs: Iterable[StrPath],
        variables: Iterable[str],
        depfile: StrPath | None,
        cwd: StrPath | None,
        base_dir: StrPath | None,
    ) -> None:
        if (
            isinstance(command, str | bytes)
            or not hasattr(command, "__iter__")
            or not (words := list(command))
        ):
            raise UsageError("give a command, as a list of words")
        self.command = [
            check_path(words[0]),
            *(word if word == "" else check_path(word) for word in words[1:]),
        ]
        self.cwd = os.getcwd() if cwd is None else os.path.realpath(check_path(cwd))
        if not os.path.isdir(self.cwd):
            raise UsageError(f"the working directory {self.cwd!r} does not exist")
        if hasattr(variables, "values"):
            raise UsageError("env takes the names of variables, not their values")
        self.inputs = [_tidy(path) for path in check_paths(inputs, "inputs")]
        self.variables = check_paths(variables, "env")
        if any(mark in name for name in self.variables for mark in "=, "):
            raise UsageError("--env takes one variable's name, without its value: repeat it for more")
        self.depfile = None if depfile is None else self.locate(_tidy(check_path(depfile)))
        written = [self.locate(_tidy(path)) for path in check_paths(outputs, "outputs")]
        base = None if base_dir is None else check_path(base_dir)
        self.base_is_guessed = base is None
        self.base = Base(self.cwd, [*self.inputs, *written, *filter(None, [self.depfile])], base)
        restored = [path for path in written if path != self.depfile and not _is_redirected_to(path)]
        self.outputs = {self._output_name(path): path for path in restored}
        self.written = {os.path.normpath(path) for path in (*written, self.depfile) if path}
        if pair := nodes.overlap({os.path.normpath(path) for path in self.outputs.values()}):
            raise UsageError(f"the output {pair[1]!r} lies below the output {pair[0]!r}")
        self.versions: dict[str, int] = {}  # Of each file, when it was last hashed.
        self.unmatched: list[str] = []
        self.covers_an_output = False  # An input directory or glob took in an output that was there.

    def locate(self, path: str) -> str:
        return os.path.join(self.cwd, path)

    def _output_name(self, path: str) -> str:
        """The name in the entry: the path from `cwd`, with a stand-in for what an entry cannot say."""
        plain = os.path.normpath(path)
        if f"{self.cwd}/".startswith(f"{plain.rstrip('/')}/"):
            raise UsageError(f"the output {plain!r} holds the working directory")
        parts = readable(self.base.portable(plain)).split("/")
        return "/".join(
            _STAND_INS.get(part, "%" * part.startswith(("%", temp.PREFIX)) + part) for part in parts
        )

    def facts(self, session: Session) -> Facts:
        """All that the key covers, but for the inputs that only a depfile can tell."""
        portable = self.base.portable
        facts = {f"argument {number}": portable(word) for number, word in enumerate(self.command)}
        facts |= {f"output {name}": "" for name in self.outputs}
        if self.depfile:
            facts[f"depfile {portable(self.depfile)}"] = ""
        for name in self.variables:
            value = os.environb.get(os.fsencode(name))
            facts[f"variable {name}"] = "unset" if value is None else hashing.hash_bytes(hashing.VALUE, value)
        inputs = Inputs(session.hashes, self.cwd)
        self.versions = inputs.versions
        self._find_inputs(inputs, session.root.path)
        names = self.base.portable_names(found := inputs.finish())
        facts.update(zip([f"input {name}" for name in names], found.values(), strict=True))
        roles = zip(("executable", "interpreter"), self._programs(), strict=False)
        facts |= self.hash_paths(session, {f"{role} {os.path.basename(path)}": path for role, path in roles})
        return facts

    def hash_paths(self, session: Session, paths: dict[str, str]) -> Facts:
        """The content of the file that each path leads to. Of a folder, only that it is one."""
        inputs = Inputs(session.hashes, self.cwd)
        for path in paths.values():
            inputs.add(path)
        found = inputs.finish()
        self.versions |= inputs.versions
        return {name: found[path] for name, path in paths.items()}

    def find_program(self, name: str) -> str | None:
        if "/" in name:
            return self.locate(name) if os.path.isfile(self.locate(name)) else None
        candidates = (
            self.locate(os.path.join(folder, name)) for folder in os.getenv("PATH", os.defpath).split(":")
        )
        return next((path for path in candidates if os.access(path, os.X_OK) and os.path.isfile(path)), None)

    def _programs(self) -> Iterator[str]:
        """The executable, and a script's interpreter, since upgrading either changes the tool."""
        if (program := self.find_program(self.command[0])) is None:
            return
        yield program
        with open(program, "rb", buffering=0) as file:
            line = file.read(256).partition(b"\n")[0]
        if line.startswith(b"#!") and 0 not in line and (words := os.fsdecode(line[2:]).split()):
            if os.path.basename(words[0]) == "env":
                words = [word for word in words[1:] if not word.startswith("-") and "=" not in word] or words
            if interpreter := self.find_program(words[0]):
                yield interpreter

    def _find_inputs(self, inputs: Inputs, cache_root: str) -> None:
        left_out = {*self.written, os.path.realpath(cache_root), cache_root}
        self.unmatched = []
        for name in sorted(self.inputs):
            path = self.locate(name)
            if os.path.isdir(path):
                # A directory that is named as both is rewritten in place, so all of it is input.
                inputs.leave_out(left_out - {os.path.normpath(path), *nodes.parents(path)})
                inputs.walk([name])
            elif os.path.exists(path) and not os.path.isfile(path):
                raise UsageError(f"the input {name!r} is a FIFO, socket or device")
            elif os.path.lexists(path):
                inputs.add(name)
            elif any(char in name for char in "*?["):
                from glob import glob

                matches = glob(name, root_dir=self.cwd, recursive=True)
                self.unmatched += [] if matches else [name]
                inputs.leave_out(left_out)
                inputs.walk(map(_tidy, matches))
            else:
                raise UsageError(f"the input {name!r} does not exist")
        self.covers_an_output = not inputs.met.isdisjoint(map(os.path.normpath, self.outputs.values()))


def _is_redirected_to(path: str) -> bool:
    """As in `run -o out -- tool > out`. Replaying fills that file, and replacing it would lose the text."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return True
    return False


def _tidy(path: str) -> str:
    """`./a//b/` as `a/b`. Unlike normpath it keeps `..`, which after a symlink leads somewhere else."""
    parts = [part for part in path.split("/") if part not in ("", ".")]
    return "/" * path.startswith("/") + "/".join(parts) or "."
