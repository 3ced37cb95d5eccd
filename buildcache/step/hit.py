"""The stages of a hit: observe, find and apply."""

from __future__ import annotations

from collections.abc import Iterator

from buildcache.disk.storage import Storage
from buildcache.engine import restore
from buildcache.errors import Miss, describe
from buildcache.format.entries import ACTION, is_key
from buildcache.format.nodes import Node, are_files
from buildcache.session import ABSENT
from buildcache.step import old_outputs, ownership, receipts, results
from buildcache.step.inputs import Inputs
from buildcache.step.model import Facts, Result, Snapshot, Step, Use

NO_BETTER_ELSEWHERE = ("blocked", "mismatch", "dropped", "stdin")


def observe(step: Step) -> Snapshot:
    """Hash the declared inputs and compute the step's key. Raises UsageError for an invalid input."""
    facts, inputs, tool_folders = look(step)
    return Snapshot(step.action.key(facts), facts, inputs, tool_folders)


def look(step: Step) -> tuple[Facts, Inputs, list[str]]:
    """Return the step's current facts, its inputs, and the tool folders whose paths the key leaves out."""
    spec, inputs = step.spec, Inputs(step.session, step.spec)
    facts = {f"output {name}": "" for name in spec.outputs.declared}
    for pattern in spec.outputs.unwanted:
        facts[f"excluded output {spec.base.portable(pattern)}"] = ""
    for name in spec.variables:
        facts[f"variable {name}"] = spec.hash_variable(name)
    for name, folder in spec.roots.items():  # Two names for one folder share a marker, so the key says so.
        facts[f"root {name}"] = spec.base.portable(folder)
    if spec.depfile:
        facts[f"depfile {spec.base.portable(spec.depfile)}"] = ""
    inputs.add_declared(spec.inputs)
    found = inputs.finish()
    for name, digest in zip(spec.base.portable_names(found), found.values()):  # noqa: B905 - of one dict
        facts[f"input {name}"] = digest
    own, tool_folders = step.action.describe(inputs)
    facts |= step.discovery.facts(spec)
    facts |= own
    return facts, inputs, tool_folders


def find(step: Step, snapshot: Snapshot, use: Use, *, may_fetch: bool = True) -> Result | Miss:
    """Return the first stored result that `use` accepts, trying this machine and then the remote."""
    if not step.session.settings.enabled:
        return Miss("off", "caching is turned off")
    if step.force:
        return Miss("forced", f"{step.action.terms['force']} was given")
    misses: dict[str, Miss] = {}
    known: Facts = {}
    try:
        result = _find_here(step, snapshot, use, known, misses)
        if not result and may_fetch and step.session.settings.remote_url:
            trouble = _fetch(step, snapshot, known, misses)
            if not (result := _find_here(step, snapshot, use, known, misses)) and trouble:
                return trouble
    except OSError as error:
        return Miss("error", describe(error))
    return result or next((miss for miss in misses.values() if miss.kind != "absent"), ABSENT)


def _find_here(
    step: Step, snapshot: Snapshot, use: Use, known: Facts, misses: dict[str, Miss]
) -> Result | None:
    for key, found, is_local in candidates(step, snapshot, known):
        if key not in misses:
            if isinstance(result := results.use(step, snapshot, key, found, is_local, use), Result):
                return result
            misses[key] = result
    return None


def _fetch(step: Step, snapshot: Snapshot, known: Facts, misses: dict[str, Miss]) -> Miss | None:
    """Download the candidate keys' results, and drop those keys from `misses`. Returns a Miss on failure."""
    if step.discovery.discovers:
        from buildcache.step import manifests

        if manifests.key_of(snapshot.key) + ACTION not in step.asked and (
            trouble := manifests.fetch(step, snapshot.key)
        ):
            return trouble
    keys = [
        key
        for key, _, _ in candidates(step, snapshot, known)
        if misses.get(key, ABSENT).kind not in NO_BETTER_ELSEWHERE and not step.asked.get(key)
    ]
    for key in keys:
        misses.pop(key, None)
    return step.session.fetch([entry_id for key in keys for entry_id in results.ids(step, key)])


def candidates(step: Step, snapshot: Snapshot, known: Facts) -> Iterator[tuple[str, Facts, bool]]:
    """Yield each key to try, with its discovered facts and whether it serves only this checkout."""
    for found in _discoveries(step, snapshot, known) if step.discovery.discovers else [{}]:
        yield (shared := shared_key(step, snapshot, found)), found, False
        for key in local_keys(step, snapshot, found, shared):
            yield key, found, True


def _discoveries(step: Step, snapshot: Snapshot, known: Facts) -> Iterator[Facts]:
    """For each of the step's stored manifests, yield its probes with their current answers."""
    from buildcache.step import manifests

    for manifest in manifests.read(step, snapshot.key):
        try:
            yield step.discovery.answer(step, manifest, known)
        except (Miss, PermissionError):
            continue


def keys(step: Step, snapshot: Snapshot, found: Facts) -> Iterator[str]:
    yield (shared := shared_key(step, snapshot, found))
    yield from local_keys(step, snapshot, found, shared)


def shared_key(step: Step, snapshot: Snapshot, found: Facts) -> str:
    return step.action.key_with(snapshot, found) if found else snapshot.key


def local_keys(step: Step, snapshot: Snapshot, found: Facts, shared: str) -> Iterator[str]:
    """Yield the keys of results that hold local paths: this checkout's, then also any outside tools'."""
    facts = snapshot.facts | found
    places = [step.spec.cwd, *step.spec.base.aliases(), *step.spec.roots.values()]
    yield step.action.local_key(facts, shared, places)
    if elsewhere := tools_elsewhere(step, snapshot):
        yield step.action.local_key(facts, shared, places + elsewhere)


def tools_elsewhere(step: Step, snapshot: Snapshot) -> list[str]:
    return [path for path in snapshot.tool_folders if not path.startswith(f"{step.spec.cwd}/")]


def admit(
    step: Step, snapshot: Snapshot, result: Result, storage: Storage
) -> tuple[dict[str, str], list[Node]]:
    """Return the path of each of a result's outputs by name, and the nodes that a hit must still place.

    Raises Miss if restoring them might differ from running the step.
    """
    if step.spec.depfile:
        from buildcache.step import depfile

        depfile.admit(step, result)
    if not step.action.has_files:
        return {}, []
    paths = step.discovery.destinations(step, result)
    return paths, old_outputs.check(step, snapshot, result, storage, paths)


def verify(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> None:
    """Raise Miss wherever `apply` would, but change nothing."""
    from buildcache.engine import needs

    admit(step, snapshot, result, storage)
    needs.Finder(storage).check_content(storage, result.entry)
    needs.closure(storage, result.entry.needs)


def apply(step: Step, snapshot: Snapshot, result: Result, storage: Storage) -> None:
    """Put a result's files in place, or raise Miss and change nothing."""
    paths, to_place = admit(step, snapshot, result, storage)
    others = leftovers(step, result, storage, paths) if step.clean else []
    if step.action.has_files:
        restore.restore_nodes(storage, result.entry, to_place, step.spec.cwd, paths, step.mode)
    if others or result.record:
        tidy_up(step, result, others)
    folders = step.discovery.complete(step, result)
    if result.record and step.mode == "copy" and (paths or folders):
        from buildcache.step import metadata

        metadata.restore(step.session.root, result.record.notes, metadata.find(paths, folders))
    if step.action.has_files:
        note_on_receipt(step, snapshot, storage, result.entry.nodes, paths)


def leftovers(step: Step, result: Result, storage: Storage, paths: dict[str, str]) -> list[str]:
    """Return the matches of output patterns that the result does not have, for `clean` to remove."""
    if not step.spec.outputs.matcher:
        return []
    from buildcache.step import deletions

    return deletions.plan_clean(step, paths, receipts.in_result(storage, result.entry.nodes, paths)).paths


def tidy_up(step: Step, result: Result, unwanted: list[str]) -> None:
    """Remove the old outputs that a hit has no use for, and write its depfile."""
    if unwanted:
        from buildcache.step import deletions

        deletions.carry_out(step.spec, unwanted)
    if step.spec.depfile and result.record:
        from buildcache.step import depfile

        depfile.restore(step, step.spec.depfile, result.record.depfile)


def note_on_receipt(
    step: Step, snapshot: Snapshot, storage: Storage, nodes: list[Node], paths: dict[str, str]
) -> None:
    """Add a result's outputs to the receipt if a later run may need to know that the step made them."""
    is_vital = snapshot.inputs.may_cover or step.clean
    if is_vital or step.discovery.finds_outputs or not are_files(nodes):
        ownership.note_result(step, storage, nodes, paths)
        if is_vital:
            ownership.note_in_attribute(step, nodes)


def companions(result: Result) -> list[str]:
    """Return the ids of the other entries, such as manifests, that a look-up reads on its way to a result."""
    if not result.record:
        return []
    return [key + ACTION for key in result.record.notes.get("companions", ()) if is_key(key)]
