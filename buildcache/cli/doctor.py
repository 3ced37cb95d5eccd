"""`buildcache doctor`: try what a build would do, and say what stands in its way."""

import glob
import subprocess
import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import islice

from buildcache import system
from buildcache.base.config import Settings
from buildcache.base.events import no_progress
from buildcache.disk import layout, seal
from buildcache.disk.root import Root
from buildcache.disk.storage import CURRENT, Storage
from buildcache.errors import CacheError, Miss, UsageError, describe
from buildcache.format.hashing import FILE
from buildcache.format.nodes import Node
from buildcache.fs import files, temp
from buildcache.remote import signing
from buildcache.remote.client import Remote
from buildcache.remote.stores.folder import path_of
from buildcache.state import hash_cache
from buildcache.system import os

_SAMPLE = b"buildcache doctor\n" * 1024
_MOST_ENTRIES = 32  # How many of the remote's entries have their signatures checked.


@dataclass(frozen=True)
class Finding:
    """The outcome of one check. `ok` is false if it found a problem, and `remedy` then says what to do."""

    check: str
    ok: bool
    result: str
    remedy: str = ""


def examine(settings: Settings, folder: str) -> list[Finding]:
    if not os.path.isdir(folder):
        raise UsageError(f"{folder!r} is not a directory")
    if not settings.enabled:
        remedy = f"set enabled in {settings.sources['enabled']}"
        return [Finding("cache", False, "caching is turned off", remedy)]
    with ExitStack() as stack:
        try:
            if files.names_in(settings.root):
                Root(settings.root)  # It refuses a folder of other files, and a newer release's root.
            cached = _sample_in(_scratch_near(settings.root), stack)
        except (OSError, CacheError) as error:
            result = f"{settings.root} cannot be used: {_cause(error)}"
            return [Finding("cache", False, result, "set BUILDCACHE_ROOT to a folder of your own")]
        try:
            built = _sample_in(folder, stack)
        except OSError as error:
            result = f"{folder} cannot be written: {_cause(error)}"
            return [Finding("outputs", False, result, "name a folder that you can build in")]
        return [
            _outputs(settings, cached, built),
            _seals(settings, cached),
            _remembered_hashes(settings, built),
            _tracing(os.path.dirname(built)),
            *_remote(settings, os.path.dirname(cached)),
        ]


def _scratch_near(root: str) -> str:
    """Return a folder for trial files: the root's `temp/`, else the root or its nearest existing parent."""
    if os.path.isdir(f"{root}/temp"):
        return f"{root}/temp"
    while not os.path.lexists(root):
        root = os.path.dirname(root)
    return root


def _sample_in(folder: str, stack: ExitStack) -> str:
    temp.sweep(folder)  # An earlier run may have been killed.
    os.mkdir(scratch := temp.name_in(folder), 0o700)
    stack.callback(temp.remove, scratch)
    with open(path := f"{scratch}/sample", "wb") as file:
        file.write(_SAMPLE)
    return os.path.abspath(path)


def _cause(error: Exception) -> str:
    return getattr(error, "strerror", None) or describe(error)


def _outputs(settings: Settings, cached: str, built: str) -> Finding:
    refusal = "" if settings.mode == "copy" else _why_no_link(cached, f"{built}.link")
    if settings.mode == "copy":
        why, remedy = "the mode is copy", ""
    elif settings.effective_mode == "copy":
        can = "cannot" if refusal else "can"
        why, remedy = f"a tool cannot delete a read-only link here; the mode hardlink {can} link them", ""
    elif refusal:
        why = f"a hard link fails ({refusal})"
        remedy = "set BUILDCACHE_ROOT to a folder on the same mount as the build, and one that has hard links"
    else:
        but = "" if settings.mode == "hardlink" else "; `run` copies them unless it is given --mode hardlink"
        return Finding("outputs", True, f"linked, since the cache is on the same mount{but}")
    how = "cloned" if files.can_clone(cached, f"{built}.clone") else "copied"
    return Finding("outputs", not remedy, f"{how}, because {why}", remedy)


def _why_no_link(path: str, new: str) -> str:
    try:
        os.link(path, new)
    except OSError as error:
        return _cause(error)
    return ""


def _seals(settings: Settings, cached: str) -> Finding:
    if settings.verify == "always":
        return Finding("seals", True, "not used, because verify is always")
    node = Node.of("sample", FILE, _SAMPLE)
    with suppress(OSError):
        seal.apply(cached, node, os.stat(cached))
    if seal.is_intact(node, os.stat(cached)):
        return Finding("seals", True, "work, so a hit does not read its files")
    cause = "the cache's file system drops nanoseconds or permissions"
    result = f"do not hold, because {cause}: every hit is hashed"
    return Finding("seals", False, result, system.TRACKING_ADVICE)


def _remembered_hashes(settings: Settings, built: str) -> Finding:
    if settings.verify == "always":
        return Finding("remembered hashes", True, "not used, because verify is always")
    with open(built, "rb") as file:
        descriptor = file.fileno()
        if hash_cache.shows_changes(descriptor, os.fstat(descriptor), system.file_system(descriptor)):
            return Finding("remembered hashes", True, "work, so an unchanged input is not read again")
    result = "off, because this file system may not show every change: every input is read each time"
    return Finding("remembered hashes", False, result, system.TRACKING_ADVICE)


def _tracing(scratch: str) -> Finding:
    """Check that tracing works, by tracing a real command with a throwaway cache in `scratch`."""
    if not system.CAN_TRACE:
        return Finding("tracing", True, "not available, since it needs Linux")
    os.mkdir(checkout := f"{scratch}/checkout")
    done = subprocess.run(
        [sys.executable, "-m", "buildcache", "run", "--trace", "--", "/bin/sh", "-c", ": > output"],
        cwd=checkout,
        env={name: value for name, value in os.environ.items() if not name.startswith("BUILDCACHE_")}
        | {"BUILDCACHE_ROOT": f"{scratch}/cache", "BUILDCACHE_CONFIG": os.devnull, "BUILDCACHE_MODE": "copy"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
    )
    if done.returncode or done.stderr:
        last_line = done.stderr.strip().rpartition("\n")[2]
        said = last_line.removeprefix("buildcache: ").removeprefix("not stored: ")
        return Finding("tracing", False, f"fails: {said}", "declare inputs and outputs with -i and -o")
    return Finding("tracing", True, "works")


def _remote(settings: Settings, scratch: str) -> list[Finding]:
    if settings.remote_url is None:
        return [Finding("remote", True, "none is set")]
    if (folder := path_of(settings)) and not os.path.isdir(folder):  # Writing to it would create it.
        return [Finding("remote", False, f"{folder} is not a folder", "create it, or correct the URL")]

    def connect(check: str) -> Remote:
        root = Root(f"{scratch}/{check}", claim=True, private=True)
        root.warnings.is_muted = True
        return Remote(settings, Storage(root), no_progress)

    def attempt(check: str, is_needed: bool, work: Callable[[Remote], str]) -> Finding:
        try:
            return Finding(check, True, work(connect(check)))
        except Miss as miss:
            cause, _, remedy = miss.reason.partition(": ")
            if not is_needed:
                return Finding(check, True, f"{cause}, but remote_write is off")
            return Finding(check, False, cause, remedy or "check the URL, the network and the server")

    def write(remote: Remote) -> str:
        left = remote.try_writing()
        off = "" if settings.remote_write else ", but remote_write is off"
        return f"works{off}" + (f"; the remote did not let us delete {left}" if left else "")

    def read(remote: Remote) -> str:
        remote.try_reading()
        return "works"

    writing = attempt("remote writing", settings.remote_write, write)  # First: it may create the bucket.
    reading = attempt("remote reading", True, read)
    if reading.ok:
        local = glob.iglob(f"{layout.area(glob.escape(settings.root), 'meta', CURRENT)}/*/*")
        known = list(map(os.path.basename, islice(local, _MOST_ENTRIES)))
        with suppress(Miss):
            records = connect("signing key").sample_records(known, _MOST_ENTRIES)
            if signatures := _signatures(settings, records):
                return [reading, writing, signatures]
    return [reading, writing]


def _signatures(settings: Settings, records: dict[str, bytes]) -> Finding | None:
    """Compare the signing key with some of the remote's records. Return None if neither side signs."""
    check, key, total = "signing key", settings.signing_key, len(records)
    remedy = "set signing_key to the team's key"
    signed = {name: data for name, data in records.items() if signing.is_signed(data)}
    if key is None and not signed:
        return None
    if key is None and settings.remote_write:
        return Finding(check, False, "none is set, so a team that signs ignores these uploads", remedy)
    if key is None:
        return Finding(check, True, "none is set, so the remote's signatures are not checked")
    if not records:
        return Finding(check, True, "not checked, because no entry was found on the remote")
    fitting = sum(signing.is_signed_with(key, name, data) for name, data in signed.items())
    if fitting > total / 2:  # After a change of key, some old entries remain.
        return Finding(check, True, f"fits {fitting} of the {total} entries that were tried")
    if len(signed) == fitting:
        result = f"refuses {total - fitting} of the {total} entries that were tried, which are not signed"
        return Finding(check, False, result, "give every writer the same signing_key")
    result = f"is not the team's: it fits {fitting} of the {total} entries that were tried"
    return Finding(check, False, result, remedy)
