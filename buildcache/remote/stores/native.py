"""Holding obstore's objects so that a forked child never frees them."""

from __future__ import annotations

from typing import Generic, TypeVar

from buildcache.system import os

T = TypeVar("T")


class Native(Generic[T]):
    """A holder for an obstore object, which frees it only in the process that made it.

    Freeing a client or a response takes a lock of obstore's runtime. If one of its threads held that lock at
    the fork, the child would wait for ever.
    """

    def __init__(self, value: T) -> None:
        from ctypes import py_object, pythonapi

        self.value = value
        self._owner = os.getpid()
        # Python clears module globals at exit, so bind these now, and leak by refcount, not by a global list.
        self._getpid, self._leak, self._pointer = os.getpid, pythonapi.Py_IncRef, py_object

    def __del__(self) -> None:
        if self._getpid() != self._owner:
            self._leak(self._pointer(self.value))
