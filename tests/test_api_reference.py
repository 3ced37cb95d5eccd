"""The API reference has each public call's signature, docstring and parameters, and its examples run."""

import doctest
import importlib
import inspect
import re

import pytest

from benchmarks.servers import free_ports
from tests.support import PROJECT

PAGE = (PROJECT / "docs/api.md").read_text()
SECTIONS = dict(re.findall(r"^### (\S+)\n(.*?)(?=^##|\Z)", PAGE, re.MULTILINE | re.DOTALL))
MODULES = ("buildcache", "buildcache.run", "buildcache.scons", "buildcache.pkg")


def calls():
    for module in map(importlib.import_module, MODULES):
        prefix = f"{module.__name__}.".removeprefix("buildcache.")
        for name in module.__all__:
            if inspect.isfunction(found := getattr(module, name)) or name == "Cache":
                yield prefix + name, found
            for member, method in vars(found).items() if name in ("Cache", "Pool") else ():
                if inspect.isfunction(method) and member[0] != "_":
                    yield f"{name}.{member}", method


def signature_of(call):
    parameters = [each for each in inspect.signature(call).parameters.values() if each.name != "self"]
    return inspect.Signature([each.replace(annotation=each.empty) for each in parameters])


@pytest.mark.parametrize(("name", "call"), list(calls()), ids=[name for name, _ in calls()])
def test_a_call_is_described_as_it_is(name, call):
    section, signature, short = " ".join(SECTIONS[name].split()), signature_of(call), name.split(".")[-1]
    assert f"`{short}{signature}`" in section and " ".join(call.__doc__.split()) in section
    assert re.findall(r"^- `(\w+)`", SECTIONS[name], re.MULTILINE) == list(signature.parameters)
    assert f"{short}(" in section.partition("```")[2]


def test_no_other_call_is_described():
    assert SECTIONS.keys() == dict(calls()).keys()


def test_the_examples_print_what_the_page_shows():
    code = "\n".join(re.findall(r"^```pycon\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL))
    examples = doctest.DocTestParser().get_doctest(
        code.replace("8000", str(free_ports(1)[0])), {}, "api", "", 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert result.attempted > len(SECTIONS) and not result.failed
