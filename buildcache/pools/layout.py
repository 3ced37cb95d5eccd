"""Laying pooled data out at a stable, read-only path."""

from __future__ import annotations

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from buildcache.disk import files, seal, temp, trees
from buildcache.disk.hashing import EXECUTABLE, SYMLINK, TREE
from buildcache.disk.nodes import Node
from buildcache.disk.store import Store


def check(vault: Store, node: Node) -> trees.Listings:
    """Raise a Miss that names the file, unless all of `node` is sound."""
    listings = trees.load(vault.read_listing, [node])
    below = trees.walk(listings, node, f"{node.name}/") if node.kind == TREE else [(node.name, node)]
    for path, piece in below:
        if piece.is_file and piece.size:
            vault.check_file(piece.named(path))
    return listings


def lay_out(vault: Store, node: Node, folder: str) -> str:
    """Check `node` and return its path. A tree is built there, or put right, as links to the vault."""
    listings = check(vault, node)
    if node.is_file and node.size:
        return vault.path(node)
    path = f"{vault.root.pools}/trees/{folder}"
    vault.root.make_folder(os.path.dirname(path))
    _mend(vault, listings, node, path)
    return path


def _mend(vault: Store, listings: trees.Listings, node: Node, path: str) -> None:
    if not _matches(vault, node, path):
        temp.remove(path)
        _create(vault, node, path)
    if node.kind != TREE:
        return
    children = {child.name: child for child in listings[node.digest]}
    wrong = [name for name, child in children.items() if not _matches(vault, child, f"{path}/{name}")]
    extra = set(os.listdir(path)) - set(children)
    # Only its maker can chmod a folder, so a shared root lets in the group, whose gc may delete it.
    mode = stat.S_ISGID | 0o575 if vault.root.is_shared else 0o555
    if wrong or extra or os.lstat(path).st_mode & stat.S_IWUSR:
        with _writable(path, mode):
            for name in (*wrong, *extra):
                temp.remove(f"{path}/{name}")
            for name in wrong:
                _create(vault, children[name], f"{path}/{name}")
    for name, child in children.items():
        if child.kind == TREE:
            _mend(vault, listings, child, f"{path}/{name}")


@contextmanager
def _writable(folder: str, mode: int) -> Iterator[None]:
    with suppress(PermissionError):
        os.chmod(folder, mode | stat.S_IWUSR)
    try:
        yield
    finally:
        with suppress(PermissionError):
            os.chmod(folder, mode)


def _matches(vault: Store, node: Node, path: str) -> bool:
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


def _create(vault: Store, node: Node, path: str) -> None:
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
    os.chmod(path, mode)  # Whatever the umask.
