"""When the root was last trimmed, and when it "arrived": when it was last copied or unpacked.

Trim reads a file's last use from its ctime, which each new link moves. But `tar`, `cp -a`, rsync and image
layers reset every ctime and keep only mtimes. So hits also touch their entry's mtime now and then, and trim
ignores ctimes from before the root's arrival.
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
    """A root's arrival and last two trims, in ns, or 0. Two trims with no use between them count as one."""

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
        """Return a cutoff in nanoseconds: a hit must touch its entry if the entry's mtime is no later."""
        return min(now, max(now - REFRESH_NS, self.arrived, self.trimmed))
