"""How long a remote may keep us waiting. A build hardly waits at all, whereas a transfer goes on trying."""

from __future__ import annotations

import os
import time
from _thread import allocate_lock

from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.remote.health import SharedText

LIMIT = 4.0  # Seconds that a build, or the uploads at its end, wait for an answer.
PROMPT = 0.45  # Seconds in which a request counts as promptly answered: an ocean and back, with TLS.
SLOWEST = 128 * 1024  # Bytes that are worth one more second.
TRANSFER_LIMIT = 15.0  # Seconds that a push or pull waits for an answer.
RETRY_LIMIT = 30.0  # Seconds of backing off with no success at all.


class WaitBudget:
    """For a build. No timeout on single requests catches a server that answers each just in time.

    So waiting uses up a budget, while any request is open and however many are. Prompt answers and moving
    bytes earn it back. It is passed on through the root, so that a thousand processes do not each wait
    afresh.
    """

    def __init__(self, shared: SharedText) -> None:
        self.limit = LIMIT
        self._shared = shared
        self._guard = allocate_lock()
        self._open = 0
        self._since = self._used = 0.0
        with suppress(ValueError):
            self._used = min(float(shared.read()), LIMIT)
        self._saved = self._used

    def opened(self, size: int) -> None:
        self._account(opened=1)

    def closed(self, seconds: float, size: int) -> None:
        self._account(opened=-1, earned=PROMPT if seconds < PROMPT else 0)

    def moved(self, size: int) -> None:
        self._account(earned=size / SLOWEST)

    def has_run_out(self) -> bool:
        if has_run_out := self._account() > self.limit:
            self._account(earned=float("inf"))  # The remote gets a rest, and then a new start.
        return has_run_out

    def succeeded(self) -> None:
        pass

    def back_off(self, attempts: int) -> bool:
        """Two more tries are over in a fifth of a second."""
        time.sleep(0.05 * attempts * (attempts <= 2))
        return attempts <= 2

    def pause(self, seconds: float) -> bool:
        """A build goes on without the remote, rather than wait for it."""
        return False

    def close(self) -> None:
        if abs((used := self._account()) - self._saved) > 0.1:
            self._saved = used
            self._shared.write(str(used))

    def _account(self, *, opened: int = 0, earned: float = 0.0) -> float:
        with self._guard:
            now = time.monotonic()
            self._used = max(0.0, self._used + (now - self._since) * bool(self._open) - earned)
            self._since = now
            self._open += opened
            return self._used


class Backoff:
    """For uploads, `push` and `pull`: go on for as long as anything is getting through."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self._deadline, self._on_their_way, self._guard = 0.0, 0, allocate_lock()
        self._failing_since: float | None = None

    def opened(self, size: int) -> None:
        """A server says nothing until it has the whole body of an upload, and all of them share one link."""
        with self._guard:
            self._on_their_way += size
            self._allow(self._on_their_way / SLOWEST)

    def closed(self, seconds: float, size: int) -> None:
        with self._guard:
            self._on_their_way -= size

    def succeeded(self) -> None:
        self._failing_since = None

    def moved(self, size: int) -> None:
        self._allow(0)

    def has_run_out(self) -> bool:
        return 0 < self._deadline < time.monotonic()

    def back_off(self, attempts: int) -> bool:
        """Wait before a request is made again. False when it is time to give up."""
        return self.pause(min(0.025 * 2 ** min(attempts, 10), 2.0) * (0.5 + os.urandom(1)[0] / 512))

    def pause(self, seconds: float) -> bool:
        """Sleep, or return False at once if nothing would then have got through for `RETRY_LIMIT`."""
        now = time.monotonic()
        since = self._failing_since = self._failing_since or now
        if now + seconds > since + RETRY_LIMIT:
            return False
        self._allow(seconds)
        time.sleep(seconds)
        return True

    def restart(self) -> None:
        self._deadline, self._failing_since = 0.0, None

    def _allow(self, seconds: float) -> None:
        self._deadline = max(self._deadline, time.monotonic() + self.limit + seconds)
