"""What the tests share. A tree is written as a dict from path to bytes, `Executable`, `Link` or `FOLDER`."""

import hashlib
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from benchmarks.servers import program

PROJECT = Path(__file__).parents[2]
COMMAND = [sys.executable, "-m", "buildcache"]
FOLDER = "empty folder"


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
        path.unlink(missing_ok=True)
        if isinstance(content, Link):
            path.symlink_to(content.target)
        elif isinstance(content, Executable):
            path.write_bytes(content.data)
            path.chmod(0o755)
        else:
            path.write_bytes(content)
    return folder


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
    time.sleep(0.012)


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
        need(program(name), f"the program {name}")


def need_root():
    need(os.geteuid() == 0, "root")


def sh(command, *, check=True, **options):
    if "input" not in options:
        options.setdefault("stdin", subprocess.DEVNULL)
    command = command if isinstance(command, str) else [str(word) for word in command]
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


def shell(script, *arguments):
    """A command that leaves a line in the file `$BEACON` each time that it really runs."""
    return ["sh", "-c", f'echo >> "$BEACON"; {script}', "sh", *map(str, arguments)]


def bash(script):
    """Returns all that it printed, on either stream."""
    result = sh(["bash", "-euc", script])
    return result.stdout + result.stderr
