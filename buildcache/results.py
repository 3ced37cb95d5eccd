"""The outcomes of a store or restore. Failures are false, the rest are true, and all work in `match`."""

from __future__ import annotations

TYPE_CHECKING = False  # Importing `typing` or `dataclasses` would slow every `buildcache run` hit.
if TYPE_CHECKING:
    from typing import ClassVar


class _Result:
    __slots__: ClassVar[tuple[str, ...]] = ()
    __match_args__: ClassVar[tuple[str, ...]]

    def _fields(self) -> list[object]:
        return [getattr(self, name) for name in self.__match_args__]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Result) and type(other) is type(self) and other._fields() == self._fields()

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, self._fields()))})"


class _Artifacts(_Result):
    __slots__ = ("artifacts",)
    __match_args__ = ("artifacts",)

    def __init__(self, artifacts: dict[str, str]) -> None:
        self.artifacts = artifacts


class _Failure(_Result):
    __slots__ = ("reason",)
    __match_args__ = ("reason",)

    def __init__(self, reason: str) -> None:
        self.reason = reason

    def __bool__(self) -> bool:
        return False


class Stored(_Artifacts):
    """A store's outcome: the entry is new, or was repaired. `artifacts` maps names to content hashes."""

    __slots__ = ()


class AlreadyPresent(_Artifacts):
    """A store's outcome: the cache already had this entry, with the same content."""

    __slots__ = ()


class NotStored(_Failure):
    """A store's outcome: the cache could not take the entry. The build's files are intact."""

    __slots__ = ()


class Restored(_Artifacts):
    """A restore's outcome: every output in `artifacts` is in place."""

    __slots__ = ()


class RestoredValue(_Result):
    """The bytes that were stored under the key."""

    __slots__ = ("value",)
    __match_args__ = ("value",)

    def __init__(self, value: bytes) -> None:
        self.value = value


class NotFoundInCache(_Failure):
    """A restore's outcome: a miss, with its `reason`. The build directory is as it was."""

    __slots__ = ()


class EntryInfo(_Result):
    """A description of an entry: content hashes by name, seconds to rebuild, and the keys that it needs."""

    __slots__ = ("artifacts", "cost", "needs")
    __match_args__ = ("artifacts", "cost", "needs")

    def __init__(self, artifacts: dict[str, str], cost: float | None, needs: tuple[str, ...]) -> None:
        self.artifacts = artifacts
        self.cost = cost
        self.needs = needs
