"""Decodes each traced system call, and records what it does in the histories of its paths.

Each call is seen before it is made, so a path's state is what the call finds.
"""

import os
import struct
from collections.abc import Callable

from buildcache.step.refusals import Untraceable, WouldBreak
from buildcache.trace.history import (
    AMEND,
    CREATE,
    DELETE,
    LINK,
    LOOK,
    READ,
    REPLACE,
    TEMPORARY,
    UPDATE,
    WRITE,
)
from buildcache.trace.kernel import programs
from buildcache.trace.kernel.memory import Memory
from buildcache.trace.kernel.paths import Paths, names_in
from buildcache.trace.kernel.signals import Signals
from buildcache.trace.kernel.sockets import Sockets
from buildcache.trace.kernel.syscalls import AT_EMPTY_PATH, Table
from buildcache.trace.tools import Row

_CWD = -100
_NO_FOLLOW, _REMOVE_FOLDER, _FOLLOW = 0x100, 0x200, 0x400  # The `AT_` flags.
_NO_REPLACE, _EXCHANGE = 1, 2
_IN_ROOT = 0x10
_ONLY_LOOKS = getattr(os, "O_PATH", 0) | getattr(os, "O_TMPFILE", 0) | os.O_DIRECTORY
_AS_CREAT = os.O_CREAT | os.O_WRONLY | os.O_TRUNC
_EXCLUSIVE = os.O_CREAT | os.O_EXCL


class Tracer:
    """Handles the system calls of one command, and holds the recording.

    `problem` says why the recording cannot be trusted, if it cannot.
    """

    def __init__(self, table: Table, base: str, rows: list[Row]) -> None:
        self.problem: Untraceable | None = None
        self._table, self._memory = table, Memory()
        self.paths, self.programs = Paths(base), programs.Programs(rows)
        self.signals = Signals(table, self._memory)
        self.loses_privileges = programs.loses_privileges()

        look, update, make, ask = self._look, self._update, self._make, self._read_attributes
        kinds: dict[str, Callable[..., object]] = {
            "open": lambda path, flags, mode, *_: self._open(_CWD, path, flags, mode),
            "creat": lambda path, mode, *_: self._open(_CWD, path, _AS_CREAT, mode),
            "openat": self._open,
            "openat2": self._open_with_options,
            "stat access chdir statfs": lambda path, *_: look(_CWD, path),
            "lstat readlink": lambda path, *_: look(_CWD, path, _NO_FOLLOW),
            "newfstatat faccessat2": lambda at, path, _, flags, *__: look(at, path, flags),
            "faccessat name_to_handle_at": lambda at, path, *_: look(at, path),
            "inotify_add_watch": lambda _, path, *__: look(_CWD, path),
            "fanotify_mark": lambda _, __, ___, at, path, *____: look(at, path),
            "statx": lambda at, path, flags, *_: look(at, path, flags),
            "readlinkat": lambda at, path, *_: look(at, path, _NO_FOLLOW),
            "getdents getdents64": self._list,
            "getxattr listxattr": lambda path, *_: ask(_CWD, path),
            "lgetxattr llistxattr": lambda path, *_: ask(_CWD, path, _NO_FOLLOW),
            "fgetxattr flistxattr": lambda file, *_: ask(file, 0),
            "getxattrat listxattrat": ask,
            "execve": lambda path, argv, *_: self._execute(_CWD, path, argv, 0),
            "execveat": lambda at, path, argv, _, flags, *__: self._execute(at, path, argv, flags),
            "truncate": lambda path, size, *_: self._truncate(_CWD, path, size),
            "ftruncate": lambda file, size, *_: self._truncate(file, 0, size),
            "chmod": lambda path, *_: self._set_mode(_CWD, path),
            "fchmod": lambda file, *_: self._set_mode(file, 0),
            "fchmodat": lambda at, path, *_: self._set_mode(at, path),
            "fchmodat2": lambda at, path, _, flags, *__: self._set_mode(at, path, flags),
            "chown utime utimes setxattr removexattr": lambda path, *_: update(_CWD, path),
            "lchown lsetxattr lremovexattr": lambda path, *_: update(_CWD, path, _NO_FOLLOW),
            "fchown fsetxattr fremovexattr": lambda file, *_: update(file, 0),
            "futimesat": lambda at, path, *_: update(at, path),
            "setxattrat removexattrat": lambda at, path, flags, *_: update(at, path, flags),
            "utimensat": lambda at, path, _, flags, *__: update(at, path, flags),
            "fchownat": lambda at, path, _, __, flags, *___: update(at, path, flags),
            "mkdir mknod": lambda path, mode, *_: make(_CWD, path, mode),
            "mkdirat mknodat": lambda at, path, mode, *_: make(at, path, mode),
            "symlink": lambda _, path, *__: make(_CWD, path),
            "symlinkat": lambda _, at, path, *__: make(at, path),
            "link": lambda old, new, *_: self._link(_CWD, old, _CWD, new, 0),
            "linkat": self._link,
            "unlink": lambda path, *_: self._delete(_CWD, path, 0),
            "rmdir": lambda path, *_: self._delete(_CWD, path, _REMOVE_FOLDER),
            "unlinkat": self._delete,
            "rename": lambda old, new, *_: self._rename(_CWD, old, _CWD, new, 0),
            "renameat": lambda at, old, to, new, *_: self._rename(at, old, to, new, 0),
            "renameat2": self._rename,
        }
        self.handlers = {name: handler for names, handler in kinds.items() for name in names.split()}
        sockets = Sockets(self._memory, self.paths, lambda text, follow: self._resolve(_CWD, text, follow))
        self.handlers |= sockets.handlers

    def handle(self, thread: int, number: int, architecture: int, arguments: list[int]) -> None:
        """Record one call, and never raise. After a problem, only `exec` and signal calls are handled."""
        name = self._table.names.get(number, "")
        try:
            if architecture != self._table.architecture:
                raise Untraceable(
                    "it ran a program for another architecture, whose system calls are not known"
                )
            if handler := self.handlers.get(name):
                if not self.problem or name.startswith("exec"):
                    self.paths.thread, self.paths.program = thread, self.programs.bit_of(thread)
                    handler(*arguments)
            elif handler := self.signals.handlers.get(name):
                handler(thread, *arguments)
            else:
                call = name or f"number {number}"
                raise Untraceable(f"it made the system call {call}, which a trace cannot follow")
        except WouldBreak as refusal:
            self.problem = refusal
        except Untraceable as refusal:
            self.problem = self.problem or refusal
        except Exception as error:
            self.problem = self.problem or Untraceable(f"the tracer lost track: {error!r}")

    # Finding paths

    def _find(self, at: int, address: int, flags: int = 0, purpose: str = READ) -> str | None:
        """Resolve the path at `address`. A null path, or "" with AT_EMPTY_PATH, means descriptor `at`."""
        text = self._memory.text_at(self.paths.thread, address) if address else ""
        if text is None or (not text and address and not flags & AT_EMPTY_PATH):
            return None
        return self._resolve(at, text, not flags & _NO_FOLLOW, purpose)

    def _find_name(self, at: int, address: int, purpose: str = READ) -> str | None:
        """Resolve the path at `address` without following its last name, even if a slash comes after it."""
        text = self._memory.text_at(self.paths.thread, address)
        return self._resolve(at, text.rstrip("/") or "/", False, purpose) if text else None

    def _resolve(self, at: int, text: str, follow: bool = True, purpose: str = READ) -> str | None:
        if not text.startswith("/"):
            at = (at & 0xFFFFFFFF ^ 0x80000000) - 0x80000000  # Sign-extend the register's low 32 bits.
            try:
                start = os.readlink(f"/proc/{self.paths.thread}/{'cwd' if at == _CWD else f'fd/{at}'}")
            except (FileNotFoundError, ProcessLookupError):
                return None
            if not start.startswith("/") or (start.endswith(" (deleted)") and not os.path.lexists(start)):
                return None
            text, follow = (f"{start}/{text}", follow) if text else (start, False)
        return self.paths.resolve(text, follow=follow, purpose=purpose)

    # Reading

    def _look(self, at: int, address: int, flags: int = 0) -> None:
        if address and (path := self._find(at, address, flags & _NO_FOLLOW, LOOK)):
            self.paths.note(LOOK, path)

    def _list(self, folder: int, *_: int) -> None:
        if path := self._resolve(folder, ""):
            self.paths.note_listing(path)

    def _read_attributes(self, at: int, address: int, flags: int = 0, *_: int) -> None:
        if path := self._find(at, address, flags, LOOK):
            self.paths.note(LOOK, path).had_attributes_read = True

    def _open_with_options(self, at: int, address: int, options: int, *_: int) -> None:
        if len(data := self._memory.bytes_at(self.paths.thread, options, 24)) == 24:
            flags, mode, rules = struct.unpack("=QQQ", data)
            if rules & _IN_ROOT:
                raise Untraceable("it called openat2 with a root of its own, which a trace cannot follow")
            self._open(at, address, flags, mode)

    def _open(self, at: int, address: int, flags: int, mode: int, *_: int) -> None:
        if flags & _ONLY_LOOKS:
            action = LOOK
        elif not flags & (os.O_ACCMODE | os.O_CREAT | os.O_TRUNC):
            action = READ
        elif flags & _EXCLUSIVE == _EXCLUSIVE:
            action, flags = TEMPORARY if mode & 0o777 == 0o600 else CREATE, flags | os.O_NOFOLLOW
        else:
            action = WRITE if flags & os.O_TRUNC else AMEND if flags & os.O_WRONLY else UPDATE
        if not (path := self._find(at, address, _NO_FOLLOW if flags & os.O_NOFOLLOW else 0, action)):
            return
        if action is READ and (state := self.paths.state(path)) and state.is_folder:
            action = LOOK
        elif action in (WRITE, AMEND) and not flags & os.O_CREAT:
            # Without O_CREAT, the call works only if the file exists.
            self.paths.note(LOOK, path)
            action = action if self.paths.state(path) else UPDATE
        self.paths.note(action, path)

    def _execute(self, at: int, address: int, argv: int, flags: int) -> None:
        """Record a program as read, with its interpreters, which the kernel opens without a traced call."""
        chain: list[str] = []
        path = self._find(at, address, flags)
        while path and len(chain) < 6:
            state = self.paths.state(path)
            self.paths.note(READ if state else LOOK, path)
            if not (state and state.is_file):
                break
            if self.loses_privileges and programs.gains_privileges(path):
                raise WouldBreak(f"it ran {path!r}, which cannot gain its privileges under a trace")
            chain.append(path)
            path = (interpreter := programs.interpreter_of(path)) and self._resolve(_CWD, interpreter)
        if chain:
            self.programs.starts(self.paths.thread, chain, self._memory.argv_at(self.paths.thread, argv))

    # Changing

    def _update(self, at: int, address: int, flags: int = 0) -> None:
        if path := self._find(at, address, flags, UPDATE):
            self.paths.note(UPDATE, path)

    def _set_mode(self, at: int, address: int, flags: int = 0) -> None:
        if path := self._find(at, address, flags, UPDATE):
            self.paths.note(UPDATE, path).had_its_mode_set = True

    def _truncate(self, at: int, address: int, size: int) -> None:
        if path := self._find(at, address, 0, UPDATE):
            self.paths.note(LOOK, path)
            self.paths.note(UPDATE if size or not self.paths.state(path) else WRITE, path)

    def _make(self, at: int, address: int, mode: int = 0) -> None:
        if path := self._find_name(at, address, CREATE):
            self.paths.note(TEMPORARY if mode == 0o700 else CREATE, path)

    def _link(self, at: int, old: int, to: int, new: int, flags: int, *_: int) -> None:
        if source := self._find(at, old, flags & AT_EMPTY_PATH | (0 if flags & _FOLLOW else _NO_FOLLOW)):
            self.paths.note(LINK, source)
        self._make(to, new)

    def _delete(self, at: int, address: int, flags: int, *_: int) -> None:
        if path := self._find_name(at, address, LOOK):
            state = self.paths.state(path)
            if state and state.is_folder != bool(flags & _REMOVE_FOLDER):  # The call will fail.
                self.paths.note(LOOK, path)
                return
            if state and state.is_folder:  # Removing a folder works only if it is empty.
                self.paths.note_listing(path)
            self.paths.note(DELETE, path)

    def _rename(self, at: int, old: int, to: int, new: int, flags: int, *_: int) -> None:
        paths, source, target = self.paths, self._find_name(at, old), self._find_name(to, new, REPLACE)
        there = paths.state(target) if target else None
        # An absent source may yet appear, if another process has begun a call that makes it.
        may_move = source and (paths.state(source) or paths.note(READ, source).first_change)
        if not (source and target and may_move) or (flags & _NO_REPLACE and there):
            for path in filter(None, (source, target)):
                paths.note(LOOK if paths.state(path) else READ, path)
            return
        if flags & _NO_REPLACE or not paths.state(source):
            paths.note(LOOK, target)
        moves = self._moves(source, target) + (self._moves(target, source) if flags & _EXCHANGE else [])
        if there and there.is_folder:
            paths.note_listing(target)
        for path, _unused in moves:
            paths.note(READ, path)
            paths.note(DELETE, path)
        for origin, path in moves:
            history, was = paths.note(REPLACE, path), paths.histories.get(origin)
            history.had_its_mode_set |= bool(was and was.had_its_mode_set)
            history.was_updated |= bool(was and was.was_updated)

    def _moves(self, source: str, target: str) -> list[tuple[str, str]]:
        """Return the old and new path of everything that a rename moves, including a folder's content."""
        moves = [(source, target)]
        for old, new in moves:
            if (state := self.paths.state(old)) and state.is_folder:
                self.paths.note_listing(old)
                moves += [(f"{old}/{name}", f"{new}/{name}") for name in names_in(old)]
        return moves
