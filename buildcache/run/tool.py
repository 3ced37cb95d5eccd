"""Which tool a command runs. An upgrade often leaves the executable's own bytes alone."""

from __future__ import annotations

import os

from buildcache.disk import hashing, nodes
from buildcache.errors import Miss, suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.run.job import Job
    from buildcache.steps import Facts

_LAUNCHER_BYTES = 2**16  # A script that an installer wrote is far shorter.
_MANAGERS = ("pyenv", "rbenv", "nodenv", "asdf", "mise")
_NODE = ("node", "npx", "npm", "pnpm", "yarn", "bun", "bunx")
# What each package manager writes in `node_modules` of the tree that it installed, and else its lock file.
_NODE_LOCKS = [".package-lock.json", ".pnpm/lock.yaml", ".yarn-state.yml", ".yarn-integrity"]
_NODE_LOCKS += ["../package-lock.json", "../pnpm-lock.yaml", "../yarn.lock", "../bun.lock", "../bun.lockb"]


class Tool:
    """`files` has the paths to hash, by their names in the key, and `facts` the rest of what is known."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self.files: dict[str, str] = {}
        self.facts: Facts = {}
        self.folders: list[str] = []  # Installations whose place is left out of the key.
        name: str | None = job.command[0]
        for role in ("executable", "interpreter"):
            if name and (program := find_program(name, job.cwd)):
                name = self._add(f"{role} {os.path.basename(program)}", self._behind_shim(program))
            else:
                break

    def _add(self, label: str, program: str) -> str | None:
        """Returns the program's interpreter, if it is a script."""
        with open(program, "rb", buffering=0) as file:
            head = file.read(256)
            script = os.fsdecode(head + file.read(_LAUNCHER_BYTES)) if head.startswith(b"#!") else ""
        interpreter = _interpreter_of(script, program)
        portable = self._job.base.portable(script)
        if (
            interpreter
            and os.path.dirname(interpreter) == (folder := os.path.dirname(program))
            and _is_python(interpreter)
        ):
            portable = self._job.base.portable(script.replace(folder, "\0bin\0"))  # As pip writes it.
            self.folders.append(os.path.dirname(folder))
        if portable != script and len(script) < _LAUNCHER_BYTES:
            self.facts[label] = hashing.hash_bytes(hashing.VALUE, os.fsencode(portable))
        else:
            self.files[label] = program

        if not script and _is_python(program):
            from buildcache.run import distributions

            distributions.describe(program, self.facts, self.files)
        self._add_node_packages(program)
        return interpreter

    def _add_node_packages(self, program: str) -> None:
        tops = (
            [self._job.cwd, *reversed(list(nodes.parents(self._job.cwd)))]
            if os.path.basename(program) in _NODE
            else []
        )
        trees = [tree for top in tops if os.path.isdir(tree := f"{top}/node_modules")][:1]
        for path in (os.path.normpath(program), os.path.realpath(program)):
            if "/node_modules/" in path:
                trees.append(f"{path.partition('/node_modules/')[0]}/node_modules")
                above, _, below = path.rpartition("/node_modules/")
                package = "/".join(below.split("/")[: 1 + below.startswith("@")])
                if package != ".bin":
                    self.files[f"package {package}"] = f"{above}/node_modules/{package}/package.json"
        for tree in trees:
            lock = next((path for name in _NODE_LOCKS if os.path.isfile(path := f"{tree}/{name}")), None)
            if lock and lock not in self.files.values():
                self.files[
                    f"installed packages {sum(name.startswith('installed') for name in self.files) + 1}"
                ] = lock

    def _behind_shim(self, program: str) -> str:
        """The program that a version manager would run for its shim. Any other program is itself."""
        folder, name = os.path.split(program)
        question = []
        if folder.endswith("/shims"):
            home = os.path.dirname(folder)
            if manager := next(
                (each for each in _MANAGERS if each in os.path.basename(home)), None
            ) or _named_in(program):
                own = (f"{home}/bin/{manager}", f"{home}/libexec/{manager}", os.path.realpath(program))
                found = (path for path in own if path.endswith(f"/{manager}") and os.path.isfile(path))
                question = [next(found, manager), "which", name]
        elif name != "rustup":
            with suppress(OSError):
                if os.path.samefile(f"{folder}/rustup", program):
                    chosen = [word[1:] for word in self._job.command[1:2] if word.startswith("+")]
                    question = [
                        f"{folder}/rustup",
                        "which",
                        *(["--toolchain", *chosen] if chosen else []),
                        name,
                    ]
        return _ask(question, self._job.cwd) if question else program


def _named_in(shim: str) -> str | None:
    with open(shim, "rb") as file:
        text = os.fsdecode(file.read(4096)) + os.path.realpath(shim)
    return next((manager for manager in _MANAGERS if manager in text), None)


def _ask(question: list[str], cwd: str) -> str:
    import subprocess

    answer = subprocess.run(question, cwd=cwd, stdin=subprocess.DEVNULL, capture_output=True)
    if answer.returncode or not os.path.isfile(path := os.path.join(cwd, os.fsdecode(answer.stdout.strip()))):
        raise Miss("error", f"{os.path.basename(question[0])} cannot say which {question[-1]!r} it would run")
    return path


def find_program(name: str, cwd: str) -> str | None:
    if "/" in name:
        return path if os.path.isfile(path := os.path.join(cwd, name.removeprefix("./"))) else None
    candidates = (os.path.join(cwd, folder, name) for folder in os.getenv("PATH", os.defpath).split(":"))
    return next((path for path in candidates if os.access(path, os.X_OK) and os.path.isfile(path)), None)


def _interpreter_of(script: str, path: str) -> str | None:
    line, _, rest = script[:4096].partition("\n")
    if "\0" in line or not (words := line[2:].split()):
        return None
    if rest.startswith("'''exec'") and os.path.isfile(python := f"{os.path.dirname(path)}/python"):
        return python  # pip and uv go through sh where a `#!` line would be too long, or would hold a space.
    if os.path.basename(words[0]) == "env":
        words = [word for word in words[1:] if not word.startswith("-") and "=" not in word] or words
    return words[0]


def _is_python(path: str) -> bool:
    return os.path.basename(path).rstrip("0123456789.dt") in ("python", "pypy")
