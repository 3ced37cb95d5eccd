"""An owner is a path whose existence keeps a pool alive. A package is represented by one of its files."""

from __future__ import annotations

from importlib.util import find_spec
from types import ModuleType

from buildcache.errors import UsageError
from buildcache.keys import StrPath, check_path
from buildcache.system import os


def owner_path(owner: StrPath | ModuleType) -> str:
    """The path for a module, for a path, or for the name of an installed package, in that order."""
    if isinstance(owner, ModuleType):
        name, spec = owner.__name__, owner.__spec__
        if path := getattr(owner, "__file__", None):
            return os.path.abspath(str(path))
    else:
        name = check_path(owner)
        if os.path.exists(name) or not isinstance(owner, str) or not name.replace(".", "_").isidentifier():
            return os.path.abspath(name)
        try:
            spec = find_spec(name)
        except (ImportError, ValueError):
            spec = None
    # Uninstalling can leave a package's folder behind, but not its __init__.py.
    if spec and spec.has_location and spec.origin:
        return os.path.abspath(spec.origin)
    if spec and spec.submodule_search_locations:
        return os.path.abspath(next(iter(spec.submodule_search_locations)))
    raise UsageError(f"the owner {name!r} is neither an existing path nor an installed package")
