"""A command with what its caller declared, and the facts that make up its key."""

from __future__ import annotations

import os
import stat
from contextlib import suppress

from buildcache.disk import files, hashing, limits, nodes, scan, temp
from buildcache.errors import UsageError
from buildcache.keys import check_path, check_paths
from buildcache.run.base import Base, readable

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

    from buildcache.keys import StrPath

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
        self.versions: dict[str, tuple[int, ...]] = {}  # Of each file, when it was last hashed.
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

    def facts(self, cache_root: str) -> Facts:
        """All that the key covers, but for the inputs that only a depfile can tell."""
        portable = self.base.portable
        self.versions = {}
        facts = {f"argument {number}": portable(word) for number, word in enumerate(self.command)}
        facts |= {f"output {name}": "" for name in self.outputs}
        if self.depfile:
            facts[f"depfile {portable(self.depfile)}"] = ""
        for name in self.variables:
            value = os.environb.get(os.fsencode(name))
            facts[f"variable {name}"] = "unset" if value is None else hashing.hash_bytes(hashing.VALUE, value)
        paths = {f"input {portable(name)}": self.locate(name) for name in self._input_files(cache_root)}
        for role, program in zip(("executable", "interpreter"), self._programs(), strict=False):
            paths[f"{role} {os.path.basename(program)}"] = program
        return facts | self.hash_paths(paths)

    def hash_paths(self, paths: dict[str, str]) -> Facts:
        """The content of the file that each path leads to. Of a folder, only that it is one."""
        facts, regular = {}, {}
        for name, path in paths.items():
            try:
                status = os.stat(path)
            except (FileNotFoundError, NotADirectoryError):
                facts[name] = f"a link to {os.readlink(path)}" if os.path.islink(path) else "missing"
                continue
            if stat.S_ISREG(status.st_mode):
                regular[name] = os.path.realpath(path) if os.path.islink(path) else path
                self.versions[path] = files.version_of(status)
            else:
                facts[name] = "a directory" if stat.S_ISDIR(status.st_mode) else "a special file"
        return facts | {node.name: node.digest for node in scan.of_paths(regular).nodes}

    def find_program(self, name: str) -> str | None:
        if "/" in name:
            return self.locate(name) if os.path.isfile(self.locate(name)) else None
        candidates = (self.locate(os.path.join(folder, name)) for folder in os.get_exec_path())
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

    def _input_files(self, cache_root: str) -> Iterator[str]:
        left_out = {*self.written, os.path.realpath(cache_root), cache_root}
        self.unmatched, self.covers_an_output = [], False
        for name in self.inputs:
            path = self.locate(name)
            if os.path.isdir(path):
                # A directory that is named as both is rewritten in place, so all of it is input.
                yield from self._walk([name], left_out - {os.path.normpath(path), *nodes.parents(path)})
            elif os.path.exists(path) and not os.path.isfile(path):
                raise UsageError(f"the input {name!r} is a FIFO, socket or device")
            elif os.path.lexists(path):
                yield name
            elif any(char in name for char in "*?["):
                from glob import glob

                matches = glob(name, root_dir=self.cwd, recursive=True)
                self.unmatched += [] if matches else [name]
                yield from self._walk([_tidy(match) for match in matches], left_out)
            else:
                raise UsageError(f"the input {name!r} does not exist")

    def _walk(self, names: list[str], left_out: set[str]) -> Iterator[str]:
        """`names` and all below them, through symlinks, without what the command itself writes."""
        above_outputs = {parent for path in left_out for parent in nodes.parents(path)}
        queue: list[tuple[str, tuple[str, ...]]] = [(name, ()) for name in names]
        for name, ancestors in queue:
            path = self.locate(name)
            plain = os.path.normpath(path)
            if found := left_out.intersection([plain, *nodes.parents(plain)]):
                self.covers_an_output |= not found.isdisjoint(map(os.path.normpath, self.outputs.values()))
                continue
            if len(queue) > limits.FILES:
                raise UsageError(f"the inputs hold more than {limits.FILES:,} files")
            if plain not in above_outputs:  # The command may be about to create that folder.
                yield name
            if os.path.isdir(path) and (real := os.path.realpath(path)) not in ancestors:
                children = [child for child in os.listdir(path) if not child.startswith(temp.PREFIX)]
                queue += [(_tidy(f"{name}/{child}"), (*ancestors, real)) for child in children]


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
