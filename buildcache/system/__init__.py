"""All that depends on the operating system. Outside this package, only `trace/` knows which one this is.

Each function here has one purpose, and its version is chosen at import. A system that cannot answer gives
the cautious answer, and the caller then hashes again or stores nothing. The parts that not every program
needs are modules of their own: `locks`, `process`, `descriptors` and `watch`.

The rest of the package takes `os` from here too. On POSIX it is Python's own. On Windows it is a stand-in
that acts as POSIX does, and that writes every path with forward slashes.
"""

import sys

TYPE_CHECKING = False
if TYPE_CHECKING or sys.platform != "win32":
    import os as os
else:
    from buildcache.system.windows import os as os

if sys.platform == "win32":
    from buildcache.system.fallbacks import *  # noqa: F403
    from buildcache.system.windows import *  # noqa: F403
elif sys.platform == "linux":
    from buildcache.system.posix import *  # noqa: F403
    from buildcache.system.posix.linux import *  # noqa: F403
else:
    from buildcache.system.fallbacks import *  # noqa: F403
    from buildcache.system.posix import *  # noqa: F403
    from buildcache.system.posix.macos import *  # noqa: F403
