"""The inputs that a compiler discovers, which must be known before it has run.

Each distinct list of them is a value in a numbered slot under the command's key. A lookup hashes the
files of each list in turn, so going back to an earlier header finds its result again. Slots are
ordinary entries: they are trimmed, held and shared like any other.
"""

from __future__ import annotations

import os

from buildcache import storing
from buildcache.disk import files, temp
from buildcache.errors import Miss, NonDeterminismError, UsageError, suppress
from buildcache.keys import action_hash
from buildcache.run import depfile
from buildcache.run.base import is_local

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterator

    from buildcache.disk.root import Root
    from buildcache.run.job import Facts, Job
    from buildcache.session import Session

SLOTS = 32


def slot_key(key: str, slot: int) -> str:
    return action_hash(["discovered inputs", key, slot])


def _lists(session: Session, key: str) -> Iterator[bytes]:
    with suppress(Miss):
        for slot in range(SLOTS):
            yield session.restore_value(slot_key(key, slot))[1]


def candidates(session: Session, job: Job, key: str) -> Iterator[Facts]:
    """The present content of each list of inputs that this command has had."""
    known: Facts = {}
    for value in _lists(session, key):
        names = [name for name in os.fsdecode(value).split("\n") if name]
        paths = {f"input {name}": job.locate(job.base.local(name)) for name in names}
        if all(map(is_local, paths.values())):
            known |= job.hash_paths(
                session, {name: path for name, path in paths.items() if name not in known}
            )
            yield {name: known[name] for name in paths}


def remember(session: Session, key: str, found: Facts) -> None:
    value = os.fsencode("\n".join(sorted(name.removeprefix("input ") for name in found)))
    for _ in range(3):  # Another process may take the free slot first.
        lists = list(_lists(session, key))
        slot = lists.index(value) if value in lists else len(lists)
        full = slot == SLOTS
        with suppress(NonDeterminismError):
            storing.store_value(
                session, slot_key(key, os.urandom(1)[0] % SLOTS if full else slot), value, replace=full
            )
            return


def read_depfile(session: Session, job: Job, fence: int) -> tuple[Facts, bytes]:
    """The inputs that the command has just listed, and the depfile in a form that suits any checkout.

    Nobody hashed these inputs before the command ran, so their times must show that they are older.
    """
    assert job.depfile is not None
    if not os.path.isfile(job.depfile) or os.stat(job.depfile).st_ctime_ns <= fence:
        raise UsageError(f"the command did not write its depfile {job.depfile!r}")
    text = os.fsdecode(files.read(os.path.realpath(job.depfile)))
    try:
        names = [
            name for name in depfile.parse(text) if os.path.normpath(job.locate(name)) not in job.written
        ]
    except ValueError as error:
        raise UsageError(f"{job.depfile!r} is not a depfile: {error}") from None
    found = job.hash_paths(session, {f"input {job.base.portable(name)}": job.locate(name) for name in names})
    for path in map(job.locate, names):
        if not os.path.exists(path):
            raise UsageError(f"the depfile names {path!r}, which does not exist")
        if os.path.isdir(path):  # It stands for whatever lies in it, and only the tool knows what it read.
            raise UsageError(f"the depfile names the directory {path!r}, and only files can be tracked")
        if max(os.stat(path).st_ctime_ns, os.lstat(path).st_ctime_ns) > fence:
            raise Miss("error", f"{path!r} changed while the command ran")
    return found, os.fsencode(job.base.portable(text, depfile.escape))


def write_depfile(root: Root, job: Job, portable: bytes) -> None:
    """A depfile that named another checkout's headers would make the build tool watch those instead."""
    assert job.depfile is not None
    text = job.base.local(os.fsdecode(portable), depfile.escape)
    if not is_local(text):
        raise Miss("mismatch", "the entry was stored with another base directory")
    os.makedirs(os.path.dirname(job.depfile), exist_ok=True)
    staged = root.temp_beside(job.depfile)
    try:
        with open(staged, "xb") as file:
            file.write(os.fsencode(text))
        os.rename(staged, job.depfile)
    finally:
        temp.discard(staged)
