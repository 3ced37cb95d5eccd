"""The Python environment in which `uv run`, `poetry run` and their like will start a program."""

from __future__ import annotations

import os
from itertools import pairwise

from buildcache.disk.nodes import parents
from buildcache.errors import Miss

# For each manager: the arguments that make it print its Python or its venv, and its own files in a project.
_MANAGERS = {
    "uv": ("python find", "uv.lock uv.toml .python-version"),
    "poetry": ("env info --executable", "poetry.lock poetry.toml"),
    "pdm": ("info --python", "pdm.lock pdm.toml"),
    "pipenv": ("--py", "Pipfile Pipfile.lock .env"),
    "hatch": ("env find", "hatch.toml"),
}
# These send a manager to another project, Python or environment than the one that it would print.
_ELSEWHERE = "--project --directory --python --isolated --script --with --with-editable --with-requirements"
_ELSEWHERE += " --active --env --venv --global -p -C -P -w -s -e -g"


def find(words: list[str], cwd: str) -> tuple[str, list[str]] | None:
    """The Python and the files that decide what is installed for it. None if the command is no such one.

    Raises Miss if the environment cannot be told.
    """
    if (manager := os.path.basename(words[0])) not in _MANAGERS:
        return None
    question, own_files = _MANAGERS[manager]
    if option := _other_environment(words):
        raise Miss(
            "error", f"with {option}, {manager}'s environment is unknown: run that venv's program itself"
        )
    above = [cwd, *reversed(list(parents(cwd)))]
    names = ["pyproject.toml", *own_files.split()]
    settings = [path for folder in above for name in names if os.path.isfile(path := f"{folder}/{name}")]
    for place in (_ask([words[0], *question.split()], cwd), *(f"{folder}/.venv" for folder in above)):
        for python in (place, f"{place}/bin/python") if place else ():
            if os.path.isfile(python):
                return python, settings
    raise Miss("error", f"{manager} cannot say which Python it would run: install the project first")


def _other_environment(words: list[str]) -> str | None:
    """The manager's own options end at the program, which is the first word after `run` that follows none."""
    for before, word in pairwise(words):
        if word.partition("=")[0] in _ELSEWHERE.split():
            return word.partition("=")[0]
        if not word.startswith("-") and word != "run" and not before.startswith("-"):
            return word if ":" in word else None  # hatch takes `ENVIRONMENT:SCRIPT`.
    return None


def _ask(question: list[str], cwd: str) -> str:
    import subprocess

    answer = subprocess.run(question, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True)
    printed = os.fsdecode(answer.stdout.strip()).rpartition("\n")[2]
    return os.path.join(cwd, printed) if printed and not answer.returncode else ""
