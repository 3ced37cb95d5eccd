"""Identifying a command's tool for the key. An upgrade often changes its packages but not its executable.

The other modules here each know what else to look at for one family of tools.
"""

from collections.abc import Collection

from buildcache.format import hashing
from buildcache.step.model import Facts
from buildcache.step.spec import Spec
from buildcache.system import find_program, os, program_name

_LAUNCHER_BYTES = 2**16  # A script that an installer wrote is far shorter.
_NODE = ("node", "npx", "npm", "pnpm", "yarn", "bun", "bunx")


class Tool:
    """What identifies a command's tool: `files` maps probes to paths to hash, and `facts` has ready answers.

    `folders` are the installations, such as a venv, whose location is left out of the key.
    """

    def __init__(self, argv: list[str], spec: Spec, inputs: Collection[str]) -> None:
        self._argv, self._spec, self._inputs = argv, spec, inputs
        self.files: dict[str, str] = {}
        self.facts: Facts = {}
        self.folders: list[str] = []
        self._needs_node = False
        name: str | None = argv[0]
        for role in ("executable", "interpreter"):
            if name and (program := find_program(name, spec.cwd)):
                name = self._add(f"{role} {os.path.basename(program)}", self._behind_shim(program))
        lacks_node = self._needs_node and "interpreter node" not in self.files
        if lacks_node and (node := find_program("node", spec.cwd)):
            self._add("interpreter node", self._behind_shim(node))
        if "run" in argv[1:]:
            self._add_environment()

    def _add_environment(self) -> None:
        """Add the Python environment in which `uv run` or a similar manager will start the program."""
        from buildcache.run.tools import environments

        if found := environments.find(self._argv, self._spec.cwd):
            python, settings = found
            self._add("environment's Python", python)
            self.files |= {f"project {os.path.relpath(path, self._spec.cwd)}": path for path in settings}

    def _behind_shim(self, program: str) -> str:
        for path in _links_from(program):
            folder, name = os.path.split(path)
            rustup = f"{folder}/rustup{name[len(program_name(name)) :]}"
            if folder.endswith("/shims") or name.lower() == "py.exe" or os.access(rustup, os.F_OK):
                from buildcache.run.tools import shims

                if real := shims.resolve(path, self._argv, self._spec.cwd):
                    return real
        return program

    def _add(self, label: str, program: str) -> str | None:
        """Add a program and its packages to the key, under `label`. Return its interpreter, if any."""
        with open(program, "rb", buffering=0) as file:
            head = file.read(256)
            is_script = head.startswith(b"#!") or program.lower().endswith((".bat", ".cmd"))
            script = os.fsdecode(head + file.read(_LAUNCHER_BYTES)) if is_script else ""
        interpreter = _interpreter_of(script, program) if head.startswith(b"#!") else _python_beside(program)
        folder = os.path.dirname(program)
        base = self._spec.base
        portable = base.portable(script)
        if script and interpreter and os.path.dirname(interpreter) == folder and _is_python(interpreter):
            portable = base.portable(script.replace(folder, "\0bin\0"))  # As pip writes it.
            self._add_folder(os.path.dirname(folder))
        if portable != script and len(script) < _LAUNCHER_BYTES:
            self.facts[label] = hashing.hash_bytes(hashing.VALUE, os.fsencode(portable))
        else:
            self.files[label] = program

        if not script and _is_python(program):
            from buildcache.run.tools import python

            python.describe(program, self._spec.exclusions, self.facts, self.files)
            if os.path.isfile(f"{os.path.dirname(folder)}/pyvenv.cfg"):
                self._add_folder(os.path.dirname(folder))
        is_node = program_name(program) in _NODE
        if is_node or "/node_modules/" in program or "/node_modules/" in os.path.realpath(program):
            from buildcache.run.tools import node

            node.describe(program, is_node, self._argv, self._spec, self._inputs, self.files)
            # pnpm's launchers are shell scripts, and pnpm itself may be a binary. Both run the PATH's Node.
            self._needs_node |= program_name(program) == "pnpm" or (bool(script) and "node" in script)
        return interpreter

    def _add_folder(self, folder: str) -> None:
        if (folder := os.path.normpath(folder)) not in self.folders:
            self.folders.append(folder)


def _links_from(path: str) -> list[str]:
    """Return `path`, and each target in its chain of symlinks."""
    paths = [path]
    while len(paths) < 40 and os.path.islink(path):
        paths.append(path := os.path.join(os.path.realpath(os.path.dirname(path)), os.readlink(path)))
    return paths


def _interpreter_of(script: str, path: str) -> str | None:
    line, _, rest = script[:4096].partition("\n")
    if "\0" in line or not (argv := line[2:].split()):
        return None
    if rest.startswith("'''exec' "):  # As pip and uv write it where `#!` would be too long, or hold a space.
        quote = rest[9] if rest[9:10] in ("'", '"') else " "
        named = rest[9:].removeprefix(quote).partition(quote)[0]
        folder = os.path.dirname(named if named.startswith("/") else os.path.realpath(path))
        for python in filter(os.path.isfile, (f"{os.path.dirname(path)}/python", f"{folder}/python", named)):
            if os.path.realpath(os.path.dirname(python)) == os.path.realpath(folder):
                return python
    if os.path.basename(argv[0]) == "env":
        argv = [word for word in argv[1:] if not word.startswith("-") and "=" not in word] or argv
    return argv[0]


def _python_beside(program: str) -> str | None:
    """Return the Python of a program in a `Scripts` folder, where pip on Windows puts its launchers."""
    folder = os.path.dirname(program)
    if os.path.basename(folder).lower() != "scripts" or _is_python(program):
        return None
    pythons = (f"{top}/python.exe" for top in (folder, os.path.dirname(folder)))
    return next(filter(os.path.isfile, pythons), None)


def _is_python(path: str) -> bool:
    return program_name(path).rstrip("0123456789.dt") in ("python", "pypy")
