"""What a traced command did to paths. Each path is absolute, and has no symlink in its folders."""

from __future__ import annotations

import os
import stat
from enum import Enum, auto
from typing import NamedTuple


class PathState(NamedTuple):
    """What a path was at some moment. None stands for an absent one."""

    mode: int
    size: int = 0
    inode: int = 0
    mtime: int = 0
    ctime: int = 0
    links: int = 1
    target: str = ""

    @property
    def is_file(self) -> bool:
        return stat.S_ISREG(self.mode)

    @property
    def is_folder(self) -> bool:
        return stat.S_ISDIR(self.mode)

    @property
    def is_link(self) -> bool:
        return stat.S_ISLNK(self.mode)

    @property
    def is_executable(self) -> bool:
        return self.is_file and bool(self.mode & stat.S_IXUSR)


def state_of(path: str) -> PathState | None:
    try:
        status = os.lstat(path)
        target = os.readlink(path) if stat.S_ISLNK(status.st_mode) else ""
    except OSError:
        return None
    times = status.st_mtime_ns, status.st_ctime_ns
    return PathState(status.st_mode, status.st_size, status.st_ino, *times, status.st_nlink, target)


class Action(Enum):
    """What a call set out to do. The notice comes before the call, so whether it worked is not known."""

    LOOK = auto()  # Ask what the path is, or pass through a folder.
    PASS = auto()  # Follow a symlink, or try to pass through what is no folder.
    TRY = auto()  # Make or write a path whose folder is absent. Many tools then make that folder.
    LIST = auto()
    READ = auto()  # Or execute.
    LINK = auto()  # Give the file another name.
    UPDATE = auto()  # Change it, and keep something of it: append, write in place, chmod or set its times.
    WRITE = auto()  # Truncate it, or create it.
    CREATE = auto()  # Make it, and fail if it is there.
    TEMPORARY = auto()  # The same, as mkstemp and mkdtemp do, under a name that will not come again.
    REPLACE = auto()  # Rename something over it.
    DELETE = auto()


CHANGES = (Action.UPDATE, Action.WRITE, Action.CREATE, Action.TEMPORARY, Action.REPLACE, Action.DELETE)


class Event(NamedTuple):
    action: Action
    path: str
    state: PathState | None  # Just before the call.
    names: frozenset[str] = frozenset()  # For LIST.
