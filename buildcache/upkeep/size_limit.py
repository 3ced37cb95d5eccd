"""Trimming the cache to `max_size`: in this process if the cache is small, and else in a detached one."""

from __future__ import annotations

import sys

from buildcache.base import events
from buildcache.disk import locks
from buildcache.disk.root import Root
from buildcache.disk.storage import CURRENT
from buildcache.errors import suppress
from buildcache.fs import files
from buildcache.state import growth
from buildcache.system import os

LARGE = 20_000  # Files. A build does not wait for the trim of more than this many.

# The trimmer's script. The first process exits once this module has loaded, and its detached child trims.
_DETACHED = """
import sys
root, max_size, *sys.path = sys.argv[1:]
from buildcache import system
from buildcache.upkeep import size_limit
system.detach()
size_limit.trim_while_due(size_limit.Root(root, claim=False), int(max_size))
"""


def enforce(root: Root, max_size: int, progress: events.Progress) -> bool:
    """Trim the cache if a trim is due. Return False if the trim is left to another process."""
    with suppress(locks.Busy):
        if not growth.is_trim_due(root, max_size):
            return True
        locks.check_no_trim(root)  # A running trim looks at the growth again when it is done.
        if _is_large(root) and _detach(root, max_size):
            return False
        if growth.last_trim(root) or not _fits_already(root, max_size, progress):
            _trim(root, max_size, progress)
        if growth.is_trim_due(root, max_size):  # Others have stored meanwhile, and have left it to us.
            _trim(root, max_size, progress)
        return True
    return False


def trim_while_due(root: Root, max_size: int) -> None:
    while growth.is_trim_due(root, max_size):
        root.claim()
        _trim(root, max_size, events.no_progress)


def _is_large(root: Root) -> bool:
    count = 0
    for area in root.layout.areas(CURRENT):
        for shard in files.names_in(area):
            with suppress(OSError):
                if (count := count + len(os.listdir(f"{area}/{shard}"))) > LARGE:
                    return True
    return False


def _detach(root: Root, max_size: int) -> bool:
    """Start a process that trims in the background. Return False if there is no Python to run it.

    It has its own POSIX session, and none of our descriptors.
    """
    from subprocess import DEVNULL, call

    # In a frozen or embedding program, `sys.executable` is that program.
    if hasattr(sys, "frozen") or not os.path.basename(sys.executable or "").startswith("python"):
        return False
    paths = [os.path.abspath(path) for path in sys.path if isinstance(path, str)]
    argv = [sys.executable, "-c", _DETACHED, root.path, str(max_size), *paths]
    with suppress(OSError):
        return not call(argv, stdin=DEVNULL, stdout=DEVNULL, stderr=DEVNULL, cwd="/", start_new_session=True)
    return False


def _fits_already(root: Root, max_size: int, progress: events.Progress) -> bool:
    """Whether a cache with no automatic trim on record fits `max_size` as it is. If so, record a trim."""
    from buildcache.upkeep.survey import Survey

    seen, survey = growth.total(root), Survey(root, progress)
    if fits := survey.overhead() + survey.reclaimable_blocks() <= _target(max_size):
        growth.settle(root, seen, max_size, survey.files_read(), 0)
    return fits


def _trim(root: Root, max_size: int, progress: events.Progress) -> None:
    from buildcache.upkeep import trim

    with locks.trim(root, wait=False):
        if not growth.is_trim_due(root, max_size):  # Another process got there first.
            return
        seen = growth.total(root)
        deleter = trim.trim(root, trim.Wanted(max_size=_target(max_size), spares_uploads=True), progress)
        growth.settle(root, seen, max_size, deleter.survey.files_read(), deleter.survey.spared_blocks)
    events.debug("trimmed to max_size: freed %d bytes", deleter.report.freed_bytes)


def _target(max_size: int) -> int:
    return int(max_size * (1 - growth.SLACK))
