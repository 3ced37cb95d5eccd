"""Finding the temporary files that killed processes left in build directories, without searching for them.

Before a process first makes a temporary name in such a folder, it adds the folder to a list of its own in
`state/staging/`. It deletes the list when it ends. So only the folders on a dead process's list are ever
swept, and no restore has to read the names in a folder that may hold a million.
"""

from __future__ import annotations

import atexit

from buildcache import system
from buildcache.disk.root import Root
from buildcache.errors import Miss, suppress
from buildcache.fs import files, temp
from buildcache.fs.atomic import AtomicWriter
from buildcache.system import os

_MOST_FOLDERS = 50_000  # Then the list starts again, so that a server's does not grow for ever.

_lists: dict[str, tuple[str, set[str]]] = {}  # This process's list, and the folders on it, by root.


class BuildFolderWriter(AtomicWriter):
    """Writes a file in a build directory, where a later process sweeps up if this one is killed."""

    def __init__(self, root: Root) -> None:
        self._root = root

    def temp_name_for(self, path: str) -> str:
        return temp_beside(self._root, path)


def temp_beside(root: Root, path: str) -> str:
    """Return a free temporary path in the folder of `path`, from which a file can be renamed into place."""
    folder = os.path.dirname(path) or "."
    _expect(root, folder)
    return temp.name_in(folder)


def _expect(root: Root, folder: str) -> None:
    """Add `folder` to this process's list in `state/staging/`, before making a temporary file in it."""
    if not system.is_absolute(folder):
        folder = f"{os.getcwd()}/{folder}"
    if root.path not in _lists:
        sweep(root)
        _lists.setdefault(root.path, (f"{root.layout.staging}/{temp.unique_name()}", set()))
    path, folders = _lists.get(root.path) or ("", {folder})  # Another thread may have closed the cache.
    if folder in folders:
        return
    if len(folders) >= _MOST_FOLDERS:
        folders.clear()
        temp.discard(path)
    root.append(path, os.fsencode(folder) + b"\0")
    folders.add(folder)


def discard(root: Root, path: str) -> None:
    """Delete a temporary file or tree. On failure, leave our list of folders for a later process to sweep."""
    try:
        temp.remove(path)
    except OSError:
        _lists.pop(root.path, None)


def sweep(root: Root) -> None:
    """Delete the temporary files that killed processes left in the folders that they had listed."""
    with suppress(OSError):
        for name in os.listdir(root.layout.staging):
            if temp.is_abandoned(temp.PREFIX + name):
                with suppress(OSError, Miss):
                    for folder in files.read(f"{root.layout.staging}/{name}").split(b"\0")[:-1]:
                        temp.sweep(os.fsdecode(folder))
                temp.discard(f"{root.layout.staging}/{name}")


def finish(root: Root) -> None:
    """Delete this process's list of folders with temporary files. Its next such file starts a new list."""
    if found := _lists.pop(root.path, None):
        temp.discard(found[0])


@atexit.register
def _finish_all() -> None:
    while _lists:
        temp.discard(_lists.popitem()[1][0])


system.at_fork(after_in_child=_lists.clear)
