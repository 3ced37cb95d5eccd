"""Commands on single entries: store, restore, show, list and discard."""

import shlex
import textwrap
from collections.abc import Iterable, Iterator
from typing import Annotated

import typer

from buildcache import keys
from buildcache.base.units import first_few, format_duration, format_size, parse_duration
from buildcache.cache import session_of
from buildcache.cli import FAILURE, MISS, complain
from buildcache.cli.common import Json, Key, Mode, Remote, examples, group, opened, option, switch
from buildcache.cli.printing import ago, count, report, table
from buildcache.errors import NonDeterminismError, UsageError
from buildcache.results import NotFoundInCache, NotStored, Stored
from buildcache.system import os
from buildcache.upkeep.stats import ListedKey, by_last_use

commands = group()

Folder = Annotated[str, typer.Option("--directory", "-C", metavar="DIR", help="The build directory.")]


@commands.command(epilog=examples("store 0123456789abcdef a.o include -C build"))
def store(
    context: typer.Context,
    key: Key,
    names: Annotated[list[str], typer.Argument(metavar="NAME", help="Files, symlinks or directories.")],
    directory: Folder = ".",
    cost: str | None = option("DURATION", "The time it takes to rebuild."),
    needs: list[str] | None = option("KEY", "An entry that this one implies."),
    mode: Mode = None,
    as_json: Json = False,
) -> None:
    """Store a rule's outputs under its key."""
    key, needed = keys.check_key(key), keys.check_keys(needs or [])
    for path in keys.check_names(names, _folder(directory)).values():
        if not os.path.lexists(path):
            raise UsageError(f"{path!r} does not exist")
    seconds = None if cost is None else parse_duration(cost)
    with opened(context, mode=mode) as cache:
        try:
            result = cache.store_artifacts(key, directory, names, cost=seconds, needs=needed)
        except NonDeterminismError as error:
            complain(str(error))
            report(context, as_json, {"result": "conflict", "differences": error.differences}, [], FAILURE)
    if isinstance(result, NotStored):
        complain(f"not stored: {result.reason}")
        report(context, as_json, {"result": "not_stored", "reason": result.reason}, [], FAILURE)
    else:
        verdict = "Stored" if isinstance(result, Stored) else "Already present"
        data = {"result": verdict.lower().replace(" ", "_"), "artifacts": result.artifacts}
        report(context, as_json, data, [f"{verdict}: {count(len(result.artifacts), 'output')}"])


@commands.command(
    epilog=examples("restore 0123456789abcdef -C build", "restore 0123456789abcdef --only sdk/lib")
)
def restore(
    context: typer.Context,
    key: Key,
    directory: Folder = ".",
    only: list[str] | None = option("PATH", "Just this path or content hash."),
    mode: Mode = None,
    as_json: Json = False,
) -> None:
    """Put a rule's outputs in place. A miss changes nothing."""
    key, wanted = keys.check_key(key), keys.check_slice(only) if only else None
    directory = _folder(directory)
    with opened(context, mode=mode) as cache:
        result = cache.restore_artifacts(key, directory, only=wanted)
    if isinstance(result, NotFoundInCache):
        complain(f"miss: {result.reason}")
        report(context, as_json, {"result": "miss", "reason": result.reason}, [], MISS)
    else:
        data = {"result": "restored", "artifacts": result.artifacts}
        report(context, as_json, data, [f"Restored: {count(len(result.artifacts), 'output')}"])


@commands.command(epilog=examples("show 0123456789abcdef --json", "show 0123456789abcdef --inputs"))
def show(
    context: typer.Context,
    key: Key,
    as_json: Json = False,
    inputs: bool = switch("--inputs", "List what a depfile or a trace recorded."),
) -> None:
    """List an entry's outputs and their hashes."""
    from buildcache.step.recorded_inputs import probes_of

    key = keys.check_key(key)
    with opened(context) as cache:
        entry = cache.peek(key)
        probes = probes_of(session_of(cache), key) if entry and inputs else None
    if entry and inputs:
        if probes is None:
            complain(
                "no list of inputs is kept for this entry: only a depfile, a trace or add_inputs makes one"
            )
        pairs = [dict(zip(("kind", "name"), probe.split(" ", 1), strict=False)) for probe in probes or ()]
        listing = table(tuple(pair.values()) for pair in pairs)
        report(context, as_json, {"key": key, "inputs": pairs}, listing, 0 if probes is not None else MISS)
    if entry is None:
        complain(f"no entry has the key {key}")
        report(context, as_json, None, [], MISS)
    else:
        lines = list(table((digest, name) for name, digest in entry.artifacts.items()))
        lines += [f"needs {needed}" for needed in entry.needs]
        lines += [] if entry.cost is None else [f"cost {format_duration(entry.cost)}"]
        data = {"key": key, "artifacts": entry.artifacts, "cost": entry.cost, "needs": entry.needs}
        report(context, as_json, data, lines)


@commands.command("list", epilog=examples("list | head", "list --json"))
def list_(context: typer.Context, as_json: Json = False) -> None:
    """List the entries, the most recently used first."""
    from buildcache.step.history import commands_by_key

    with opened(context) as cache:
        session = session_of(cache)
        found = by_last_use(session.root, session.progress, commands_by_key(session.root))
    data = list(found) if as_json or context.obj.json else None  # A table is printed as it is read.
    report(context, as_json, data, table(_list_rows(found)))


def _list_rows(found: Iterable[ListedKey]) -> Iterator[tuple[str, ...]]:
    for number, entry in enumerate(found):
        if not number:
            yield "KEY", "USED", "SIZE", "COST", "OUTPUTS", "COMMAND"
        yield (
            entry.key,
            ago(entry.last_used),
            format_size(entry.size),
            "-" if entry.cost is None else format_duration(entry.cost),
            first_few(entry.outputs) or "-",
            textwrap.shorten(shlex.join(entry.command), 100, placeholder=" ...") if entry.command else "",
        )


@commands.command(epilog=examples("discard 0123456789abcdef fedcba9876543210"))
def discard(
    context: typer.Context,
    key: Annotated[list[str], typer.Argument(metavar="KEY", help="16 to 128 hex digits.")],
    as_json: Json = False,
    from_remote: bool = switch("--from-remote", "Withdraw them from the team too."),
    remote: Remote = None,
) -> None:
    """Drop obsolete entries, and their content where that is unused."""
    from buildcache.session.transfers import withdraw
    from buildcache.upkeep.discard import discard

    chosen = keys.check_keys(key)
    with opened(context, remote=remote) as cache:
        with (session := session_of(cache)).maintenance("discard the entry"):
            found = withdraw(session, chosen) if from_remote else set()
            found |= discard(session.vault(), chosen)
        pools = [pool.name for pool in cache.pools() if not found.isdisjoint(pool.keys)]
    missing = [name for name in chosen if name not in found]
    for name in missing:
        complain(f"no entry has the key {name}")
    done = "Discarded" if len(chosen) == 1 else f"Discarded {count(len(found), 'key')}"
    if from_remote:
        done += ", and withdrawn from the remote"
    lines = [f"Still held by pool {pool}" for pool in pools]
    if found and not pools:
        lines = [done]
    data = {"discarded": bool(found), "held_by": pools} | ({"missing": missing} if len(chosen) > 1 else {})
    report(context, as_json, data, lines, MISS if missing else 0)


def _folder(path: str) -> str:
    if os.path.exists(keys.check_path(path)) and not os.path.isdir(path):
        raise UsageError(f"{path!r} is not a directory")
    return path
