"""A build cache that restores outputs as hard links and checks every hit.

The public surface is what this module exports, with `buildcache.reports`, `buildcache.run`,
`buildcache.scons` and `buildcache.pkg`. Every other module may change.
"""

from buildcache.cache import Cache
from buildcache.errors import (
    CacheError,
    DamagedError,
    NonDeterminismError,
    NotFoundError,
    RemoteError,
    UsageError,
)
from buildcache.keys import action_hash, hash_file, rule_hash
from buildcache.results import (
    AlreadyPresent,
    EntryInfo,
    NotFoundInCache,
    NotStored,
    Restored,
    RestoredValue,
    Stored,
)

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.pools.pool import Pool

__version__ = "1.0.0"

__all__ = [
    "AlreadyPresent",
    "Cache",
    "CacheError",
    "DamagedError",
    "EntryInfo",
    "NonDeterminismError",
    "NotFoundError",
    "NotFoundInCache",
    "NotStored",
    "Pool",
    "RemoteError",
    "Restored",
    "RestoredValue",
    "Stored",
    "UsageError",
    "action_hash",
    "hash_file",
    "rule_hash",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name != "Pool":  # It brings in portalocker, which takes longer to import than a hit takes.
            raise AttributeError(f"module 'buildcache' has no attribute {name!r}")
        from buildcache.pools.pool import Pool

        return Pool
