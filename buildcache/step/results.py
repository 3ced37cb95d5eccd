"""Reading a step's result from the cache, where it has two parts.

Its files are the entry under its key. Its record (log, depfile and notes) is the value under the same key,
and is stored first. The entry needs that exact record, by fingerprint. So record and files are always from
one run, and whatever trims, holds or sends the entry does the same to the record.

A command with no outputs has only a record, and a rule with nothing to put in one has only the entry.
"""

from __future__ import annotations

from buildcache.disk.storage import Storage
from buildcache.engine import restore
from buildcache.errors import Miss, suppress
from buildcache.format.entries import ACTION, Entry
from buildcache.format.step_records import StepRecord
from buildcache.session import ABSENT
from buildcache.state.superseded import DROPPED, mark_of
from buildcache.step.model import Facts, Result, Snapshot, Step, Use


def ids(step: Step, key: str) -> list[str]:
    return [key, key + ACTION] if step.action.has_files else [key + ACTION]


def use(step: Step, snapshot: Snapshot, key: str, found: Facts, is_local: bool, take: Use) -> Result | Miss:
    """Read a key's local result and pass it to `take`, which restores or checks it, or raises Miss.

    Returns the result, or the Miss. `found` and `is_local` are as `hit.candidates` yields them.
    """
    session, record_id = step.session, key + ACTION
    entry_id = key if step.action.has_files else record_id
    if session.storage.has_entry(record_id):
        with suppress(Miss):
            if mark_of(session.storage.find_entry(record_id)) == DROPPED:
                return Miss("dropped", "its result was found to be wrong, and was dropped")
    elif is_local and not session.storage.has_anywhere(entry_id):
        return ABSENT  # Skip the full look-up: that of the shared key has already shown any cache error.

    def with_record(storage: Storage, entry: Entry) -> Result:
        pin, record = entry.needs.pop(record_id, None), None
        if not step.action.has_files:
            record = _read(storage, entry, None, step)
        elif pin or step.action.has_log:
            read = session.find(record_id, _read, (pin, step), may_fetch=False)
            if isinstance(read, Miss):
                raise Miss("evicted" if read.kind == "absent" else read.kind, read.reason)
            record = read[1]
        step.action.admit(result := Result(key, found, is_local, entry, record), storage, snapshot)
        take(step, snapshot, result, storage)
        return result

    outcome = session.find(entry_id, with_record, may_fetch=False)
    return outcome if isinstance(outcome, Miss) else outcome[1]


def _read(storage: Storage, entry: Entry, pin: str | None, step: Step) -> StepRecord:
    if mark_of(entry):
        raise Miss("absent", "no entry has this key")
    record = StepRecord.decode(restore.open_value(storage, entry))
    # Only the results of releases 1.0 and 1.1 have an entry that does not pin its record.
    if step.action.has_files and (entry.fingerprint() != pin if pin else not record.is_old):
        raise Miss("needs", "the outputs and the log are not of one run")
    return record
