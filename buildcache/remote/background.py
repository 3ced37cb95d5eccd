"""The queue that uploads newly stored results, on a thread that runs only while the queue has work."""

import threading

# zstandard would import this on the upload thread, and a half-loaded `typing` breaks `dataclass` on others.
import typing  # noqa: F401
from collections import deque

from buildcache.base import events
from buildcache.base.units import first_few
from buildcache.disk.root import Root
from buildcache.errors import Miss, describe
from buildcache.remote import step_notes, workers
from buildcache.remote.step_notes import Replacement
from buildcache.remote.upload import Uploader
from buildcache.reports import TransferReport
from buildcache.state.pending_uploads import Pending

_MOST_WAITING = 100_000  # The queue holds only names. When it has this many, `add` blocks.
_BATCH = 512

# What to upload: an entry's id, a (pool, name) binding, a (key,) to withdraw, or a step's note.
Upload = str | tuple[str, str] | tuple[str] | Replacement


class UploadQueue:
    def __init__(self, uploader: Uploader, root: Root) -> None:
        self._uploader = uploader
        self._root = root
        self._pending = Pending(root)
        self._waiting: deque[Upload] = deque()
        self._changed = threading.Condition()
        self._is_served = False
        self._unsent: dict[str, str] = {}

    def add(self, upload: Upload) -> None:
        with self._changed:
            self._changed.wait_for(lambda: len(self._waiting) < _MOST_WAITING or not self._is_served)
            if isinstance(upload, str):
                self._pending.add(upload)
            self._waiting.append(upload)
            self._is_served = self._is_served or workers.start(self._serve)

    def close(self) -> None:
        """Wait until every queued upload has succeeded or failed, and warn of those that failed."""
        with self._changed:
            self._changed.wait_for(lambda: not self._is_served)
        self._serve()  # Upload on this thread, in case no other could start.
        unsent, self._unsent = self._unsent, {}
        if not unsent:
            return
        names, reason = first_few(list(unsent)), next(iter(unsent.values()))
        message = f"{reason}. Not uploaded: {names}. `buildcache push` sends what is still here"
        if self._uploader.connection.health.is_explicit_transfer:  # A push or pull may have warned already.
            self._root.warnings.once("remote", message)
        else:
            events.warn(message)

    def _serve(self) -> None:
        connection = self._uploader.connection
        while batch := self._take():
            report = TransferReport()
            try:
                self._uploader.send_entries([each for each in batch if isinstance(each, str)], report)
                tuples = [each for each in batch if isinstance(each, tuple)]
                self._uploader.send_bindings([each for each in tuples if len(each) == 2], report)
                self._uploader.withdraw([each[0] for each in tuples if len(each) == 1], report)
                step_notes.send(connection, [each for each in batch if isinstance(each, Replacement)])
            except Exception as error:
                reason = describe(error) if isinstance(error, Miss | OSError) else repr(error)
                named = (each for each in batch if not isinstance(each, Replacement))
                report.missed = {each if isinstance(each, str) else "/".join(each): reason for each in named}
            connection.health.count("failed_uploads", len(report.missed))
            if len(self._unsent) < _MOST_WAITING:
                self._unsent |= report.missed
            for name, reason in report.missed.items():
                events.debug("not uploaded %s: %s", name, reason)

    def _take(self) -> list[Upload]:
        with self._changed:
            self._pending.replace([each for each in self._waiting if isinstance(each, str)])
            batch = [self._waiting.popleft() for _ in range(min(_BATCH, len(self._waiting)))]
            self._is_served = bool(batch)
            self._changed.notify_all()
            return batch
