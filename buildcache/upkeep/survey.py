"""One pass over a store: which content and entries it has, and which refer to which.

A million files must fit in a few hundred megabytes, so facts lie in parallel arrays, and an entry or
a piece of content is an index into them.
"""

from __future__ import annotations

import os
import stat
from array import array
from collections.abc import Callable, Iterator, Sequence

from buildcache.disk import entries, files, limits
from buildcache.disk.hashing import TREE, is_digest, is_hex
from buildcache.disk.nodes import Node
from buildcache.disk.root import AREAS, Root
from buildcache.disk.store import FORMATS, Store
from buildcache.errors import Miss, describe
from buildcache.reports import Usage

TYPE_CHECKING = False
if TYPE_CHECKING:
    from buildcache.events import Progress


def stores(root: Root) -> list[Store]:
    """The ordinary store in each supported format. Looking at one changes nothing in it."""
    return [Store(root, version=version, keep_damaged=True) for version in FORMATS]


def listing(
    folder: str,
    is_ours: Callable[[str], bool],
    failures: list[str],
    step: Callable[[int, int], None] | None = None,
) -> Iterator[tuple[str, os.stat_result]]:
    """The name and status of each `ab/ab...` below `folder`. Names of any other shape are not ours."""
    shards = [name for name in files.names_in(folder) if len(name) == 2 and is_hex(name)]
    for done, shard in enumerate(shards, start=1):
        try:
            descriptor = os.open(f"{folder}/{shard}", os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
            try:
                found = list(_statuses(descriptor, shard, is_ours))
            finally:
                os.close(descriptor)
        except (FileNotFoundError, NotADirectoryError):
            continue
        except OSError as error:
            failures.append(f"cannot list {folder}/{shard}: {error.strerror}")
            continue
        yield from found
        if step:
            step(done, len(shards))


def _statuses(
    folder: int, shard: str, is_ours: Callable[[str], bool]
) -> Iterator[tuple[str, os.stat_result]]:
    for name in os.listdir(folder):
        if name.startswith(shard) and is_ours(name):
            try:
                status = os.lstat(name, dir_fd=folder)
            except FileNotFoundError:
                continue
            if not stat.S_ISDIR(status.st_mode):
                yield name, status


class Survey:
    """Entries are read before content, so content that an entry lacks here really was missing."""

    def __init__(self, store: Store, progress: Progress) -> None:
        self.store = store
        self.failures: list[str] = []  # What could not be read. It is never deleted.

        # Content, whether present or only referred to.
        self.digests: list[str] = []
        self.is_value = bytearray()
        self.sizes = array("q")
        self.links = array("I")  # 0 if it is missing.
        self.used = array("q")  # Its ctime, or that of an entry that refers to it if later.
        self.pooled = bytearray()

        # Entries.
        self.ids: list[str] = []
        self.touched = array("q")
        self.implied: dict[int, int] = {}  # When a dependant was last used, once `spread_use` has run.
        self.costs = array("d")  # Negative if unknown.
        self.weights = array("q")  # The bytes of its outputs, counting repeats.
        self.needs: dict[int, tuple[str, ...]] = {}
        self.damaged: set[int] = set()
        self._references = array("I")
        self._ends = array("Q", [0])

        self._index: dict[str, int] = {}
        self._trees: dict[str, tuple[Sequence[int], int]] = {}
        self._read_entries(progress)
        unread_entries = len(self.failures)
        self._read_content(progress)
        self.saw_all_content = len(self.failures) == unread_entries
        del self._index, self._trees

        self.held = {name for name, _ in listing(store.vault.meta, entries.is_id, self.failures)}
        self._spread_from_entries()

    def content_of(self, entry: int) -> Sequence[int]:
        return self._references[self._ends[entry] : self._ends[entry + 1]]

    def path(self, piece: int) -> str:
        digest = self.digests[piece]
        return f"{self.store.values if self.is_value[piece] else self.store.files}/{digest[:2]}/{digest}"

    def is_reclaimable(self, piece: int) -> bool:
        """Values are never linked from a build, so only a backup tool can have raised their link count."""
        links = self.links[piece]
        return (links == 1 or (links > 1 and self.is_value[piece] == 1)) and not self.pooled[piece]

    def reached_by(self, wanted: Callable[[int], bool]) -> bytearray:
        """A flag for each piece of content: whether one of the wanted entries refers to it."""
        reached = bytearray(len(self.digests))
        for entry in filter(wanted, range(len(self.ids))):
            for piece in self.content_of(entry):
                reached[piece] = 1
        return reached

    def _read_entries(self, progress: Progress) -> None:
        store = self.store
        for entry_id, status in listing(
            store.meta, entries.is_id, self.failures, lambda *step: progress("Reading entries", *step)
        ):
            number, weight, cost = len(self.ids), 0, None
            try:
                entry = store.read_entry(entry_id)
                cost = entry.cost
                if entry.needs:
                    self.needs[number] = tuple(entry.needs)
                weight = self._refer(entry.nodes, self._references, 0)
            except Miss as miss:
                if miss.kind == "absent":
                    continue
                self.damaged.add(number)
            except OSError as error:
                self.failures.append(f"cannot read an entry: {describe(error)}")
            self.ids.append(entry_id)
            self.touched.append(status.st_ctime_ns)
            self.costs.append(-1 if cost is None else cost)
            self.weights.append(min(weight, 2**62))
            self._ends.append(len(self._references))

    def _refer(self, nodes: list[Node], references: array[int], depth: int) -> int:
        """Add the index of each piece in or below `nodes` to `references`, and return their bytes."""
        weight = 0
        for node in nodes:
            if node.is_stored:
                references.append(self._number(node.digest, not node.is_file))
                weight += node.size
            if node.kind == TREE:
                below, size = self._trees.get(node.digest) or self._read_tree(node, depth + 1)
                references.extend(below)
                weight += size
        return weight

    def _read_tree(self, tree: Node, depth: int) -> tuple[Sequence[int], int]:
        if depth > limits.DEPTH:
            raise limits.exceeded("the depth of directories", limits.DEPTH)
        below = array("I")
        weight = self._refer(self.store.read_listing(tree), below, depth)
        self._trees[tree.digest] = array("I", set(below)), weight
        return self._trees[tree.digest]

    def _number(self, digest: str, is_value: bool) -> int:
        number = self._index.setdefault(digest, len(self.digests))
        if number == len(self.digests):
            self.digests.append(digest)
            self.is_value.append(is_value)
        return number

    def _read_content(self, progress: Progress) -> None:
        sizes, links, used = self.sizes, self.links, self.used
        for column in (sizes, links, used):
            column.frombytes(bytes(column.itemsize * len(self.digests)))
        for folder, is_value in ((self.store.files, False), (self.store.values, True)):
            for digest, status in listing(
                folder, is_digest, self.failures, lambda *step: progress("Listing content", *step)
            ):
                piece = self._number(digest, is_value)
                if piece == len(sizes):
                    for column in (sizes, links, used):
                        column.append(0)
                if self.is_value[piece] == is_value:
                    sizes[piece], links[piece], used[piece] = (
                        status.st_size,
                        status.st_nlink,
                        status.st_ctime_ns,
                    )

    def _spread_from_entries(self) -> None:
        used = self.used
        self.pooled = bytearray(len(used))
        for entry, touched in enumerate(self.touched):
            held = self.ids[entry] in self.held
            for piece in self.content_of(entry):
                if used[piece] < touched:
                    used[piece] = touched
                if held:
                    self.pooled[piece] = 1


def add_usage(usage: Usage, root: Root, surveys: list[Survey], failures: list[str]) -> None:
    for survey in surveys:
        for piece, links in enumerate(survey.links):
            if not links:
                continue
            if survey.is_reclaimable(piece):
                usage.reclaimable_bytes += survey.sizes[piece]
            elif links > 1:
                usage.linked_bytes += survey.sizes[piece]
            else:
                usage.pooled_bytes += survey.sizes[piece]
    vault = Store(root, is_vault=True)
    for folder in (vault.files, vault.values):
        usage.pooled_bytes += sum(status.st_size for _, status in listing(folder, is_digest, failures))
    for area in (*AREAS, "pools"):
        for version in sorted(files.names_in(f"{root.path}/{area}")):
            if version not in FORMATS and version.startswith("v") and version[1:].isdigit():
                usage.unknown_versions.append(f"{area}/{version}")
                usage.unknown_version_bytes += _bytes_below(f"{root.path}/{area}/{version}")


def _bytes_below(folder: str) -> int:
    paths = (f"{parent}/{name}" for parent, _, names in os.walk(folder) for name in names)
    return sum(status.st_size for status in map(files.status_of, paths) if status)
