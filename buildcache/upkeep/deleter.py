"""Deleting what a survey found, beside builds that have moved on since."""

from __future__ import annotations

import os
from threading import Lock

from buildcache.disk import leftovers, parallel, temp
from buildcache.disk.root import Root
from buildcache.errors import describe, suppress
from buildcache.reports import TrimReport
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, ordinary_storages
from buildcache.upkeep.shards import Shards
from buildcache.upkeep.survey import Survey

_PER_THREAD = 128
_MOST_THREADS = 2  # They take a third off a trim. More have not been measured.


class Deleter:
    """Deletes, or in a dry run only counts. A failure is reported and frees nothing.

    `gone_bytes` and `gone_blocks` also count what stopped being reclaimable by another's hand.
    """

    def __init__(self, survey: Survey, *, dry_run: bool = False) -> None:
        self.survey = survey
        self.report = TrimReport(dry_run=dry_run)
        self.references = survey.reference_counts()
        self.gone_bytes = self.gone_blocks = 0
        self._counting = Lock()

    def delete(self, node: int, even_if_linked: bool = False) -> bool:
        """Returns whether the node is gone."""
        survey, report = self.survey, self.report
        path, kind = survey.path(node), survey.kinds[node]
        links, is_ours = 1, True
        try:
            if kind == ENTRY and os.lstat(path).st_ctime_ns != survey.ctimes[node]:
                return False  # A build has stored or used it since the survey.
            # A build may have linked this file since the survey, and deleting it now would end that sharing.
            links = os.lstat(path).st_nlink if kind == FILE else 1
            if (links == 1 or even_if_linked) and not report.dry_run:
                os.unlink(path)
        except FileNotFoundError:
            links, is_ours = 1, False
        except OSError as error:
            report.failures.append(f"cannot delete: {describe(error)}")
            return False
        is_gone = links == 1 or even_if_linked
        survey.links[node] = 0 if is_gone else links
        size = survey.sizes[node] if kind <= LISTING else 0
        with self._counting:
            self.gone_bytes += size
            self.gone_blocks += survey.blocks[node]
            if is_ours and kind == ENTRY:
                report.removed_entries += 1
            elif is_ours and kind <= LISTING and links == 1:
                report.freed_bytes += size
                report.freed_files += 1
        return is_gone

    def delete_all(self, nodes: list[int]) -> None:
        """Freeing an inode is slow work for the kernel, which two threads can wait for at once."""
        parallel.for_each(self.delete, nodes, min(len(nodes) // _PER_THREAD, _MOST_THREADS))

    def drop_entry(self, entry: int, *, with_files: bool) -> bool:
        """Delete an entry, and the values and listings (or even the files) that only it referred to."""
        if is_gone := self.delete(entry):
            self.release(entry, with_files=with_files)
        return is_gone

    def release(self, entry: int, *, with_files: bool) -> None:
        """The second half of `drop_entry`, for an entry that has been deleted."""
        survey = self.survey
        unused = [] if survey.failures else [entry]  # What cannot be read might refer to anything.
        for node in unused:
            for piece in survey.content(node):
                self.references[piece] -= 1
                if not self.references[piece]:
                    unused.append(piece)
                    if (with_files or survey.kinds[piece] != FILE) and survey.is_reclaimable(piece):
                        self.delete(piece)

    def remove_empty_folders(self) -> None:
        for storage in ordinary_storages(self.survey.root):
            for area in (storage.meta, storage.files, storage.values):
                for shard, folder, _ in Shards(area, bool, []):
                    with suppress(OSError):
                        blocks = os.fstat(folder).st_blocks * 512
                        os.rmdir(f"{area}/{shard}")
                        self.survey.folder_blocks -= blocks

    def finish(self) -> TrimReport:
        self.report.failures += self.survey.failures
        self.survey.measure(self.report)
        return self.report


def sweep_temporary_files(root: Root) -> None:
    """Delete what killed processes left, in the root and in build directories."""
    leftovers.sweep(root)
    temp.sweep(root.temp)
    temp.sweep(root.path)
