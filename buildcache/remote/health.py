"""The circuit breaker: after a fault, all processes on a root avoid the remote for a while (the cooldown)."""

import time
from collections.abc import Iterable

from buildcache.base.config import Settings
from buildcache.disk.root import Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.remote.faults import BUILDS, EVERYTHING, WRITING, Fault
from buildcache.remote.stores.opening import identity
from buildcache.state import counters
from buildcache.system import os

COOLDOWN = 60.0


class SharedText:
    """A line of text that every process on this root sees for `COOLDOWN` seconds."""

    def __init__(self, root: Root, name: str) -> None:
        self._root = root
        self._path = f"{root.layout.remotes}/{name}"
        self.forget()

    def forget(self) -> None:
        self._own = ("", 0.0)

    def read(self, *, own_only: bool = False) -> str:
        text, until = self._own
        if text and time.monotonic() < until:
            return text
        if not own_only:
            with suppress(OSError, Miss):
                if abs(time.time() - os.lstat(self._path).st_mtime) < COOLDOWN:
                    return files.read(self._path, limit=4096).decode(errors="replace")
        return ""

    def write(self, text: str) -> None:
        self._own = (text, time.monotonic() + COOLDOWN)
        with suppress(OSError):
            self._root.write(self._path, text.encode(errors="replace"), replace=True)


class Health:
    """Tracks one remote's cooldowns, pauses, warnings and counters."""

    def __init__(self, settings: Settings, root: Root) -> None:
        self.settings = settings
        self._root = root
        self._counts = counters.of(root)
        self._start(action_hash(identity(settings))[:12])
        self.is_explicit_transfer = False  # True once the user runs push, pull or doctor, which always warn.
        self._paused_until = 0.0

    def _start(self, name: str) -> None:
        """Use the cooldowns kept under `name`, a hash of the settings, so new settings are tried at once."""
        self.name = name
        self._cooldowns = {stops: self.shared(stops) for stops in (BUILDS, WRITING, EVERYTHING)}
        self._warned: dict[str, SharedText] = {}

    def take_new_login(self) -> bool:
        """Reload the credentials from their files and the environment, and return whether they changed."""
        self.settings = self.settings.with_renewed_secrets()
        if is_new := (name := action_hash(identity(self.settings))[:12]) != self.name:
            self._start(name)
        return is_new

    def shared(self, name: str) -> SharedText:
        return SharedText(self._root, f"{self.name}.{name}")

    def count(self, what: str, amount: int = 1) -> None:
        self._counts[f"remote.{what}"] += amount

    def _note(self, reason: str) -> Miss:
        counters.note_fault(self._root, reason)
        return Miss("remote", reason)

    def check(self, stopped_by: Iterable[str], *, own_only: bool = False) -> None:
        """Raise Miss if a recent fault has suspended any of the kinds of work in `stopped_by`."""
        for stops in stopped_by:
            if reason := self._cooldowns[stops].read(own_only=own_only):
                raise Miss("remote", reason)

    def pause(self, seconds: float) -> None:
        """Hold back every thread's next request, as a server's `Retry-After` asks."""
        self._paused_until = max(self._paused_until, time.monotonic() + min(seconds, COOLDOWN))

    def pause_left(self) -> float:
        return max(0.0, self._paused_until - time.monotonic())

    def try_again(self) -> None:
        self.is_explicit_transfer = True
        for cooldown in self._cooldowns.values():
            cooldown.forget()

    def report(self, fault: Fault, *, quietly: bool) -> Miss:
        """Record a fault, start its cooldown, and warn unless `quietly`. Return the Miss to raise."""
        what = fault.reason
        if fault.stops and not self.is_explicit_transfer:
            what += f"; leaving it alone for {COOLDOWN:.0f} s"
        miss = self._note(self._about(what)) if quietly else self.warn(what)
        if fault.stops and not self._cooldowns[fault.stops].read(own_only=True):
            self._cooldowns[fault.stops].write(miss.reason)
        return miss

    def warn(self, what: str, cause: str = "remote") -> Miss:
        """Warn once, however many `buildcache run` processes meet the same trouble."""
        reason, warned = self._about(what), self._warned.setdefault(cause, self.shared(cause))
        if not warned.read(own_only=self.is_explicit_transfer):
            self._root.warnings.once(cause, reason)
            warned.write(reason)
        return self._note(reason)

    def _about(self, what: str) -> str:
        return f"the remote {self.settings.remote_url} {what}"
