"""Deleting nodes that a `Survey` found, while builds may have used or linked them since."""

import errno
import time
from collections.abc import Iterable
from functools import partial
from itertools import islice

from buildcache import system
from buildcache.base.units import DAY
from buildcache.disk import staging
from buildcache.disk.root import Root
from buildcache.errors import describe, suppress
from buildcache.format.hashing import is_hex
from buildcache.fs import files, parallel, temp
from buildcache.reports import TrimReport
from buildcache.system import os
from buildcache.upkeep.graph import ENTRY, FILE, LISTING
from buildcache.upkeep.reader import ordinary_storages
from buildcache.upkeep.survey import Survey

BATCH = 16_384
_KEEP_RECEIPTS = 90 * DAY
_PER_THREAD = 128
_MOST_THREADS = 2  # Freeing an inode is slow work for the kernel.


class Deleter:
    """Deletes a survey's nodes, or in a dry run only counts them. A failure is reported and frees nothing.

    `gone_bytes` and `gone_blocks` also count what another process has deleted or linked meanwhile.
    """

    def __init__(self, survey: Survey, *, dry_run: bool = False, even_if_linked: bool = False) -> None:
        self.survey = survey
        self.report = TrimReport(dry_run=dry_run)
        self.references = survey.reference_counts()
        self.gone_bytes = self.gone_blocks = 0
        self._even_if_linked = even_if_linked

    def delete(self, nodes: Iterable[int]) -> None:
        survey, report = self.survey, self.report
        for node, links in self._unlink_all(nodes):
            kind, size = survey.kinds[node], survey.sizes[node]
            survey.links[node] = links if links > 1 and not self._even_if_linked else 0
            self.gone_bytes += size
            self.gone_blocks += survey.blocks[node]
            if kind == ENTRY:
                report.removed_entries += links
            elif kind <= LISTING and (links == 1 or survey.carried[node]):
                report.freed_bytes += size
                report.freed_files += 1

    def drop(self, nodes: list[int], *, with_files: bool) -> None:
        """Delete nodes, and the values and listings that only they refer to. `with_files` adds files."""
        survey, references = self.survey, self.references
        self.delete(nodes)
        if survey.failures:  # What cannot be read might refer to anything.
            return
        released = [node for node in nodes if survey.kinds[node] == ENTRY and not survey.links[node]]
        unused = []
        for node in released:
            for piece in survey.content(node):
                references[piece] -= 1
                if not references[piece] and survey.kinds[piece] == LISTING:
                    released.append(piece)
                if not references[piece] and (with_files or survey.kinds[piece] != FILE):
                    unused.append(piece)
        self.delete(filter(survey.is_reclaimable, unused))

    def shed(self, values: Iterable[int]) -> None:
        """Delete the files of small values. The values stay usable, since their entries hold a copy."""
        for value, _ in self._unlink_all(values):
            self.gone_blocks += self.survey.blocks[value]
            self.survey.blocks[value] = 0

    def _unlink_all(self, nodes: Iterable[int]) -> Iterable[tuple[int, int]]:
        """Delete the nodes' files. Yield each node that is gone or newly linked, with its last link count."""
        remaining = iter(nodes)
        while batch := list(islice(remaining, BATCH)):
            found: list[tuple[int, int]] = []
            threads = min(len(batch) // _PER_THREAD, _MOST_THREADS)
            parallel.for_each(partial(self._unlink_in_folder, found), self.survey.by_folder(batch), threads)
            yield from found

    def _unlink_in_folder(self, found: list[tuple[int, int]], nodes: list[int]) -> None:
        survey, report, kind = self.survey, self.report, self.survey.kinds[nodes[0]]
        path = os.path.dirname(survey.path(nodes[0]))
        try:
            folder = system.Folder(path)
        except FileNotFoundError:
            found += [(node, 0) for node in nodes]
            return
        except OSError as error:
            report.failures.append(f"cannot delete: {describe(error)}")
            return
        with folder:
            for node, name in zip(nodes, map(survey.name, nodes), strict=True):
                try:
                    if kind == ENTRY and folder.status(name).st_ctime_ns != survey.ctimes[node]:
                        continue  # A build has stored or used it since the survey.
                    # A build may have linked this file since, and deleting it now would end that sharing.
                    links = folder.status(name).st_nlink if kind == FILE else 1
                    if (links == 1 or self._even_if_linked) and not report.dry_run:
                        folder.unlink(name)
                    found.append((node, links))
                except FileNotFoundError:
                    found.append((node, 0))
                except OSError as error:
                    if error.errno != errno.EBUSY:  # A file that a program has open waits for the next trim.
                        report.failures.append(f"cannot delete: {error.strerror}: {survey.path(node)!r}")

    def remove_empty_folders(self) -> None:
        if self.report.dry_run:
            return
        for storage in ordinary_storages(self.survey.root):
            for area in (storage.meta, storage.files, storage.values):
                for shard in [name for name in files.names_in(area) if len(name) == 2 and is_hex(name)]:
                    with suppress(OSError):
                        blocks = system.disk_usage(os.lstat(f"{area}/{shard}"))
                        os.rmdir(f"{area}/{shard}")
                        self.survey.folder_blocks -= blocks

    def finish(self) -> TrimReport:
        self.report.failures += self.survey.failures
        self.survey.measure(self.report)
        return self.report


def sweep_temporary_files(root: Root) -> None:
    """Delete what killed processes left, in the root and in build directories."""
    staging.sweep(root)
    temp.sweep(root.layout.temp)
    temp.sweep(root.path)


def sweep_receipts(root: Root) -> None:
    """Delete the receipts of steps that have not run for 90 days, and unsent withdrawals of that age."""
    for folder in (root.layout.receipts, root.layout.superseded):
        for name in files.names_in(folder):
            with suppress(OSError):
                if os.lstat(f"{folder}/{name}").st_mtime < time.time() - _KEEP_RECEIPTS:
                    os.unlink(f"{folder}/{name}")
