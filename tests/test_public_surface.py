"""Programs are written against these names, signatures and flags. A line may be added, or gain a keyword.

`python -m tests.test_public_surface > tests/public_surface.txt` writes it again after an addition.
"""

import dataclasses
import inspect
from pathlib import Path

import typer.main

import buildcache
import buildcache.pkg
import buildcache.reports
import buildcache.run
import buildcache.scons
from buildcache.base.config import Settings
from buildcache.cli.app import app

PROTOCOLS = ("__enter__", "__iter__", "__contains__")


def commands(command=None, words=()):
    command = command or typer.main.get_command(app)
    yield words, command
    for name, child in getattr(command, "commands", {}).items():
        yield from commands(child, (*words, name))


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    return str(inspect.Signature([each.replace(annotation=each.empty) for each in parameters]))


def describe(name, item):
    if inspect.isfunction(item):
        yield name + signature(item)
    elif dataclasses.is_dataclass(item):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(item))
    elif issubclass(item, Exception):
        yield f"{name} < {', '.join(base.__name__ for base in item.__bases__)}"
    elif hasattr(item, "__match_args__"):
        yield f"{name}({', '.join(item.__match_args__)})"
    elif item is buildcache.run.RunResult:
        yield from (f"{name}.{field}" for field in vars(item()))
    else:
        yield name + (signature(item) if item is buildcache.Cache else "")
        for attribute, member in vars(item).items():
            if not attribute.startswith("_") or attribute in PROTOCOLS:
                yield f"{name}.{attribute}{signature(member) if callable(member) else ''}"


def surface():
    for module in (buildcache, buildcache.reports, buildcache.run, buildcache.scons, buildcache.pkg):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for words, command in commands():
        yield (line := " ".join(["$ buildcache", *words]))
        yield from (f"{line} {option}" for parameter in command.params for option in parameter.opts)
    yield from (f"setting {name}" for name in Settings().sources)


def test_the_public_surface_is_as_pinned():
    assert list(surface()) == Path(__file__).with_name("public_surface.txt").read_text().splitlines()


if __name__ == "__main__":
    print(*surface(), sep="\n")
