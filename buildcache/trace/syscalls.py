"""The numbers of the system calls that a trace watches, and the filter that picks them out."""

from __future__ import annotations

import struct

_X86_64 = """
    open=2 stat=4 lstat=6 access=21 socket=41 connect=42 sendto=44 bind=49 execve=59 truncate=76
    getdents=78 chdir=80 rename=82 mkdir=83 rmdir=84 creat=85 link=86 unlink=87 symlink=88 readlink=89
    chmod=90 fchmod=91 chown=92 fchown=93 lchown=94 utime=132 mknod=133 statfs=137 pivot_root=155
    chroot=161 mount=165 umount2=166 setxattr=188 lsetxattr=189 fsetxattr=190 getdents64=217 utimes=235
    openat=257 mkdirat=258 mknodat=259 fchownat=260 futimesat=261 newfstatat=262 unlinkat=263
    renameat=264 linkat=265 symlinkat=266 readlinkat=267 fchmodat=268 faccessat=269 utimensat=280
    open_by_handle_at=304 setns=308 renameat2=316 seccomp=317 execveat=322 statx=332 listen=50
"""
_AARCH64 = """
    setxattr=5 lsetxattr=6 fsetxattr=7 mknodat=33 mkdirat=34 unlinkat=35 symlinkat=36 linkat=37 renameat=38
    umount2=39 mount=40 pivot_root=41 statfs=43 truncate=45 faccessat=48 chdir=49 chroot=51 fchmod=52
    fchmodat=53 fchownat=54 fchown=55 openat=56 getdents64=61 readlinkat=78 newfstatat=79 utimensat=88
    socket=198 bind=200 listen=201 connect=203 sendto=206 execve=221 open_by_handle_at=265 setns=268
    renameat2=276 seccomp=277 execveat=281 statx=291
"""
_EVERYWHERE = "io_uring_setup=425 open_tree=428 move_mount=429 openat2=437 faccessat2=439 fchmodat2=452"

LAST_KNOWN = 462  # Any later call might name a path.
AT_EMPTY_PATH = 0x1000

_LOAD, _IF_EQUAL, _IF_GREATER, _RETURN = 0x20, 0x15, 0x25, 0x06
_ALLOW, _NOTIFY, _ENOSYS = 0x7FFF0000, 0x7FC00000, 0x00050000 | 38
_NUMBER, _ARCHITECTURE, _FOURTH_ARGUMENT = 0, 4, 40  # Places in `struct seccomp_data`.


class Table:
    def __init__(self, architecture: int, text: str) -> None:
        self.architecture = architecture  # As the kernel's audit code has it.
        pairs = (pair.split("=") for pair in f"{text} {_EVERYWHERE}".split())
        self.numbers = {name: int(number) for name, number in pairs}

    def filter(self) -> bytes:
        """A classic BPF program. Each jump here is to a label, or with None to the next instruction."""
        numbers = self.numbers
        watched = [number for name, number in numbers.items() if name not in ("seccomp", "newfstatat")]
        program: list[str | tuple[int, int, str | None, str | None]] = [
            (_LOAD, _ARCHITECTURE, None, None),
            (_IF_EQUAL, self.architecture, None, "notify"),
            (_LOAD, _NUMBER, None, None),
            (_IF_GREATER, LAST_KNOWN, "notify", None),
            # io_uring would hide calls. Told that there is none, programs use the ordinary ones.
            (_IF_EQUAL, numbers["io_uring_setup"], "refuse", None),
            *((_IF_EQUAL, number, "notify", None) for number in watched),
            (_IF_EQUAL, numbers["newfstatat"], None, "allow"),
            (_LOAD, _FOURTH_ARGUMENT, None, None),
            (_IF_EQUAL, AT_EMPTY_PATH, "allow", "notify"),  # That is glibc's fstat, of a file that is open.
            *("allow", (_RETURN, _ALLOW, None, None)),
            *("notify", (_RETURN, _NOTIFY, None, None)),
            *("refuse", (_RETURN, _ENOSYS, None, None)),
        ]
        labels: dict[str, int] = {}
        steps: list[tuple[int, int, str | None, str | None]] = []
        for item in program:
            if isinstance(item, str):
                labels[item] = len(steps)
            else:
                steps.append(item)
        return b"".join(
            struct.pack("=HBBI", code, *(labels[to] - place - 1 if to else 0 for to in jumps), value)
            for place, (code, value, *jumps) in enumerate(steps)
        )


TABLES = {"x86_64": Table(0xC000003E, _X86_64), "aarch64": Table(0xC00000B7, _AARCH64)}
