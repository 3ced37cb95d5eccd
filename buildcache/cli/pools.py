"""The `buildcache pool` commands, which add, find, list and remove the data that pools keep."""

import json
from typing import Annotated

import typer

from buildcache.cache import Cache
from buildcache.cli import MISS, complain
from buildcache.cli.common import Json, examples, group, opened, option, switch
from buildcache.cli.printing import count, hold_rows, report, report_path, table
from buildcache.errors import NotFoundError, UsageError
from buildcache.keys import check_key
from buildcache.system import os

commands = group("Keep named data that trim, gc and clear never lose.")

PoolName = Annotated[str, typer.Argument(metavar="POOL")]
Name = Annotated[str, typer.Argument(metavar="NAME")]
AnyPool = Annotated[str | None, typer.Argument(metavar="POOL")]
AnyName = Annotated[str | None, typer.Argument(metavar="NAME")]


@commands.command(
    epilog=examples(
        "pool add models small weights/ --owner .", "pool add data iris https://host/iris.csv --hash SHA256"
    )
)
def add(
    context: typer.Context,
    pool: PoolName,
    name: Name,
    path: Annotated[str, typer.Argument(metavar="PATH", help="A file, a directory or a URL.")],
    owner: str | None = option("PATH", "The pool lapses when this path or package is gone."),
    hash: str | None = option("HASH", "A URL's SHA-256."),
    metadata: str | None = option("JSON", "An object to keep with the name."),
    force: bool = switch("--force", "Rebind a name that has other data."),
    as_json: Json = False,
) -> None:
    """Bind a name to a copy of a file or directory, and print its hash."""
    if path.startswith(("http://", "https://")) != (hash is not None):
        raise UsageError("a URL needs --hash, and only a URL takes it")
    if hash is None and not os.path.exists(path):
        raise UsageError(f"{path!r} does not exist")
    try:
        extra = None if metadata is None else json.loads(metadata)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"the metadata is not JSON: {error}") from None
    if not isinstance(extra, dict | None):
        raise UsageError("the metadata must be a JSON object")
    with opened(context) as cache:
        target = cache.pool(pool, owner=owner)
        if hash is None:
            digest = target.add(name, path, force=force, metadata=extra)
        else:
            digest = target.add_url(name, path, hash, force=force, metadata=extra)
    report(context, as_json, {"hash": digest}, [digest])


@commands.command(epilog=examples("pool path models small"))
def path(context: typer.Context, pool: PoolName, name: Name, as_json: Json = False) -> None:
    """Check a name's data and print its read-only path."""
    with opened(context) as cache:
        found = cache.pool(pool).path(name)
    report_path(context, as_json, found)


@commands.command(epilog=examples("pool remove models small", "pool remove models"))
def remove(context: typer.Context, pool: PoolName, name: AnyName = None, as_json: Json = False) -> None:
    """Unbind a name, or delete a whole pool and release its entries."""
    with opened(context) as cache:
        if name is None:
            _require(cache, pool)
            cache.pool(pool).delete()
        else:
            cache.pool(pool).remove(name)
    lines = ["Removed. Named data stays for gc's grace period."]
    report(context, as_json, {"pool": pool, "name": name}, lines)


@commands.command("list", epilog=examples("pool list", "pool list models"))
def list_(context: typer.Context, pool: AnyPool = None, as_json: Json = False) -> None:
    """List the pools, or one pool's names in order."""
    rows: list[tuple[str, ...]] = []
    with opened(context) as cache:
        if pool is None:
            data: object = (pools := cache.pools())
            for info in pools:
                owners = f"owned by {', '.join(info.owners)}" if info.owners else ""
                if owners and info.lapsed:
                    owners = f"lapsed, was {owners}"
                held = count(len(info.keys), "entry", "entries")
                rows.append((info.name, count(len(info.names), "name"), held, owners))
        else:
            _require(cache, pool)
            info = (chosen := cache.pool(pool)).info()
            bindings = list(filter(None, map(chosen.get, info.names)))
            data = {"bindings": bindings, "keys": info.keys}
            for each in bindings:
                rows.append((each.hash, each.name, json.dumps(each.metadata) if each.metadata else ""))
            rows += [(key, "(entry)", "") for key in info.keys]
    report(context, as_json, data, table(rows))


@commands.command(epilog=examples("pool why 5b1e...c07d"))
def why(
    context: typer.Context,
    digest: Annotated[str, typer.Argument(metavar="HASH", help="A content hash or a key.")],
    as_json: Json = False,
) -> None:
    """Say who holds something, and when each holder last used it."""
    digest = check_key(digest)
    with opened(context) as cache:
        holds = cache.why(digest)
    if not holds:
        complain(f"nothing holds {digest}")
    report(context, as_json, holds, hold_rows(holds), 0 if holds else MISS)


def _require(cache: Cache, pool: str) -> None:
    if not cache.pool(pool).exists():
        raise NotFoundError(f"there is no pool {pool!r}")
