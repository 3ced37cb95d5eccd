"""What the tests share. A tree is written as a dict from path to bytes, `Executable`, `Link` or `FOLDER`."""

import hashlib
import os
import subprocess
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.servers import program
from buildcache import system
from tests.support import tiny_sh

PROJECT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "buildcache"]
FOLDER = "empty folder"
WINDOWS = sys.platform == "win32"
ON_EVERY_SYSTEM = ("weed", "wsgidav")  # Programs that come with the test extra.


def posix_only(what):
    """Marks a test that Windows cannot run."""
    return pytest.mark.skipif(WINDOWS, reason=f"needs {what}, which Windows lacks")


def need_posix(what):
    if WINDOWS:
        pytest.skip(f"needs {what}, which Windows lacks", allow_module_level=True)


@dataclass(frozen=True)
class Executable:
    data: bytes


@dataclass(frozen=True)
class Link:
    target: str


def key(name):
    return hashlib.sha256(str(name).encode()).hexdigest()


KEY, OTHER = key("first"), key("second")

SAMPLE = {
    "a.o": b"object code",
    "bin/tool": Executable(b"#!/bin/sh\necho ran\n"),
    "empty": b"",
    "latest": Link("a.o"),
    "sdk/include/api.h": b"int api();",
    "sdk/lib/libx.so": Link("libx.so.1"),
    "sdk/lib/libx.so.1": Executable(b"shared object"),
    "sdk/nothing": FOLDER,
}
if WINDOWS:  # The same names, as plain files.
    SAMPLE = {
        name: each if isinstance(each, bytes | str) else repr(each).encode() for name, each in SAMPLE.items()
    }
SAMPLE_NAMES = ["a.o", "bin/tool", "empty", "latest", "sdk"]


def write(folder, tree):
    """Write as a build does: each file is a new inode."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in tree.items():
        path = folder / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if content == FOLDER:
            path.mkdir(exist_ok=True)
            continue
        with suppress(FileNotFoundError):
            delete(path)
        if isinstance(content, Link):
            need_posix("symlinks")
            path.symlink_to(content.target)
        elif isinstance(content, Executable):
            need_posix("the executable bit")
            path.write_bytes(content.data)
            path.chmod(0o755)
        else:
            path.write_bytes(content)
    return folder


def delete(path):
    """Python's own `unlink` refuses a read-only file on Windows."""
    system.os.unlink(str(path))


def read(folder):
    tree, ahead = {}, [""]
    for above in ahead:
        try:
            children = list(os.scandir(f"{folder}/{above}"))
        except (FileNotFoundError, NotADirectoryError, PermissionError):
            continue
        if above and not children:
            tree[above[:-1]] = FOLDER
        for child in children:
            name = above + child.name
            if child.is_symlink():
                tree[name] = Link(os.readlink(child))
            elif child.is_dir():
                ahead.append(f"{name}/")
            elif child.is_file():
                with open(child, "rb", buffering=0) as file:
                    data = file.read()
                    tree[name] = Executable(data) if os.fstat(file.fileno()).st_mode & 0o100 else data
    return tree


def tops(tree):
    return sorted({name.split("/")[0] for name in tree})


def edit(path, data, *, keep_mtime=False):
    """Write through the name, as an editor that ignores read-only bits does."""
    status = os.stat(path)
    os.chmod(path, status.st_mode | 0o200)
    Path(path).write_bytes(data)
    os.chmod(path, status.st_mode)
    if keep_mtime:
        os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


def stored(root, area="files"):
    return sorted(path for path in Path(root, area, "v1").glob("*/*"))


def cached(root, digest, area="files"):
    return Path(root, area, "v1", digest[:2], digest)


def tick():
    """Wait until file times have moved on."""
    time.sleep(0.04 if WINDOWS else 0.012)


def wait_for(condition, seconds=60):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)


def need(condition, what):
    if not condition:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def need_programs(*names):
    for name in names:
        if name not in ON_EVERY_SYSTEM:
            need_posix(f"the program {name}")
        need(program(name), f"the program {name}")


def need_linux(what):
    if not system.CAN_TRACE:  # This is false too where Linux acts another system.
        pytest.skip(f"needs {what}, which only Linux has")


def need_root():
    need_posix("a superuser")
    need(os.geteuid() == 0, "root")


def sh(command, *, check=True, **options):
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    command = command if isinstance(command, str) else [str(word) for word in command]
    if (
        isinstance(command, str)
        or ("-c" in command and command[command.index("-c") - 1] in ("sh", "bash"))
        or command[0] == "bash"
    ):
        need_posix("a POSIX shell")
    if command[0] in ("curl", "du", "git", "openssl", "tar"):
        need_programs(command[0])
    result = subprocess.run(
        command, shell=isinstance(command, str), capture_output=True, errors="replace", timeout=300, **options
    )
    assert "Traceback" not in result.stderr, result.stderr
    assert not check or result.returncode == 0, result.stdout + result.stderr
    return result


def cli(*arguments, status=0, **options):
    result = sh([*COMMAND, *arguments], check=False, **options)
    assert result.returncode == status, result.stdout + result.stderr
    return result


def python(code, *arguments, **options):
    return sh([sys.executable, "-c", code, *arguments], **options)


def portable(script, *arguments):
    """A command that runs a shell script. On Windows, the test skips if the script is beyond `tiny_sh`."""
    words = [script, "sh", *map(str, arguments)]
    if lacking := tiny_sh.lacks(script):
        need_posix(f"a shell that has {lacking}")
    start = f"import runpy; runpy.run_path({tiny_sh.__file__!r}, run_name='__main__')"
    return [sys._base_executable, "-IS", "-c", start, *words] if WINDOWS else ["sh", "-c", *words]


def shell(script, *arguments):
    """A command that leaves a line in the file `$BEACON` each time that it really runs."""
    return portable(f'echo >> "$BEACON"; {script}', *arguments)


def bash(script):
    """Returns all that it printed, on either stream."""
    result = sh(["bash", "-euc", script])
    return result.stdout + result.stderr
