"""Locking an open file. portalocker takes the lock, unless the caller cannot afford to import it."""

from __future__ import annotations

import errno
import sys
import time

from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import IO, Any


def _take(locker: Any, file: IO[bytes], shared: bool, wait: bool) -> bool:
    import portalocker

    kind = portalocker.LOCK_SH if shared else portalocker.LOCK_EX
    try:
        locker.lock(file, kind if wait else kind | portalocker.LOCK_NB)
    except portalocker.AlreadyLocked:
        return False
    except portalocker.LockException as error:
        raise OSError(errno.ENOLCK, str(error)) from None
    return True


if sys.platform == "win32":

    def lock(file: IO[bytes], *, shared: bool, wait: bool, direct: bool) -> bool:
        """Lock `file`, or return False. To wait it polls: Windows' own waits end in 10 s or ignore Ctrl-C."""
        from portalocker.portalocker import Win32Locker  # The default locker's call varies by lock kind.

        while not (is_taken := _take(Win32Locker(), file, shared, False)) and wait:
            time.sleep(0.01)
        return is_taken

    def unlock(file: IO[bytes]) -> None:
        from portalocker import LockException
        from portalocker.portalocker import Win32Locker

        with suppress(LockException):
            Win32Locker().unlock(file)

else:
    import fcntl

    def lock(file: IO[bytes], *, shared: bool, wait: bool, direct: bool) -> bool:
        """Lock `file`, or return False if it is held and `wait` is off. `direct` bypasses portalocker."""
        if not direct:
            import portalocker

            return _take(portalocker, file, shared, wait)
        with suppress(BlockingIOError):
            fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | (0 if wait else fcntl.LOCK_NB))
            return True
        return False

    def unlock(file: IO[bytes]) -> None:
        fcntl.flock(file, fcntl.LOCK_UN)
