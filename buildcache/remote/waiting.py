"""The two policies for waiting on a remote: a build soon gives up, whereas a transfer goes on trying."""

import time
from _thread import allocate_lock

from buildcache.errors import suppress
from buildcache.remote.health import SharedText
from buildcache.system import os

LIMIT = 4.0  # Seconds that a build, or the uploads at its end, wait for a response.
PROMPT = 0.45  # Seconds within which a response counts as prompt: an intercontinental round trip, with TLS.
SLOWEST = 128 * 1024  # The slowest acceptable transfer rate, in bytes a second.
TRANSFER_LIMIT = 15.0  # Seconds that a push or pull waits for a response.
RETRY_LIMIT = 30.0  # Seconds for which a transfer goes on retrying while no request succeeds.


class WaitBudget:
    """Limits a build's total wait. A timeout per request would never stop a server that is always slow.

    The budget drains in real time while at least one request is open. Prompt responses and received bytes
    refill it. It is saved in the root, so that a build's many processes share one budget.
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
            self._account(earned=float("inf"))  # Refill the budget, for use after the cooldown.
        return has_run_out

    def succeeded(self) -> None:
        pass

    def back_off(self, attempts: int) -> bool:
        """Sleep briefly before a retry. Return False once the request has had its two retries."""
        if attempts > 2:
            return False
        time.sleep(0.05 * attempts)
        return True

    def pause(self, seconds: float) -> bool:
        """Refuse to pause, by returning False: a build goes on without the remote rather than wait."""
        return False

    def close(self) -> None:
        if abs((used := self._account()) - self._saved) > 0.1:
            self._saved = used
            self._shared.write(str(used))

    def _account(self, *, opened: int = 0, earned: float = 0.0) -> float:
        with self._guard:
            now = time.monotonic()
            waited = now - self._since if self._open else 0.0
            self._used = max(0.0, self._used + waited - earned)
            self._since = now
            self._open += opened
            return self._used


class Backoff:
    """The waiting policy of uploads, `push` and `pull`: retry for as long as anything is getting through."""

    def __init__(self, limit: float) -> None:
        self.limit = limit
        self._deadline, self._on_their_way, self._guard = 0.0, 0, allocate_lock()
        self._failing_since: float | None = None

    def opened(self, size: int) -> None:
        """Note that a request began, and extend the deadline by the time that all open uploads may need."""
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
        """Sleep before a retry, for longer each time. Return False when it is time to give up."""
        return self.pause(min(0.025 * 2 ** min(attempts, 10), 2.0) * (0.5 + os.urandom(1)[0] / 512))

    def pause(self, seconds: float) -> bool:
        """Sleep and return True, unless that would pass `RETRY_LIMIT` seconds without a success."""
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
