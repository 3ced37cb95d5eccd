"""Parses and runs `buildcache run` without typer. A command line that it cannot parse is left to typer.

Importing typer takes longer than a whole hit, and argparse is slow to load too.
"""

import time

from buildcache import system
from buildcache.base.config import Settings
from buildcache.cli.run_options import OPTIONS, SHORT, SWITCH
from buildcache.errors import UsageError

Request = dict[str, list[str]]  # The values of each long option, and the words of "command".

_GLOBAL = ("--root", "--mode", "--remote")
_OF_RUN = tuple(flag for flag, (takes, _, _) in OPTIONS.items() if takes != SWITCH)


def parse(arguments: list[str]) -> Request | None:
    request: Request = {}
    known: tuple[str, ...] = _GLOBAL
    words = iter(arguments)
    for word in words:
        option, equals, value = word.partition("=") if word[:2] == "--" else (SHORT.get(word, ""), "", "")
        if option in known:
            given = value if equals else next(words, None)
            if given is None:
                return None
            request.setdefault(option, []).append(given)
        elif known is _GLOBAL and word == "run":
            known = _OF_RUN
        elif known is _OF_RUN and word in OPTIONS:
            request[word] = []
        elif known is _OF_RUN and word == "--" and (command := list(words)):
            return request | {"command": command}
        elif known is _OF_RUN and not word.startswith("-") and "--" in words:
            raise UsageError(f"{word!r} belongs to no option: -i and -o take one path each, so quote a glob")
        else:
            return None
    return None


def execute(request: Request) -> int:
    from buildcache.run.command import step_for
    from buildcache.run.report import Report
    from buildcache.run.runner import run_step
    from buildcache.session import Session

    def last(option: str) -> str | None:
        return request[option][-1] if request.get(option) else None

    try:
        recheck = float(last("--recheck") or 0)
    except ValueError:
        raise UsageError(f"recheck must be a probability from 0 to 1, not {last('--recheck')!r}") from None
    settings = Settings(
        root=last("--root"), mode=last("--mode"), remote_url=last("--remote"), base_dir=last("--base-dir")
    )
    session, report = Session(settings), Report(explain="--explain" in request)
    report.began -= time.process_time()  # Count Python's start-up as buildcache's overhead.
    try:
        step, command = step_for(
            session,
            request["command"],
            inputs=request.get("--input", []),
            outputs=request.get("--output", []),
            env=request.get("--env", []),
            exclude=request.get("--exclude", []),
            depfile=last("--depfile"),
            force="--force" in request,
            clean="--clean" in request,
            trace="--trace" in request,
            ignore_env=request.get("--ignore-env", []),
            strict_env="--strict-env" in request,
        )
        run_step(step, command, report, recheck)
    finally:
        session.close()
    return system.exit_status(report.result.returncode)
