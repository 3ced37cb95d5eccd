"""What a depfile, a rule or a trace recorded for a stored result, as `show --inputs` lists it."""

from buildcache.engine import restore
from buildcache.errors import Miss, suppress
from buildcache.format import sets
from buildcache.format.entries import ACTION
from buildcache.format.step_records import StepRecord
from buildcache.session import Session
from buildcache.step import depfile, manifests
from buildcache.step.checkout import readable
from buildcache.system import os


def probes_of(session: Session, key: str) -> list[str] | None:
    """Return the probes that a result discovered. None if it has none, or its manifest has been evicted."""
    found = session.find(
        key + ACTION, lambda storage, entry: StepRecord.decode(restore.open_value(storage, entry))
    )
    if isinstance(found, Miss):
        return None
    notes = found[1].notes
    for companion in notes.get("companions", ()):
        held = session.find(companion + ACTION, lambda _, entry: sets.members_of(entry))
        if isinstance(held, Miss):
            continue
        for member in held[1]:
            if [manifests.name_of(member)] == notes.get("manifest"):
                return list(map(readable, member))
    with suppress(ValueError):
        text = readable(os.fsdecode(found[1].depfile))
        return [f"input {name}" for name in depfile.parse(text)] or None
    return None
