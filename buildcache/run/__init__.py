"""Caching any command: `buildcache run`, from Python."""

from __future__ import annotations

from buildcache.run.job import job_for
from buildcache.run.runner import Runner, RunResult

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
) -> RunResult:
    """Restore a command's outputs and replay what it printed, or run it and store both.

    `inputs`, `outputs` and `exclude` are paths or patterns, and `env` names the variables that matter.
    `recheck` is the probability of running the command even on a hit, to see whether it is reproducible.
    `force` runs it and replaces its result, and `clean` removes its outputs before it runs. `trace` finds
    its inputs and outputs by watching it, and keys every variable but those in `ignore_env`. Outputs are
    copied unless the mode is `hardlink` or was passed to the cache. What it prints is in the result,
    and is passed on too unless `echo` is false.
    """
    from buildcache.cache import Cache, session_of

    session = session_of(cache or Cache())
    try:
        job = job_for(
            command,
            trace=trace,
            ignore_env=ignore_env,
            inputs=inputs,
            outputs=outputs,
            env=env,
            exclude=exclude,
            depfile=depfile,
            cwd=cwd,
            base_dir=base_dir or session.settings.base_dir,
        )
        runner = Runner(
            session, job, explain=explain, recheck=recheck, force=force, clean=clean, echo=echo, capture=True
        )
        result = runner.run()
    finally:
        if cache is None:
            session.close()
    if runner.interruption:
        import signal

        signal.raise_signal(runner.interruption)  # The command has had it. Now it is our turn.
    return result
