"""Advice for `--explain`: the `-i` and `-o` options that name the files which a traced command used."""

import os
import shlex
from collections.abc import Collection, Iterable

from buildcache.base.units import first_few
from buildcache.format.nodes import parents
from buildcache.step.model import FILE_KINDS, Facts, Step, subjects
from buildcache.trace.places import repository_of
from buildcache.trace.probes import Prober


def lines(step: Step, prober: Prober, declared: Facts, own: Collection[str]) -> list[str]:
    """Suggest `-i` and `-o`, or list undeclared files. `own` has the paths that only this command made."""
    spec = step.spec

    def in_the_checkout(paths: Iterable[str]) -> set[str]:
        inside = f"{spec.base.top}/"
        return {path for path in paths if f"{path}/".startswith(inside) and not _is_installed(path)}

    def names(paths: Iterable[str]) -> list[str]:
        return sorted(os.path.relpath(path, spec.cwd) for path in paths)

    read, listed = in_the_checkout(prober.paths(*FILE_KINDS)), in_the_checkout(prober.paths("listing"))
    looked_at = in_the_checkout(prober.paths("path"))
    links = set(filter(os.path.islink, looked_at))  # Pointing one elsewhere changes what is read.
    written = in_the_checkout(filter(os.path.lexists, prober.outputs))
    said = []
    if spec.declares_files:
        given = [os.path.normpath(spec.locate(spec.base.local(name))) for name in subjects(declared, "input")]
        inputs = {*map(os.path.realpath, given), *given}.union(*map(parents, given))
        tops = tuple(f"{os.path.normpath(path)}/" for path in spec.outputs.present().values())
        others = [path for path in written if not (f"{path}/".startswith(tops) or os.path.isdir(path))]
        said += [f"undeclared input {name}" for name in names((read | links) - inputs)]
        said += [f"undeclared output {name}" for name in names(others)]
        if not said:
            return []
    own_folders = {folder for path in written for folder in parents(path) if folder in own}
    outputs = _outermost(written | own_folders)
    # Suggest a listed folder as one input, unless it holds the working directory or lies in `.git`.
    wide = {each for each in listed if f"{spec.cwd}/".startswith(f"{each}/") or repository_of(f"{each}/")}
    inputs = _outermost(read | links | (listed - wide) | outputs) - outputs
    options = [f"-i {_word(name)}" for name in names(inputs)]
    options += [f"-o {_word(name)}" for name in names(outputs)]
    if options:
        for name in names(wide):
            said.append(f"it lists {name!r}, so use a pattern there if a new file would matter")
        if absent := names(path for path in looked_at if not os.path.lexists(path)):
            said.append(f"it finds no {first_few(absent)}, so add a pattern if such a file may appear")
        said.append(f"declare it with {' '.join(options)}")
    return said


def _is_installed(path: str) -> bool:
    """Whether the path is in a venv or `node_modules`, which an untraced key covers by a package list."""
    folders = [*parents(path), path]
    return any(each.endswith("/node_modules") or os.path.exists(f"{each}/pyvenv.cfg") for each in folders)


def _outermost(paths: set[str]) -> set[str]:
    return {path for path in paths if paths.isdisjoint(parents(path))}


def _word(name: str) -> str:
    return shlex.quote(f"./{name}" if name.startswith(("-", "!")) else name)
