"""Uploads that wait their turn on a background thread."""

from __future__ import annotations

import threading
from queue import Queue

from buildcache import events
from buildcache.disk.root import Root
from buildcache.errors import Miss, describe
from buildcache.remote.upload import Uploader
from buildcache.reports import TransferReport

_MOST_WAITING = 100_000  # Only names wait here. Past this many, a store waits for room.
_BATCH = 512

Offer = str | tuple[str, str]  # An entry's id, or a pool and a name in it.


class Outbox:
    def __init__(self, uploader: Uploader, root: Root) -> None:
        self._uploader = uploader
        self._root = root
        self._waiting: Queue[Offer | None] = Queue(_MOST_WAITING)
        self._thread = threading.Thread(target=self._serve, name="buildcache uploads", daemon=True)
        self._thread.start()

    def add(self, offer: Offer) -> None:
        self._waiting.put(offer)

    def close(self) -> None:
        """Wait until all that was offered has been sent or given up on."""
        self._waiting.put(None)
        self._thread.join()

    def _serve(self) -> None:
        batch: list[Offer | None] = []
        while None not in batch:
            batch = [self._waiting.get()]
            while len(batch) < _BATCH and not self._waiting.empty():
                batch.append(self._waiting.get())
            report = TransferReport()
            try:
                self._uploader.send_entries([offer for offer in batch if isinstance(offer, str)], report)
                self._uploader.send_bindings([offer for offer in batch if isinstance(offer, tuple)], report)
            except (Miss, OSError) as error:
                self._root.warnings.once("upload", f"cannot upload: {describe(error)}")
            for name, reason in report.missed.items():
                events.debug("not uploaded %s: %s", name, reason)
