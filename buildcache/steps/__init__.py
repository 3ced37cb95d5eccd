"""What `buildcache run` and `Cache.rule` share: a step's declarations, and the facts of its key."""

from __future__ import annotations

import os
import stat

from buildcache.disk import hashing, nodes
from buildcache.errors import UsageError
from buildcache.keys import check_path, check_paths
from buildcache.steps.base import Base
from buildcache.steps.inputs import BYTECODE, Inputs, Names, Walk
from buildcache.steps.outputs import DeclaredOutputs, is_pattern

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.keys import StrPath
    from buildcache.session import Session
    from buildcache.steps.patterns import Matcher

Facts = dict[str, str]  # Such as {"input a.c": its hash, "variable CC": a hash of its value}.


class Step:
    """`also_written` are paths that the step writes but that are not restored as files, such as a depfile."""

    def __init__(
        self,
        inputs: Iterable[StrPath],
        outputs: Iterable[StrPath],
        env: Iterable[str],
        exclude: Iterable[StrPath],
        cwd: StrPath | None,
        base_dir: StrPath | None,
        also_written: Iterable[str] = (),
    ) -> None:
        self.cwd = working_directory(cwd)
        self.variables = check_variables(env, "--env")
        excluded = [tidy(path) for path in check_paths(exclude, "exclude")]
        self.inputs, not_inputs = self._sort_out(check_paths(inputs, "inputs"))
        written, not_outputs = self._sort_out(check_paths(outputs, "outputs"))
        self.excluded = excluded + not_inputs
        self.also_written = [self.locate(path) for path in also_written]
        self.base_is_guessed = base_dir is None
        self.base = Base(
            self.cwd,
            [*self.inputs, *written, *self.also_written],
            None if base_dir is None else check_path(base_dir),
        )
        if self.also_written:
            written = [path for path in written if self.locate(path) not in self.also_written]
        not_outputs += [pattern for pattern in excluded if _cuts_into(pattern, written)]
        self.outputs = DeclaredOutputs(written, not_outputs, self.cwd, self.base)

        # Of the latest look at the inputs:
        self.versions: dict[str, int] = {}
        self.unmatched: list[str] = []  # Patterns.
        self.covered_output = ""  # An output that was there, within an input directory or pattern.
        self.may_cover_an_output = False  # There is one, or would be had the output been there.

    def _sort_out(self, paths: list[str]) -> tuple[list[str], list[str]]:
        """The paths, and the patterns that a leading `!` takes away from them."""
        negated = [path for path in paths if path[0] == "!" and not os.path.lexists(self.locate(path))]
        return [tidy(path) for path in paths if path not in negated], [tidy(path[1:]) for path in negated]

    def locate(self, path: str) -> str:
        return os.path.join(self.cwd, path)

    def exclusions(self) -> Matcher | None:
        if not self.excluded:
            return None
        from buildcache.steps.patterns import Matcher

        return Matcher(self.excluded, self.cwd)

    def edited_input(self) -> str | None:
        """An input that is declared as an output too, or as a part of one."""
        written = [*self.outputs.declared.values(), *self.also_written]
        outputs = tuple(f"{os.path.normpath(path)}/" for path in written)
        for name in self.inputs:
            path = os.path.normpath(self.locate(name))
            is_output = f"{path}/".startswith(outputs) or (
                self.outputs.matcher and self.outputs.matcher.covers(path)
            )
            if is_output and not self.outputs.is_unwanted(path):
                return name
        return None

    def reached_by_inputs(self, session: Session) -> list[str]:
        """All that would be input, if the step had no outputs."""
        names = Names(session.hashes, self.cwd)
        bare = Step(self.inputs, [], [], self.excluded, self.cwd, None, self.also_written)
        bare._find_inputs(names, session.root.path)
        return list(names.found)

    def facts(self, session: Session) -> Facts:
        """What the declarations give the key now. Raises UsageError for an input that cannot be one."""
        facts = {f"output {name}": "" for name in self.outputs.declared}
        for pattern in self.outputs.unwanted:
            facts[f"excluded output {self.base.portable(pattern)}"] = ""
        for name in chosen_variables(self.variables):
            facts[f"variable {name}"] = self.hash_variable(name)
        inputs = Inputs(session.hashes, self.cwd)
        self._find_inputs(inputs, session.root.path)
        found, self.versions = inputs.finish(), inputs.versions
        facts.update(
            zip([f"input {name}" for name in self.base.portable_names(found)], found.values(), strict=True)
        )
        return facts

    def hash_variable(self, name: str) -> str:
        if (value := os.environ.get(name)) is None:
            return "unset"
        return hashing.hash_bytes(hashing.VALUE, os.fsencode(self.base.portable(value)))

    def hash_paths(self, session: Session, paths: dict[str, str]) -> Facts:
        """The content of the file that each path leads to. Of a folder, only that it is one."""
        inputs = Inputs(session.hashes, self.cwd)
        for path in paths.values():
            inputs.add(path)
        found = inputs.finish()
        self.versions |= inputs.versions
        return {name: found[path] for name, path in paths.items()}

    def _find_inputs(self, inputs: Inputs, cache_root: str) -> None:
        walks = []
        for name in sorted(self.inputs):
            status = inputs.add(name)
            if status and stat.S_ISDIR(status.st_mode):
                walks.append(name)
            elif status and not stat.S_ISREG(status.st_mode):
                raise UsageError(f"the input {name!r} is a FIFO, socket or device")
            elif inputs.found.get(name) == "missing":
                if not is_pattern(name):
                    raise UsageError(f"the input {name!r} does not exist")
                walks.append(name)
        self.unmatched, self.covered_output, self.may_cover_an_output = [], "", False
        if walks:
            self._walk(walks, inputs, cache_root)

    def _walk(self, names: list[str], inputs: Inputs, cache_root: str) -> None:
        roots = {os.path.realpath(cache_root), cache_root}
        others = roots.union(map(os.path.normpath, self.also_written))
        left_out = others.union(map(os.path.normpath, self.outputs.named.values()))
        walk = Walk(inputs, self.cwd, self.exclusions(), self.outputs.matcher)
        declared = set(self.outputs.declared.values())
        are_patterns = [inputs.found.pop(name, None) == "missing" for name in names]
        for name, is_a_pattern in zip(names, are_patterns, strict=True):
            # A pattern that is named as both is rewritten in place, so its matches are input.
            walk.outputs = None if is_a_pattern and self.locate(name) in declared else self.outputs.matcher
            if is_a_pattern:
                from buildcache.steps import patterns

                matched = False
                for start, state in patterns.split(name, self.cwd):
                    if os.path.lexists(path := self.locate(start)):
                        # The cache is no input, unless the pattern starts inside it, as at a pool's path.
                        asked_for = roots.intersection(nodes.parents(f"{os.path.normpath(path)}/*"))
                        walk.left_out = tuple(f"{out}/" for out in left_out - asked_for)
                        rest = None if state is patterns.EVERYTHING else state
                        matched |= bool(walk.add(start, rest, with_bytecode=BYTECODE in name))
                self.unmatched += [] if matched else [name]
            else:
                # A directory that is named as both is rewritten in place, so all of it is input.
                path = os.path.normpath(self.locate(name))
                walk.left_out = tuple(f"{out}/" for out in left_out - {path, *nodes.parents(path)})
                walk.add(name, None, with_bytecode=BYTECODE in name)
        self.covered_output = min(walk.met - others, default="")
        self.may_cover_an_output = bool(self.covered_output) or walk.may_meet


def working_directory(cwd: StrPath | None) -> str:
    if cwd is None:
        try:
            return os.getcwd()
        except FileNotFoundError:
            raise UsageError("the working directory has been deleted") from None
    if not os.path.isdir(path := os.path.realpath(check_path(cwd))):
        raise UsageError(f"the working directory {path!r} does not exist")
    return path


def check_variables(names: Iterable[str], option: str) -> list[str]:
    if hasattr(names, "values"):
        raise UsageError("env takes the names of variables, not their values")
    checked = check_paths(names, "env")
    if any("=" in name or " " in name or ("," in name and "{" not in name) for name in checked):
        raise UsageError(
            f"{option} takes one variable's name or a pattern, without a value: repeat it for more"
        )
    return checked


def chosen_variables(given: list[str]) -> set[str]:
    """The names that are given, and those in the environment that match a pattern but none with a `!`."""
    names = {name for name in given if not is_pattern(name) and name[0] != "!"}
    if len(names) == len(given):
        return names
    from buildcache.steps.patterns import alternatives, matches

    def matching(chosen: Iterable[str]) -> set[str]:
        parts = [part for pattern in chosen for part in alternatives(pattern) if part]
        return {name for name in os.environ if any(matches(part, name) for part in parts)}

    unwanted = matching(name[1:] for name in given if name[0] == "!")
    return names | matching(name for name in given if name[0] != "!") - unwanted


def _cuts_into(pattern: str, outputs: list[str]) -> bool:
    """Whether an exclusion names a part of an output, as `dist/cache` does of `dist`.

    `**/*.js` and `dist/**` do not. They are meant for the inputs, and would silently empty the result.
    """
    for output in outputs:
        folder = output.removesuffix("/*").removesuffix("/**")
        if pattern.startswith(f"{folder}/") and pattern.removeprefix(folder).strip("/*"):
            return True
    return False


def tidy(path: str) -> str:
    """`./a//b/` as `a/b`. Unlike normpath it keeps `..`, which after a symlink leads somewhere else."""
    if "/" not in path:
        return path or "."
    parts = [part for part in path.split("/") if part not in ("", ".")]
    return "/" * path.startswith("/") + "/".join(parts) or "."
