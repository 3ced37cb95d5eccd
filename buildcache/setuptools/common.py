"""What the steps of a build share: the cache, the messages, and the names of folders."""

from __future__ import annotations

import functools
import os
import re
import sys
import sysconfig
import textwrap
import threading
from pathlib import Path

from buildcache import Cache, CacheError, Rule


class Uncached(Exception):
    """The step has to run without the cache, for the reason given."""


TROUBLE = (Uncached, CacheError, OSError, ValueError)  # After these, the step runs without the cache.

cache = functools.cache(Cache)  # It opens on first use, and closes at exit.
turn = threading.RLock()  # Cython runs with stderr redirected, so under -j other threads must not print.
_said: set[str] = set()


def show(text: str) -> None:
    if text:
        with turn:
            print(text, end="", file=sys.stderr, flush=True)


def say_once(reason: object) -> None:
    with turn:
        if (line := f"buildcache: not cached: {reason}\n") not in _said:
            _said.add(line)
            show(line)


def report(rule: Rule, verb: str, source: str) -> None:
    why = "" if rule.hit else textwrap.indent(f"{rule.explain()}\n", "  ")
    show(f"buildcache: {'restored' if rule.hit else verb} {source}\n{why}")


def write_anew(path: Path, content: bytes) -> None:
    """Replace `path` with a new file, as compilers do, so that any file it was linked to stays unchanged."""
    path.unlink(missing_ok=True)
    path.write_bytes(content)


class Folders:
    """Swaps the folder paths that differ between builds for fixed names (`hide`), and back (`reveal`)."""

    def __init__(self, temporary: str = "") -> None:
        self.roots = {"env": sys.prefix if sys.prefix != sys.base_prefix else sysconfig.get_path("purelib")}
        for entry in sys.path:
            if found := re.match(r".*pip-build-env-\w+", entry):
                self.roots["build-env"] = found[0]
        if os.path.isabs(temporary):
            self.roots["build-temp"] = temporary
        # One may lie inside another, so the longest path comes first.
        self.named = sorted({".": os.getcwd(), **self.roots}.items(), key=lambda each: -len(each[1]))

    def hide(self, text: str, mark: str = "\0") -> str:
        for name, path in self.named:
            if path in text:
                text = re.sub(rf"{re.escape(path)}(?![\w.-])", f"{mark}{name}{mark}", text)
        return text

    def reveal(self, text: str) -> str:
        for name, path in self.named:
            text = text.replace(f"\0{name}\0", path)
        return text
