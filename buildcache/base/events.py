"""Reports to the `buildcache` logger, which costs nothing in a program that never imports `logging`."""

from __future__ import annotations

import sys

from buildcache.base.units import printable
from buildcache.errors import suppress

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Callable
    from logging import Logger

    # Called with what is being done, how much of it is done, and how much there is.
    Progress = Callable[[str, int, int], None]

_DEBUG = 10
_logger: Logger | None = None


def _get_logger() -> Logger:
    global _logger
    import logging

    _logger = logging.getLogger("buildcache")
    return _logger


def debug(message: str, *arguments: object) -> None:
    if "logging" in sys.modules and (logger := _logger or _get_logger()).isEnabledFor(_DEBUG):
        logger.debug(message, *arguments)


def warn(message: str) -> None:
    try:
        logger = _get_logger()
    except (OSError, ImportError):  # No descriptor is free to import it with, so no handler is set up either.
        with suppress(OSError, AttributeError, ValueError):
            sys.stderr.write(f"buildcache: {printable(message)}\n")
    else:
        logger.warning("buildcache: %s", printable(message))


def no_progress(task: str, done: int, total: int) -> None:
    """Do nothing. This is the default progress callback."""


_warned: dict[str, dict[object, list[str]]] = {}  # By root and by cause, the one warning that was given.


class Warnings:
    """Warns once per cause in a process, so that a full disk is one line in a log and not one per rule."""

    def __init__(self, root: str) -> None:
        self.is_muted = False
        self._root = root

    def __contains__(self, text: str) -> bool:
        return any(text in message for (message,) in list(_warned.get(self._root, {}).values()))

    def once(self, cause: object, message: str) -> None:
        ticket = [message]
        if not self.is_muted and _warned.setdefault(self._root, {}).setdefault(cause, ticket) is ticket:
            warn(message)
