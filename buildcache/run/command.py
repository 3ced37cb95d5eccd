"""Makes a step from a command, and says what its arguments, environment and tool add to the key."""

from __future__ import annotations

from buildcache import system
from buildcache.base import events
from buildcache.errors import UsageError
from buildcache.keys import action_hash, check_path, check_paths, check_words
from buildcache.run.descriptors import Descriptors, is_redirected_to
from buildcache.step.checkout import checkout_top
from buildcache.step.model import InputDiscovery, Step
from buildcache.step.spec import Spec, choose_variables, working_directory
from buildcache.system import os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.disk.storage import Storage
    from buildcache.keys import StrPath
    from buildcache.session import Session
    from buildcache.step.inputs import Inputs
    from buildcache.step.model import Facts, Result, Snapshot
    from buildcache.trace.project import Project

_COLOUR = ("FORCE_COLOR", "CLICOLOR_FORCE")  # These make tools print colours even to our pipe.
_COERCED = ("C.UTF-8", "C.utf8", "UTF-8")  # What Python may put in LC_CTYPE as it starts (PEP 538).
_TERMS = {"step": "command", "clean": "--clean", "force": "--force", "instead": "-i or --trace"}


class Command:
    """The command that `buildcache run` caches. If it is traced, the trace finds its tool and its files."""

    has_log, terms = True, _TERMS

    def __init__(
        self, argv: list[str], environment: dict[str, str], spec: Spec, *, is_traced: bool, is_strict: bool
    ) -> None:
        self.argv, self.environment, self.is_traced = argv, environment, is_traced
        self.text = "\0".join(argv)
        self.descriptors = Descriptors(self.text)
        self.has_files = is_traced or bool(spec.outputs)
        names = sorted(spec.outputs.declared) or list(map(spec.base.portable, spec.inputs))
        if is_traced and not spec.declares_files:  # Only its arguments tell one compilation from another.
            names = [spec.base.portable(word) for word in argv[1:] if not word.startswith("-")]
        self.identity = [os.path.basename(argv[0]), *names]
        self._spec, self._is_strict = spec, is_strict

    def describe(self, inputs: Inputs) -> tuple[Facts, list[str]]:
        spec = self._spec
        facts = {f"argument {number}": spec.base.portable(word) for number, word in enumerate(self.argv)}
        facts |= self.descriptors.facts() | ({"strict environment": ""} if self._is_strict else {})
        if "LC_CTYPE" in spec.variables and (locale := spec.given.get("LC_CTYPE")) is not None:
            facts["variable LC_CTYPE"] = action_hash(["given", locale])  # Never matches a key of 1.0.
        if self.is_traced:
            return facts, []
        from buildcache.run.tools import Tool

        tool = Tool(self.argv, spec, inputs.found)
        return facts | tool.facts | inputs.answer(tool.files), tool.folders

    def key(self, facts: Facts) -> str:
        return action_hash(["buildcache run", facts, None])

    def key_with(self, snapshot: Snapshot, found: Facts) -> str:
        return self.key(snapshot.facts | found)

    def local_key(self, facts: Facts, key: str, places: list[str]) -> str:
        return action_hash(["buildcache run", facts, *places])

    def admit(self, result: Result, storage: Storage, snapshot: Snapshot) -> None:
        assert result.record
        self.descriptors.admit(result.record)
        if result.record.is_old and not result.is_local:
            from buildcache.run import legacy_results

            legacy_results.admit(self._spec, result, storage, snapshot)

    def named_file(self) -> str | None:
        """Return an argument that names an existing path, if the command is untraced and declares no file."""
        if self.is_traced or self._spec.declares_files:
            return None
        for word in self.argv[1:]:
            after_option = word[2:] if word.startswith("-") else ""
            for name in filter(None, (word, word.partition("=")[2], word.removeprefix("@"), after_option)):
                if os.path.isfile(path := self._spec.locate(system.own_path(name))) or os.path.isdir(path):
                    return name
        return None


def step_for(
    session: Session,
    command: Iterable[StrPath],
    *,
    inputs: Iterable[StrPath],
    outputs: Iterable[StrPath],
    env: Iterable[str],
    exclude: Iterable[StrPath],
    depfile: StrPath | None,
    cwd: StrPath | None = None,
    base_dir: StrPath | None = None,
    force: bool,
    clean: bool,
    trace: bool,
    ignore_env: Iterable[str],
    strict_env: bool,
) -> tuple[Step, Command]:
    """Build the Step and its Command from the options of `run`. Raises UsageError for an invalid option."""
    settings, argv, folder = session.settings, _check_argv(command), working_directory(cwd)
    outputs, ignore_env = check_paths(outputs, "outputs"), check_words(ignore_env, "ignore_env")
    if ignore_env and not (trace or strict_env):
        raise UsageError("--ignore-env needs --trace or --strict-env: otherwise only what --env names counts")
    variables, ignored = choose_variables(env, "--env"), choose_variables(ignore_env, "--ignore-env")
    base_dir = base_dir or settings.base_dir or (checkout_top(folder) if trace else None)
    project = _project(os.path.join(folder, base_dir or "")) if trace or strict_env else None
    quiet = [*settings.ignore_env, *(project.ignore_env if project else ())]
    environment = _given_environment()
    if strict_env:
        passed = {*system.NEEDED_VARIABLES, *variables, *ignored, *choose_variables(quiet, "ignore_env")}
        passed = set(map(str.upper, passed)) if system.IGNORES_CASE else passed
        if environment.get("CI") and "CI" not in passed:  # Test runners are stricter where it is set.
            events.warn("--strict-env withholds CI from the command: add --env CI to pass it on")
        environment = {name: value for name, value in environment.items() if name in passed}
    if colour := [name for name in _COLOUR if name in environment]:
        variables.update(colour, ["NO_COLOR"])
    given = {name: environment.get(name) for name in os.environ if environment.get(name) != os.environ[name]}
    spec = Spec(
        folder,
        inputs=inputs,
        outputs=outputs,
        variables=variables,
        given=given,
        exclude=exclude,
        depfile=depfile,
        redirected=[path for path in outputs if is_redirected_to(os.path.join(folder, path))],
        base_dir=base_dir,
    )
    action = Command(argv, environment, spec, is_traced=trace, is_strict=strict_env)
    discovery = InputDiscovery()
    if trace and system.CAN_TRACE:
        from buildcache.trace.discovery import TraceDiscovery
        from buildcache.trace.variables import Variables

        counted = Variables(environment, settings, quiet, ignored)
        discovery = traced = TraceDiscovery(session, spec, argv, counted, project)
        clean = clean or traced.asks_for_clean()
    elif spec.depfile:
        from buildcache.step.depfile_discovery import DepfileDiscovery

        discovery = DepfileDiscovery()
    # A hard link has the cached file's old mtime, so make and ninja would take the output to be stale.
    # And a traced command's outputs are not known in time to replace their hard links before it runs.
    asked_for_links = settings.mode == "hardlink" or settings.sources["mode"] == "argument"
    mode = settings.effective_mode if asked_for_links and not trace else "copy"
    return Step(session, spec, action, discovery, mode=mode, clean=clean, force=force), action


def _project(folder: str) -> Project | None:
    top = os.path.realpath(checkout_top(os.path.realpath(folder)) or folder)
    if not os.path.lexists(path := os.path.join(top, "buildcache.toml")):
        return None
    from buildcache.trace.project import Project

    return Project(path)


def _check_argv(command: Iterable[StrPath]) -> list[str]:
    if isinstance(command, str | bytes) or not hasattr(command, "__iter__") or not (argv := list(command)):
        raise UsageError("give a command, as a list of words")
    return [check_path(argv[0], str), *(word if word == "" else check_path(word, str) for word in argv[1:])]


def _given_environment() -> dict[str, str]:
    """Return our environment, without the LC_CTYPE that Python sets for itself under the C locale."""
    environment = dict(os.environ)
    may_be_coerced = environment.get("LC_CTYPE") in _COERCED and not environment.get("LC_ALL")
    if may_be_coerced and (initial := system.initial_environment()) is not None:
        del environment["LC_CTYPE"]
        if "LC_CTYPE" in initial:
            environment["LC_CTYPE"] = initial["LC_CTYPE"]
    return environment
