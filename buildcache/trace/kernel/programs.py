"""Tracks which known tool each traced thread runs, and inspects programs for interpreters and privileges."""

import os
import stat
import struct

from buildcache.errors import suppress
from buildcache.trace.tools import Row, names_of

# The tool rules (`Row`s) that match a program, and those that match it or any of its ancestors.
Program = tuple[frozenset[Row], frozenset[Row]]

_INTERPRETER_SEGMENT = 3


class Programs:
    """Gives each traced program a bit, so that a path's history can say which programs used it.

    Programs share a bit if the same `Row`s match them and their ancestors. The bit is 1 if no row matches.
    `disabled` has the rows whose tool was given one of their `unless` arguments.
    """

    def __init__(self, rows: list[Row]) -> None:
        self._rows = rows
        self.by_bit: dict[int, Program] = {1: (frozenset(), frozenset())}
        self.disabled: set[Row] = set()
        self._bits: dict[int, int] = {}  # The bit of the program that each thread runs.

    def bit_of(self, thread: int) -> int:
        if (bit := self._bits.get(thread)) is None:
            bit = 1
            if len(self.by_bit) > 1:
                process = int(status_of(thread, "Tgid") or thread)
                above = process if process != thread else int(status_of(thread, "PPid") or 0)
                bit = self.bit_of(above) if above not in (0, os.getpid()) else 1
            self._bits[thread] = bit
        return bit

    def starts(self, thread: int, paths: list[str], argv: list[str]) -> None:
        """Record that a thread executes a program. `paths` has the program and its interpreters."""
        names = names_of(paths, argv)
        own = frozenset(row for row in self._rows if row.program in names)
        self.disabled.update(row for row in own if row.is_disabled_by(argv))
        program = own, own | self.by_bit[self.bit_of(thread)][1]
        bit = next((bit for bit, each in self.by_bit.items() if each == program), 1 << len(self.by_bit))
        self.by_bit[bit], self._bits[thread] = program, bit

    def active(self) -> set[Row]:
        return {row for own, _ in self.by_bit.values() for row in own} - self.disabled

    def running(self, *rows: Row, or_below: bool = False) -> int:
        """Return a bit mask of the programs that match any of `rows`. `or_below` adds their descendants."""
        return sum(
            bit for bit, (own, lineage) in self.by_bit.items() if (lineage if or_below else own) & {*rows}
        )


def status_of(process: int | str, field: str) -> str:
    """Return one field of /proc/PID/status, or "" if the process has gone."""
    with suppress(OSError, IndexError), open(f"/proc/{process}/status", "rb", buffering=0) as file:
        return file.read(2**14).partition(f"\n{field}:".encode())[2].split(None, 1)[0].decode()
    return ""


def interpreter_of(path: str) -> str | None:
    """Return a script's `#!` interpreter, or the dynamic loader of a 64-bit ELF program."""
    with suppress(OSError, struct.error, OverflowError), open(path, "rb", buffering=0) as file:
        if (head := file.read(256)).startswith(b"#!"):
            return os.fsdecode(words[0]) if (words := head[2:].partition(b"\n")[0].split()) else None
        if head.startswith(b"\x7fELF\x02"):
            table, width, count = struct.unpack_from("=32xQ14xHH", head)
            for number in range(count):
                segment = os.pread(file.fileno(), 40, table + number * width)
                kind, start, size = struct.unpack("=I4xQ16xQ", segment)
                if kind == _INTERPRETER_SEGMENT:
                    return os.fsdecode(os.pread(file.fileno(), min(size, 4096), start).partition(b"\0")[0])
    return None


def loses_privileges() -> bool:
    """Whether tracing would disable setuid, by setting `no_new_privs`. With CAP_SYS_ADMIN it need not."""
    is_admin = int(status_of("self", "CapEff") or "0", 16) >> 21 & 1
    return not is_admin and status_of("self", "NoNewPrivs") == "0"


def gains_privileges(path: str) -> bool:
    with suppress(OSError):
        status = os.stat(path)
        return bool(
            (status.st_mode & stat.S_ISUID and status.st_uid != os.geteuid())
            or (status.st_mode & stat.S_ISGID and status.st_gid != os.getegid())
            or (os.geteuid() and os.getxattr(path, "security.capability"))
        )
    return False
