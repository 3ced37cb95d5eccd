"""`Spec`, the inputs, outputs and variables that a step declares, and the checks on them. It is immutable."""

from __future__ import annotations

from buildcache.errors import UsageError
from buildcache.format import hashing
from buildcache.keys import check_path, check_paths, check_words
from buildcache.step.checkout import Base, is_top, split_top
from buildcache.step.outputs import DeclaredOutputs, is_pattern
from buildcache.system import fold_case, is_absolute, os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Mapping

    from buildcache.keys import StrPath
    from buildcache.step.patterns import Matcher


class Spec:
    """A step's declared inputs, outputs, variables and exclusions.

    `given` has the variables whose values for the step differ from this process's. `unkept` are paths that
    the step writes but that are not stored as files: its depfile, and any file that its stdout or stderr is
    `redirected` to. `roots` maps names to folders, such as a venv, whose location is kept out of the key.
    """

    def __init__(
        self,
        cwd: str,
        inputs: Iterable[StrPath] = (),
        outputs: Iterable[StrPath] = (),
        variables: Iterable[str] = (),
        given: Mapping[str, str | None] | None = None,
        exclude: Iterable[StrPath] = (),
        depfile: StrPath | None = None,
        base_dir: StrPath | None = None,
        roots: Mapping[str, StrPath] | None = None,
        redirected: Iterable[str] = (),
    ) -> None:
        self.cwd, self.variables, self.given = cwd, list(variables), given or {}
        self.inputs, written = check_paths(inputs, "inputs"), check_paths(outputs, "outputs")
        self.excluded: list[str] = []
        not_outputs: list[str] = []
        may_be_outside = []
        if not _are_simple(self.inputs + written):
            self.inputs, self.excluded = self._sort_out(self.inputs)
            written, not_outputs = self._sort_out(written)
            may_be_outside = self.inputs + written
        self.declares_files = bool(self.inputs or written)
        self.depfile = None if depfile is None else self.locate(tidy(check_path(depfile)))
        self.unkept = [self.depfile] if self.depfile else []
        if redirected:
            self.unkept += map(self.locate, map(tidy, redirected))
        self.base_is_guessed = base_dir is None
        top = None if base_dir is None else check_path(base_dir)
        self.roots = {} if roots is None else _check_roots(roots, cwd)
        self.base = Base(cwd, may_be_outside + self.unkept, top, self.roots)
        if self.unkept:
            written = [path for path in written if self.locate(path) not in self.unkept]
        if exclude != ():
            patterns = list(map(tidy, check_paths(exclude, "exclude")))
            self.excluded = patterns + self.excluded
            not_outputs += [pattern for pattern in patterns if _cuts_into(pattern, written)]
        self.outputs = DeclaredOutputs(written, not_outputs, cwd, self.base)
        self.exclusions: Matcher | None = None
        if self.excluded:
            from buildcache.step.patterns import Exclusions

            self.exclusions = Exclusions(self.excluded, cwd, self.base.top)

    def _sort_out(self, paths: list[str]) -> tuple[list[str], list[str]]:
        """Split a list into the wanted paths, and the patterns that a leading `!` excludes."""
        negated = [path for path in paths if path[0] == "!" and not os.path.lexists(self.locate(path))]
        return [tidy(path) for path in paths if path not in negated], [tidy(path[1:]) for path in negated]

    def locate(self, path: str) -> str:
        return path if is_absolute(path) else f"{self.cwd.rstrip('/')}/{path}"

    def hash_variable(self, name: str) -> str:
        if (value := self.given[name] if name in self.given else os.environ.get(name)) is None:
            return "unset"
        return hashing.hash_bytes(hashing.VALUE, os.fsencode(self.base.portable(value)))

    def written_among(self, names: list[str]) -> list[str]:
        """Return the `names` that are also declared as outputs, or lie inside one."""
        outputs, matcher = self.outputs, self.outputs.matcher
        written = tuple(map(fold_case, self._with_slashes([*outputs.declared.values(), *self.unkept])))
        return [
            name
            for name, path in zip(names, self._with_slashes(names), strict=True)
            if (fold_case(path).startswith(written) or (matcher and matcher.covers(path[:-1])))
            and not outputs.is_unwanted(path[:-1])
        ]

    def _with_slashes(self, names: list[str]) -> list[str]:
        """Return each name as a normalised, absolute path that ends in a slash."""
        start = self.cwd.rstrip("/")
        paths = [f"{name}/" if is_absolute(name) else f"{start}/{name}/" for name in names]
        joined = "\0".join(paths)
        return [f"{os.path.normpath(path)}/" for path in paths] if "/." in joined or "//" in joined else paths


def _are_simple(paths: list[str]) -> bool:
    """Whether a quick look shows that all the paths are tidy, lie below `cwd` and have no leading `!`."""
    joined = f"/{'/'.join(paths)}/"
    return not ("//" in joined or "/." in joined or "/!" in joined or ":" in joined)  # A colon ends a drive.


def working_directory(cwd: StrPath | None) -> str:
    try:
        path = os.getcwd() if cwd is None else os.path.realpath(check_path(cwd))
    except FileNotFoundError:
        raise UsageError("the working directory has been deleted") from None
    except OSError as error:
        raise UsageError(f"the working directory is unknown ({error.strerror})") from None
    if cwd is not None and not os.path.isdir(path):
        raise UsageError(f"the working directory {path!r} does not exist")
    return path


def _check_roots(given: Mapping[str, StrPath], cwd: str) -> dict[str, str]:
    """Validate `roots`. Map each name to its folder, and `name.real` to the real path that tools may use."""
    if not hasattr(given, "items"):
        raise UsageError("roots must map names to folders, as in roots={'env': sys.prefix}")
    for name in given:
        if not (isinstance(name, str) and name.replace("-", "_").isidentifier()) or name == "BASE":
            raise UsageError(f"{name!r} cannot name a root: use one word, other than BASE")
    roots = {name: os.path.normpath(os.path.join(cwd, check_path(given[name]))) for name in sorted(given)}
    for name, folder in roots.items():
        if is_top(folder) or is_top(os.path.realpath(folder)):
            raise UsageError(f"the root {name!r} cannot be the top of the file system")
    real = {f"{name}.real": os.path.realpath(folder) for name, folder in roots.items()}
    return real | roots


def choose_variables(given: Iterable[str], option: str) -> set[str]:
    """Return the variables that `given` names, and those that match its patterns but no `!` pattern."""
    if given == ():
        return set()
    if hasattr(given, "values"):
        raise UsageError("env takes the names of variables, not their values")
    given = check_words(given, "env")
    if any("=" in name or " " in name or ("," in name and "{" not in name) for name in given):
        raise UsageError(
            f"{option} takes one variable's name or a pattern, without a value: repeat it for more"
        )
    names = {name for name in given if not is_pattern(name) and name[0] != "!"}
    if names.issuperset(given):
        return names
    from buildcache.step.patterns import alternatives, matches

    def matching(chosen: Iterable[str]) -> set[str]:
        parts = [part for pattern in chosen for part in alternatives(pattern) if part]
        return {name for name in os.environ if any(matches(part, name) for part in parts)}

    unwanted = matching(name[1:] for name in given if name[0] == "!")
    return names | matching(name for name in given if name[0] != "!") - unwanted


def check_values(given: Mapping[str, StrPath | None]) -> dict[str, str | None]:
    """Validate a mapping of variables to values, and return it as text. None means unset."""
    for name, value in given.items():
        if not (isinstance(name, str) and name and isinstance(value, str | os.PathLike | None)):
            raise UsageError(f"env must map names to text or None, not {name!r} to {type(value).__name__}")
    values = {name: value if value is None else os.fsdecode(value) for name, value in given.items()}
    try:
        os.fsencode("".join([*values, *filter(None, values.values())]))
    except UnicodeEncodeError as error:
        raise UsageError(f"env has {error.object[error.start]!r}, which no variable can hold") from None
    return values


def job_server() -> str:
    """Return make's job server from MAKEFLAGS: two descriptors with a comma between, `fifo:PATH`, or ""."""
    flags = " ".join(os.environ.get(name, "") for name in ("MAKEFLAGS", "CARGO_MAKEFLAGS")).split()
    return next((flag.partition("=")[2] for flag in flags[::-1] if flag.startswith("--jobserver-")), "")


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
    """Simplify `./a//b/` to `a/b`. Unlike normpath, keep `..`, which after a symlink leads somewhere else."""
    if not (path.endswith(("/", "/.")) or path.startswith("./") or "//" in path or "/./" in path):
        return path or "."
    top, parts = split_top(path)
    return top + "/".join(parts) or "."
