"""Show that the workloads' checks can fail: make each hit write garbage, and see each workload notice.

It works on a copy of the package, to which it adds the wrappers of `faults.py`. Each race runs once as it is,
and then our side runs again under the fault. A workload with no race runs twice as a whole.
"""

from __future__ import annotations

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

from benchmarks.__main__ import isolate, scratch
from benchmarks.earlier import PROJECT
from benchmarks.harness import OURS, CheckError, Suite, Trial, Work
from benchmarks.workloads import WORKLOADS, named

# A module of the package, a name in it, and the wrapper that the name gets.
_WRAPPED = [
    ("engine/restore.py", "restore_nodes", "files"),
    ("cache.py", "Cache.restore_value", "value"),
    ("cache.py", "Cache.trim", "trim"),
    ("cli/app.py", "dispatch", "report"),
    ("rules.py", "Rule.__enter__", "rule_value"),
    ("pkg/__init__.py", "fetch", "artifact"),
    ("remote/wire.py", "compress", "compression"),
]
_FAULTS = {
    # In these, garbage would make the next rule miss. It comes as the process ends, so that it is the check
    # of the outputs that has to notice.
    **dict.fromkeys(("c_library", "no_op", "scons", "shallow", "shallow_s3", "shallow_scale"), "late hit"),
    # These have no hit. A trim deletes nothing, a report is garbage, and so is what gets compressed.
    **dict.fromkeys(("trim", "large_trim", "scale"), "trim"),
    "large_reports": "report",
    "compression": "compression",
}
_ONLY_IN_FULL = ("go_std", "wheels")
_CHECKED_AT_THE_END = ("go_std",)


class Saboteur(Suite):
    fault = "hit"
    noticed = missed = 0

    def attempt(self, title: str, work: Work) -> None:
        (PROJECT / "fault").write_text(self.fault)
        (PROJECT / "fired").unlink(missing_ok=True)
        try:
            work()
            error = None
        except CheckError as caught:
            error = caught
        finally:
            (PROJECT / "fault").unlink()
        if not (PROJECT / "fired").exists():
            if error:
                raise error
            print(f"  no hit   {title}")
        elif error:
            self.noticed += 1
            print(f"  noticed  {title}: {' '.join(str(error).split())[:100]}")
        else:
            self.missed += 1
            print(f"  MISSED   {title}")

    def _race(
        self,
        workload: str,
        count: int,
        per: str,
        trials: Mapping[str, Trial],
        at_most: Mapping[str, float] | None,
        rounds: int,
    ) -> dict[str, float]:
        medians = super()._race(workload, count, per, trials, at_most, 1)
        self.attempt(workload, lambda: self._time(trials[OURS]))
        return medians


def is_noticed(name: str, folder: Path) -> bool:
    print(name, flush=True)
    workload, full = WORKLOADS[name], name in _ONLY_IN_FULL
    saboteur, plain = Saboteur(folder, full, rounds=1), Suite(folder, full, rounds=1)
    saboteur.fault = _FAULTS.get(name, "hit")
    if name not in _CHECKED_AT_THE_END:
        with scratch(folder, new_ext4=False):
            workload(saboteur)
    if not saboteur.timings:
        with scratch(folder, new_ext4=False):
            saboteur.attempt("the whole workload", lambda: workload(plain))
    for what in saboteur.skipped:
        print(f"  skipped  {what}")
    return bool(saboteur.noticed and not saboteur.missed)


def copy_with_faults(top: Path) -> None:
    for name in ("benchmarks", "buildcache", "examples"):
        shutil.copytree(PROJECT / name, top / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(PROJECT / name, top)
    faults = (PROJECT / "benchmarks/faults.py").read_text()
    (top / "buildcache/_faults.py").write_text(f"{faults}\nTOP = {str(top)!r}\n")
    for module, name, wrapper in _WRAPPED:
        with (top / "buildcache" / module).open("a") as file:
            file.write(f"\nfrom buildcache import _faults\n{name} = _faults.{wrapper}({name})\n")


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.sabotage", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", metavar="WORKLOAD", help=f"by default, all but {' and '.join(_ONLY_IN_FULL)}"
    )
    given = parser.parse_args().workloads
    try:
        names = [name for name in named(given) if name in given or name not in _ONLY_IN_FULL]
    except ValueError as error:
        parser.error(str(error))
    with tempfile.TemporaryDirectory() as temporary:
        top = Path(temporary).resolve()
        if not (PROJECT / "buildcache/_faults.py").exists():
            copy_with_faults(top)
            command = [sys.executable, "-m", "benchmarks.sabotage", *names]
            return subprocess.run(command, cwd=top, env=os.environ | {"PYTHONPATH": str(top)}).returncode
        isolate(str(top))
        unproven = [name for name in names if not is_noticed(name, top / "work")]
    print(f"{len(names) - len(unproven)} of {len(names)} workloads failed as they should.")
    if unproven:
        print(f"These did not: {', '.join(unproven)}")
    return int(bool(unproven))


if __name__ == "__main__":
    sys.exit(main())
