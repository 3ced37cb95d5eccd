"""The private parts that workloads use. Some commits that `--against` loads keep them in `disk/`."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import buildcache

__all__ = ["FILE", "Entry", "Node", "temp"]

if TYPE_CHECKING or Path(buildcache.__path__[0], "fs").exists():
    from buildcache.format.entries import Entry
    from buildcache.format.hashing import FILE
    from buildcache.format.nodes import Node
    from buildcache.fs import temp
else:
    from buildcache.disk.entries import Entry
    from buildcache.disk.hashing import FILE
    from buildcache.disk.nodes import Node

    from buildcache.disk import temp
