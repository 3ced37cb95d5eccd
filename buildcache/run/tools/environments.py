"""The Python environment in which `uv run`, `poetry run` and their like will start a program."""

from itertools import pairwise

from buildcache.errors import Miss
from buildcache.format.nodes import parents
from buildcache.system import os, program_name

# For each manager: the arguments that make it print its Python or its venv, and its own files in a project.
_MANAGERS = {
    "uv": ("python find", "uv.lock uv.toml .python-version"),
    "poetry": ("env info --executable", "poetry.lock poetry.toml"),
    "pdm": ("info --python", "pdm.lock pdm.toml"),
    "pipenv": ("--py", "Pipfile Pipfile.lock .env"),
    "hatch": ("env find", "hatch.toml"),
}
# These options send a manager to another project, Python or environment than the one that it would print.
_ELSEWHERE = "--project --directory --python --isolated --script --with --with-editable --with-requirements"
_ELSEWHERE += " --active --gui-script --env --venv --global -p -C -P -w -s -e -g"
# These variables also select another environment. Each starts with its manager's name.
_VARIABLES = "UV_PROJECT_ENVIRONMENT UV_PROJECT UV_NO_PROJECT UV_WORKING_DIR UV_ISOLATED"
_VARIABLES += " HATCH_ENV HATCH_ENV_ACTIVE"
# These options take no value, so the next argument may be the program. Others are taken to have one.
_SWITCHES = "--no-sync --locked --frozen --offline --exact --no-dev --all-extras --all-groups --all-packages"
_SWITCHES += " --no-project --quiet --verbose --module -q -v -m --"
_ACTIVATED = ("VIRTUAL_ENV", "CONDA_PREFIX")


def find(argv: list[str], cwd: str) -> tuple[str, list[str]] | None:
    """Return the Python and the project and lock files that `uv run` or a similar command would use.

    Return None if `argv` is no such command. Raises Miss if the environment cannot be determined.
    """
    if (manager := program_name(argv[0])) not in _MANAGERS:
        return None
    question, own_files = _MANAGERS[manager]
    above = [cwd, *reversed(list(parents(cwd)))]
    asking = [argv[0], *question.split()]
    python = _ask(asking, above)
    cause = _other_environment(argv) or _other_by_variable(manager, asking, above, python)
    if not cause and "--no-project" in argv and _ask([*asking, "--no-project"], above) != python:
        cause = "--no-project"
    if cause:
        raise Miss(
            "error", f"with {cause}, {manager}'s environment is unknown: run that venv's program itself"
        )
    if not python:
        raise Miss("error", f"{manager} cannot say which Python it would run: install the project first")
    names = ["pyproject.toml", *own_files.split()]
    return python, [path for folder in above for name in names if os.path.isfile(path := f"{folder}/{name}")]


def _other_environment(argv: list[str]) -> str | None:
    """Return an option of `uv run` or the like that selects a virtualenv other than the project's own."""
    for index, (before, word) in enumerate(pairwise(argv), 1):
        if (option := word.partition("=")[0] if word.startswith("--") else word[:2]) in _ELSEWHERE.split():
            return option
        is_value = before.startswith("-") and "=" not in before and before not in _SWITCHES.split()
        if not (word.startswith("-") or word == "run" or is_value):
            # hatch takes `ENVIRONMENT:SCRIPT` and `+VARIABLE=VALUE`, and `uv tool run` has venvs of its own.
            return word if ":" in word or word.startswith("+") or "run" not in argv[:index] else None
    return None


def _other_by_variable(manager: str, asking: list[str], above: list[str], python: str) -> str | None:
    """Return the name of a variable that sends the manager to another environment, if one does."""
    for name in _VARIABLES.split():
        if name.startswith(f"{manager.upper()}_") and os.getenv(name):
            return name
    # `uv run` ignores an activated venv that `uv python find` prints, and `--strict-env` hides it from all.
    for name in filter(os.getenv, _ACTIVATED):
        if os.path.dirname(_ask(asking, above, without=name)) != os.path.dirname(python):
            return name
    wanted = os.getenv("UV_PYTHON") if manager == "uv" else None  # uv would make its venv anew for another.
    if wanted and os.path.realpath(_ask([*asking, wanted], above)) != os.path.realpath(python):
        return "UV_PYTHON"
    return None


def _ask(question: list[str], above: list[str], without: str = "") -> str:
    """Run the command `question`, and return the Python that it prints, else the nearest `.venv`'s, or ""."""
    import subprocess

    env = {name: value for name, value in os.environ.items() if name != without}
    answer = subprocess.run(question, cwd=above[0], env=env, stdin=subprocess.DEVNULL, capture_output=True)
    printed = os.fsdecode(answer.stdout.strip()).rpartition("\n")[2]
    places = [os.path.join(above[0], printed)] if printed and not answer.returncode else []
    places += [f"{folder}/.venv" for folder in above]
    pythons = (place + name for place in places for name in ("", "/bin/python", "/Scripts/python.exe"))
    return next(filter(os.path.isfile, pythons), "")
