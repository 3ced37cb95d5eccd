"""A pytest plug-in that gives each function of the system layer its body for macOS.

The calls into Apple's C library are made, and are not found. What identifies this boot stays Linux's, as the
processes that tests start have it.
"""

from buildcache import system
from buildcache.system import macos

for name in {*macos.__all__} - {"BOOT_ID", "process_space"}:
    setattr(system, name, getattr(macos, name))
