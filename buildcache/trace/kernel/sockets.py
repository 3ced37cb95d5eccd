"""Handles socket and IPC calls. A command that can reach anything but its own processes is not stored."""

import os
import struct
from _socket import AF_NETLINK, AF_UNIX, SOCK_STREAM
from collections.abc import Callable

from buildcache.errors import suppress
from buildcache.step.refusals import Untraceable
from buildcache.trace.history import CREATE, LOOK
from buildcache.trace.kernel.memory import Memory
from buildcache.trace.kernel.paths import Paths

_MESSAGE_BYTES, _MOST_MESSAGES = 64, 1024  # The size of a `struct mmsghdr`, and the most in one call.
_REMEDY = "have it work offline, or declare its files with -i and -o instead"


class Sockets:
    def __init__(self, memory: Memory, paths: Paths, resolve: Callable[[str, bool], str | None]) -> None:
        self._memory, self._paths, self._resolve = memory, paths, resolve
        self._own: set[str] = set()
        self.handlers: dict[str, Callable[..., None]] = {
            "socket": self._open,
            "bind": self._bind,
            "listen": self._listen,
            "connect": lambda _, address, size, *__: self._connect(address, size),
            "sendto": lambda *arguments: self._connect(*arguments[4:]),
            "sendmsg": lambda _, message, *__: self._send(message, 1),
            "sendmmsg": lambda _, messages, count, *__: self._send(messages, count),
            **dict.fromkeys(("shmget", "semget", "msgget"), self._share),
        }

    def _open(self, family: int, kind: int, *_: int) -> None:
        # A stream socket is checked when it connects or listens. Other kinds can receive without either call.
        if family not in (AF_UNIX, AF_NETLINK) and kind & 0xF != SOCK_STREAM:
            raise Untraceable(f"it opened a datagram socket, which reaches the network: {_REMEDY}")

    def _address(self, address: int, size: int) -> tuple[int, str]:
        thread = self._paths.thread
        data = self._memory.bytes_at(thread, address, min(size & 0xFFFFFFFF, 128)) if address else b""
        family, name = int.from_bytes(data[:2], "little"), os.fsdecode(data[2:])
        return family, name if name.startswith("\0") else name.partition("\0")[0]

    def _bind(self, _: int, address: int, size: int, *__: int) -> None:
        family, name = self._address(address, size)
        if family == AF_UNIX and name.startswith("\0"):
            self._own.add(name)
        elif family == AF_UNIX and name and (path := self._resolve(name, False)):
            if not self._paths.state(path):
                self._own.add(path)
            self._paths.note(CREATE, path)

    def _listen(self, socket: int, *_: int) -> None:
        protocol, path = b"", f"/proc/{self._paths.thread}/fd/{socket & 0xFFFFFFFF}"
        with suppress(OSError):
            protocol = os.getxattr(path, "system.sockprotoname")
        if not (self._own and protocol.startswith(b"UNIX")):
            raise Untraceable(f"it called listen, and so could be reached from the network: {_REMEDY}")

    def _send(self, messages: int, count: int) -> None:
        for number in range(min(count, _MOST_MESSAGES)):
            data = self._memory.bytes_at(self._paths.thread, messages + number * _MESSAGE_BYTES, 12)
            if len(data) == 12:
                self._connect(*struct.unpack("=QI", data))

    def _connect(self, address: int, size: int) -> None:
        family, name = self._address(address, size)
        if family in (0, AF_NETLINK):
            return
        if family != AF_UNIX:
            raise Untraceable(f"it called connect, which reaches the network: {_REMEDY}")
        path = name if name.startswith("\0") else self._resolve(name, True)
        if path is None or path in self._own:
            return
        if name.startswith("\0") or self._paths.state(path):
            shown = name.replace("\0", "@")
            raise Untraceable(
                f"it reached another program through {shown!r}: declare its files with -i and -o instead"
            )
        self._paths.note(LOOK, path)

    def _share(self, key: int, *_: int) -> None:
        if key & 0xFFFFFFFF:
            raise Untraceable("it opened System V IPC by a key, which other programs can use too")
