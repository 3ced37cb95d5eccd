"""A command with what its caller declared, and the facts that make up its key."""

from __future__ import annotations

import os

from buildcache.errors import UsageError, suppress
from buildcache.keys import action_hash, check_path, check_paths
from buildcache.run.tool import Tool
from buildcache.steps import Facts, Step, tidy, working_directory

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable
    from typing import Any

    from buildcache.keys import StrPath
    from buildcache.run.discovery import Discovery
    from buildcache.session import Session

_COLOUR = ("FORCE_COLOR", "CLICOLOR_FORCE")  # They put colours in what is printed to a pipe, as ours is.
_COERCED = ("C.UTF-8", "C.utf8", "UTF-8")  # What Python may put in LC_CTYPE as it starts (PEP 538).


class Job(Step):
    is_traced = False

    def __init__(
        self,
        command: Iterable[StrPath],
        *,
        inputs: Iterable[StrPath] = (),
        outputs: Iterable[StrPath] = (),
        env: Iterable[str] = (),
        exclude: Iterable[StrPath] = (),
        depfile: StrPath | None = None,
        cwd: StrPath | None = None,
        base_dir: StrPath | None = None,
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
        cwd, outputs = working_directory(cwd), check_paths(outputs, "outputs")
        self.depfile = None if depfile is None else os.path.join(cwd, tidy(check_path(depfile)))
        redirected = [tidy(path) for path in outputs if _is_redirected_to(os.path.join(cwd, path))]
        super().__init__(
            inputs, outputs, env, exclude, cwd, base_dir, filter(None, [self.depfile, *redirected])
        )
        if colour := [name for name in _COLOUR if name in os.environ]:
            self.variables += [*colour, "NO_COLOR"]
        self.environment = _given_environment()
        self.has_outputs = bool(self.outputs)
        self.declares_files = bool(self.inputs or outputs)
        self.tool_folders: list[str] = []  # The key does not say where these lie.

    def facts(self, session: Session) -> Facts:
        """All that the key covers, but for the inputs that only running the command can tell."""
        facts = self.command_facts() | super().facts(session)
        tool = Tool(self)
        self.tool_folders = tool.folders
        facts |= tool.facts | self.hash_paths(session, tool.files)
        return facts

    def hash_variable(self, name: str) -> str:
        value = self.environment.get(name)
        if value == os.environ.get(name):
            return super().hash_variable(name)
        return "unset" if value is None else action_hash(["given", value])

    def command_facts(self) -> Facts:
        facts = {f"argument {number}": self.base.portable(word) for number, word in enumerate(self.command)}
        if self.depfile:
            facts[f"depfile {self.base.portable(self.depfile)}"] = ""
        return facts

    def discovery(self, session: Session) -> Discovery | None:
        """How to look at the inputs that only running the command can tell, if it has any."""
        if not self.depfile:
            return None
        from buildcache.run.depfile import Depfile

        return Depfile(session, self)

    def named_file(self) -> str | None:
        """An argument that names a file or folder, if no file is declared. It is surely read or written."""
        for word in () if self.declares_files else self.command[1:]:
            for name in (
                word,
                word.partition("=")[2],
                word.removeprefix("@"),
                word[2:] * word.startswith("-"),
            ):
                if name and (os.path.isfile(self.locate(name)) or os.path.isdir(self.locate(name))):
                    return name
        return None

    def to_clean(self) -> list[str]:
        return [*self.outputs.present().values(), *filter(None, [self.depfile])]

    def paths_for(self, names: list[str]) -> dict[str, str]:
        return self.outputs.paths_for(names)

    def identity(self) -> list[str]:
        """What stays the same when the step's arguments and inputs change."""
        names = sorted(self.outputs.declared) or list(map(self.base.portable, self.inputs))
        return [os.path.basename(self.command[0]), *names]

    def key(self, facts: Facts, *, per_checkout: bool = False) -> str:
        """A `per_checkout` key also covers where the command runs, by each name that it has."""
        places = [self.cwd, *self.base.aliases()] if per_checkout else [None]
        return action_hash(["buildcache run", facts, *places])


def job_for(command: Iterable[StrPath], *, trace: bool, ignore_env: Iterable[str], **declared: Any) -> Job:
    if trace:
        from buildcache.run.traced import TracedJob

        return TracedJob(command, ignore_env=ignore_env, **declared)
    if check_paths(ignore_env, "ignore_env"):
        raise UsageError("--ignore-env needs --trace: without that, only the variables given to --env count")
    return Job(command, **declared)


def _given_environment() -> dict[str, str]:
    """Our variables, without the locale that Python chose for itself in place of C."""
    environment = dict(os.environ)
    if environment.get("LC_CTYPE") in _COERCED and not environment.get("LC_ALL"):
        with suppress(OSError), open("/proc/self/environ", "rb") as file:
            given = [each[9:] for each in file.read().split(b"\0") if each.startswith(b"LC_CTYPE=")]
            del environment["LC_CTYPE"]
            if given:
                environment["LC_CTYPE"] = os.fsdecode(given[0])
    return environment


def _is_redirected_to(path: str) -> bool:
    """As in `run -o out -- tool > out`. Replaying fills that file, and replacing it would lose the text."""
    for descriptor in (1, 2):
        with suppress(OSError):
            if os.path.samestat(os.fstat(descriptor), os.stat(path)):
                return True
    return False
