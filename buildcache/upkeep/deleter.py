"""Deleting what a survey found, beside builds that have moved on since."""

from __future__ import annotations

import os
import time
from contextlib import suppress

from buildcache.disk import files, leftovers, temp
from buildcache.disk.hashing import is_digest
from buildcache.disk.root import Root
from buildcache.errors import describe
from buildcache.reports import TrimReport
from buildcache.units import DAY
from buildcache.upkeep.survey import Survey

_KEEP_NOTES = 30 * DAY


class Deleter:
    """Deletes, or in a dry run only counts. A failure is reported and frees nothing."""

    def __init__(self, *, dry_run: bool = False) -> None:
        self.report = TrimReport(dry_run=dry_run)

    def evict(self, survey: Survey, piece: int, *, even_if_linked: bool = False) -> bool:
        """Returns whether the piece has stopped being reclaimable, by our hand or another's."""
        path = survey.path(piece)
        try:
            # A build may have linked this file since the survey, and deleting it now would end that sharing.
            links = 1 if survey.is_value[piece] else os.lstat(path).st_nlink
            if links > 1 and not even_if_linked:
                survey.links[piece] = links
                return True
            self._unlink(path)
            if links == 1:
                self.report.freed_bytes += survey.sizes[piece]
                self.report.freed_files += 1
        except FileNotFoundError:
            pass
        except OSError as error:
            self._failed(error)
            return False
        survey.links[piece] = 0
        return True

    def drop_entry(self, survey: Survey, entry: int) -> bool:
        """Returns whether the entry is gone."""
        path = survey.store.entry_path(survey.ids[entry])
        try:
            if os.lstat(path).st_ctime_ns != survey.touched[entry]:
                return False  # A build has stored or used it since the survey.
            self._unlink(path)
            self.report.removed_entries += 1
        except FileNotFoundError:
            pass
        except OSError as error:
            self._failed(error)
            return False
        return True

    def sweep_leftovers(self, root: Root, *, all_notes: bool = False) -> None:
        """Delete killed processes' temporary files, and old notes of what `run` last ran."""
        if self.report.dry_run:
            return
        leftovers.sweep(root)
        temp.sweep(root.temp)
        temp.sweep(root.path)
        for name in filter(is_digest, files.names_in(f"{root.state}/runs")):
            with suppress(OSError):
                path = f"{root.state}/runs/{name}"
                if all_notes or time.time() - os.lstat(path).st_mtime > _KEEP_NOTES:
                    os.unlink(path)

    def _unlink(self, path: str) -> None:
        if not self.report.dry_run:
            os.unlink(path)

    def _failed(self, error: OSError) -> None:
        self.report.failures.append(f"cannot delete: {describe(error)}")
