"""What trim, gc, verify, stats, pools and transfers report. Sizes are bytes, and times are seconds."""

from __future__ import annotations

from dataclasses import dataclass, field

__all__ = [
    "Binding",
    "CommandStats",
    "Damage",
    "GcReport",
    "Hold",
    "PoolInfo",
    "Stats",
    "TransferReport",
    "TrimReport",
    "VerifyReport",
]


@dataclass(kw_only=True)
class Usage:
    """Where the cache's bytes are. Only the reclaimable ones count toward a trim's goal."""

    reclaimable_bytes: int = 0
    linked_bytes: int = 0  # Shared with build directories, so deleting them would free nothing.
    pooled_bytes: int = 0
    temporary_bytes: int = 0  # In `temp/`: work in progress, or what a killed process left.
    disk_bytes: int = 0  # All that the root takes on disk, as `du` counts it.
    own_disk_bytes: int = 0  # The part of `disk_bytes` that `max_size` bounds.
    unknown_version_bytes: int = 0
    unknown_versions: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class TrimReport(Usage):
    """What a trim deleted, and the usage that it left. `failures` were skipped and freed nothing."""

    freed_bytes: int = 0
    freed_files: int = 0
    removed_entries: int = 0
    failures: list[str] = field(default_factory=list)
    dry_run: bool = False


@dataclass(kw_only=True)
class CommandStats:
    """Totals for one command of `run`. `refusals` counts the misses that succeeded but were not stored."""

    command: str
    hits: int
    misses: int
    refusals: int
    seconds_saved: float  # How long its hits would have taken to run.
    seconds_added: float  # The time that buildcache itself took, on hits and misses alike.

    @property
    def pays(self) -> bool:
        return self.seconds_saved > self.seconds_added


@dataclass(kw_only=True)
class Stats(Usage):
    entries: int = 0
    files: int = 0
    values: int = 0
    deduplicated_bytes: int = 0  # The extra bytes that entries would take if they shared no content.
    link_saved_bytes: int = 0  # What the build directories' links would take as copies.
    hits: int = 0
    misses: int = 0
    misses_by_reason: dict[str, int] = field(default_factory=dict)
    stores: int = 0
    not_stored_by_reason: dict[str, int] = field(default_factory=dict)  # Successful but unstored steps.
    seconds_saved: float = 0.0
    remote_hits: int = 0  # The hits that were downloaded from the remote.
    remote_downloaded_bytes: int = 0
    remote_uploaded_bytes: int = 0
    remote_failed_uploads: int = 0
    remote_last_fault: str | None = None
    remote_last_fault_time: float | None = None  # Since the epoch.
    commands: list[CommandStats] = field(default_factory=list)  # If asked for. Most net time saved first.


@dataclass(kw_only=True)
class Damage:
    path: str
    reason: str
    build_directories: int = 0  # How many links to it lie outside the cache. They are damaged too.
    repaired: bool = False


@dataclass(kw_only=True)
class VerifyReport:
    checked_files: int = 0
    checked_bytes: int = 0
    checked_entries: int = 0
    damaged: list[Damage] = field(default_factory=list)


@dataclass(kw_only=True)
class Hold:
    """One reason that gc keeps data: a pool, a process, or a grace period.

    `kind` is "pool", "process", "lapsed" (a pool whose owners are gone) or "released" (unbound data).
    """

    kind: str
    holder: str
    name: str | None = None  # The pooled name or the key that is kept. None means all that the holder has.
    bytes: int = 0
    last_used: float | None = None  # Since the epoch.
    grace_left: float | None = None


@dataclass(kw_only=True)
class GcReport:
    freed_bytes: int = 0
    freed_files: int = 0
    removed_pools: list[str] = field(default_factory=list)
    kept: list[Hold] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class Binding:
    name: str
    hash: str
    is_directory: bool
    metadata: dict[str, object]
    last_used: float


@dataclass(kw_only=True)
class PoolInfo:
    name: str
    owners: list[str]
    lapsed: bool
    names: list[str]
    keys: list[str]


@dataclass(kw_only=True)
class TransferReport:
    """What a push or pull did. `missed` gives the reason for each key or pooled name not transferred."""

    entries: int = 0
    bindings: int = 0
    content_bytes: int = 0
    missed: dict[str, str] = field(default_factory=dict)
    error: str | None = None  # Set if the remote is down, too slow, or refused the login.
    failed: list[str] = field(default_factory=list)  # The names in `missed` that were the remote's fault.
    withdrawn: list[str] = field(default_factory=list)  # Keys whose result is withdrawn, and gone here too.
