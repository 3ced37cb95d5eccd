"""The order in which content is evicted."""

from __future__ import annotations

import heapq
import statistics
import time
from array import array
from collections.abc import Iterator

from buildcache.engine.needs import in_layers
from buildcache.errors import UsageError
from buildcache.upkeep.survey import Survey

_LEAST_AGE = 10**6  # Nanoseconds. File times are no finer than this.


def check_policy(policy: str) -> str:
    if policy not in ("age", "cost"):
        raise UsageError(f"{policy!r} is not a policy: choose age or cost")
    return policy


def eviction_order(surveys: list[Survey], policy: str) -> Iterator[tuple[Survey, int]]:
    """All reclaimable content, the least worth keeping first."""
    now = time.time_ns()
    rankings = [_ranked(survey, number, policy, now) for number, survey in enumerate(surveys)]
    for *_, number, piece in heapq.merge(*rankings):
        yield surveys[number], piece


def _ranked(survey: Survey, number: int, policy: str, now: int) -> Iterator[tuple[int, float, int, int, int]]:
    """Content sorts by group, then by worth, then by how deeply it is needed."""
    if policy == "cost":
        groups, worth = bytearray(len(survey.digests)), _worth_by_cost(survey, now)
    else:  # Values are small and nothing shows that they are unused, so artifacts go first.
        groups, worth = bytearray(survey.is_value), array("d", survey.used)
    depths = _raise_needed(survey, groups, worth)
    pieces = list(filter(survey.is_reclaimable, range(len(groups))))
    for column in (depths, worth, groups):  # Three stable sorts take far less memory than one on tuples.
        pieces.sort(key=column.__getitem__)
    return ((groups[piece], worth[piece], depths[piece], number, piece) for piece in pieces)


def _worth_by_cost(survey: Survey, now: int) -> array[float]:
    """Rebuild seconds per byte, divided by the time since last use: the saving to expect from a byte."""
    usual = statistics.median([cost for cost in survey.costs if cost >= 0] or [1.0])
    worth = array("d", [-1.0]) * len(survey.digests)  # No entry leads to it, so it saves nothing.
    for entry, cost in enumerate(survey.costs):
        content = survey.content_of(entry)
        if content and all(survey.links[piece] for piece in content):
            age = max(now - min(survey.used[piece] for piece in content), _LEAST_AGE)
            saving = (usual if cost < 0 else cost) / max(survey.weights[entry], 1) / age
            for piece in content:
                worth[piece] = max(worth[piece], saving)
    return worth


def _raise_needed(survey: Survey, groups: bytearray, worth: array[float]) -> array[int]:
    """Rank what an entry needs no lower than the entry itself, so that dependants go first."""
    depths = array("I", [0]) * len(groups)
    floors: dict[str, tuple[int, float, int]] = {}
    for entry in _dependants_first(survey):
        top = floor = floors.get(survey.ids[entry], (0, -1.0, 0))
        for piece in survey.content_of(entry):
            rank = max(floor, (groups[piece], worth[piece], depths[piece]))
            groups[piece], worth[piece], depths[piece] = rank
            top = max(top, rank)
        above = (top[0], top[1], top[2] + 1)
        for needed in survey.needs.get(entry, ()):
            floors[needed] = max(floors.get(needed, above), above)
    return depths


def graph_numbers(survey: Survey) -> dict[str, int]:
    """The index of each entry that needs another or is needed, by id."""
    needed = {entry_id for needs in survey.needs.values() for entry_id in needs}
    if not needed:
        return {}
    return {
        entry_id: entry
        for entry, entry_id in enumerate(survey.ids)
        if entry in survey.needs or entry_id in needed
    }


def _dependants_first(survey: Survey) -> list[int]:
    numbers = graph_numbers(survey)
    layers = in_layers(numbers, lambda entry_id: survey.needs.get(numbers[entry_id], ()))
    return [numbers[entry_id] for layer in reversed(layers) for entry_id in layer]


def spread_use(survey: Survey) -> None:
    """Count the store or use of an entry as a use of all that it needs."""
    latest: dict[str, int] = {}
    for entry in _dependants_first(survey):
        survey.implied[entry] = used = max(latest.get(survey.ids[entry], 0), survey.touched[entry])
        for piece in survey.content_of(entry):
            survey.used[piece] = max(survey.used[piece], used)
        for needed in survey.needs.get(entry, ()):
            latest[needed] = max(latest.get(needed, 0), used)
