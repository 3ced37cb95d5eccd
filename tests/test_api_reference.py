"""The API page names each public call, each has a docstring, and the page's examples run."""

import doctest
import importlib
import inspect
import re

import pytest

from benchmarks.servers import free_ports
from tests.support import PROJECT

PAGE = (PROJECT / "docs/api.md").read_text()
MODULES = ("buildcache", "buildcache.run", "buildcache.scons", "buildcache.pkg")


def calls():
    for module in map(importlib.import_module, MODULES):
        prefix = f"{module.__name__}.".removeprefix("buildcache.")
        for name in module.__all__:
            if inspect.isfunction(found := getattr(module, name)) or name == "Cache":
                yield prefix + name, found
            for member, method in vars(found).items() if name in ("Cache", "Pool", "Rule") else ():
                if inspect.isfunction(method) and member[0] != "_":
                    yield f"{name}.{member}", method


@pytest.mark.parametrize(("name", "call"), list(calls()), ids=[name for name, _ in calls()])
def test_a_call_is_named_and_documented(name, call):
    assert re.search(rf"\b{name.split('.')[-1]}[`(]", PAGE) and call.__doc__


def test_the_examples_print_what_the_page_shows():
    code = "\n".join(re.findall(r"^```pycon\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL))
    examples = doctest.DocTestParser().get_doctest(
        code.replace("8000", str(free_ports(1)[0])), {}, "api", "", 0
    )
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert result.attempted > 10 and not result.failed
