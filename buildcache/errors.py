"""What buildcache raises. Trouble in the cache during a store or restore is a result, not an error."""

from __future__ import annotations

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Literal

    # Why an entry cannot be used. `stats` counts by these words. An Enum is slow to import.
    Unusable = Literal[
        "absent",  # No entry has the key.
        "evicted",  # The entry is there, but some of its content is not.
        "damaged",
        "oversized",  # It is past one of the limits.
        "unsigned",  # Its signature is missing or wrong.
        "needs",  # An entry that it needs cannot be used.
        "mismatch",  # It has other outputs than the caller expects.
        "blocked",  # Something in the build directory is in the way.
        "remote",  # The remote failed or was too slow.
        "error",  # A system call failed.
        "off",
    ]
    # Why a step runs although it may have a result.
    Bypassed = Literal["forced", "recheck", "dropped", "stdin", "withdrawn"]
    MissKind = Unusable | Bypassed


class CacheError(Exception):
    """The base of every error that buildcache raises."""


class UsageError(CacheError, ValueError):
    """The caller's mistake: a bad key, name, size, setting or root."""


class MissingInput(UsageError):
    """A declared input does not exist."""


class NotFoundError(CacheError, LookupError):
    """A pool has no such name, or a server has no such artifact."""


class DamagedError(CacheError):
    """Data that cannot be rebuilt does not match its hash."""


class RemoteError(CacheError):
    """A server is unreachable, too slow, or refuses the request."""


class EvictedError(CacheError):
    """The content of deferred outputs has gone. `paths` has their absolute paths.

    The cache defers nothing from then on, so one more pass over the rules finishes the build.
    """

    def __init__(self, paths: list[str], reason: str) -> None:
        super().__init__(paths, reason)
        self.paths = paths

    def __str__(self) -> str:
        more = f" and {len(self.paths) - 1:,} more" if len(self.paths) > 1 else ""
        return f"cannot place {self.paths[0]!r}{more}, since {self.args[1]}: go through the rules again"


class NonDeterminismError(CacheError):
    """One key was stored twice with different content. The first entry and the build's files stay.

    `differences` maps each name that differs to its (stored, new) hashes, with None for an absent one.
    """

    def __init__(self, key: str, differences: dict[str, tuple[str | None, str | None]]) -> None:
        super().__init__(key, differences)
        self.key = key
        self.differences = differences

    def __str__(self) -> str:
        changes = "; ".join(
            f"{name!r} was {old or 'absent'}, is now {new or 'absent'}"
            for name, (old, new) in self.differences.items()
        )
        return f"rule {self.key} is not deterministic: {changes}"


class Miss(Exception):
    """Internal: why the cache cannot give a result, or cannot take one.

    Callers see it as `NotFoundInCache` or `NotStored`, and never as an exception.
    """

    def __init__(self, kind: MissKind, reason: str) -> None:
        self.kind = kind
        self.reason = reason

    def __str__(self) -> str:
        return self.reason

    @property
    def is_bad_data(self) -> bool:
        return self.kind in ("damaged", "oversized", "unsigned")


def describe(error: Exception) -> str:
    """Return one line that names an error's cause and, for a failed system call, its paths."""
    if not isinstance(error, OSError) or not error.strerror:
        return str(error)
    paths = " -> ".join(repr(path) for path in (error.filename, error.filename2) if path is not None)
    return f"{error.strerror}: {paths}" if paths else error.strerror


# Importing contextlib would slow every `buildcache run` hit, so `suppress` and `reporting` do without it.


class suppress:
    """A context manager that ignores the given exceptions, like `contextlib.suppress`."""

    __slots__ = ("_kinds",)

    def __init__(self, *kinds: type[BaseException]) -> None:
        self._kinds = kinds

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> bool:
        return isinstance(error, self._kinds)


class reporting:
    """Turns a failed system call or a Miss into a CacheError, for calls that have no result to put it in."""

    __slots__ = ("_task",)

    def __init__(self, task: str) -> None:
        self._task = task

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        if isinstance(error, OSError | Miss):
            raise CacheError(f"cannot {self._task}: {describe(error)}") from error


def missing_extra(feature: str, extra: str) -> UsageError:
    return UsageError(
        f"{feature} needs an extra: install buildcache-engine[{extra}], as with pip install '.[{extra}]'"
    )
