"""Questions about the files, pipes and terminal that this process has open, which a command inherits."""

import sys

if sys.platform == "win32":
    from buildcache.system.windows.descriptors import *  # noqa: F403
else:
    from buildcache.system.posix.descriptors import *  # noqa: F403
