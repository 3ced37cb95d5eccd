"""Finds the real program behind a shim, the stand-in that a version manager such as pyenv puts on PATH."""

import subprocess

from buildcache.errors import Miss, suppress
from buildcache.system import os, own_path, program_name

_MANAGERS = ("pyenv", "rbenv", "nodenv", "asdf", "mise")


def resolve(program: str, argv: list[str], cwd: str) -> str | None:
    """Return the program behind a shim, or None for a non-shim. Raises Miss if its manager cannot say."""
    with suppress(OSError), open(f"{program.removesuffix('.exe')}.shim", "rb") as file:  # Scoop's.
        return own_path(os.fsdecode(file.readline()).partition("=")[2].strip().strip('"'))
    if not (question := _question(program, argv)):
        return None
    answer = subprocess.run(question, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True)
    if answer.returncode or not os.path.isfile(path := os.path.join(cwd, os.fsdecode(answer.stdout.strip()))):
        raise Miss("error", f"{os.path.basename(question[0])} cannot say which {question[-1]!r} it would run")
    return path


def _question(program: str, argv: list[str]) -> list[str]:
    folder, name = os.path.split(program)
    if name.lower() == "py.exe":  # It chooses a Python by its first argument, or by a script's first line.
        if not (chosen := [word for word in argv[1:2] if word[:2] in ("-3", "-V")]) and argv[1:2] != ["-m"]:
            raise Miss("error", "py may choose any Python for this: name one, as with py -3")
        return [program, *chosen, "-X", "utf8", "-c", "import sys; print(sys.executable)"]
    if folder.endswith("/shims"):
        home = os.path.dirname(folder)
        if manager := _manager_in(os.path.basename(home)) or _manager_in(_text_of(program)):
            own = (f"{home}/bin/{manager}", f"{home}/libexec/{manager}", os.path.realpath(program))
            found = (path for path in own if path.endswith(f"/{manager}") and os.path.isfile(path))
            return [next(found, manager), "which", name]
    with suppress(OSError):
        rustup = f"{folder}/rustup{name[len(program_name(name)) :]}"
        if program_name(name) != "rustup" and os.path.samefile(rustup, program):
            chosen = [word[1:] for word in argv[1:2] if word.startswith("+")]
            return [rustup, "which", *(["--toolchain", *chosen] if chosen else []), program_name(name)]
    return []


def _text_of(shim: str) -> str:
    with open(shim, "rb") as file:
        return os.fsdecode(file.read(4096)) + os.path.realpath(shim)


def _manager_in(text: str) -> str | None:
    return next((manager for manager in _MANAGERS if manager in text), None)
