"""What a traced command did to one path. Each path is absolute, and has no symlink in its folders."""

from __future__ import annotations

import os
import stat

# What a call set out to do. The notice comes before the call, so whether it worked is not known.
LOOK = "look"  # Ask what the path is, or pass through a folder.
PASS = "pass"  # Follow a symlink, or try to pass through what is no folder.
READ = "read"  # Or execute.
LINK = "link"  # Give the file another name.
UPDATE = "update"  # Change it in the light of what it is: open it to read and write, chmod, or set its times.
AMEND = "amend"  # Open it only to write, but without emptying it.
WRITE = "write"  # Empty it, or create it.
CREATE = "create"  # Make it, and fail if it is there.
TEMPORARY = "temporary"  # The same, as mkstemp and mkdtemp do, under a name that will not come again.
REPLACE = "replace"  # Rename something over it.
DELETE = "delete"

CHANGES = frozenset((UPDATE, AMEND, WRITE, CREATE, TEMPORARY, REPLACE, DELETE))


class PathState:
    """What a path was at some moment. None stands for an absent one."""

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
    """One path's calls, summed up as they come, so that memory grows only with the number of paths.

    `lookers`, `listers` and `users` have a bit for each program that looked at it, listed it, or did more.
    """

    was_looked_at = False  # Before any change.
    was_read = False  # As it was before the command, be that absent.
    was_passed = False  # Likewise.
    keeps_old_bytes = False  # It was opened to write, and has not been emptied since.
    was_linked = was_absent = was_updated = had_its_mode_set = had_attributes_read = False
    first_change = ""
    names: frozenset[str] | None = None  # As the first listing found them.
    lookers = listers = users = 0

    def __init__(self, before: PathState | None) -> None:
        self.before = before

    def add(self, action: str, state: PathState | None) -> None:
        """`state` is what the call will find."""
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
            self.was_looked_at |= self.keeps_old_bytes  # The call that opened it could tell its size.
            self.keeps_old_bytes = False
        if action in CHANGES:
            self.first_change = self.first_change or action

    @property
    def was_used(self) -> bool:
        """Whether what was there before could reach the result."""
        return self.was_read or self.keeps_old_bytes

    def is_unchanged(self, after: PathState | None) -> bool:
        before = self.before
        if before is None or after is None:
            return before is after
        if not (before.is_file or before.is_link):  # Its times say nothing of itself.
            return before.mode == after.mode and not (self.first_change and self.was_absent)
        # Without a change of ours, a new ctime is that of a new name, which any build may give it.
        return before == after or (
            before.version == after.version and (self.was_linked or before.links != after.links)
        )
