"""When the cache's root was last copied or unpacked ("arrived"), and trimmed. Last use is judged by these.

A new link moves a file's ctime, which records a hit for free. But `tar`, `cp -a`, rsync and image layers
reset every ctime and keep only mtimes. So an entry's own mtime carries its use too, and ctimes from before
the root's arrival count for nothing.
"""

from __future__ import annotations

from buildcache import system
from buildcache.disk.layout import Layout
from buildcache.errors import Miss, suppress
from buildcache.fs import files
from buildcache.fs.atomic import AtomicWriter
from buildcache.system import os

REFRESH_NS = 3600 * 10**9  # A hit renews its entry's mtime this often, as in Go's build cache.


class TrimTimes:
    """When a root arrived and had its last two trims, in ns, or 0. Trims with no use between count as one."""

    def __init__(self, layout: Layout) -> None:
        self._path = layout.trim_times
        self.arrived = self.trimmed_before = self.trimmed = 0
        self._version = recorded = 0  # The ctime of VERSION, which changes only if the whole root's do.
        with suppress(OSError, Miss, ValueError):
            self._version = os.lstat(layout.version).st_ctime_ns
            recorded, self.arrived, self.trimmed_before, self.trimmed = map(
                int, files.read(self._path).split()
            )
        self.is_unsaved = recorded != self._version
        if recorded and self.is_unsaved:
            self.arrived = system.time_fence()

    def save(self, root: AtomicWriter) -> None:
        times = (self._version, self.arrived, self.trimmed_before, self.trimmed)
        with suppress(OSError):
            root.write(self._path, b"%d %d %d %d\n" % times, replace=True)

    def stale_before(self, now: int) -> int:
        """Return the time up to which an entry's mtime is stale, so that a hit must touch the entry."""
        return min(now, max(now - REFRESH_NS, self.arrived, self.trimmed))
