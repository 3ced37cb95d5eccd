"""Temporary names. Each says who made it and when, so that anyone can tell when it was abandoned."""

import time
from itertools import count
from zlib import crc32

from buildcache import system
from buildcache.base.units import DAY
from buildcache.errors import suppress
from buildcache.system import os

PREFIX = ".buildcache-tmp-"
HALF_SWAPPED = f"{PREFIX}half-swapped"  # Lies in a folder while a restore swaps its children one by one.

_SPACE = f"{crc32(system.process_space()):08x}"
_serial = count()


def unique_name() -> str:
    return f"{_SPACE}-{os.getpid()}-{int(time.time())}-{next(_serial)}"


def name_in(folder: str) -> str:
    return f"{folder}/{PREFIX}{unique_name()}"


def is_abandoned(name: str) -> bool:
    """Whether `name` is a temporary name whose process is dead or, if that is unknown, is a day old."""
    if not name.startswith(PREFIX):
        return False
    try:
        space, process, created, _ = name.removeprefix(PREFIX).split("-")
        if space != _SPACE:
            return time.time() - int(created) > DAY
        return not system.is_alive(int(process))
    except (ValueError, OverflowError):
        return False


def sweep(folder: str) -> None:
    """Delete what killed processes left in `folder`."""
    with suppress(OSError):
        for name in os.listdir(folder):
            if is_abandoned(name):
                discard(f"{folder}/{name}")


def discard(path: str) -> None:
    """Delete a temporary file or tree. If that fails, a later sweep has another try."""
    with suppress(OSError):
        remove(path)


def remove(path: str) -> None:
    """Delete a file, a symlink or a whole tree, read-only folders included. No symlink is followed.

    `shutil.rmtree` recurses, and so fails on a deep tree, and importing it would slow every `run` hit.
    """
    try:
        os.unlink(path)
        return
    except FileNotFoundError:
        return
    except OSError:
        if os.path.lexists(path) and (os.path.islink(path) or not os.path.isdir(path)):
            raise
    folders = [path]
    for folder in folders:
        with suppress(FileNotFoundError):  # Another process may be sweeping it too.
            if not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
                os.chmod(folder, 0o700)
            for child in list(os.scandir(folder)):
                if child.is_dir(follow_symlinks=False):
                    folders.append(child.path)
                else:
                    with suppress(FileNotFoundError):
                        os.unlink(child.path)
    for folder in reversed(folders):
        with suppress(FileNotFoundError):
            os.rmdir(folder)
