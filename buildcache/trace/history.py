"""The record of what a traced command did to one path, which `kernel/` writes and `analysis/` reads.

Each path is absolute, and has no symlink among its folders.
"""

import os
import stat

# What a call set out to do. The tracer sees a call before it is made, so whether it worked is not known.
LOOK = "look"  # Ask what the path is, or pass through a folder.
PASS = "pass"  # Follow a symlink, or try to use something that is not a folder as one.
READ = "read"  # Read or execute it.
LINK = "link"  # Make a hard link to the file.
UPDATE = "update"  # Change it but keep its content: open it to read and write, chmod, or set its times.
AMEND = "amend"  # Open it only to write, but without emptying it.
WRITE = "write"  # Empty it, or create it.
CREATE = "create"  # Make it, and fail if it is there.
TEMPORARY = "temporary"  # Create it as mkstemp and mkdtemp do, under a name that will not come again.
REPLACE = "replace"  # Rename something over it.
DELETE = "delete"

CHANGES = frozenset((UPDATE, AMEND, WRITE, CREATE, TEMPORARY, REPLACE, DELETE))


class PathState:
    """A path's type, size, mode and times at one moment. Callers use None for an absent path."""

    __slots__ = (
        "ctime",
        "is_file",
        "is_folder",
        "is_link",
        "links",
        "mode",
        "mtime",
        "owner",
        "size",
        "target",
        "version",
    )

    def __init__(self, status: os.stat_result, target: str = "") -> None:
        self.mode = status.st_mode
        self.size = status.st_size
        self.links, self.owner = status.st_nlink, status.st_uid
        self.target = target
        self.mtime, self.ctime = status.st_mtime_ns, status.st_ctime_ns
        kind = stat.S_IFMT(self.mode)
        self.is_file, self.is_folder, self.is_link = kind == stat.S_IFREG, kind == stat.S_IFDIR, bool(target)
        self.version = self.mode, self.size, status.st_ino, self.mtime, target

    def __eq__(self, other: object) -> bool:
        return isinstance(other, PathState) and (self.version, self.ctime) == (other.version, other.ctime)

    @property
    def is_special(self) -> bool:
        return not (self.is_file or self.is_folder or self.is_link)

    @property
    def is_executable(self) -> bool:
        return self.is_file and bool(self.mode & stat.S_IXUSR)


def state_of(path: str) -> PathState | None:
    try:
        status = os.lstat(path)
        return PathState(status, os.readlink(path) if stat.S_ISLNK(status.st_mode) else "")
    except OSError:
        return None


class PathHistory:
    """A summary of the system calls on one path, whose size does not grow with the number of calls.

    `lookers` is a bit mask of the programs that only asked about the path or passed through it, and `users`
    of those that read or changed it. `kernel.programs.Programs` assigns the bits.
    """

    was_looked_at = False  # The command looked at it before changing it.
    was_read = False  # The command read it, or tried to, in its original state.
    was_passed = False  # The command resolved a path through it in its original state.
    keeps_old_bytes = False  # It was opened to write, and has not been emptied since.
    was_linked = was_absent = was_updated = had_its_mode_set = had_attributes_read = False
    first_change = ""
    names: frozenset[str] | None = None  # A folder's names, as its first listing found them.
    lookers = users = 0

    def __init__(self, before: PathState | None) -> None:
        self.before = before

    def add(self, action: str, state: PathState | None) -> None:
        """Record one call on the path. `state` is what that call will find there."""
        is_original = not self.first_change or (state is not None and state == self.before)
        self.was_absent |= state is None
        if action is LOOK:
            self.was_looked_at |= not self.first_change
        elif action is PASS:
            self.was_passed |= is_original
        elif action is AMEND:
            self.keeps_old_bytes |= is_original
        elif action in (READ, LINK, UPDATE):
            self.was_read |= is_original or self.keeps_old_bytes
            self.was_linked |= action is LINK
            self.was_updated |= action is UPDATE
        elif action in (WRITE, REPLACE, DELETE):
            self.was_looked_at |= self.keeps_old_bytes  # Whoever opened it could see its old size.
            self.keeps_old_bytes = False
        if action in CHANGES:
            self.first_change = self.first_change or action

    @property
    def was_used(self) -> bool:
        """Whether the path's content from before the command could have reached the result."""
        return self.was_read or self.keeps_old_bytes

    def is_unchanged(self, after: PathState | None) -> bool:
        before = self.before
        if before is None or after is None:
            return before is after
        if not (before.is_file or before.is_link):  # A folder's times change with its content.
            return before.mode == after.mode and not (self.first_change and self.was_absent)
        # A new hard link changes only the ctime, and any other build may make one.
        return before == after or (
            before.version == after.version and (self.was_linked or before.links != after.links)
        )
