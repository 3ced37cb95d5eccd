"""When each node was last used, and the order in which nodes are evicted."""

from __future__ import annotations

import math
import statistics
import time
from array import array
from collections.abc import Iterable, Sequence
from itertools import chain

from buildcache.errors import UsageError
from buildcache.upkeep.graph import ENTRY, FILE, LISTING, STATE, VALUE, Graph
from buildcache.upkeep.survey import Survey

_LEAST_AGE = 10**6  # Nanoseconds. File times are no finer than this.
_IN_USE = 2.0**62  # Added to a time, it ranks a value after every file.


def check_policy(policy: str) -> str:
    if policy not in ("age", "cost"):
        raise UsageError(f"{policy!r} is not a policy: choose age or cost")
    return policy


def last_uses(graph: Graph, references: Sequence[int], arrived: int) -> array[int]:
    """Return each node's last use in nanoseconds: its ctime, or a referrer's last use if that is later.

    Copying a cache resets its ctimes, so a file whose ctime is not after that time, `arrived`, counts by its
    mtime. `references` has each node's number of referrers.
    """
    ctimes, used = graph.ctimes, graph.ctimes[:]
    if min(ctimes, default=arrived) <= arrived:
        for node, ctime in enumerate(ctimes):
            if ctime <= arrived:
                used[node] = min(max(int(graph.mtimes[node] * 1e9), 0), ctime)
    for owner, piece in graph.upward():
        # A hit moves the ctime of a file that it links. If only one entry has the file, that entry was hit.
        if used[piece] > used[owner] and references[piece] == 1 and ctimes[piece] > arrived:
            used[owner] = used[piece]
    for rule, log in graph.logs.items():
        used[rule] = max(used[rule], used[log])
    _hand_down(graph, used)
    return used


def _hand_down(graph: Graph, ranks: array[int] | array[float], step: int = 0) -> None:
    """Raise each node's rank, in place, to at least `step` above that of every node that refers to it."""
    needs = ((node, needed) for node in reversed(graph.needs) for needed in graph.needs[node])
    for node, other in chain(needs, graph.logs.items(), graph.downward()):
        if ranks[other] < (rank := ranks[node] + step):
            ranks[other] = rank  # type: ignore[assignment]


def eviction_order(
    survey: Survey, used: array[int], policy: str, in_use_since: int, *, with_entries: bool
) -> list[int]:
    """Return the nodes that are neither pinned nor linked into a build, in the order in which to evict them.

    Whatever its own rank, a node comes after any entry or listing in the result that refers to it.
    """
    ranks = _by_cost(survey, used) if policy == "cost" else _by_age(survey, used, in_use_since)
    _hand_down(survey, ranks)
    depths = array("I", [0]) * len(survey)
    _hand_down(survey, depths, step=1)
    nodes: Iterable[int] = survey.reclaimable(FILE, VALUE, LISTING)
    if with_entries:
        # Content goes with its last entry, so only content that has no entry is listed by itself.
        nodes = chain((node for node in nodes if not depths[node]), survey.reclaimable(ENTRY, STATE))
    else:
        _tie_to_files(survey, ranks)
    ordered = sorted(nodes, key=depths.__getitem__)
    ordered.sort(key=ranks.__getitem__)  # Two stable sorts take far less memory than one on tuples.
    return ordered


def _by_age(survey: Survey, used: array[int], in_use_since: int) -> array[float]:
    """Rank nodes by last use. As in Dune, values used after `in_use_since` go last, since they are small."""
    ranks, logs = array("d", used), set(survey.logs.values())
    if VALUE in survey.kinds:
        for entry, piece in survey.upward():
            if survey.kinds[piece] == VALUE and used[entry] > in_use_since and entry not in logs:
                ranks[entry] += _IN_USE
    return ranks


def _by_cost(survey: Survey, used: array[int]) -> array[float]:
    """Rank entries by rebuild seconds / bytes / time since last use. The lowest rank is evicted first."""
    now, weights, broken = time.time_ns(), survey.totals(survey.sizes), survey.broken()
    usual = statistics.median([cost for cost in survey.costs if cost >= 0] or [1.0])
    ranks, logs = array("d", [-1.0]) * len(survey), set(survey.logs.values())
    for entry in survey.present(ENTRY):
        if not broken[entry] and entry not in logs:
            cost = usual if survey.costs[entry] < 0 else survey.costs[entry]
            ranks[entry] = cost / max(weights[entry], 1) / max(now - used[entry], _LEAST_AGE)
    return ranks


def _tie_to_files(survey: Survey, ranks: array[float]) -> None:
    """Give each listing and step's log the lowest rank of its files, as it is useless once one is gone."""
    kinds, links, pinned, previous = survey.kinds, survey.links, survey.pinned, -1
    if survey.logs or LISTING in kinds:
        for owner, piece in survey.upward():
            stays = kinds[piece] == FILE and (links[piece] > 1 or pinned[piece])
            rank = math.inf if stays else ranks[piece]
            if owner != previous or rank < ranks[owner]:
                ranks[owner], previous = rank, owner
    for rule, log in survey.logs.items():
        for value in survey.content(log):
            ranks[value] = max(ranks[value], ranks[rule])
