"""All that depends on the operating system. Outside this package, only `trace/` knows which one this is.

Each function here has one purpose, and gets its body once, at import. A system that cannot answer gives
the cautious answer, and the caller then hashes again or stores nothing. The parts that only `run` and `rule`
need are modules of their own: `process`, `descendants`, `descriptors` and `watch`.
"""

import sys

if sys.platform == "win32":
    _is_the_command = sys.argv[0] == "-m" or sys.argv[0].endswith(("buildcache", "buildcache.exe"))
    raise (SystemExit if _is_the_command else ImportError)(
        "buildcache does not run on Windows: use it in WSL"
    )

from buildcache.system.posix import *  # noqa: F403

if sys.platform == "linux":
    from buildcache.system.linux import *  # noqa: F403
else:
    from buildcache.system.macos import *  # noqa: F403
