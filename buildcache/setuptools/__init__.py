"""A `build_ext` and a `cythonize` that compile each source once for all checkouts and isolated builds.

They use the public API alone. Results are kept as rules' values and not as their outputs, because an output's
name is part of the key, and setuptools often names an object after a temporary folder.
"""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from importlib.util import find_spec
from typing import Any

from setuptools.command.build_ext import build_ext as stock_build_ext

from buildcache.setuptools.common import Folders, say_once, turn
from buildcache.setuptools.objects import Launcher

__all__ = ["build_ext", "cythonize"]


class build_ext(stock_build_ext):  # type: ignore[misc]
    """setuptools' `build_ext`, with each compilation cached. A project may subclass it in the same way."""

    def run(self) -> None:
        with _caching_cython():
            super().run()

    def build_extension(self, ext: Any) -> None:
        with turn:
            for compiler in filter(None, (self.compiler, self.shlib_compiler)):
                if compiler.compiler_type != "unix":
                    say_once(f"the compiler {compiler.compiler_type} is neither gcc nor clang")
                    continue
                self.force = True  # setuptools would skip an extension whose headers alone have changed.
                name = "call" if hasattr(compiler, "call") else "spawn"  # Older releases have only `spawn`.
                stock = getattr(compiler, name)
                if not isinstance(stock, Launcher) and not getattr(compiler, "dry_run", False):
                    setattr(compiler, name, Launcher(stock, Folders(self.build_temp)))
        super().build_extension(ext)


def __getattr__(name: str) -> Any:
    """Import `cythonize` on demand. Without Cython it raises ImportError, so projects can fall back to C."""
    if name != "cythonize":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from buildcache.setuptools.pyx import cythonize

    return cythonize


def _caching_cython() -> AbstractContextManager[None]:
    if not find_spec("Cython"):
        return nullcontext()
    from buildcache.setuptools.pyx import caching

    return caching()
