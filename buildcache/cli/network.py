"""Commands that cross the network: push, pull, serve, go-cache and pkg. The last three load when used."""

from typing import Annotated

import typer

from buildcache.base.units import first_few, format_size
from buildcache.cli import FAILURE, MISS, complain, go_cache
from buildcache.cli.common import Json, Remote, examples, group, opened, option, switch
from buildcache.cli.printing import count, report, report_path, table
from buildcache.keys import check_keys
from buildcache.reports import TransferReport

commands = group()
pkg_commands = group("Whole and partial artifacts over Julia's Pkg protocol.")

Keys = Annotated[list[str] | None, typer.Argument(metavar="KEY", help="By default, every entry.")]
Pools = Annotated[list[str] | None, typer.Option("--pool", metavar="POOL", help="A pool to transfer whole.")]
TreeHash = Annotated[str, typer.Argument(metavar="HASH", help="The artifact's git tree hash.")]
Token = Annotated[
    str | None, typer.Option(metavar="TEXT", help="A bearer token. Better: BUILDCACHE_PKG_TOKEN.")
]


@commands.command(epilog=examples("push --remote s3://bucket/cache", "push --pool models"))
def push(
    context: typer.Context,
    keys: Keys = None,
    pools: Pools = None,
    remote: Remote = None,
    force: bool = switch("--force", "Also send content that the remote has."),
    as_json: Json = False,
) -> None:
    """Upload entries and pools to the remote."""
    chosen = check_keys(keys) if keys else None
    with opened(context, remote=remote) as cache:
        result = cache.push(chosen, pools=pools or [], force=force)
    _report_transfer(context, as_json, "Pushed", result, strict=True)


@commands.command(epilog=examples("pull --remote s3://bucket/cache", "pull 0123456789abcdef"))
def pull(
    context: typer.Context,
    keys: Keys = None,
    pools: Pools = None,
    remote: Remote = None,
    as_json: Json = False,
) -> None:
    """Download entries and pools from the remote."""
    chosen = check_keys(keys) if keys else None
    with opened(context, remote=remote) as cache:
        result = cache.prefetch(chosen, pools=pools or [])
    _report_transfer(context, as_json, "Pulled", result, strict=bool(keys or pools))


def _report_transfer(
    context: typer.Context, as_json: bool, verb: str, result: TransferReport, *, strict: bool
) -> None:
    """Print a push's or pull's report, and exit. If `strict`, a missed key or name gives the status MISS."""
    if not result.error:  # An error has already been logged as a warning.
        for name, reason in result.missed.items():
            complain(f"skipped {name}: {reason}")
    if result.error and result.missed:
        complain(f"not {verb.lower()}: {first_few(list(result.missed))}")
    if result.withdrawn:
        complain(f"withdrawn from the remote, and dropped here: {first_few(result.withdrawn)}")
    line = (
        f"{verb} {count(result.entries, 'entry', 'entries')} and {count(result.bindings, 'pooled name')}: "
        f"{format_size(result.content_bytes)} of new content."
    )
    status = MISS if result.missed and strict else 0
    report(context, as_json, result, [line], FAILURE if result.error or result.failed else status)


@commands.command(epilog=examples("serve --port 8000", "serve --upstream https://storage.example"))
def serve(
    context: typer.Context,
    port: int = option("N", "0 picks a free one.", 8000),
    host: str = option("ADDRESS", "Where to listen.", "127.0.0.1"),
    token: Token = None,
    upstream: str | None = option("URL", "Where unknown artifacts come from."),
) -> None:
    """Serve artifacts, and the cache as a read-only remote."""
    from buildcache import pkg

    with opened(context) as cache:
        pkg.serve(cache, host=host, port=port, token=token, upstream=upstream)


@commands.command("go-cache", epilog=examples("go-cache"))
def go_cache_(context: typer.Context) -> None:
    """Be the cache of `go build` and `go test`.

    Go starts this itself, if you set GOCACHEPROG to "buildcache go-cache".
    """
    go_cache.execute(context.obj.root, context.obj.mode, context.obj.remote)


@pkg_commands.command("add", epilog=examples("pkg add dataset/"))
def add(
    context: typer.Context, directory: Annotated[str, typer.Argument(metavar="DIR")], as_json: Json = False
) -> None:
    """Store a directory as an artifact, and print its git tree hash."""
    from buildcache import pkg

    with opened(context) as cache:
        digest = pkg.add(cache, directory)
    report(context, as_json, {"hash": digest}, [digest])


@pkg_commands.command("list", epilog=examples("pkg list HASH"))
def list_(context: typer.Context, digest: TreeHash, as_json: Json = False) -> None:
    """Show the primal hash of every node of an artifact."""
    from buildcache import pkg

    with opened(context) as cache:
        nodes = pkg.listing(cache, digest)
    report(context, as_json, nodes, table((node.hash, node.kind, node.path) for node in nodes))


@pkg_commands.command("fetch", epilog=examples("pkg fetch HASH --server http://127.0.0.1:8000 --only HASH"))
def fetch(
    context: typer.Context,
    digest: TreeHash,
    server: Annotated[str, typer.Option(metavar="URL", help="A Pkg server or a static mirror.")],
    only: list[str] | None = option("HASH", "Just this primal hash."),
    force_partial: bool = switch("--force-partial", "Fail rather than fetch the whole artifact."),
    token: Token = None,
    max_size: str = option("SIZE", "Refuse a tarball that unpacks to more.", "100GB"),
    as_json: Json = False,
) -> None:
    """Fetch what is missing of an artifact, and print its path."""
    from buildcache import pkg

    with opened(context) as cache:
        path = pkg.fetch(
            cache, digest, server, only=only, force_partial=force_partial, token=token, max_size=max_size
        )
    report_path(context, as_json, path)
