"""Caching any command: `buildcache run`, from Python."""

from __future__ import annotations

from buildcache.run.command import step_for
from buildcache.run.report import Report, RunResult
from buildcache.run.runner import run_step

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable

    from buildcache.cache import Cache
    from buildcache.keys import StrPath

__all__ = ["RunResult", "run"]


def run(
    command: Iterable[StrPath],
    *,
    inputs: Iterable[StrPath] = (),
    outputs: Iterable[StrPath] = (),
    env: Iterable[str] = (),
    depfile: StrPath | None = None,
    cwd: StrPath | None = None,
    base_dir: StrPath | None = None,
    explain: bool = False,
    recheck: float = 0.0,
    cache: Cache | None = None,
    exclude: Iterable[StrPath] = (),
    force: bool = False,
    clean: bool = False,
    trace: bool = False,
    ignore_env: Iterable[str] = (),
    echo: bool = True,
    strict_env: bool = False,
) -> RunResult:
    """Restore a command's outputs and replay what it printed, or run it and store both.

    `inputs`, `outputs` and `exclude` are paths or patterns, and `env` names the variables that matter.
    `recheck` is the probability of running the command even on a hit, to see whether it is reproducible.
    `force` runs it and replaces its result, and `clean` removes its outputs before it runs. `trace` finds
    its inputs and outputs by watching it, and puts every variable but those in `ignore_env` in the key. With
    `strict_env` it gets only PATH, HOME, TMPDIR and the variables in `env` and `ignore_env`. Outputs are
    copied, unless the mode is `hardlink` or was given as `Cache(mode=...)`; with `trace` they always are.
    What the command prints is in the result, and is passed on too unless `echo` is false.
    """
    from buildcache.cache import Cache, session_of

    session, report = session_of(cache or Cache()), Report(explain=explain, echo=echo, capture=True)
    try:
        if session.deferred:  # Only a rule knows an output by its hash.
            session.deferred.place_all()
        step, action = step_for(
            session,
            command,
            inputs=inputs,
            outputs=outputs,
            env=env,
            exclude=exclude,
            depfile=depfile,
            cwd=cwd,
            base_dir=base_dir,
            force=force,
            clean=clean,
            trace=trace,
            ignore_env=ignore_env,
            strict_env=strict_env,
        )
        run_step(step, action, report, recheck)
    finally:
        if cache is None:
            session.close()
    if report.interruption:
        import signal

        signal.raise_signal(report.interruption)  # It was forwarded; now the caller gets it too.
    return report.result
