"""What a step has left in one folder, which tells its own outputs from the user's files.

A receipt lists the name and hash of each output. `clear` and trim spare it. The whole root may yet go, so
the working directory also gets an extended attribute with a hash of the latest outputs.
"""

from __future__ import annotations

import os

from blake3 import blake3

from buildcache.disk import files, scan
from buildcache.disk.root import PRIVATE
from buildcache.errors import Miss, UsageError, suppress
from buildcache.keys import action_hash

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Container, Iterable

    from buildcache.disk.nodes import Node
    from buildcache.step.values import Step

_MOST_EARLIER = 1000  # Outputs of earlier runs, or four times as many as there are now.
_MOST_BYTES = 2**28


def _present(step: Step, but: Container[str] = ()) -> list[Node] | None:
    """The declared outputs that are there. None if one is a pipe, say, which is no part of any result."""
    paths = step.spec.outputs.present().items()
    with suppress(OSError, Miss, UsageError):
        return scan.of_paths(
            {name: path for name, path in paths if path not in but and os.path.lexists(path)}
        ).nodes
    return None


def are_own(step: Step, result: Iterable[Node] = ()) -> bool:
    """Whether each output that is there is as the step once left it, or as `result` has it."""
    if (nodes := _present(step)) is None:
        return False
    marks = _marks(nodes)
    if not (others := marks.difference(_marks(result))) or others.issubset(_noted(step)):
        return True
    with suppress(OSError, AttributeError):
        return os.getxattr(step.spec.cwd, _attribute(step)) == _digest(marks)
    return False


def not_own(step: Step, paths: dict[str, str]) -> list[str]:
    """Those of some outputs, by name, that the receipt does not have."""
    noted = set(_noted(step))
    with suppress(OSError, Miss, UsageError):
        return [paths[node.name] for node in scan.of_paths(paths).nodes if not _marks([node]) <= noted]
    return list(paths.values())


def note(step: Step, but: Container[str] = ()) -> None:
    """Add the outputs as they lie, once the step has run."""
    if not step.spec.written_among(step.spec.inputs) and (nodes := _present(step, but)):
        add(step, nodes)


def add(step: Step, nodes: list[Node]) -> None:
    marks, noted, root, is_marked = _marks(nodes), _noted(step), step.session.root, False
    with suppress(OSError, AttributeError):
        os.setxattr(step.spec.cwd, _attribute(step), _digest(marks))
        is_marked = True
    if is_marked and not step.session.settings.enabled:
        return
    with suppress(OSError):
        os.utime(path := _path(step, "receipts"))
        if marks.issubset(noted):
            return
    earlier = [mark for mark in noted if mark not in marks][: max(_MOST_EARLIER, 4 * len(marks))]
    with suppress(OSError):
        root.write(path, data := b"\n".join([*marks, *earlier]), mode=PRIVATE, replace=True)
        root.grew(len(data))


def _noted(step: Step) -> list[bytes]:
    for folder in ("receipts", "runs"):  # Release 1.1 kept them in the second.
        with suppress(OSError, Miss):
            if os.lstat(path := _path(step, folder)).st_uid == os.geteuid():
                return files.read(path, _MOST_BYTES).split()
    return []


def _path(step: Step, folder: str) -> str:
    name = action_hash([[os.geteuid(), step.action.identity], step.spec.cwd, "outputs"])
    return f"{step.session.root.state}/{folder}/{name}"


def _attribute(step: Step) -> str:
    return f"user.buildcache.{action_hash(step.action.identity)[:12]}"


def _marks(nodes: Iterable[Node]) -> set[bytes]:
    return {action_hash([node.name, node.digest]).encode() for node in nodes}


def _digest(marks: set[bytes]) -> bytes:
    return blake3(b"".join(sorted(marks))).digest(16)
