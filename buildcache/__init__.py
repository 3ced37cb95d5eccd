"""A build cache that restores outputs as hard links and checks every hit.

The public surface is what this module exports, with `buildcache.reports`, `buildcache.run`,
`buildcache.scons`, `buildcache.setuptools` and `buildcache.pkg`. Every other module may change.
"""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.cache import Cache
    from buildcache.engine.content import hash_file
    from buildcache.errors import (
        CacheError,
        DamagedError,
        EvictedError,
        NonDeterminismError,
        NotFoundError,
        RemoteError,
        UsageError,
    )
    from buildcache.keys import action_hash, rule_hash
    from buildcache.pool import Pool
    from buildcache.results import (
        AlreadyPresent,
        EntryInfo,
        NotFoundInCache,
        NotStored,
        Restored,
        RestoredValue,
        Stored,
    )
    from buildcache.rules import Rule

__version__ = "1.3.0"

__all__ = [
    "AlreadyPresent",
    "Cache",
    "CacheError",
    "DamagedError",
    "EntryInfo",
    "EvictedError",
    "NonDeterminismError",
    "NotFoundError",
    "NotFoundInCache",
    "NotStored",
    "Pool",
    "RemoteError",
    "Restored",
    "RestoredValue",
    "Rule",
    "Stored",
    "UsageError",
    "action_hash",
    "hash_file",
    "rule_hash",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        """Each name loads on first use, because importing is most of what a `buildcache run` hit costs."""
        if name in __all__:
            for module in ("errors", "results", "keys", "engine.content", "rules", "cache", "pool"):
                if found := getattr(__import__(f"buildcache.{module}", fromlist=[name]), name, None):
                    globals()[name] = found
                    return found
        raise AttributeError(f"module 'buildcache' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
