"""The top-level command and its global options."""

from typing import Annotated

import typer

import buildcache
from buildcache.cli import USAGE, complain, entries, network, pools, run, upkeep
from buildcache.cli.common import Globals, Json, Mode, Remote, examples, group, option

app = group(
    "A build cache that restores outputs as hard links and checks every hit.\n\n"
    "Exit status: 0 done, 1 a miss or damage found, 2 wrong usage, 3 another failure."
)
for commands in (run.commands, entries.commands, upkeep.commands, network.commands):
    app.add_typer(commands)
app.add_typer(pools.commands, name="pool")
app.add_typer(network.pkg_commands, name="pkg")


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"buildcache {buildcache.__version__}")
        raise typer.Exit


@app.callback(
    invoke_without_command=True,
    epilog=examples("run -i data.csv -o report.pdf -- ./render data.csv", "stats", "trim --goal 10GB"),
)
def main(
    context: typer.Context,
    root: str | None = option("DIR", "The cache's folder."),
    mode: Mode = None,
    remote: Remote = None,
    as_json: Json = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    context.obj = Globals(root, mode, remote, as_json)
    if context.invoked_subcommand is None:
        print(context.get_help())
        raise typer.Exit(USAGE)


def dispatch(arguments: list[str]) -> int:
    try:
        options = {"help_option_names": ["-h", "--help"]}
        return int(app(arguments, prog_name="buildcache", standalone_mode=False, **options) or 0)
    except typer.Abort:
        raise KeyboardInterrupt from None
    except typer.TyperException as error:
        message = error.format_message()
        hint = "it goes before the command" if "No such option: --root" in message else "see --help"
        complain(f"{message} ({hint})")
        return USAGE
