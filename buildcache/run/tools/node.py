"""The packages that a Node program can load, and the scripts that a package manager can run."""

from collections.abc import Collection, Iterator

from buildcache.errors import suppress
from buildcache.format.nodes import parents
from buildcache.step.spec import Spec
from buildcache.system import os, program_name

# The files that describe an installed tree: each manager's own in `node_modules`, or else its lock file.
_LOCKS = [".package-lock.json", ".pnpm/lock.yaml", ".yarn-state.yml", ".yarn-integrity"]
_LOCKS += ["../package-lock.json", "../pnpm-lock.yaml", "../yarn.lock", "../bun.lock", "../bun.lockb"]
_PLUG_AND_PLAY = (".pnp.cjs", ".pnp.js", ".pnp.data.json")
_MANAGERS = ("npm", "pnpm", "yarn", "bun")
_FOR_MEMBERS = ("-w", "-ws", "--ws", "--workspace", "--workspaces", "workspace", "workspaces")
_FOR_MEMBERS_TOO = ("-r", "--recursive", "-F", "--filter")


def describe(
    program: str, is_node: bool, argv: list[str], spec: Spec, inputs: Collection[str], files: dict[str, str]
) -> None:
    """Add a Node program's package and lock files to `files`. If `is_node`, search from the cwd up too."""
    above = [spec.cwd, *reversed(list(parents(spec.cwd)))] if is_node else []
    trees = [tree for top in above if os.path.isdir(tree := f"{top}/node_modules")]
    nearest, further = trees[:1], trees[1:]
    for path in (os.path.normpath(program), os.path.realpath(program)):
        if "/node_modules/" in path:
            top = path.partition("/node_modules/")[0]
            nearest.append(f"{top}/node_modules")
            further += [tree for each in parents(top) if os.path.isdir(tree := f"{each}/node_modules")][::-1]
            folder, _, below = path.rpartition("/node_modules/")
            if (package := "/".join(below.split("/")[: 2 if below.startswith("@") else 1])) != ".bin":
                files[f"package {package}"] = f"{folder}/node_modules/{package}/package.json"
    for tree in nearest + further:  # A workspace hoists its members' packages to a tree further up.
        lock = next((path for name in _LOCKS if os.path.isfile(path := f"{tree}/{name}")), None)
        if lock and lock not in files.values():
            files[f"installed packages {sum(name.startswith('installed') for name in files) + 1}"] = lock

    others = [f"{top}/{name}" for top in above for name in _PLUG_AND_PLAY]
    if program_name(program) in _MANAGERS or (is_node and "--run" in argv):
        others += _manifests(argv, above)
    for path in filter(os.path.isfile, others):
        if (name := os.path.relpath(path, spec.cwd)) not in inputs and os.path.normpath(path) not in inputs:
            files[f"project {name}"] = path


def _manifests(argv: list[str], above: list[str]) -> Iterator[str]:
    """Yield the path of each `package.json` whose scripts the arguments may name."""
    named = [os.path.join(above[0], word.rpartition("=")[2]) for word in argv[1:]]
    packages = [top for top in above if os.path.isfile(f"{top}/package.json")]
    yield from (f"{top}/package.json" for top in [*packages[:1], *named])
    if any(word.partition("=")[0] in _FOR_MEMBERS + _FOR_MEMBERS_TOO for word in argv):
        from glob import escape, glob

        for top in packages:
            yield f"{top}/package.json"
            for pattern in _members(top):
                found = glob(f"{escape(top)}/{pattern}/package.json", recursive=True)
                yield from (path for path in found if "/node_modules/" not in path[len(top) :])


def _members(top: str) -> list[str]:
    import json

    patterns = []
    with suppress(OSError, ValueError, AttributeError, TypeError), open(f"{top}/package.json", "rb") as file:
        listed = json.load(file).get("workspaces", [])
        patterns += [str(each) for each in (listed.get("packages", []) if type(listed) is dict else listed)]
    with suppress(OSError, ValueError), open(f"{top}/pnpm-workspace.yaml", encoding="utf-8") as lines:
        items = (line.partition(" #")[0].strip() for line in lines)
        patterns += [item[1:].strip(" '\"") for item in items if item.startswith("-")]
    return patterns
