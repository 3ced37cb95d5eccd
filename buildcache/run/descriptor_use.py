"""Seeing whether a command uses what it inherited: its descriptors, its terminal, and a redirected output."""

from __future__ import annotations

import fcntl
import os
import stat

from buildcache.disk import files, watch
from buildcache.errors import suppress
from buildcache.run.descriptors import is_drained, stream_of
from buildcache.step import refusals

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Collection

    from buildcache.run.descriptors import Descriptors
    from buildcache.step.spec import Spec

_TERMINAL = "/dev/tty"  # Where a prompt for a password reads.


class DescriptorUse:
    """Make one just before the command starts. A terminal that cannot be watched is not passed on.

    `relayed` are copies of our own output, as after `3>&1`. We write to those too, so a watch cannot tell
    who did, and the command gets a pipe in place of each.
    """

    def __init__(self, descriptors: Descriptors, spec: Spec) -> None:
        self._descriptors, live = descriptors, descriptors.live
        self.relayed = [each for each in live if each and _is_our_output(each)]
        self._watched = [each for each in live if each not in self.relayed]
        self._positions = {each: _position(each) for each in self._watched if each}
        masks = {_path(each): watch.READ | watch.WRITTEN * _may_write(each) for each in self._watched}
        masks |= {_path(0): watch.READ} if os.isatty(0) else {}
        masks |= {path: watch.OPENED for path in spec.unkept if path != spec.depfile and os.path.isfile(path)}
        with suppress(OSError):
            os.close(os.open(_TERMINAL, os.O_RDONLY | os.O_NONBLOCK))
            masks[_TERMINAL] = watch.READ
        self._masks, self._watch = masks, None
        with suppress(OSError):
            self._watch = watch.Watch(masks) if masks else None
        is_file = descriptors.stdin_start is not None
        self.passes_stdin = is_file or 0 in live or (os.isatty(0) and self._watch is not None)

    def check(self, written: Collection[int]) -> None:
        """Raises Refusal, once the command has ended. `written` are the relayed ones that it wrote to."""
        descriptors, events = self._descriptors, self._watch.finish() if self._watch else None
        if events is None:  # Nothing could be watched, so whatever was passed on may have been used.
            used = {_path(each) for each in self._watched}
        else:
            used = {event.path for event in events if event.mask & self._masks[event.path]}
        if descriptors.stdin_start is not None and files.version_of(os.fstat(0)) != descriptors.stdin_version:
            raise refusals.StdinChanged
        if 0 in descriptors.live and (_path(0) in used or is_drained(0)):
            raise refusals.ReadPipe
        for each in filter(None, descriptors.live):
            if each in written or _path(each) in used or self._has_moved(each):
                raise refusals.UsedDescriptor(each)
        if used & {_path(0), _TERMINAL}:
            raise refusals.ReadTerminal
        if used:
            raise refusals.WroteItsRedirection(min(used))

    def _has_moved(self, descriptor: int) -> bool:
        return descriptor in self._positions and _position(descriptor) != self._positions[descriptor]


def _path(descriptor: int) -> str:
    return f"/proc/self/fd/{descriptor}"


def _may_write(descriptor: int) -> bool:
    """Others write to a pipe that we can only read, and that is no use of it."""
    return bool(descriptor) and fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE != os.O_RDONLY


def _is_our_output(descriptor: int) -> bool:
    return _may_write(descriptor) and bool(stream_of(os.fstat(descriptor)))


def _position(descriptor: int) -> tuple[int, ...]:
    with suppress(OSError):
        if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
            return os.lseek(descriptor, 0, os.SEEK_CUR), status.st_size
    return ()
