"""The form in which a step's note goes to the remote: names of files and variables, with short hashes.

Arguments and variables' values may be secrets, so only their hashes are sent. Paths that were found absent
are left out too, since a program may have tried such a secret as a file name.
"""

import zlib

from blake3 import blake3

from buildcache.base import limits
from buildcache.errors import suppress
from buildcache.keys import action_hash
from buildcache.remote.step_notes import Replacement
from buildcache.step import history
from buildcache.step.checkout import checkout_top
from buildcache.step.inputs import MISSING
from buildcache.step.model import Facts, Step
from buildcache.system import os

OF_THE_TEAM = "of the team"  # The field that marks such a note.


def conceal(step: Step, facts: Facts) -> Facts:
    """Replace each answer with a short hash, and all arguments with one hash. A signing key is the salt."""
    shown = {
        probe: answer
        for probe, answer in facts.items()
        if answer != MISSING and not probe.startswith(("argument ", history.LOCAL_TO))
    }
    if history.ACTION not in facts:
        shown["arguments"] = "\0".join(history.arguments(facts))
    salt = step.session.settings.signing_key or ""
    return {
        probe: blake3(f"{salt}\0{probe}\0{answer}".encode(errors="surrogatepass")).hexdigest(4)
        for probe, answer in shown.items()
    }


def send(step: Step, facts: Facts, embedded_path: str) -> Replacement:
    """Queue the note of a stored result for upload.

    The upload overwrites the team's previous note. For a rule, it first saves that note in the returned
    object, because `Rule.explain` may be called later and must compare with it.
    """
    note = conceal(step, facts) | ({history.LOCAL_BY: embedded_path} if embedded_path else {})
    data = zlib.compress(history.encode(note), 1)
    step.session.upload_later(sent := Replacement(_id_of(step), data, keeps_old=not step.action.has_log))
    return sent


def fetch(step: Step, sent: Replacement | None) -> list[Facts]:
    """Return the remote's note of this step, as a list of 0 or 1. If `sent` replaced it, use the old one."""
    remote, data = step.session.remote(), b""
    if remote and not (sent and sent.old is not None):
        data = remote.read_step_note(_id_of(step))
    if sent and sent.old is not None:  # Ours may have arrived while we were asking.
        data = sent.old
    with suppress(zlib.error):
        if note := history.decode(zlib.decompressobj().decompress(data, limits.RECORD_BYTES)):
            return [note | {OF_THE_TEAM: ""}]
    return []


def _id_of(step: Step) -> str:
    """Return the id of a step's remote note. It covers the folder, as two packages may both make `dist`."""
    cwd = step.spec.cwd
    return action_hash(["step", step.action.identity, os.path.relpath(cwd, checkout_top(cwd) or cwd)])
