"""The values that a step's stages pass on. They avoid `dataclasses`, which is slow to import."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence

from buildcache.disk.storage import Storage
from buildcache.errors import Miss
from buildcache.format.entries import Entry

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Protocol

    from buildcache.format.step_records import StepRecord
    from buildcache.session import Session
    from buildcache.session.deferred import Output
    from buildcache.step.inputs import Inputs
    from buildcache.step.receipts import Receipt
    from buildcache.step.run_window import RunWindow
    from buildcache.step.spec import Spec
    from buildcache.system.launcher import Launcher

    class Action(Protocol):
        """What a step does: a command, or a rule's `with` block."""

        has_files: bool  # Whether its result has output files, and not just a record.
        has_log: bool  # Whether what it prints is stored, so that every result needs a record.
        terms: dict[str, str]  # How its user spells each option that a message may name.

        @property
        def identity(self) -> list[str]:
            """The words that identify the step across runs, even when its arguments and inputs change."""

        @property
        def text(self) -> str:
            """The action's arguments or description, as one string to search for paths."""

        def describe(self, inputs: Inputs) -> tuple[Facts, list[str]]:
            """Return the action's facts for the key, and tool folders (a venv, say) whose paths it omits."""

        def key(self, facts: Facts) -> str: ...

        def key_with(self, snapshot: Snapshot, found: Facts) -> str:
            """Return the key of a result that also depends on the discovered facts in `found`."""

        def local_key(self, facts: Facts, key: str, places: list[str]) -> str:
            """Return the key of a result that is valid only with the checkout and tools at `places`."""

        def admit(self, result: Result, storage: Storage, snapshot: Snapshot) -> None:
            """Raises Miss if a stored result may not stand in for this run."""


# A probe is a question about the world: a kind and a subject, as in "input a.c" or "variable CC". A fact is a
# probe with its answer, which is usually a hash. Keys are made of facts, so neither spelling may ever change.
Facts = dict[str, str]

# The kinds of probe for a traced output. Each says what the path must be for a hit to match a real run:
OUTPUT_KINDS = (
    "written",  # Absent, or this user's file with no other hard link. Its permissions carry over.
    "rewritten",  # The same demand as `written`, but the result is executable whatever was there.
    "replaced",  # Anything but a folder.
    "deleted",  # An earlier output of this command, since a hit deletes it too.
    "found",  # As the run found it: absent, or of the same type.
    "made",  # As `found`, where a hit is to leave a folder.
    "examined",  # As `found`, and with the size and permissions that the run could see.
)
FILE_KINDS = ("input", "large")


def parts(probe: str) -> tuple[str, str]:
    kind, _, subject = probe.partition(" ")
    return kind, subject


def subjects(probes: Iterable[str], *kinds: str) -> list[str]:
    return [subject for kind, subject in map(parts, probes) if kind in kinds]


class Step:
    """One step to cache: its declared files (`spec`), its `action`, and the options that apply to it.

    `action` is the command or `with` block that does the work. `asked` maps the id of each entry that was
    requested from the remote to None if it arrived, or else to a Miss.
    """

    __slots__ = ("action", "asked", "clean", "discovery", "force", "mode", "session", "spec")

    def __init__(
        self,
        session: Session,
        spec: Spec,
        action: Action,
        discovery: InputDiscovery,
        mode: str,
        clean: bool,
        force: bool,
    ) -> None:
        self.session, self.spec, self.action, self.discovery = session, spec, action, discovery
        self.mode, self.clean, self.force = mode, clean, force
        self.asked: dict[str, Miss | None] = {}


class Snapshot:
    """A step's key and facts, as they are before it runs.

    `inputs` also has file times, and `tool_folders` the tools' locations. Neither of those is in the key.
    """

    __slots__ = ("facts", "inputs", "key", "tool_folders")

    def __init__(self, key: str, facts: Facts, inputs: Inputs, tool_folders: list[str]) -> None:
        self.key, self.facts, self.inputs, self.tool_folders = key, facts, inputs, tool_folders


class Result:
    """A stored result. `entry` lists its files, or its record if it has none. `found`: discovered facts."""

    __slots__ = ("entry", "found", "is_local", "key", "record")

    def __init__(
        self, key: str, found: Facts, is_local: bool, entry: Entry, record: StepRecord | None
    ) -> None:
        self.key, self.found, self.is_local, self.entry, self.record = key, found, is_local, entry, record


Use = Callable[[Step, Snapshot, Result, Storage], object]  # What to do with a result that is found.


class InputDiscovery:
    """How a step's inputs become known. This base class assumes that the declared inputs are complete.

    `DepfileDiscovery` and `TraceDiscovery` find more. A run then yields a manifest, which is the list of the
    probes that it found to matter. A look-up answers those probes again.
    """

    discovers = False
    finds_outputs = False  # A discovery that finds outputs also keeps the step's `receipt`.
    receipt: Receipt | None = None
    deferred: Sequence[Output] = ()  # The deferred outputs that its answers have relied on.
    unseen: dict[str, str] | None = None  # The paths that were deferred when the step began, by file name.

    def facts(self, spec: Spec) -> Facts:
        """Return the facts that this kind of discovery adds to the key."""
        return {}

    def knows(self, probe: str) -> bool:
        """Whether `answer` can answer this probe."""
        return parts(probe)[0] in ("input", "folder", "variable")

    def answer(self, step: Step, probes: list[str], known: Facts) -> Facts:
        """Answer probes, or raise Miss if one cannot apply here. `known` caches answers for one look-up."""
        return {}

    def answer_without_outputs(self, step: Step, probes: list[str]) -> Facts:
        """Answer probes as a new checkout would, where the outputs that they name do not exist yet."""
        return self.answer(step, probes, {})

    def destinations(self, step: Step, result: Result) -> dict[str, str]:
        """Return the path of each of a result's outputs, by name. Raises Miss if they may not go there."""
        return step.spec.outputs.paths_for(result.entry.nodes)

    def complete(self, step: Step, result: Result) -> dict[str, str]:
        """After a hit's files are restored, repeat the step's other effects. Returns the folders made."""
        return {}

    def audit(self, step: Step, snapshot: Snapshot, found: Facts) -> list[str]:
        """Return lines for `--explain` on what the step used beyond what was declared."""
        return []

    def launcher(self, step: Step) -> Launcher | None:
        return None

    def folders_to_watch(self, spec: Spec) -> list[str]:
        """Return the folders, beyond the declared inputs, whose events `finish` needs."""
        return []

    def stop(self, step: Step) -> float:
        """Stop observing the step, even if it failed. Returns the seconds that observing added to its run."""
        return 0.0

    def finish(self, step: Step, window: RunWindow, record: StepRecord | None) -> Findings:
        """Return what the step used and made, now that it has run. Raises Refusal if that is unsure."""
        return Findings({})


class Findings:
    """What discovery learned from one run. `found` has the facts to add to the key.

    `outputs` are the undeclared outputs, and `folders` the folders that a hit must make. `embedded_path`
    names whatever makes the result depend on where the checkout lies. `chmodded` are the outputs whose mode
    the step set, and `input_times` the mtimes of what it read.
    """

    __slots__ = ("chmodded", "depfile", "embedded_path", "folders", "found", "input_times", "outputs")

    def __init__(
        self,
        found: Facts,
        *,
        depfile: bytes = b"",
        outputs: Iterable[str] = (),
        folders: Iterable[str] = (),
        embedded_path: str = "",
        chmodded: Iterable[str] = (),
        input_times: Iterable[int] = (),
    ) -> None:
        self.chmodded, self.input_times = set(chmodded), set(input_times)
        self.found, self.depfile, self.embedded_path = found, depfile, embedded_path
        self.outputs, self.folders = list(outputs), list(folders)
