"""The entries that wait to be uploaded. Each process lists its own, so that any trim can spare them."""

from contextlib import suppress

from buildcache.disk.root import Root
from buildcache.errors import Miss
from buildcache.fs import files, temp
from buildcache.system import os


class Pending:
    def __init__(self, root: Root) -> None:
        self._root = root
        self._path = f"{root.layout.pending_uploads}/{temp.unique_name()}"

    def add(self, entry_id: str) -> None:
        self._root.append(self._path, f"{entry_id}\n".encode())

    def replace(self, ids: list[str]) -> None:
        with suppress(OSError):
            if ids:
                self._root.write(self._path, "".join(f"{each}\n" for each in ids).encode(), replace=True)
            else:
                os.unlink(self._path)


def of_all_processes(root: Root) -> set[str]:
    found: set[str] = set()
    for name in files.names_in(folder := root.layout.pending_uploads):
        with suppress(OSError, Miss):
            if temp.is_abandoned(temp.PREFIX + name):
                os.unlink(f"{folder}/{name}")
            else:
                found.update(files.read(f"{folder}/{name}").decode(errors="replace").split())
    return found
