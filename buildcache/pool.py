"""`Pool`, the public class for adding, reading and removing a pool's named data."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType
from typing import Self

from buildcache.base import events
from buildcache.base.units import parse_size
from buildcache.disk import pool_files
from buildcache.engine import scan
from buildcache.engine.placement import contains_cache
from buildcache.errors import DamagedError, UsageError, reporting
from buildcache.format import pool_records, trees
from buildcache.format.hashing import TREE
from buildcache.format.pool_records import OWNER, PoolRecord
from buildcache.fs import files, temp
from buildcache.keys import StrPath, check_path
from buildcache.reports import Binding, PoolInfo
from buildcache.session import Session
from buildcache.system import os
from buildcache.vault import holders
from buildcache.vault.bindings import Bindings

_LONGEST_NAME = 4096


class Pool:
    """An ordered set of names, bound to data that survives trim, gc, `clear`, power cuts and edits in builds.

    Get one from `Cache.pool`. Inside `with pool:`, the pool also holds every entry that its cache stores
    or restores, from any thread.
    """

    def __init__(self, session: Session, name: str, owner: StrPath | ModuleType | None = None) -> None:
        self.name = _check_name(name)
        self._session = session
        self._vault = session.vault()
        self._bindings = Bindings(self._vault, name)
        if owner is not None:
            self._adopt(_owner_path(owner))

    def _adopt(self, owner: str) -> None:
        known = os.path.exists(f"{self._bindings.folder}/{OWNER}{pool_records.id_of(owner)}")
        if not os.path.exists(owner):
            if known:
                return
            raise UsageError(f"the owner {owner!r} does not exist")
        with self._doing("open"), self._vault.lock_if_writable() as writable:
            if writable or not known:
                self._vault.use(self.name, owner)

    def add(
        self,
        name: str,
        path: StrPath | Callable[[Path], object],
        *,
        force: bool = False,
        metadata: Mapping[str, object] | None = None,
    ) -> str:
        """Bind `name` to a copy of a file or directory, and return its content hash.

        `path` may instead be a function, which is given an empty folder to fill. A name that is bound to
        other data is rebound only with `force`. `metadata` is anything that JSON can hold; adding the
        same data again replaces it if given, and mends any damage.
        """
        text = _encode_metadata(_check_name(name), metadata)
        with self._doing("add to"):
            if not callable(path):
                self._session.materialize([source := check_path(path)])
                return self._add(name, source, force, text)
        with self._scratch() as folder:
            path(Path(folder))
            with self._doing("add to"):
                return self._add(name, folder, force, text)

    def add_url(
        self,
        name: str,
        url: str,
        expected_hash: str,
        *,
        force: bool = False,
        metadata: Mapping[str, object] | None = None,
        max_size: int | str = "100GB",
    ) -> str:
        """Bind `name` to a download whose SHA-256, or `hash_file`, is `expected_hash`.

        Nothing is downloaded if an earlier call has bound the name to that hash and the data is sound.
        """
        from buildcache.remote import urls

        text = _encode_metadata(_check_name(name), metadata)
        expected, limit = urls.check_expected(expected_hash), parse_size(max_size)
        with self._doing("add to"), self._scratch() as folder:
            old = None if force else self._bindings.read(name)
            if old and old.node and old.origin == expected and self._vault.storage.has(old.node):
                return self._add(name, self._vault.storage.path(old.node), force, text, expected)
            urls.download(url, expected, f"{folder}/data", limit)
            return self._add(name, f"{folder}/data", force, text, expected)

    def _add(self, name: str, path: str, force: bool, metadata: str | None, origin: str = "") -> str:
        if contains_cache(path, self._vault.ordinary):
            raise UsageError(f"{path!r} holds the cache itself")
        content = scan.of_paths({name: os.path.realpath(path)})
        node = content.nodes[0]
        if node.kind == TREE and (link := trees.escaping_link(content.below(node))):
            events.warn(f"the symlink {link!r} leads out of {name!r}, and the pool does not hold its target")
        if metadata is None and not force and (old := self._bindings.read(name)):
            metadata = None if old.is_partial else old.metadata
        self._bindings.add(PoolRecord(name, 0, node, metadata or "{}", origin), content, force=force)
        self._session.upload_later((self.name, name))
        return node.digest

    def path(self, name: str) -> Path:
        """Return a read-only path to `name`'s data, which stays until this process closes the cache or dies.

        Raises NotFoundError for an unknown name, and DamagedError, naming the file, for damaged data.
        """
        with self._doing("read"):
            remote = self._session.remote()
            return Path(self._bindings.load(_check_name(name), remote.fetch_binding if remote else None))

    def get(self, name: str) -> Binding | None:
        """Return what `name` is bound to on this machine, or None. It neither checks nor holds the data."""
        with self._doing("read"):
            record = self._bindings.read(_check_name(name))
            status = files.status_of(self._bindings.record_path(name))
        if record is None or record.node is None or status is None:
            return None
        try:
            metadata = {} if record.is_partial else dict(json.loads(record.metadata))
        except (ValueError, TypeError, RecursionError):
            raise DamagedError(
                f"the metadata of {name!r} in pool {self.name!r} is not a JSON object"
            ) from None
        return Binding(
            name=name,
            hash=record.node.digest,
            is_directory=record.node.kind == TREE,
            metadata=metadata,
            last_used=status.st_mtime,
        )

    def info(self) -> PoolInfo:
        """Return the pool's owners, and its names and held keys in the order in which they were added."""
        with self._doing("read"):
            holder = holders.read_folder("pool", self._bindings.folder)
        holder.name = self.name
        return holder.info()

    def exists(self) -> bool:
        """Whether the pool is on disk: true from its first owner, name or held entry until it is deleted."""
        return os.path.isdir(self._bindings.folder)

    def remove(self, name: str) -> None:
        """Remove `name` from the pool. Its data stays until gc's grace period has passed."""
        with self._doing("change"), self._vault.adding():
            if name not in self:
                raise self._bindings.missing(name)
            with suppress(DamagedError):
                if record := self._bindings.read(name):
                    pool_files.release(self._vault.root, record)
            temp.remove(self._bindings.record_path(name))

    def delete(self) -> None:
        """Unbind every name, release every entry, and forget the pool and its owners."""
        vault, folder = self._vault, self._bindings.folder
        with self._doing("delete"), vault.removing():
            holds = holders.read_folder("pool", folder).holds
            for record in holds.values():
                if record.node:
                    pool_files.release(vault.root, record)
            vault.delete_for_good(folder)
            # A pool has a record of all that its entries need, so no other pool's entries have to be read.
            ids = list(filter(None, map(holders.held_entry, holds)))
            vault.drop_entries(ids, holders.held_among(vault.root, ids))

    def __iter__(self) -> Iterator[str]:
        return iter(self.info().names)

    def __contains__(self, name: str) -> bool:
        return os.path.lexists(self._bindings.record_path(_check_name(name)))

    def __enter__(self) -> Self:
        self._vault.active.append(self.name)
        return self

    def __exit__(self, *exception: object) -> None:
        self._vault.active.remove(self.name)

    def __repr__(self) -> str:
        return f"Pool({self.name!r})"

    def _doing(self, verb: str) -> AbstractContextManager[None]:
        return reporting(f"{verb} pool {self.name!r}")

    @contextmanager
    def _scratch(self) -> Iterator[str]:
        with self._doing("add to"):
            os.mkdir(folder := self._vault.root.temp_name())
        try:
            yield folder
        finally:
            temp.discard(folder)


def _owner_path(owner: StrPath | ModuleType) -> str:
    """Return the path whose existence keeps a pool alive. Try a module, a path, then a package's name."""
    if isinstance(owner, ModuleType):
        name, spec = owner.__name__, owner.__spec__
        if path := getattr(owner, "__file__", None):
            return os.path.abspath(str(path))
    else:
        name = check_path(owner)
        if os.path.exists(name) or not isinstance(owner, str) or not name.replace(".", "_").isidentifier():
            return os.path.abspath(name)
        try:
            spec = find_spec(name)
        except (ImportError, ValueError):
            spec = None
    # Uninstalling can leave a package's folder behind, but not its __init__.py.
    if spec and spec.has_location and spec.origin:
        return os.path.abspath(spec.origin)
    if spec and spec.submodule_search_locations:
        return os.path.abspath(next(iter(spec.submodule_search_locations)))
    raise UsageError(f"the owner {name!r} is neither an existing path nor an installed package")


def _check_name(name: str) -> str:
    if not isinstance(name, str) or not 0 < len(name) <= _LONGEST_NAME:
        shown = repr(name)[:60]
        raise UsageError(f"{shown} is not a name: a name is 1 to {_LONGEST_NAME} characters of text")
    return name


def _encode_metadata(name: str, metadata: Mapping[str, object] | None) -> str | None:
    try:
        return None if metadata is None else json.dumps(dict(metadata), allow_nan=False)
    except (TypeError, ValueError, RecursionError) as error:
        raise UsageError(f"the metadata of {name!r} must be a mapping that JSON can hold: {error}") from None
