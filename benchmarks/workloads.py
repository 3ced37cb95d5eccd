"""Every workload, by name and by group."""

from __future__ import annotations

from collections.abc import Callable

from benchmarks import (
    c_library,
    commands,
    day,
    engine,
    expiry,
    go,
    long_life,
    network,
    no_op,
    shallow,
    tools,
    traces,
    upkeep,
    wheels,
)
from benchmarks.harness import Suite

GROUPS: dict[str, tuple[Callable[[Suite], None], ...]] = {
    "engine": (
        *(engine.small, engine.tree, engine.large, engine.already_right, engine.copies, engine.crowded),
        *(engine.two_processes, engine.values, engine.rules, engine.needs, engine.profile),
    ),
    "unchanged": (no_op.in_place, no_op.no_op),
    "run": (commands.run_hit, commands.process_cost, commands.full_hashes, commands.many_inputs),
    "trace": (traces.traced_c, traces.traced_tsc, traces.traced_sphinx, day.day),
    "tools": (
        *(c_library.c_library, c_library.shared_headers),
        *(tools.scons, tools.scons_small, tools.dune, go.go_std, wheels.wheels),
    ),
    "network": (
        network.pull,
        network.round_trips,
        network.throttled,
        network.slices,
        network.huge_file,
        network.compression,
        network.serve,
        expiry.ninety_days,
    ),
    "deferred": (shallow.shallow, shallow.shallow_s3, shallow.shallow_scale),
    "upkeep": (
        *(upkeep.trim, upkeep.large_reports, upkeep.large_trim),
        *(upkeep.policies, long_life.long_life, upkeep.scale),
    ),
}
WORKLOADS = {workload.__name__: workload for group in GROUPS.values() for workload in group}


def named(names: list[str]) -> list[str]:
    """The workloads that these names of workloads and groups stand for. No name stands for all."""
    if unknown := set(names) - {*GROUPS, *WORKLOADS}:
        raise ValueError(f"no workload is named {min(unknown)}")
    groups = (GROUPS.get(name) or [WORKLOADS[name]] for name in names or GROUPS)
    return [workload.__name__ for group in groups for workload in group]
