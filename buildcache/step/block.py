"""The action of a rule, which is its `with` block, and what that adds to the key."""

from __future__ import annotations

import msgpack

from buildcache.errors import Miss, UsageError
from buildcache.format.entries import key_of
from buildcache.keys import Composite, action_hash, check_path, rule_hash

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

    from buildcache.disk.storage import Storage
    from buildcache.step.inputs import Inputs
    from buildcache.step.model import Facts, Result, Snapshot
    from buildcache.step.spec import Spec

_TERMS = {"step": "step", "clean": "clean=True", "force": "force=True", "instead": "add_inputs"}

_MOST_WORDS, _LONGEST_WORD = 1000, 200


class Block:
    """A rule's action: its `with` block. The key covers the caller's description of it, not its code."""

    has_files, has_log, terms = True, False, _TERMS

    def __init__(self, description: object, spec: Spec, needs: list[str], inputs: object) -> None:
        try:
            self._description = spec.base.portable_value(description)
        except RecursionError:
            self._description = description  # That is reported when the key is made.
        self._needs, self._spec = needs, spec
        self._given = _values_of(inputs, spec) if hasattr(inputs, "items") else {}

    @property
    def identity(self) -> list[str]:
        spec = self._spec
        return ["rule", *(sorted(spec.outputs.declared) or map(spec.base.portable, spec.inputs))]

    @property
    def text(self) -> str:
        return repr(self._description)

    def in_words(self) -> Facts:
        """Return the description as `argument N` facts, so that a miss's note can show which word changed."""
        words = _words(self._description)
        facts = {f"argument {number}": word for number, word in enumerate(words)}
        return facts if words == self._description else facts | {"action": action_hash(self._description)}

    def describe(self, inputs: Inputs) -> tuple[Facts, list[str]]:
        return self._given, []

    def key(self, facts: Facts) -> str:
        return rule_hash(["rule", self._description, facts])

    def key_with(self, snapshot: Snapshot, found: Facts) -> str:
        """Add discovered facts to the key. They are packed as plain lists, which is fast for many headers."""
        probes = sorted(found)
        packed = msgpack.packb([probes, list(map(found.get, probes))], unicode_errors="surrogatepass")
        return rule_hash(["discovered", snapshot.key, packed])

    def local_key(self, facts: Facts, key: str, places: list[str]) -> str:
        return rule_hash([key, *places])

    def admit(self, result: Result, storage: Storage, snapshot: Snapshot) -> None:
        if self._needs and not set(map(key_of, result.entry.needs)).issuperset(self._needs):
            raise Miss("needs", "the entry was stored without all that the rule needs")


def _values_of(inputs: Any, spec: Spec) -> Facts:
    """For `inputs={name: value}`, return a fact with each value's hash. The files are hashed elsewhere."""
    facts = {}
    for name, value in inputs.items():
        if value is not None:  # `dict.fromkeys` makes a mere set.
            try:
                digest = action_hash(spec.base.portable_value(value))
            except (UsageError, RecursionError):
                digest = action_hash(repr(value))  # Releases up to 1.2 took any object here.
            facts[f"value of {spec.base.portable(check_path(name))}"] = digest
    return facts


def _words(value: object, label: str = "") -> list[str]:
    """Flatten an action into words for explaining a miss: `{"opt": 2}` becomes `["opt=2"]`."""
    if isinstance(value, list) and {*map(type, value)} == {str} and not label:
        return value[:_MOST_WORDS]
    if isinstance(value, Composite):
        value = value.items[1:2] if value.kind != "ordered" else value.items
    if isinstance(value, dict):
        parts = [(value[name], f"{label}{name}=") for name in sorted(value, key=str)]
    elif isinstance(value, list | tuple):
        parts = [(item, label) for item in value]
    else:
        text = label + (value if isinstance(value, str) else repr(value))
        return [text] if len(text) <= _LONGEST_WORD and not isinstance(value, set | frozenset) else []
    return [word for part in parts[:_MOST_WORDS] for word in _words(*part)][:_MOST_WORDS]
