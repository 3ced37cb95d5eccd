"""Restoring or compiling the object of one C or C++ source."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgpack

from buildcache.setuptools import compiler
from buildcache.setuptools.common import TROUBLE, Folders, Uncached, cache, report, say_once, show, write_anew

# These decide how warnings are worded. Others, such as CPATH, show in `-###` or the preprocessed source.
_VARIABLES = ["LANG", "LANGUAGE", "LC_*", "GCC_*"]


class Launcher:
    """Stands in for the method by which setuptools starts a compiler or a linker.

    Each source is preprocessed, even for a hit. Only that shows what the compiler would read now, with any
    header that shadows an older one, or that `__has_include` asks about.
    """

    def __init__(self, stock: Callable[..., None], folders: Folders) -> None:
        self._stock, self._folders = stock, folders
        self._plans: dict[str, list[str]] = {}

    def __call__(self, command: list[Any], **options: Any) -> None:
        words = list(map(os.fsdecode, command))
        if "-c" in words and "-o" in words and not options:
            at = words.index("-o")  # setuptools writes `SOURCE -o OBJECT` among the flags.
            try:
                if self._compile(words[: at - 1] + words[at + 2 :], words[at - 1], Path(words[at + 1])):
                    return
            except TROUBLE as reason:
                say_once(reason)
        self._stock(command, **options)  # After a failure, this reports it in the way that callers expect.

    def _compile(self, given: list[str], source: str, target: Path) -> bool:
        """Restore or compile `source` into the object `target`. Return False if the compiler fails."""
        if Path(source).suffix not in (".c", ".cc", ".cpp", ".cxx", ".C"):
            raise Uncached(f"{source} is neither C nor C++")
        programs, folders = compiler.check(given), self._folders
        if (asked := repr((given, os.environ))) not in self._plans:
            self._plans[asked] = compiler.plan(given, programs)
        # These keep the folders' paths out of `__FILE__` and debug information. The project's own maps win.
        # Their order goes by the paths' lengths, so they stay out of the key.
        maps = [f"-ffile-prefix-map={path}={name}" for name, path in reversed(folders.named)]
        command = [*programs, *maps, *given[len(programs) :]]
        digest, files = compiler.preprocess(command, source, folders)
        # As inputs, files outside the project would make the cache take a wider folder for the checkout.
        own = [path for path in files if not os.path.isabs(path) and ".." not in path]
        action = {
            "command": list(map(folders.hide, [*given, source])),
            "compiler": list(map(folders.hide, self._plans[asked])),
            "preprocessed": digest,
            "other headers": list(cache().hash_files([path for path in files if path not in own]).values()),
        }
        with cache().rule(action, inputs=own, env=_VARIABLES) as rule:
            if not rule.hit:
                # Under -j, another extension may be writing the same target with other flags.
                with TemporaryDirectory() as private:
                    made = Path(private, target.name)
                    if (done := compiler.run([*command, source, "-o", str(made)])).returncode:
                        rule.fail()
                        return False
                    warnings = folders.hide((done.stdout + done.stderr).decode(errors="replace"))
                    rule.value = msgpack.packb([warnings, made.read_bytes()])
                if compiler.preprocess(command, source, folders) != (digest, files):
                    rule.fail()  # A header came or went meanwhile.
        warnings, content = msgpack.unpackb(rule.value)
        write_anew(target, content)
        report(rule, "compiled", source)
        show(folders.reveal(warnings))
        return True
