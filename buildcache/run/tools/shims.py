"""The programs that version managers run for their shims."""

from __future__ import annotations

import os
import subprocess

from buildcache.errors import Miss, suppress

_MANAGERS = ("pyenv", "rbenv", "nodenv", "asdf", "mise")


def resolve(program: str, argv: list[str], cwd: str) -> str | None:
    """Return the program behind a shim, or None for a non-shim. Raises Miss if its manager cannot say."""
    if not (question := _question(program, argv)):
        return None
    answer = subprocess.run(question, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True)
    if answer.returncode or not os.path.isfile(path := os.path.join(cwd, os.fsdecode(answer.stdout.strip()))):
        raise Miss("error", f"{os.path.basename(question[0])} cannot say which {question[-1]!r} it would run")
    return path


def _question(program: str, argv: list[str]) -> list[str]:
    folder, name = os.path.split(program)
    if folder.endswith("/shims"):
        home = os.path.dirname(folder)
        if manager := _manager_in(os.path.basename(home)) or _manager_in(_text_of(program)):
            own = (f"{home}/bin/{manager}", f"{home}/libexec/{manager}", os.path.realpath(program))
            found = (path for path in own if path.endswith(f"/{manager}") and os.path.isfile(path))
            return [next(found, manager), "which", name]
    with suppress(OSError):
        if name != "rustup" and os.path.samefile(f"{folder}/rustup", program):
            chosen = [word[1:] for word in argv[1:2] if word.startswith("+")]
            return [f"{folder}/rustup", "which", *(["--toolchain", *chosen] if chosen else []), name]
    return []


def _text_of(shim: str) -> str:
    with open(shim, "rb") as file:
        return os.fsdecode(file.read(4096)) + os.path.realpath(shim)


def _manager_in(text: str) -> str | None:
    return next((manager for manager in _MANAGERS if manager in text), None)
