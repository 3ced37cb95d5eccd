"""Checking that the files already at a step's output paths allow a hit."""

import stat

from buildcache.disk.storage import Storage
from buildcache.errors import Miss
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import Node
from buildcache.fs import files
from buildcache.step import ownership, receipts
from buildcache.step.model import Result, Snapshot, Step
from buildcache.system import os


def check(
    step: Step, snapshot: Snapshot, result: Result, storage: Storage, paths: dict[str, str]
) -> list[Node]:
    """Return the outputs that a hit must place: all but those that are already hard links to stored files.

    Raises Miss if restoring to `paths` would lose a file of the user's, or might not do what a run does.
    """
    may_link = step.mode != "copy" and not (result.entry.private or storage.is_vault)
    present, missing, replaced = [], [], []
    for node in result.entry.nodes:
        try:
            status = os.lstat(path := paths[node.name])
        except OSError:
            missing.append(node)
            continue
        present.append(node)
        if may_link and storage.is_linked(node, status):
            continue
        if not _is_kind_of(node, status):  # A run would fail on a folder, or write through a symlink.
            raise Miss("blocked", f"another kind of file is in the place of the output {path!r}")
        missing.append(node)
        replaced.append(node)
    if replaced and (stream := files.open_stream_in([paths[node.name] for node in replaced])):
        raise Miss("blocked", f"a hit would replace {stream!r}, which is open")
    covered = snapshot.inputs.covered
    if covered and not ownership.are_own(step, receipts.in_result(storage, result.entry.nodes, paths)):
        raise Miss("blocked", f"the output {min(covered)!r} lies among the inputs, and may be a source")
    if replaced and (folders := [node for node in replaced if node.kind == TREE]):
        _check_folders(step, storage, folders, paths)
    # A rule's files are set aside before it runs, and a trace knows which modes its command kept.
    if step.action.has_log and not step.discovery.finds_outputs:
        from buildcache.step import metadata

        tops = {node.name: paths[node.name] for node in present}
        nodes = receipts.expand(storage, present, {name: name for name in tops})
        metadata.check_old_modes(result, nodes, {} if step.clean else metadata.find(tops))
    return missing


def _check_folders(step: Step, storage: Storage, folders: list[Node], paths: dict[str, str]) -> None:
    """Raise Miss if replacing an output folder whole would remove a file that the step may not delete."""
    from buildcache.step import deletions

    result = receipts.in_result(storage, folders, paths)
    tops = [receipts.real(paths[node.name]) for node in folders]
    others = [
        path
        for path, status in files.walk(tops)
        if not path.endswith("/lost+found") and not (path in result and _is_kind_of(result[path], status))
    ]
    if not others:
        return
    clean = step.action.terms["clean"]
    if step.clean:
        if spared := deletions.plan_clean(step, result=result).spared:
            path, reason = next(iter(spared.items()))
            raise Miss("blocked", f"{clean} leaves {path!r}, since {reason}")
        return
    receipt = ownership.receipt_of(step)
    if foreign := next((path for path in others if not receipt.owns(path)), None):
        step_word = step.action.terms["step"]
        raise Miss(
            "blocked",
            f"a hit would remove {foreign!r}, which the {step_word} did not make: {clean} allows that",
        )


def _is_kind_of(node: Node, status: os.stat_result) -> bool:
    is_kind = stat.S_ISDIR if node.kind == TREE else stat.S_ISLNK if node.kind == SYMLINK else stat.S_ISREG
    return is_kind(status.st_mode)
