"""Running a command as a child process, and finding the processes that it starts."""

import sys

if sys.platform == "win32":
    from buildcache.system.windows.process import Process, are_we_marked, cpu_seconds, new_mark
else:
    from buildcache.system.posix.descendants import are_we_marked, cpu_seconds, new_mark
    from buildcache.system.posix.process import Process

__all__ = ["Process", "are_we_marked", "cpu_seconds", "new_mark"]
