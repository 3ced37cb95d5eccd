"""Moving a rule's old outputs away while it runs, and bringing back any that it does not write."""

from collections.abc import Iterable

from buildcache.disk import staging
from buildcache.disk.root import Root
from buildcache.errors import suppress
from buildcache.fs import temp
from buildcache.system import os


class SetAside:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._places: dict[str, str] = {}  # Where each file waits, by its own path.

    def add(self, paths: Iterable[str]) -> None:
        """Move old outputs to the cache's `temp/` or, if that fails, to temporary names beside them."""
        for path in paths:
            try:
                self._places[path] = temp.name_in(self._root.layout.temp)
                os.rename(path, self._places[path])
            except OSError:
                self._places[path] = staging.temp_beside(self._root, path)
                os.rename(path, self._places[path])

    def put_back(self, paths: Iterable[str]) -> None:
        """Move back those of `paths` that were moved away, unless the rule rewrote them."""
        wanted = set(map(os.path.normpath, paths))
        for path, place in list(self._places.items()):
            if os.path.normpath(path) in wanted and not os.path.lexists(path):
                with suppress(OSError):  # The block has removed its folder.
                    os.rename(place, path)

    def finish(self) -> None:
        """Move back the old outputs that the rule did not write again, and delete those that it did."""
        if self._places:
            self.put_back(self._places)
            while self._places:
                temp.discard(self._places.popitem()[1])
