"""With this folder on PYTHONPATH, each Python acts macOS: Linux's own calls are gone, and macOS's bodies run.

The calls into Apple's C library are made, and are not found. What identifies this boot stays Linux's.
"""

import fcntl
import os
import resource
from contextlib import suppress
from types import SimpleNamespace

LINUX_ONLY = {
    os: "O_NOATIME O_PATH O_TMPFILE copy_file_range getxattr listxattr memfd_create pidfd_open "
    "sched_getaffinity sched_setaffinity setxattr waitid",
    fcntl: "F_SETLEASE F_SETSIG",
    resource: "prlimit",
}

for module, names in LINUX_ONLY.items():
    for name in names.split():
        delattr(module, name)

with suppress(ImportError):  # This may be a Python that a test has installed nothing in.
    from buildcache import system
    from buildcache.system import fallbacks, watch
    from buildcache.system.posix import descendants, libc, macos, process

    libc._library = SimpleNamespace()
    watch.sys = descendants.sys = process.sys = SimpleNamespace(platform="darwin")
    for name, body in (vars(fallbacks) | vars(macos)).items():
        if not name.startswith("_") and name not in ("BOOT_ID", "process_space"):
            setattr(system, name, body)
