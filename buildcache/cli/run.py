"""The typer command for `buildcache run`. It gives the help, and parses what `fast_run.py` cannot."""

from collections.abc import Iterator
from inspect import Parameter, Signature
from typing import Annotated, Any

import typer

from buildcache.cli import fast_run
from buildcache.cli.common import examples, group
from buildcache.cli.run_options import MANY, ONE, OPTIONS, SHORT, SWITCH

commands = group()

_TYPES = {ONE: str | None, MANY: list[str] | None, SWITCH: bool}


@commands.command(
    context_settings={"allow_interspersed_args": False},
    epilog=examples(
        "run --trace -- tsc",
        "run -i generate.py -i 'schemas/*.json' -o gen -- python generate.py",
        "run -i a.c -o a.o --depfile a.d -- cc -MD -c a.c",
    ),
)
def run(context: typer.Context, command: list[str], **given: Any) -> None:
    """Run a command, or restore its outputs and replay what it printed."""
    shared = {"--root": context.obj.root, "--remote": context.obj.remote, "--mode": context.obj.mode}
    request = {"command": command} | {flag: [value] for flag, value in shared.items() if value is not None}
    for flag, (takes, _, _) in OPTIONS.items():
        value = given[_name_of(flag)]
        if takes == SWITCH and value:
            request[flag] = []
        elif takes != SWITCH and value is not None:
            request[flag] = value if takes == MANY else [value]
    raise typer.Exit(fast_run.execute(request))


def _name_of(flag: str) -> str:
    return flag.removeprefix("--").replace("-", "_")


def _parameters() -> Iterator[Parameter]:
    kind = Parameter.KEYWORD_ONLY
    command = typer.Argument(metavar="COMMAND", help="The command and its arguments, after `--`.")
    yield Parameter("context", kind, annotation=typer.Context)
    yield Parameter("command", kind, annotation=Annotated[list[str], command])
    for flag, (takes, placeholder, text) in OPTIONS.items():
        short = [each for each, long in SHORT.items() if long == flag]
        option = typer.Option(flag, *short, metavar=placeholder, help=text)
        default = False if takes == SWITCH else None
        yield Parameter(_name_of(flag), kind, default=default, annotation=Annotated[_TYPES[takes], option])


# typer reads a command's options from its signature.
run.__signature__ = Signature(list(_parameters()))  # type: ignore[attr-defined]
run.__annotations__ = {}
