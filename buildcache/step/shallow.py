"""Look-ups that fetch only entries, one rule or many at a time, and hits that defer their outputs."""

from __future__ import annotations

import stat

from buildcache.disk.storage import is_pooled
from buildcache.engine import content, names, needs
from buildcache.engine.unshare import unshare_all
from buildcache.errors import EvictedError, Miss
from buildcache.format.entries import ACTION
from buildcache.format.hashing import SYMLINK, TREE
from buildcache.format.nodes import are_files
from buildcache.fs import files
from buildcache.session import ABSENT
from buildcache.session.deferred import Origin, Output
from buildcache.step import hit, manifests, metadata, ownership
from buildcache.step.receipts import real
from buildcache.system import fold_case, os

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Sequence

    from buildcache.disk.storage import Storage
    from buildcache.format.entries import Entry
    from buildcache.format.nodes import Node
    from buildcache.format.step_records import Notes
    from buildcache.step.model import Result, Snapshot, Step, Use

    LookUp = tuple[Step, Snapshot]


def find(look_ups: Sequence[LookUp], use: Use) -> list[Result | Miss]:
    """Find a result or a Miss for each step of one cache, fetching entries in batches but no content.

    The keys that serve one checkout are asked for only after a miss, so a hit wastes no request on them.
    """
    found = [hit.find(*each, use, may_fetch=False) for each in look_ups]
    for stage in ("manifests", "shared", "local"):
        waiting = [at for at, result in enumerate(found) if _may_be_on_the_remote(look_ups[at][0], result)]
        wanted = {at: ids for at in waiting if (ids := _ids_to_ask(*look_ups[at], stage))}
        if not wanted:
            continue
        session = look_ups[0][0].session
        failed = session.fetch_entries([each for ids in wanted.values() for each in ids], with_records=True)
        for at, ids in wanted.items():
            step = look_ups[at][0]
            step.asked |= {each: failed.get(each) for each in ids}
            if any(each not in failed for each in ids):
                found[at] = hit.find(*look_ups[at], use, may_fetch=False)
    return [_with_cause(step, result) for (step, _), result in zip(look_ups, found, strict=True)]


def _may_be_on_the_remote(step: Step, result: Result | Miss) -> bool:
    final = (*hit.NO_BETTER_ELSEWHERE, "off", "forced", "error")
    has_remote = step.session.settings.remote_url is not None
    return has_remote and isinstance(result, Miss) and result.kind not in final


def _ids_to_ask(step: Step, snapshot: Snapshot, stage: str) -> list[str]:
    if stage == "manifests":
        ids = [manifests.key_of(snapshot.key) + ACTION] if step.discovery.discovers else []
    elif stage == "shared" and not step.discovery.discovers:
        ids = [snapshot.key]
    else:
        ids = [
            key for key, _, is_local in hit.candidates(step, snapshot, {}) if is_local == (stage == "local")
        ]
    return [each for each in ids if each not in step.asked]


def _with_cause(step: Step, result: Result | Miss) -> Result | Miss:
    """If `result` is a miss and a request to the remote failed, return that failure as the miss instead."""
    if not isinstance(result, Miss):
        return result
    return next(
        (miss for miss in step.asked.values() if miss and miss.kind not in ("absent", "withdrawn")), result
    )


def verify(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> dict[str, str]:
    """Raise Miss if a result cannot be a lazy hit, or return its outputs' paths by name. Places nothing."""
    nodes = result.entry.nodes
    if any(node.kind == TREE for node in nodes):
        paths = step.discovery.destinations(step, result)
        if step.clean or snapshot.inputs.may_cover or any(map(os.path.lexists, paths.values())):
            storage = step.session.deferring().with_listings(nodes)  # They tell which old files are its own.
    paths, _ = hit.admit(step, snapshot, result, storage)
    names.check(nodes, {}, paths.__getitem__, lambda _: storage.root.temp_name())
    if result.entry.needs:
        needs.closure(storage, result.entry.needs, shallow=True)
    return paths


def verify_if_sent(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> None:
    """Like `verify`, but only for an entry just fetched from the remote, so its content should be there."""
    if step.asked.get(result.key, ABSENT):
        raise Miss("absent", ABSENT.reason)
    verify(step, snapshot, result, storage)


def apply(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> None:
    """Put a result's files in place, and forget any deferred outputs at their paths."""
    hit.apply(step, snapshot, result, storage)
    forget_outputs(step, map(real, step.discovery.destinations(step, result).values()))


def defer(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> None:
    """Take a hit, and defer its outputs. An old output stays on disk only if it matches the result."""
    session, entry, paths = step.session, result.entry, verify(step, snapshot, result, storage)
    places = {name: real(path) for name, path in paths.items()}
    for path in places.values():
        if storage.root.is_own_part(path) or is_pooled(path):
            raise Miss("blocked", f"{path!r} is a part of the cache itself")
        while not os.path.isdir(path := os.path.dirname(path)):
            if os.path.lexists(path):
                raise Miss("blocked", f"{path!r} is a file where the entry needs a folder")
    statuses = {name: files.status_of(path) for name, path in places.items()}
    lacking = [
        node
        for node in entry.nodes
        if not _is_right(step, entry, node, places[node.name], statuses[node.name])
    ]
    stale = [places[node.name] for node in lacking if statuses[node.name]]
    hit.tidy_up(step, result, stale + hit.leftovers(step, result, storage, paths) if step.clean else stale)
    forget_outputs(step, places.values())
    if step.mode == "copy":
        unshare_all(session.storage, [path for name, path in places.items() if statuses[name]])
    notes = result.record.notes if result.record and step.mode == "copy" else {}
    is_plain = not notes and are_files(lacking)
    origin = Origin(
        entry, _maker(step), step.mode, None if is_plain else lambda *placed: _finish(step, notes, *placed)
    )
    for node in lacking:
        session.deferring().add(Output(places[node.name], node, origin))
    hit.note_on_receipt(step, snapshot, storage, entry.nodes, paths)
    storage.touch_entry(entry.id)
    if result.record:  # With no content to send, the entry would not bring its record along.
        session.used([entry.id + ACTION])


def _is_right(step: Step, entry: Entry, node: Node, path: str, status: os.stat_result | None) -> bool:
    if status is None:
        return False
    for name, bits in entry.private.items():
        if f"{name}/".startswith(f"{node.name}/"):
            inside = files.status_of(path + name.removeprefix(node.name))
            if inside and inside.st_mode & 0o077 & ~bits:
                return False
    if node.kind == SYMLINK:
        return os.readlink(path) == node.target
    if stat.S_ISREG(status.st_mode):
        return status.st_size == node.size and step.session.hashes.hash([path], [status]) == [node.digest]
    return content.hash_paths([path], step.session.hashes) == [node.digest]


def _finish(step: Step, notes: Notes, storage: Storage, nodes: list[Node], paths: dict[str, str]) -> None:
    """Restore the metadata of deferred outputs that were just placed, and add folders to the receipt."""
    if notes:
        metadata.restore(step.session.root, notes, metadata.find(paths))
    if any(node.kind == TREE for node in nodes):
        ownership.note_result(step, storage, nodes, paths)


def _maker(step: Step) -> int:
    """Return an id that tells a step from the others, even from one that declares the same outputs."""
    spec = step.spec
    return hash((spec.cwd, step.action.text, *step.action.identity, *spec.inputs, *spec.given.items()))


def clear_the_way(step: Step) -> None:
    """Place other steps' deferred outputs above or inside this step's outputs, as a full build would have."""
    deferred = step.session.deferring()
    deferred.has_rebuilt = bool(deferred.lost)
    if others := _of_other_steps(step, with_replaced=False):
        deferred.place_if_possible(others)


def _of_other_steps(step: Step, *, with_replaced: bool) -> list[Output]:
    """List the outputs that other steps have deferred at or below this step's output paths.

    A file at the very path of a declared output is listed only `with_replaced`, since a hit overwrites it.
    """
    deferred, outputs, among = step.session.deferring(), step.spec.outputs, []
    for path in filter(None, (*outputs.named.values(), step.spec.depfile)):
        folder, name = os.path.split(path)
        for each in deferred.at_or_below(top := os.path.join(deferred.open_the_way(folder), name)):
            if with_replaced or each.path != top or not each.node.is_file:
                among.append(each)
    for start, _ in outputs.matcher.starts if outputs.matcher else ():
        below = deferred.at_or_below(top := deferred.open_the_way(start))
        among += [each for each in below if _is_output(step, start + each.path[len(top) :])]
    if not among:
        return []
    maker = _maker(step)
    return [output for output in among if output.origin.maker != maker]


def forget_outputs(step: Step, places: Iterable[str] | None = None) -> None:
    """Drop whatever was deferred at a step's outputs, which now get their content from this step."""
    if deferred := step.session.deferred:
        outputs = step.spec.outputs
        for path in map(real, outputs.named.values()) if places is None else places:
            deferred.forget(path)
        if (matcher := outputs.matcher) and (places is None or step.clean):
            for start, _ in matcher.starts:
                top = os.path.realpath(start)
                deferred.forget(top, lambda path: _is_output(step, start + path[len(top) :]))  # noqa: B023


def _is_output(step: Step, path: str) -> bool:
    outputs = step.spec.outputs
    return bool(outputs.matcher and outputs.matcher.covers(path)) and not outputs.is_unwanted(path)


def prepare(step: Step, snapshot: Snapshot) -> Snapshot:
    """Before a step runs, place the deferred files that it is known to read, and look at its inputs again."""
    deferred = step.session.deferring()
    wanted = [*snapshot.inputs.deferred, *step.discovery.deferred]
    if step.discovery.discovers and not step.clean:  # It may turn out to read its old outputs.
        wanted += _of_other_steps(step, with_replaced=True)
    _place_for(step, wanted)
    for path in filter(None, (*step.spec.outputs.declared.values(), step.spec.depfile)):
        deferred.file_at(os.path.dirname(path))  # A full build would have made that folder by now.
    forget_outputs(step)
    if step.spec.depfile:  # A compiler's search may find a deferred file before an input of the same name.
        declared = set(map(_file_name, snapshot.inputs.found))
        named = [(_file_name(output.path), output) for output in deferred.all_files()]
        _place_for(step, [output for name, output in named if name in declared])
        step.discovery.unseen = {name: output.path for name, output in named if name not in declared}
    return hit.observe(step) if wanted or snapshot.inputs.listed else snapshot


def _place_for(step: Step, outputs: list[Output]) -> None:
    """Place deferred files that a step will read.

    A step gets EvictedError only once. After that a lost file counts as absent, since no rule may remake it.
    """
    deferred, maker = step.session.deferring(), _maker(step)
    if maker in deferred.stopped:
        return deferred.place_if_possible(outputs)
    try:
        return deferred.place(outputs)
    except EvictedError:
        deferred.stopped.add(maker)
        raise


def _file_name(path: str) -> str:
    return fold_case(path.rpartition("/")[2])
