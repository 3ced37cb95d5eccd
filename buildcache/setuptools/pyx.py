"""Restoring or generating the C of one Cython module."""

from __future__ import annotations

import copy
import functools
import io
import json
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from pathlib import Path
from typing import Any

import Cython
import msgpack
from Cython import Utils
from Cython.Build import Dependencies
from Cython.Compiler import DebugFlags, Errors, Main, Options

from buildcache import Rule, action_hash
from buildcache.setuptools.common import (
    TROUBLE,
    Folders,
    Uncached,
    cache,
    report,
    say_once,
    show,
    turn,
    write_anew,
)

_USES_OTHER_FILES = (
    *("annotate_coverage_xml", "cache", "capi_reexport_cincludes", "common_utility_include_dir"),
    *("control_flow.dot_output", "gdb_debug", "generate_pxi", "np_pythran", "use_listing_file"),
)
_stock, _search = Dependencies.cythonize_one, Main.Context.search_include_directories


def cythonize(*arguments: Any, **options: Any) -> Any:
    """Call `Cython.Build.cythonize`, caching each module. The cache, not mtimes, says what is current."""
    if len(arguments) < 6:  # The sixth is `force`.
        options["force"] = True
    with caching():
        return Dependencies.cythonize(*arguments, **options)


@contextmanager
def caching() -> Iterator[None]:
    with (
        _replaced(Dependencies, "cythonize_one", lambda *arguments: _cythonize_one(arguments)),
        _replaced(Dependencies, "cythonize_one_helper", _cythonize_one),  # For the workers of `nthreads`.
    ):
        yield


@contextmanager
def _replaced(owner: Any, name: str, value: object) -> Iterator[None]:
    old = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, old)


def _cythonize_one(arguments: tuple[Any, ...]) -> None:
    with turn:
        try:
            if not Cython.__version__.startswith("3."):
                raise Uncached(f"Cython {Cython.__version__} is not Cython 3")
            module, target = _Module(arguments), Path(arguments[1])
            times, old = _times([target]), target.exists() and target.read_bytes()
            if not module.make(force=False):
                module.make(force=True)
            if times and target.exists() and target.read_bytes() == old:
                os.utime(target, ns=(times[target],) * 2)  # So tools that go by times see no change.
        except TROUBLE as reason:
            say_once(reason)
            _stock(*arguments)


class _Module:
    """One Cython module to restore or generate, given the arguments of a call to `cythonize_one`."""

    def __init__(self, arguments: tuple[Any, ...]) -> None:
        source, target, _, quiet, options, must_succeed, metadata, name, all_warnings, *rest = arguments
        self._source, self._options, self._folders = source, options, Folders()
        stem = os.path.splitext(target)[0]
        self._outputs = [Path(each) for each in (target, f"{stem}.h", f"{stem}_api.h", f"{stem}.html")]
        # The metadata becomes a comment in the C.
        metadata = json.loads(self._folders.hide(json.dumps(metadata, default=str, ensure_ascii=False), ""))
        self._action = {
            "Cython": [Cython.__version__, _cython_hash(), sys.version, Errors.LEVEL, all_warnings],
            "module": [source, target, name, Dependencies.fully_qualified_name(source), metadata],
            "settings": _settings(options, self._folders),
            "constants": action_hash(repr(options.compile_time_env)),  # Here a path is part of the program.
            # Cython refuses to overwrite a file that a person wrote, and rewrites its own HTML annotation.
            "replaceable": [Utils.is_cython_generated_file(str(path), True) for path in self._outputs[:3]],
            "has a page": options.annotate is None and _is_annotation(self._outputs[3]),
        }
        mine = copy.copy(options)  # Cython changes the options, which would alter the next module's key.
        mine.compiler_directives = dict(options.compiler_directives)
        self._arguments = source, target, None, quiet, mine, must_succeed, metadata, name, all_warnings, *rest

    def make(self, *, force: bool) -> bool:
        """Restore or generate the C. Return False on a stale hit: Cython now finds other .pxd/.pxi files."""
        source, folders = self._source, self._folders
        with cache().rule(
            self._action, inputs=[source], discover=True, force=force, roots=folders.roots
        ) as rule:
            if not rule.hit:
                self._generate(rule)
        warnings, searches, files = msgpack.unpackb(rule.value)
        if rule.hit:
            context = Main.Context.from_options(self._options)
            for name, suffix, start, how, found in searches:
                now = _search(context, name, suffix, source_file_path=folders.reveal(start), **how)
                if folders.hide(now or "") != found:
                    return False
            show(folders.reveal(warnings))
        for path, content in zip(self._outputs, files, strict=True):
            if content is not None:
                write_anew(path, content)
        report(rule, "cythonized", source)
        return True

    def _generate(self, rule: Rule) -> None:
        source, folders, outputs = self._source, self._folders, self._outputs
        searches: list[Any] = []  # Each file that Cython looked for, and what it found. A hit looks again.

        def noting(context: Any, name: str, suffix: Any = None, source_pos: Any = None, **how: Any) -> Any:
            found = _search(context, name, suffix, source_pos, **how)
            start = how.pop("source_file_path", None) or (source_pos and source_pos[0].filename)
            searches.append([name, suffix, folders.hide(start or ""), how, folders.hide(found or "")])
            return found

        before, log = _times(outputs), io.StringIO()
        try:
            with redirect_stderr(log), _replaced(Main.Context, "search_include_directories", noting):
                _stock(*self._arguments)
        finally:
            show(log.getvalue())
        rule.add_inputs(read := [folders.reveal(found) for *_, found in searches if found])
        new = [path for path, time in _times(outputs).items() if time != before.get(path)]
        files = [_renamed(path.read_bytes(), folders) if path in new else None for path in outputs]
        rule.value = msgpack.packb([folders.hide(log.getvalue()), searches, files])
        if files[0] is None:  # It failed, under `exclude_failures`.
            rule.fail()
        elif any(b"UNAME_" in Path(path).read_bytes() for path in {source, *read}):
            say_once(f"{source} asks about this machine with a UNAME_ constant")
            rule.fail()
        elif files[-1] and any(how.get("include") for *_, how, _ in searches):
            say_once(f"annotating {source} writes a page for each file that it includes")
            rule.fail()


def _settings(options: Any, folders: Folders) -> dict[str, str]:
    """Return Cython's global, default and per-call settings, for the key. Raise Uncached for unsafe ones."""
    everywhere = vars(Options) | vars(DebugFlags)
    plain = {name: value for name, value in everywhere.items() if isinstance(value, int | str | list | None)}
    sources = [plain, Options.get_directive_defaults(), vars(options), options.compiler_directives]
    for name in _USES_OTHER_FILES:
        if any(each.get(name) for each in sources):
            raise Uncached(f"Cython's option {name} reads or writes other files")
    ignored = ("create_extension", "include_path")  # What they decide shows in the metadata and the searches.
    return {
        f"{kind} {name}": folders.hide(repr(value))
        for kind, settings in zip(("global", "default", "option"), sources, strict=False)
        for name, value in settings.items()
        if not name.startswith("__") and name not in ignored
    }


@functools.cache
def _cython_hash() -> str:
    """Hash Cython's own source files, since a patched or unreleased Cython shares its version with others."""
    top = Path(Cython.__file__).parent
    files = sorted(filter(Path.is_file, [*top.glob("Compiler/*.py"), *top.glob("Utility/*")]))
    return action_hash(list(cache().hash_files(files).values()))


def _is_annotation(page: Path) -> bool:
    return page.is_file() and b"<!-- Generated by Cython" in page.read_bytes()[:100]


def _times(paths: list[Path]) -> dict[Path, int]:
    return {path: path.stat().st_mtime_ns for path in paths if path.exists()}


def _renamed(code: bytes, folders: Folders) -> bytes:
    """Replace build-specific folders with fixed names, in the .pxd and .pxi paths that generated C quotes."""
    for name, path in folders.roots.items():
        with suppress(ValueError):  # No relative path leads to another drive.
            if (start := os.fsencode(os.path.relpath(path))) in code:
                where = rb'(?m)^( *(?:/\* |#line \d+ )?")%b(/.*\.px[di]"(?::\d+|,|)$)' % re.escape(start)
                code = re.sub(where, rb"\1%b\2" % name.encode(), code)
    return code
