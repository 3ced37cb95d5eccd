"""A pytest plug-in that switches every Linux-only call off. The calls for macOS are made, and are
not found.
"""

from buildcache.disk import system

system.LINUX, system.MACOS = False, True
