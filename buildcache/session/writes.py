"""Storing files and values through a session: in local storage, in any open pool, and on the remote."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from buildcache.base import events
from buildcache.engine import needs, scan
from buildcache.engine.store import store_entry
from buildcache.errors import Miss, UsageError, suppress
from buildcache.format.entries import ACTION, INLINE_BYTES, Entry, artifacts
from buildcache.format.nodes import check_encoded_size
from buildcache.results import AlreadyPresent, NotStored, Stored
from buildcache.session import OFF, Session
from buildcache.system import os

StoreResult = Stored | AlreadyPresent | NotStored


def store_artifacts(
    session: Session,
    key: str,
    paths: dict[str, str],
    mode: str,
    cost: float | None = None,
    needed: Sequence[str] = (),
    check: Callable[[scan.Scan], None] | None = None,
    pins: dict[str, str] | None = None,
    replace: bool = False,
    statuses: dict[str, os.stat_result] | None = None,
    force: bool = False,
) -> StoreResult:
    """Store the file at each path under its name. `check` sees the content first, and may raise.

    The entry depends on the current results of the `needed` keys, and on the fingerprints in `pins`.
    `replace` overwrites the local entry, and `force` also withdraws the result that the remote has.
    """

    def refuse_root(path: str) -> bool:
        if path.endswith("/VERSION") and os.path.realpath(path[:-8]) == os.path.realpath(session.root.path):
            raise UsageError(f"an output holds the cache itself, at {session.root.path!r}")
        return False

    if not session.settings.enabled:
        return NotStored(OFF)
    try:
        content = scan.Scan().add(paths, refuse_root, statuses)
        check_encoded_size(content.nodes)
        if folder := content.half_swapped:
            remedy = "restore it again, or empty it and build it"
            raise Miss("blocked", f"a restore has replaced only a part of {folder!r}: {remedy}")
        content.note_folders(paths)
        if check:
            check(content)
        entry = Entry(key, content.nodes, cost, pins or {})
        return _store(session, entry, content, mode, needed, replace or force, force=force)
    except (Miss, OSError) as error:
        return _not_stored(session, key, error)


def store_value(
    session: Session,
    key: str,
    data: bytes | bytearray | memoryview,
    cost: float | None = None,
    needed: Sequence[str] = (),
    *,
    force: bool = False,
) -> StoreResult:
    if not session.settings.enabled:
        return NotStored(OFF)
    try:
        content = scan.of_value(data)
        node, value = content.values[0]
        entry = Entry(key + ACTION, content.nodes, cost, {}, value if node.size <= INLINE_BYTES else None)
        return _store(session, entry, content, "copy", needed, force, force=force)
    except (Miss, OSError) as error:
        return _not_stored(session, key, error)


def mark(session: Session, key: str, data: bytes) -> None:
    """Replace a key's value with a local marker, which is not queued for upload."""
    content = scan.of_value(data)
    entry = Entry(key + ACTION, content.nodes, 0.0, {}, data)
    with suppress(Miss, OSError):
        store_entry(session.storage, entry, content, "copy", True)
        if vault := session.holding():
            vault.hold_stored(entry, content, True)


def replace_value(session: Session, entry: Entry) -> None:
    """Store `entry`, whose small value is inline, over any old one. A failure raises Miss or OSError."""
    _store(session, entry, scan.of_value(entry.value or b""), "copy", (), True)


def replace_stream(
    session: Session, key: str, chunks: Callable[[], Iterable[bytes]], cost: float, *, is_sent: bool
) -> Entry:
    """Replace a key's value, in bounded memory. Each call of `chunks` must give all of the bytes.

    With `is_sent`, it is queued for upload now. Otherwise it is uploaded with the entry that needs it.
    """
    content = scan.of_stream(chunks)
    value = b"".join(chunks()) if content.nodes[0].size <= INLINE_BYTES else None
    entry = Entry(key + ACTION, content.nodes, cost, {}, value)
    _store(session, entry, content if value is None else scan.of_value(value), "copy", (), True, is_sent)
    return entry


def _store(
    session: Session,
    entry: Entry,
    content: scan.Scan,
    mode: str,
    needed: Sequence[str],
    replace: bool,
    is_sent: bool = True,
    force: bool = False,
) -> StoreResult:
    if needed:
        entry.needs = _pin(session, needed) | entry.needs
        entry.needs.pop(entry.id, None)
    if force and (session.settings.remote_url or session.storage.has_anywhere(entry.id)):
        session.supersede([entry.id])
        session.forced.add(entry.id)
    if vault := session.holding():
        content.hash()  # The vault needs every file's hash, even where the storage would skip the file.
    is_new = store_entry(session.storage, entry, content, mode, replace)
    if vault:
        vault.hold_stored(entry, content, replace)
    session.stored(entry, is_new, is_sent)
    return (Stored if is_new else AlreadyPresent)(artifacts(entry.nodes))


def _pin(session: Session, keys: Sequence[str]) -> dict[str, str]:
    try:
        return needs.pin(session.storage, keys)
    except Miss:
        if (remote := session.remote()) is None:
            raise
    remote.fetch_missing(keys)
    return needs.pin(session.storage, keys)


def _not_stored(session: Session, key: str, error: Miss | OSError) -> NotStored:
    reason = (session.trouble(error, "store") if isinstance(error, OSError) else error).reason
    events.debug("not stored %s: %s", key, reason)
    return NotStored(reason)
