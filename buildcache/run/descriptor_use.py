"""Seeing whether a command uses what it inherited: its descriptors, its terminal, and a redirected output."""

import stat
from collections.abc import Collection

from buildcache.errors import suppress
from buildcache.fs import files
from buildcache.run.descriptors import Descriptors, stream_of
from buildcache.step import refusals
from buildcache.step.spec import Spec
from buildcache.system import descriptors, os, watch
from buildcache.system.descriptors import TERMINAL, TerminalMark, is_drained, path_of


class DescriptorUse:
    """Watches whether a command uses its inherited descriptors. Make one just before the command starts.

    `relayed` are the descriptors that duplicate our stdout or stderr, as after `3>&1`. File events cannot
    tell the command's writes to those from ours, so the command gets a pipe in place of each.
    """

    def __init__(self, inherited: Descriptors, spec: Spec) -> None:
        self._inherited, live = inherited, inherited.live
        self.relayed = [each for each in live if each and _is_our_output(each)]
        self._watched = [each for each in live if each not in self.relayed]
        self._positions = {each: _position(each) for each in self._watched if each}
        masks = {
            path_of(each): watch.READ | (watch.WRITTEN if _may_write(each) else 0) for each in self._watched
        }
        masks |= {path_of(0): watch.READ} if os.isatty(0) else {}
        masks |= {path: watch.OPENED for path in spec.unkept if path != spec.depfile and os.path.isfile(path)}
        if descriptors.has_terminal():
            masks[TERMINAL] = watch.READ
        self._masks, self._watch = masks, None
        with suppress(OSError):
            self._watch = watch.Watch(masks) if masks else None
        if not self._watch:
            self._terminal, self._traffic = TerminalMark(), {each: _traffic(each) for each in self._watched}
        self.passes_stdin = inherited.stdin_start is not None or 0 in live or os.isatty(0)

    def check(self, written: Collection[int]) -> None:
        """Raise Refusal if an inherited descriptor was used. `written` has the relayed ones written to."""
        inherited, used = self._inherited, self._seen_in(self._watch) if self._watch else self._inferred()
        if inherited.stdin_start is not None and files.version_of(os.fstat(0)) != inherited.stdin_version:
            raise refusals.StdinChanged
        if 0 in inherited.live and (path_of(0) in used or is_drained(0)):
            raise refusals.ReadPipe
        for each in filter(None, inherited.live):
            if each in written or path_of(each) in used or self._has_moved(each):
                raise refusals.UsedDescriptor(each)
        if used & {path_of(0), TERMINAL}:
            raise refusals.ReadTerminal
        if used:
            raise refusals.WroteItsRedirection(min(used))

    def _seen_in(self, watching: watch.Watch) -> set[str]:
        if (events := watching.finish()) is None:
            return set(self._masks)
        return {event.path for event in events if event.mask & self._masks[event.path]}

    def _inferred(self) -> set[str]:
        """Without file events, guess the paths used: those of descriptors that changed or are `in_reach`."""
        in_reach = self._inherited.in_reach
        used = {
            path_of(each) for each, old in self._traffic.items() if each in in_reach or _traffic(each) != old
        }
        for path in (path for path, mask in self._masks.items() if mask == watch.OPENED):
            # If only we have written to a redirected output, it ends where we stopped.
            if (stream := stream_of(status := os.stat(path))) and _position(stream) != (status.st_size,) * 2:
                used.add(path)
        return used | {TERMINAL} if self._terminal.may_have_been_read() else used

    def _has_moved(self, descriptor: int) -> bool:
        return descriptor in self._positions and _position(descriptor) != self._positions[descriptor]


def _may_write(descriptor: int) -> bool:
    """Whether the command can write to a descriptor. If it cannot, any write there is someone else's."""
    return bool(descriptor) and not descriptors.is_read_only(descriptor)


def _is_our_output(descriptor: int) -> bool:
    return _may_write(descriptor) and bool(stream_of(os.fstat(descriptor)))


def _position(descriptor: int) -> tuple[int, ...]:
    with suppress(OSError):
        if stat.S_ISREG((status := os.fstat(descriptor)).st_mode):
            return os.lseek(descriptor, 0, os.SEEK_CUR), status.st_size
    return ()


def _traffic(descriptor: int) -> tuple[int, ...]:
    with suppress(OSError):
        return os.fstat(descriptor).st_mtime_ns, descriptors.waiting_in(descriptor)
    return ()
