"""From system calls to events.

Each call is seen before it is made, so a path's state is what the call finds.
"""

from __future__ import annotations

import os
import stat
import struct
from _socket import AF_NETLINK, AF_UNIX, SOCK_STREAM
from collections.abc import Callable
from contextlib import suppress

from buildcache.step.refusals import Untraceable
from buildcache.trace.events import Action, Event
from buildcache.trace.memory import Memory
from buildcache.trace.paths import Paths
from buildcache.trace.syscalls import AT_EMPTY_PATH, Table

_CWD = -100
_NO_FOLLOW, _REMOVE_FOLDER, _FOLLOW = 0x100, 0x200, 0x400  # The `AT_` flags.
_NO_REPLACE, _EXCHANGE = 1, 2
_IN_ROOT = 0x10
_UNNAMED = getattr(os, "O_TMPFILE", 0) & ~os.O_DIRECTORY
_INTERPRETER_SEGMENT = 3


class Tracer:
    def __init__(self, table: Table) -> None:
        self._architecture = table.architecture
        self._names = {number: name for name, number in table.numbers.items()}
        self._memory = Memory()
        self._paths = Paths()
        self._sockets: set[str] = set()  # Those that the command has made itself.
        self._thread = 0
        self.events: list[Event] = self._paths.events
        self.has_privileges = os.geteuid() == 0

        look, change, make = self._look, self._change, self._make
        self._handlers: dict[str, Callable[..., None]] = {
            "open": lambda path, flags, mode, *_: self._open(_CWD, path, flags, mode),
            "creat": lambda path, mode, *_: self._open(
                _CWD, path, os.O_CREAT | os.O_WRONLY | os.O_TRUNC, mode
            ),
            "openat": lambda at, path, flags, mode, *_: self._open(at, path, flags, mode),
            "openat2": self._open_with_options,
            **dict.fromkeys(("stat", "access", "chdir", "statfs"), lambda path, *_: look(_CWD, path)),
            **dict.fromkeys(("lstat", "readlink"), lambda path, *_: look(_CWD, path, _NO_FOLLOW)),
            **dict.fromkeys(
                ("newfstatat", "faccessat2"), lambda at, path, _, flags, *__: look(at, path, flags)
            ),
            "faccessat": lambda at, path, *_: look(at, path),
            "statx": lambda at, path, flags, *_: look(at, path, flags),
            "readlinkat": lambda at, path, *_: look(at, path, _NO_FOLLOW),
            **dict.fromkeys(("getdents", "getdents64"), self._list),
            "execve": lambda path, *_: self._execute(self._find(_CWD, path)),
            "execveat": lambda at, path, _, __, flags, *___: self._execute(self._find(at, path, flags)),
            **dict.fromkeys(
                ("truncate", "chmod", "chown", "utime", "utimes", "setxattr"),
                lambda path, *_: change(_CWD, path),
            ),
            **dict.fromkeys(("lchown", "lsetxattr"), lambda path, *_: change(_CWD, path, _NO_FOLLOW)),
            **dict.fromkeys(("fchmod", "fchown", "fsetxattr"), lambda file, *_: change(file, 0)),
            **dict.fromkeys(("fchmodat", "futimesat"), lambda at, path, *_: change(at, path)),
            **dict.fromkeys(
                ("fchmodat2", "utimensat"), lambda at, path, _, flags, *__: change(at, path, flags)
            ),
            "fchownat": lambda at, path, _, __, flags, *___: change(at, path, flags),
            **dict.fromkeys(("mkdir", "mknod"), lambda path, mode, *_: make(_CWD, path, mode)),
            **dict.fromkeys(("mkdirat", "mknodat"), lambda at, path, mode, *_: make(at, path, mode)),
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
            "socket": self._socket,
            "bind": self._bind,
            "connect": lambda _, address, size, *__: self._connect(address, size),
            "sendto": lambda *arguments: self._connect(*arguments[4:]),
            "listen": self._listen,
        }

    def handle(self, thread: int, number: int, architecture: int, arguments: list[int]) -> None:
        """Raises Untraceable for what cannot be followed, or makes the result depend on more than files."""
        if architecture != self._architecture:
            raise Untraceable("it ran a program for another architecture, whose system calls are not known")
        if (name := self._names.get(number, f"number {number}")) not in self._handlers:
            raise Untraceable(f"it made the system call {name}, which a trace cannot follow")
        self._thread = thread
        self._handlers[name](*arguments)

    # Finding paths

    def _find(self, at: int, address: int, flags: int = 0, purpose: Action = Action.READ) -> str | None:
        """Where the path at `address` leads.

        With none there, or an empty one if allowed, it is `at` itself.
        """
        text = self._memory.text_at(self._thread, address) if address else ""
        if text is None or (not text and address and not flags & AT_EMPTY_PATH):
            return None
        return self._resolve(at, text, follow=not flags & _NO_FOLLOW, purpose=purpose)

    def _resolve(
        self, at: int, text: str, *, follow: bool = True, purpose: Action = Action.READ
    ) -> str | None:
        if not text.startswith("/"):
            at = (at & 0xFFFFFFFF ^ 0x80000000) - 0x80000000  # An int, in a register that is wider.
            try:
                start = os.readlink(f"/proc/{self._thread}/{'cwd' if at == _CWD else f'fd/{at}'}")
            except (FileNotFoundError, ProcessLookupError):
                return None
            if not start.startswith("/") or (start.endswith(" (deleted)") and not os.path.lexists(start)):
                return None
            text, follow = (f"{start}/{text}", follow) if text else (start, False)
        return self._paths.resolve(self._thread, text, follow=follow, purpose=purpose)

    # Reading

    def _look(self, at: int, address: int, flags: int = 0) -> None:
        if path := self._find(at, address, flags & _NO_FOLLOW, Action.LOOK) if address else None:
            self._paths.note(Action.LOOK, path)

    def _list(self, folder: int, *_: int) -> None:
        if (path := self._resolve(folder, "")) and not self._paths.has_listed(path):
            self._paths.names_in(path)

    def _open_with_options(self, at: int, address: int, options: int, *_: int) -> None:
        if len(data := self._memory.bytes_at(self._thread, options, 24)) == 24:
            flags, mode, rules = struct.unpack("=QQQ", data)
            if rules & _IN_ROOT:
                raise Untraceable("it called openat2 with a root of its own, which a trace cannot follow")
            self._open(at, address, flags, mode)

    def _open(self, at: int, address: int, flags: int, mode: int) -> None:
        is_exclusive = flags & (os.O_CREAT | os.O_EXCL) == os.O_CREAT | os.O_EXCL
        only_looks = flags & (os.O_PATH | os.O_DIRECTORY | _UNNAMED)
        purpose = (
            Action.LOOK if only_looks else Action.TRY if flags & os.O_TRUNC or is_exclusive else Action.READ
        )
        if not (
            path := self._find(
                at, address, _NO_FOLLOW * (is_exclusive or bool(flags & os.O_NOFOLLOW)), purpose
            )
        ):
            return
        paths = self._paths
        if only_looks:
            paths.note(Action.LOOK, path)
        elif is_exclusive:
            paths.note_change(Action.TEMPORARY if mode & 0o777 == 0o600 else Action.CREATE, path)
        elif not flags & (os.O_ACCMODE | os.O_CREAT | os.O_TRUNC):
            paths.note(Action.READ, path)
        elif flags & os.O_TRUNC and (flags & os.O_CREAT or paths.state(path)):
            paths.note_change(Action.WRITE, path)
        else:
            paths.note_change(Action.UPDATE, path)

    def _execute(self, path: str | None, depth: int = 0) -> None:
        """The kernel opens the program's interpreter without a call."""
        if path is None or depth > 5:
            return
        state = self._paths.state(path)
        self._paths.note(Action.READ if state else Action.LOOK, path)
        if state and state.is_file:
            if state.mode & (stat.S_ISUID | stat.S_ISGID) and not self.has_privileges:
                raise Untraceable(f"it ran {path!r}, which cannot gain its privileges under a trace")
            if interpreter := interpreter_of(path):
                self._execute(self._resolve(_CWD, interpreter), depth + 1)

    # Changing

    def _change(self, at: int, address: int, flags: int = 0) -> None:
        if path := self._find(at, address, flags):
            self._paths.note_change(Action.UPDATE, path)

    def _make(self, at: int, address: int, mode: int = 0) -> None:
        if path := self._find_name(at, address, Action.TRY):
            self._paths.note_change(Action.TEMPORARY if mode == 0o700 else Action.CREATE, path)

    def _find_name(self, at: int, address: int, purpose: Action = Action.READ) -> str | None:
        """For a call on the last name itself, which may have a slash after it."""
        text = self._memory.text_at(self._thread, address)
        return self._resolve(at, text.rstrip("/") or "/", follow=False, purpose=purpose) if text else None

    def _link(self, at: int, old: int, to: int, new: int, flags: int, *_: int) -> None:
        if source := self._find(at, old, flags & AT_EMPTY_PATH | (0 if flags & _FOLLOW else _NO_FOLLOW)):
            self._paths.note(Action.LINK, source)
        self._make(to, new)

    def _delete(self, at: int, address: int, flags: int, *_: int) -> None:
        if path := self._find_name(at, address, Action.LOOK):
            is_folder = bool((state := self._paths.state(path)) and state.is_folder)
            if is_folder != bool(flags & _REMOVE_FOLDER):  # It will fail.
                self._paths.note(Action.LOOK, path)
                return
            if is_folder:  # Whether that works depends on what is in it.
                self._paths.names_in(path)
            self._paths.note_change(Action.DELETE, path)

    def _rename(self, at: int, old: int, to: int, new: int, flags: int, *_: int) -> None:
        source, target = self._find_name(at, old), self._find_name(to, new)
        if not (source and target and self._paths.state(source)) or (
            flags & _NO_REPLACE and self._paths.state(target)
        ):
            for path in filter(None, (source, target)):
                self._paths.note(Action.LOOK if self._paths.state(path) else Action.READ, path)
            return
        if flags & _NO_REPLACE:
            self._paths.note(Action.LOOK, target)
        moves = self._moves(source, target) + (self._moves(target, source) if flags & _EXCHANGE else [])
        if (state := self._paths.state(target)) and state.is_folder:
            self._paths.names_in(target)
        for path, _unused in moves:
            self._paths.note(Action.READ, path)
            self._paths.note_change(Action.DELETE, path)
        for _unused, path in moves:
            self._paths.note_change(Action.REPLACE, path)

    def _moves(self, source: str, target: str) -> list[tuple[str, str]]:
        """All that a rename moves, each with its new path."""
        moves = [(source, target)]
        for old, new in moves:
            if (state := self._paths.state(old)) and state.is_folder:
                moves += [(f"{old}/{name}", f"{new}/{name}") for name in self._paths.names_in(old)]
        return moves

    # The network

    def _socket(self, family: int, kind: int, *_: int) -> None:
        # A stream is seen when it connects or listens. Anything else can send without a call that we watch.
        if family not in (AF_UNIX, AF_NETLINK) and kind & 0xF != SOCK_STREAM:
            raise Untraceable("it opened a datagram socket, which reaches the network")

    def _address(self, address: int, size: int) -> tuple[int, str]:
        data = self._memory.bytes_at(self._thread, address, min(size & 0xFFFFFFFF, 128)) if address else b""
        family, name = int.from_bytes(data[:2], "little"), os.fsdecode(data[2:])
        return family, name if name.startswith("\0") else name.partition("\0")[0]

    def _bind(self, _: int, address: int, size: int, *__: int) -> None:
        family, name = self._address(address, size)
        if family == AF_UNIX and name.startswith("\0"):
            self._sockets.add(name)
        elif family == AF_UNIX and name and (path := self._resolve(_CWD, name, follow=False)):
            self._sockets.update([] if self._paths.state(path) else [path])
            self._paths.note_change(Action.CREATE, path)

    def _listen(self, socket: int, *_: int) -> None:
        protocol = b""
        with suppress(OSError):
            protocol = os.getxattr(f"/proc/{self._thread}/fd/{socket & 0xFFFFFFFF}", "system.sockprotoname")
        if not (self._sockets and protocol.startswith(b"UNIX")):
            raise Untraceable("it called listen, and so could be reached from the network")

    def _connect(self, address: int, size: int) -> None:
        family, name = self._address(address, size)
        if family in (0, AF_NETLINK):
            return
        if family != AF_UNIX:
            raise Untraceable("it called connect, which reaches the network")
        path = name if name.startswith("\0") else self._resolve(_CWD, name)
        if path is None or path in self._sockets:
            return
        if name.startswith("\0") or self._paths.state(path):
            raise Untraceable(f"it connected to the socket {name.replace(chr(0), '@')!r}")
        self._paths.note(Action.LOOK, path)


def interpreter_of(path: str) -> str | None:
    """That of a script, or the dynamic loader of a 64-bit ELF program."""
    with suppress(OSError, struct.error, OverflowError), open(path, "rb") as file:
        if (head := file.read(256)).startswith(b"#!"):
            return os.fsdecode(words[0]) if (words := head[2:].partition(b"\n")[0].split()) else None
        if head.startswith(b"\x7fELF\x02"):
            table, width, count = struct.unpack_from("=32xQ14xHH", head)
            for number in range(count):
                kind, start, size = struct.unpack(
                    "=I4xQ16xQ", os.pread(file.fileno(), 40, table + number * width)
                )
                if kind == _INTERPRETER_SEGMENT:
                    return os.fsdecode(os.pread(file.fileno(), min(size, 4096), start).partition(b"\0")[0])
    return None
