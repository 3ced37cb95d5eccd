"""How long a remote may keep us waiting, and how long it is left alone after that.

No timeout on single requests catches a server that answers each just in time. So waiting runs up a
debt, which prompt answers and moving bytes pay off, and a remote that owes too much is given a rest.
"""

from __future__ import annotations

import os
import threading
import time
from contextlib import suppress

from buildcache.disk import files
from buildcache.disk.root import Root
from buildcache.errors import Miss

LIMIT = 4.0  # Seconds of debt.
PROMPT = 0.45  # Seconds in which a request counts as promptly answered: an ocean and back, with TLS.
SLOWEST = 128 * 1024  # Bytes that pay off one second.
REST = 60.0


class Note:
    """A line of text that every process on this root sees for `REST` seconds."""

    def __init__(self, root: Root, name: str) -> None:
        self._root = root
        self._path = f"{root.state}/remotes/{name}"
        self._own = ("", 0.0)

    def read(self, *, own_only: bool = False) -> str:
        text, until = self._own
        if time.monotonic() < until:
            return text
        with suppress(OSError, Miss):
            if not own_only and abs(time.time() - os.lstat(self._path).st_mtime) < REST:
                return files.read(self._path, limit=4096).decode(errors="replace")
        return ""

    def write(self, text: str) -> None:
        self._own = (text, time.monotonic() + REST)
        with suppress(OSError):
            self._root.write(self._path, text.encode(errors="replace"), replace=True)


class Patience:
    """The debt. It grows with the clock while any request is open, however many are."""

    def __init__(self, note: Note) -> None:
        self._note = note
        self._guard = threading.Lock()
        self._open = 0
        self._since = 0.0
        self._debt = 0.0
        with suppress(ValueError):
            self._debt = min(float(note.read()), LIMIT)
        self._saved = self._debt

    def account(self, *, opened: int = 0, paid: float = 0.0) -> float:
        """Count requests that open or close, and seconds paid off. Returns the debt."""
        with self._guard:
            now = time.monotonic()
            if self._open:
                self._debt += now - self._since
            self._since = now
            self._open += opened
            self._debt = max(0.0, self._debt - paid)
            return self._debt

    def save(self) -> None:
        """Pass the debt on, so that a thousand `buildcache run` processes do not each wait afresh."""
        if abs((debt := self.account()) - self._saved) > 0.1:
            self._saved = debt
            self._note.write(str(debt))
