"""Deferred outputs, which lazy hits have not put on disk: what each path stands for, and placing them later.

When a step reads a deferred path as an input, only a file stays deferred. A symlink is created, and so is a
folder, whose children are deferred instead. So a walk over inputs meets real folders, and needs only hashes.
"""

from __future__ import annotations

from _thread import RLock
from collections.abc import Callable, Iterable, Iterator

from buildcache.base import events
from buildcache.disk.storage import Storage
from buildcache.engine import names, restore
from buildcache.errors import EvictedError, Miss, reporting, suppress
from buildcache.format import trees
from buildcache.format.entries import Entry
from buildcache.format.hashing import TREE
from buildcache.format.nodes import Node, parents
from buildcache.session import Session
from buildcache.system import os

Finish = Callable[[Storage, list[Node], dict[str, str]], None]  # Gets placed nodes, and their paths by name.

_MOST_HOPS = 256  # How many deferred symlinks and folders are created to resolve one path.


class Origin:
    """The result that deferred outputs belong to. `maker` is its step's id; `finish` runs after placing."""

    __slots__ = ("finish", "key", "maker", "mode", "private")

    def __init__(self, entry: Entry, maker: int, mode: str, finish: Finish | None) -> None:
        self.maker = maker
        self.key, self.private, self.mode, self.finish = entry.id, entry.private or None, mode, finish


class Output:
    __slots__ = ("node", "origin", "path")

    def __init__(self, path: str, node: Node, origin: Origin) -> None:
        self.path, self.node, self.origin = path, node, origin


class Deferred:
    """The deferred outputs of one open cache, by real path. Each stays until it is on disk or superseded."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._outputs: dict[str, Output] = {}
        self._children: dict[str, dict[str, None]] = {}  # The paths in each folder that lead to outputs.
        self._guard = RLock()
        self.lost: set[str] = set()  # The paths that an EvictedError has named.
        self.has_rebuilt = False  # Whether a rule has been entered since the first of those.
        self.stopped: set[int] = set()  # The ids of the steps whose inputs were lost.

    def __bool__(self) -> bool:
        return bool(self._outputs)

    def after_fork(self) -> None:
        self._guard = RLock()

    def add(self, output: Output) -> None:
        with self._guard:
            self._outputs[path := output.path] = output
            while path and path not in self._children.setdefault(folder := path.rpartition("/")[0], {}):
                self._children[folder][path], path = None, folder

    def _remove(self, path: str) -> None:
        del self._outputs[path]
        while path and path not in self._outputs and not self._children.get(path):
            self._children.pop(path, None)
            del self._children[folder := path.rpartition("/")[0]][path]
            path = folder

    def _at_or_below(self, path: str) -> Iterator[Output]:
        for each in (ahead := [path.rstrip("/")]):
            ahead += self._children.get(each, ())
            if output := self._outputs.get(each):
                yield output

    def forget(self, path: str, is_covered: Callable[[str], bool] = bool) -> None:
        """Forget the deferred outputs at or below `path`, or only those whose paths `is_covered` accepts."""
        with self._guard:
            for output in list(self._at_or_below(path)):
                if is_covered(output.path):
                    self._remove(output.path)

    def file_at(self, path: str) -> Output | None:
        """Return the deferred file that `path` leads to, or None. A deferred folder or symlink is created."""
        if (output := self._outputs.get(path)) and output.node.is_file:
            return output
        with self._guard:
            if "/.." in path:  # The folder that it leaves again must be there.
                self.file_at(path.rpartition("/..")[0])
            real = self.open_the_way(path)
            if self._children.get(real) and not os.path.lexists(real):
                os.makedirs(real, exist_ok=True)
            return self._outputs.get(real)

    def open_the_way(self, path: str) -> str:
        """Create each deferred folder and symlink at or above `path`, and return its real path."""
        with self._guard:
            for _ in range(_MOST_HOPS):
                real = os.path.realpath(path)
                on_the_way = filter(None, map(self._outputs.get, (*parents(real), real)))
                if not (output := next((each for each in on_the_way if not each.node.is_file), None)):
                    break
                self._open_up(output)
            return real

    def at_or_below(self, path: str) -> list[Output]:
        with self._guard:
            return list(self._at_or_below(path))

    def all_files(self) -> list[Output]:
        """Create every deferred folder and symlink, and return the deferred files."""
        with self._guard:
            while others := [output for output in self._outputs.values() if not output.node.is_file]:
                with suppress(Miss):  # This fetches them in one batch. `_open_up` reports any that is lost.
                    self.with_listings([output.node for output in others])
                for output in others:
                    self.open_the_way(os.path.dirname(output.path))
                    if self._outputs.get(output.path) is output:
                        self._open_up(output)
            return list(self._outputs.values())

    def names_in(self, folder: str) -> list[str]:
        """List the names in a folder that are deferred outputs, or folders above some."""
        with self._guard:
            self.file_at(folder)
            if not self._session.may_defer:
                self.place_if_possible(self.at_or_below(os.path.realpath(folder)))
            return list(map(os.path.basename, self._children.get(os.path.realpath(folder).rstrip("/"), ())))

    def _open_up(self, output: Output) -> None:
        """Create a deferred symlink, or a folder with its children deferred. Nothing on disk is replaced."""
        path, node, origin = output.path, output.node, output.origin
        if node.kind != TREE:
            return self.place([output])
        if (os.path.isdir(path) and not os.path.islink(path)) or not os.path.lexists(path):
            try:
                storage = self.with_listings([node])
                listings = trees.load(storage.read_listing, [node])
                names.check([node], listings, lambda _: path, lambda _: storage.root.temp_name())
            except Miss as miss:
                if self.lost:
                    return self._remove(path)
                raise self._evicted({path: miss}) from None
            os.makedirs(path, 0o700 | (origin.private or {}).get(node.name, 0o077), exist_ok=True)
            for child in listings[node.digest]:
                self.add(Output(f"{path}/{child.name}", child.named(f"{node.name}/{child.name}"), origin))
            if origin.finish:
                origin.finish(storage, [node], {node.name: path})
        return self._remove(path)

    def with_listings(self, nodes: list[Node]) -> Storage:
        """Return a storage that has the listings below `nodes`, downloaded if need be, or raise Miss."""
        for tier in self._session.storage.tiers:
            with suppress(Miss):
                trees.load(tier.read_listing, nodes)
                return tier
        if remote := self._session.remote():
            remote.read_listings(nodes)
        trees.load(self._session.storage.read_listing, nodes)
        return self._session.storage

    def materialize(self, paths: Iterable[str]) -> None:
        """Place the outputs at or below `paths`.

        Lost content raises EvictedError. But if the rules have run again since a file was reported lost, no
        rule makes it any more. Unless it is itself in `paths`, it is then left out with a warning.
        """
        with reporting("place the deferred outputs"):
            tops = set()
            for path in map(os.path.abspath, paths):
                is_folder = (output := self._outputs.get(path)) and output.node.kind == TREE
                tops.add(path if is_folder else self.open_the_way(path))
            orphans = self.lost - tops if self.has_rebuilt else set()
            try:
                self.place([output for top in sorted(tops) for output in self.at_or_below(top)])
            except EvictedError as error:
                if not orphans.issuperset(error.paths):
                    raise
                for path in error.paths:
                    events.warn(f"the content of {path!r} has gone, and no rule has made it again")
                    self.forget(path)

    def place_all(self) -> None:
        with reporting("place the deferred outputs"):
            self.place_if_possible(list(self._outputs.values()))

    def place_if_possible(self, outputs: list[Output]) -> None:
        """Place outputs that no caller asked for by name. Only the first loss of content raises EvictedError.

        After that error the caller builds again with deferring off. In that second build, an output whose
        content is lost is just forgotten, since the rule that makes it may be yet to run.
        """
        is_the_last_pass = bool(self.lost)
        try:
            self.place(outputs)
        except EvictedError as error:
            if not is_the_last_pass:
                raise
            for path in error.paths:
                self.forget(path)

    def place(self, outputs: Iterable[Output]) -> None:
        """Put outputs on disk, downloading content in one batch. Raises EvictedError for any that is lost."""
        groups: dict[Origin, list[Output]] = {}
        with self._guard:
            for output in self._still_deferred(outputs):
                groups.setdefault(output.origin, []).append(output)
        lacking = {origin: group for origin, group in groups.items() if self._try_to_place(group)}
        failed, gone = self._download(lacking), dict[str, Miss]()
        for origin, group in lacking.items():
            is_barred = origin.key in failed and failed[origin.key].kind not in ("evicted", "damaged")
            for some in [[each] for each in group] if origin.key in failed else [group]:
                if miss := failed[origin.key] if is_barred else self._try_to_place(some):
                    gone |= {each.path: failed.get(origin.key, miss) for each in some}
        if gone:
            raise self._evicted(gone)

    def _still_deferred(self, outputs: Iterable[Output]) -> list[Output]:
        """Return the outputs left to place. Forget any whose path is taken, but merge two folders."""
        found = []
        for output in (ahead := list(dict.fromkeys(outputs))):
            if self._outputs.get(output.path) is not output:
                ahead += [each for each in self._at_or_below(output.path) if output.node.kind == TREE]
            elif not os.path.lexists(output.path):
                found.append(output)
            elif output.node.kind == TREE:
                self._open_up(output)
                ahead += self._at_or_below(output.path)
            else:
                self._remove(output.path)
        return list(dict.fromkeys(found))

    def _download(self, groups: dict[Origin, list[Output]]) -> dict[str, Miss]:
        nodes: dict[str, list[Node]] = {}
        for origin, group in groups.items():
            nodes.setdefault(origin.key, []).extend(output.node for output in group)
        try:
            return remote.read_content(nodes) if nodes and (remote := self._session.remote()) else {}
        except Miss as miss:
            return dict.fromkeys(nodes, miss)

    def _try_to_place(self, group: list[Output]) -> Miss | None:
        """Place some outputs of one result from this machine's storage. Returns a Miss if that fails."""
        origin, misses = group[0].origin, []
        with self._guard:
            if not (group := self._still_deferred(group)):
                return None
            entry = Entry(origin.key, [output.node for output in group], None, {})
            entry.private, paths = origin.private or {}, {output.node.name: output.path for output in group}
            for tier in self._session.storage.tiers:
                try:
                    restore.restore_artifacts(tier, entry, "", paths, None, origin.mode)
                except Miss as miss:
                    misses.append(miss)
                    continue
                if origin.finish:
                    origin.finish(tier, entry.nodes, paths)
                for output in group:
                    self._remove(output.path)
                return None
        return misses[0]

    def _evicted(self, gone: dict[str, Miss]) -> EvictedError:
        self.lost.update(gone)
        self._session.may_defer = False
        return EvictedError(sorted(gone), gone[min(gone)].reason)
