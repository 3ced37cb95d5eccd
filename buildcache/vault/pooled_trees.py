"""Making pooled data available as a file or folder at a stable, read-only path."""

import stat
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress

from buildcache.disk import seal
from buildcache.disk.storage import Storage
from buildcache.engine import names
from buildcache.format import trees
from buildcache.format.hashing import EXECUTABLE, SYMLINK, TREE
from buildcache.format.nodes import Node, parents
from buildcache.fs import files, temp
from buildcache.system import os


def lay_out(vault: Storage, node: Node, folder: str, only: Collection[str] | None = None) -> str:
    """Check pooled data and return its path. A folder is built or repaired there, of hard links to the vault.

    With `only`, just those paths in it are checked and built. Damage raises a Miss that names the file.
    """
    if node.is_file and node.size:
        vault.check_file(node)
        return vault.path(node)
    wanted = None if only is None else {*only, *(parent for path in only for parent in parents(path))}
    listings = trees.load(vault.read_listing, [node]) if wanted is None else {}
    folders = [("", node)] if node.kind == TREE else []
    plan = []
    for above, tree in folders:
        children = listings[tree.digest] if wanted is None else vault.read_listing(tree)
        chosen = [child for child in children if wanted is None or above + child.name in wanted]
        plan.append((above, children, chosen))
        folders += [(f"{above}{child.name}/", child) for child in chosen if child.kind == TREE]
        for child in chosen:
            if child.is_file and child.size:
                vault.check_file(child.named(f"{node.name}/{above}{child.name}"))

    path = f"{vault.root.layout.trees}/{folder}"
    vault.root.make_folder(os.path.dirname(path))
    read = {tree.digest: children for (_, tree), (_, children, _) in zip(folders, plan, strict=True)}
    names.check([node], read, lambda _: path, lambda _: vault.root.temp_name())
    if not _matches(vault, node, path):
        temp.remove(path)
        _create(vault, node, path)
    for above, children, chosen in plan:
        _mend(vault, f"{path}/{above}".rstrip("/"), children, chosen)
    return path


def _mend(vault: Storage, folder: str, children: list[Node], chosen: list[Node]) -> None:
    wrong = [child for child in chosen if not _matches(vault, child, f"{folder}/{child.name}")]
    extra = set(os.listdir(folder)).difference(child.name for child in children)
    # Only a folder's owner can chmod it, so a shared root lets the group write: their gc may delete it.
    mode = stat.S_ISGID | 0o575 if vault.root.is_shared else 0o555
    if wrong or extra or os.lstat(folder).st_mode & stat.S_IWUSR:
        with _writable(folder, mode):
            for name in extra.union(child.name for child in wrong):
                temp.remove(f"{folder}/{name}")
            for child in wrong:
                _create(vault, child, f"{folder}/{child.name}")


@contextmanager
def _writable(folder: str, mode: int) -> Iterator[None]:
    with suppress(OSError):
        os.chmod(folder, mode | stat.S_IWUSR)
    try:
        yield
    finally:
        with suppress(OSError):
            os.chmod(folder, mode)


def _matches(vault: Storage, node: Node, path: str) -> bool:
    if (status := files.status_of(path)) is None:
        return False
    if node.kind == TREE:
        return stat.S_ISDIR(status.st_mode)
    if node.kind == SYMLINK:
        return stat.S_ISLNK(status.st_mode) and os.readlink(path) == node.target
    # Only the vault's own inode has been checked. Any other is a copy, or was there before a repair.
    if node.size and os.path.samestat(status, os.lstat(vault.path(node))):
        return True
    return status.st_mode == seal.MODES[node.kind] and seal.hashes_right(path, node)


def _create(vault: Storage, node: Node, path: str) -> None:
    if node.kind == TREE:
        os.mkdir(path)
        vault.root.hand_over(path)
        return
    if node.kind == SYMLINK:
        os.symlink(node.target, path)
        return
    mode = 0o555 if node.kind == EXECUTABLE else 0o444
    if node.size:
        try:
            os.link(vault.path(node), path)
            return
        except OSError as error:
            if error.errno not in files.CANNOT_LINK:
                raise
        files.copy(vault.path(node), path, mode)
    else:
        os.close(os.open(path, files.CREATE, mode))
    with suppress(OSError):  # Some file systems keep no modes.
        os.chmod(path, mode)  # Set the bits that the umask removed.
