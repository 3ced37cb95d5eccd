"""Looking many keys up at once, without their content."""

from buildcache.engine import needs
from buildcache.errors import Miss, suppress
from buildcache.format.entries import ACTION, Entry
from buildcache.session import Session
from buildcache.state.superseded import is_local_mark


def entries(session: Session, keys: list[str]) -> dict[str, Entry]:
    """Map each key to its entry of files, or else of a value. Asks the remote only for what is not here."""
    if not session.settings.enabled:
        return {}
    found = {key: entry for key in keys if (entry := _here(session, key) or _here(session, key + ACTION))}
    for suffix in ("", ACTION) if session.settings.remote_url else ():
        lacking = [key for key in keys if key not in found]
        failed = session.fetch_entries([key + suffix for key in lacking])
        arrived = (key for key in lacking if key + suffix not in failed)
        found |= {key: entry for key in arrived if (entry := _here(session, key + suffix))}
    session.used([each for entry in found.values() for each in (entry.id, *entry.needs)])
    return found


def _here(session: Session, entry_id: str) -> Entry | None:
    with suppress(Miss, OSError):
        _, entry = needs.Finder(session.storage, shallow=True).find(entry_id)
        if entry.needs:
            needs.closure(session.storage, entry.needs, shallow=True)
        return None if is_local_mark(entry) else entry
    return None
