"""Asking gcc or clang what a compilation depends on."""

from __future__ import annotations

import os
import re
import shlex
import shutil
import subprocess
import sysconfig

from buildcache import action_hash
from buildcache.setuptools.common import Folders, Uncached, cache

_TAKES_A_WORD = r"-([DUIx]|i(nclude|macros|system|quote|dirafter|sysroot)|arch|target|-param|-sysroot)"
_KNOWN_FLAG = (
    r"-([DUIOBLlfg].*|m(?!llvm).*|W[^,]*|Wl,.*|Wp(,-[DU][^,]*)+|Wa,--noexecstack|[cw]|ansi|pedantic.*|pipe|pthread"
    r"|-?(std|stdlib|sysroot|target|param|specs)=.*|i(system|quote|dirafter|sysroot).*|nostdinc.*)"
)
# Flags with which a compiler reads or writes more than sources and the object, in gcc's and clang's words.
_USES_OTHER_FILES = (
    r"-(M|-?coverage|g?split-dwarf|include-pch|dependency-file|-?save-temps|load$|aux-info"
    r"|f(.*profile|branch-prob|test-coverage|plugin|pass-plugin|dump|opt-info|stack-usage|callgraph"
    r"|module[s-]|prebuilt-module|save-opt|time-|.*-report|diagnostics-.*(file|output)|syntax-only))"
)


def run(command: list[str], **variables: str) -> subprocess.CompletedProcess[bytes]:
    env = {**os.environ, "PWD": os.getcwd(), **variables}  # Debug information takes the folder from PWD.
    if oldest := sysconfig.get_config_var(name := "MACOSX_DEPLOYMENT_TARGET"):  # As setuptools does.
        env.setdefault(name, str(oldest))
    return subprocess.run(command, env=env, stdin=subprocess.DEVNULL, capture_output=True)


def check(command: list[str]) -> list[str]:
    """Return the compiler's words, such as `ccache gcc`. Raise Uncached if it may use files we cannot see."""
    for name in ("DEPENDENCIES_OUTPUT", "SUNPRO_DEPENDENCIES", "CC_PRINT_HEADERS", "CC_LOG_DIAGNOSTICS"):
        if name in os.environ:
            raise Uncached(f"{name} makes the compiler write another file")
    start = next(number for number, word in enumerate(command) if word.startswith(("-", "@")))
    for flag in (flags := iter(command[start:])):
        if re.fullmatch(_TAKES_A_WORD, flag):
            next(flags, None)
        elif re.match(_USES_OTHER_FILES, flag) or not re.fullmatch(_KNOWN_FLAG, flag, re.DOTALL):
            raise Uncached(f"the flag {flag} may read or write other files")
    return command[:start]


def plan(command: list[str], programs: list[str]) -> list[str]:
    """Return the commands that the compiler would run (`-###`), its version, and hashes of the files named.

    This identifies the compiler behind a wrapper script, and spells out `-march=native`.
    """
    # Without -pipe, the plan would name temporary files. Too old a compiler refuses -ffile-prefix-map.
    asking = ["-###", "-pipe", "-ffile-prefix-map=a=b", "-xc", os.devnull, "-xc++", os.devnull]
    done = run([*command, *asking], LC_ALL="C")
    lines = os.fsdecode(done.stderr).splitlines()
    versions = [line for line in lines if re.search(r"\b(gcc|clang) version \d", line)]
    steps = [shlex.split(line) for line in lines if line.startswith(" ") and "(in-process)" not in line]
    if done.returncode or not versions or not steps or not all(steps):
        raise Uncached(f"{shlex.join(programs)} is not a gcc or clang that takes these flags")
    words = [word for step in steps for word in step]
    if flag := next((word for word in words if re.match(_USES_OTHER_FILES, word)), None):
        raise Uncached(f"the flag {flag} may read or write other files")
    files = [shutil.which(name) or name for name in (*programs, *(step[0] for step in steps))]
    files += [word.rpartition("=")[2] for word in words]
    return [*versions, *words, *cache().hash_files(list(filter(os.path.isfile, files))).values()]


def preprocess(command: list[str], source: str, folders: Folders) -> tuple[str, list[str]]:
    """Preprocess a source, and return the hash of the result and the files that went into it."""
    asking = ["-E", "-fpch-preprocess", *["-Wdate-time"] * ("SOURCE_DATE_EPOCH" not in os.environ)]
    done = run([*(word for word in command if word != "-c"), *asking, source])
    if b"date-time]" in done.stderr:
        raise Uncached(f"{source} uses the date or time, and SOURCE_DATE_EPOCH is not set")
    if done.returncode:
        raise Uncached(f"{source} could not be preprocessed")
    if b"#pragma GCC pch_preprocess" in (text := b"\n" + done.stdout):
        raise Uncached(f"{source} uses a precompiled header")
    if re.search(rb'\.inc(bin|lude\s*\\")', text):
        raise Uncached(f"{source} has the assembler read a file")
    # A line such as `# 1 "a.h" 1` marks the start of a header, whose name is escaped as in C.
    if not (names := re.findall(rb'\n# 1 "([^<].*)" 1', text)) and b'\n# 1 "' not in text:
        raise Uncached(f"the compiler does not say which headers {source} includes")
    # Hide folders' paths only in those line markers. Anywhere else, a path is part of the program.
    pieces = re.split(rb'(\n# \d+ )"(.*)"', text)
    hidden = {name: os.fsencode(folders.hide(_unescape(name))) for name in set(pieces[2::3])}
    pieces[2::3] = map(hidden.get, pieces[2::3])
    return action_hash(b"".join(pieces)), list(dict.fromkeys([source, *map(_unescape, names)]))


def _unescape(name: bytes) -> str:
    return os.fsdecode(name.decode("unicode_escape").encode("latin-1"))
