"""Dropping stored results that `force` replaces, or that a recheck has shown to be wrong."""

from collections.abc import Iterable

from buildcache.errors import Miss, suppress
from buildcache.format.entries import ACTION
from buildcache.fs import temp
from buildcache.session import writes
from buildcache.state import superseded
from buildcache.step import hit, results
from buildcache.step.model import Snapshot, Step


def drop(step: Step, keys: Iterable[str]) -> None:
    """Forget results that are wrong, and hide any copy of them in a pool or on the remote."""
    session, keys = step.session, list(keys)
    session.supersede([results.ids(step, key)[0] for key in keys])
    for key in keys:
        is_kept = any(map(session.storage.has_anywhere, (key, key + ACTION)))
        temp.discard(session.storage.entry_path(key))
        if is_kept or session.settings.remote_url:
            writes.mark(session, key, superseded.DROPPED)


def drop_forced(step: Step, snapshot: Snapshot) -> None:
    """For `force`, drop each result that the step could hit now, or could hit once its outputs were gone."""
    with suppress(OSError):
        if step.discovery.discovers:
            from buildcache.step import manifests

            manifests.fetch(step, snapshot.key)  # The remote may have a manifest that we have not seen.
        keys = {key for key, _, _ in hit.candidates(step, snapshot, {})}
        if step.discovery.finds_outputs:
            for manifest in manifests.read(step, snapshot.key):
                with suppress(Miss, PermissionError):
                    found = step.discovery.answer_without_outputs(step, manifest)
                    keys.update(hit.keys(step, snapshot, found))
        drop(step, sorted(keys))
