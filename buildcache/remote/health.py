"""Whether the remote can be used now.

A troubled one gets a cooldown, which every process on the root observes.
"""

from __future__ import annotations

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from importlib.util import find_spec

from buildcache.config import Settings
from buildcache.disk import files
from buildcache.disk.root import Root
from buildcache.errors import Miss, RemoteError, missing_extra
from buildcache.keys import action_hash
from buildcache.remote import providers
from buildcache.remote.faults import Fault, Stops

COOLDOWN = 60.0

_runtime_owner: int | None = None  # obstore's threads do not survive a fork, and it cannot start new ones.


class SharedText:
    """A line of text that every process on this root sees for `COOLDOWN` seconds."""

    def __init__(self, root: Root, name: str) -> None:
        self._root = root
        self._path = f"{root.state}/remotes/{name}"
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
    def __init__(self, settings: Settings, root: Root) -> None:
        self._settings = settings
        self._root = root
        # A correction to any setting makes it another remote, which is tried at once.
        self._name = action_hash(providers.identity(settings))[:12]
        self._cooldowns: dict[Stops, SharedText] = {
            stops: self.shared(stops.value) for stops in Stops if stops is not Stops.NOTHING
        }
        self._warned: dict[str, SharedText] = {}
        self._provider: providers.Provider | None = None
        self.is_explicit_transfer = (
            False  # The user has asked for a transfer, and so should hear of all trouble.
        )

    def shared(self, name: str) -> SharedText:
        return SharedText(self._root, f"{self._name}.{name}")

    def check(self, stopped_by: Iterable[Stops], *, own_only: bool = False) -> None:
        """Raise Miss during a cooldown."""
        for stops in stopped_by:
            if reason := self._cooldowns[stops].read(own_only=own_only):
                raise Miss("remote", reason)

    def provider(self, *, writing: bool) -> providers.Provider:
        """Raises Miss for what can be seen to be wrong without making a request."""
        global _runtime_owner
        try:
            if _runtime_owner not in (None, os.getpid()):
                raise RemoteError(
                    "cannot be used after a fork from a process that used it: spawn the child instead"
                )
            if self._provider is None:
                if not (find_spec("obstore") and find_spec("zstandard")):
                    raise RemoteError(f"cannot be used: {missing_extra('a remote', 'remote')}")
                self._provider = providers.Provider(
                    self._settings, writing=writing or self._settings.remote_write
                )
        except RemoteError as error:
            raise self.warn(str(error)) from None
        _runtime_owner = os.getpid()
        return self._provider

    def try_again(self) -> None:
        self.is_explicit_transfer = True
        for cooldown in self._cooldowns.values():
            cooldown.forget()

    def report(self, fault: Fault, *, quietly: bool) -> Miss:
        what = fault.reason
        if fault.stops is not Stops.NOTHING and not self.is_explicit_transfer:
            what += f"; leaving it alone for {COOLDOWN:.0f} s"
        miss = Miss("remote", self._about(what)) if quietly else self.warn(what)
        if fault.stops is not Stops.NOTHING and not self._cooldowns[fault.stops].read(own_only=True):
            self._cooldowns[fault.stops].write(miss.reason)
        return miss

    def warn(self, what: str, cause: str = "remote") -> Miss:
        """Warn once, however many `buildcache run` processes meet the same trouble."""
        reason, warned = self._about(what), self._warned.setdefault(cause, self.shared(cause))
        if not warned.read(own_only=self.is_explicit_transfer):
            self._root.warnings.once(cause, reason)
            warned.write(reason)
        return Miss("remote", reason)

    def _about(self, what: str) -> str:
        return f"the remote {self._settings.remote_url} {what}"
