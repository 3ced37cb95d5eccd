"""Telling whether the files at a step's declared outputs were made by the step, or by the user.

The step's receipt records that, but is lost if the cache is deleted. So a step that uses `clean`, or has
outputs among its inputs, also keeps its latest outputs' hash in an extended attribute of its `cwd`.
"""

from __future__ import annotations

from collections.abc import Container, Mapping

from blake3 import blake3

from buildcache import system
from buildcache.disk.storage import Storage
from buildcache.errors import Miss, UsageError, suppress
from buildcache.format.nodes import Node
from buildcache.fs import files
from buildcache.keys import action_hash
from buildcache.step.model import Step
from buildcache.step.receipts import Receipt, in_result, mark_of, real
from buildcache.system import os


def receipt_of(step: Step) -> Receipt:
    """Return the step's receipt, the list of the files that it has made in this checkout.

    An untraced step's receipt is looked up by its outputs, since its arguments may change between runs.
    """
    return step.discovery.receipt or Receipt(step.session, step.action.identity, step.spec.cwd, "declared")


def are_own(step: Step, result: Mapping[str, Node] | None = None) -> bool:
    """Whether every existing declared output is unchanged since the step made it, or matches `result`."""
    receipt, known = receipt_of(step), result or {}
    for path, _ in files.leaves(map(real, step.spec.outputs.present().values())):
        if not (receipt.owns(path) or (path in known and receipt.mark(path) == mark_of(known[path]))):
            return has_last_outputs(step)
    return True


def has_last_outputs(step: Step) -> bool:
    """Whether the outputs match the hash recorded in the working directory's extended attribute."""
    with suppress(OSError, Miss, UsageError):
        return system.get_attribute(step.spec.cwd, _attribute(step)) == _digest(_present(step, ()))
    return False


def note_result(step: Step, storage: Storage, nodes: list[Node], paths: Mapping[str, str]) -> None:
    """Add the files of a result that has just been stored or restored to the step's receipt."""
    with suppress(OSError, Miss):
        receipt_of(step).note((), in_result(storage, nodes, paths))


def note_written(step: Step, but: Container[str]) -> None:
    """Add the declared outputs, except `but`, to the receipt after a run whose result is not stored."""
    if step.session.settings.enabled or not _has_attribute(step):
        tops = step.spec.outputs.present().values()
        receipt_of(step).note(
            real(top) + path[len(top) :] for top in tops for path, _ in files.walk([top]) if path not in but
        )


def note_in_attribute(step: Step, nodes: list[Node] | None = None, but: Container[str] = ()) -> None:
    """Record a hash of `nodes`, or else of the outputs, in an extended attribute of the working directory."""
    with suppress(OSError, Miss, UsageError):
        system.set_attribute(step.spec.cwd, _attribute(step), _digest(nodes or _present(step, but)))


def _has_attribute(step: Step) -> bool:
    with suppress(OSError):
        return bool(system.get_attribute(step.spec.cwd, _attribute(step)))
    return False


def _present(step: Step, but: Container[str]) -> list[Node]:
    from buildcache.engine import scan

    paths = step.spec.outputs.present().items()
    return scan.of_paths(
        {name: path for name, path in paths if path not in but and os.path.lexists(path)}
    ).nodes


def _attribute(step: Step) -> str:
    return f"user.buildcache.{action_hash(step.action.identity)[:12]}"


def _digest(nodes: list[Node]) -> bytes:
    marks = {action_hash([node.name, node.digest]).encode() for node in nodes}
    return blake3(b"".join(sorted(marks))).digest(16)
