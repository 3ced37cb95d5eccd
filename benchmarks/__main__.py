"""Run the benchmarks. Only ratios within one run mean anything on another machine."""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import (
    c_library,
    commands,
    day,
    earlier,
    engine,
    expiry,
    long_life,
    network,
    report,
    shallow,
    tools,
    traces,
    upkeep,
)
from benchmarks.harness import Figure, Suite, execute
from benchmarks.internals import temp

GROUPS: dict[str, tuple[Callable[[Suite], None], ...]] = {
    "engine": (
        *(engine.small, engine.tree, engine.large, engine.already_right, engine.copies, engine.crowded),
        *(engine.two_processes, engine.values, engine.rules, engine.needs, engine.profile),
    ),
    "run": (commands.run_hit, commands.process_cost, commands.full_hashes, commands.many_inputs),
    "trace": (traces.traced_c, traces.traced_tsc, traces.traced_sphinx, day.day),
    "tools": (c_library.c_library, c_library.shared_headers, tools.scons, tools.scons_small, tools.dune),
    "network": (
        network.pull,
        network.round_trips,
        network.throttled,
        network.slices,
        network.huge_file,
        network.compression,
        network.serve,
        expiry.ninety_days,
    ),
    "deferred": (shallow.shallow, shallow.shallow_s3, shallow.shallow_scale),
    "upkeep": (
        *(upkeep.trim, upkeep.large_reports, upkeep.large_trim),
        *(upkeep.policies, long_life.long_life, upkeep.scale),
    ),
}
WORKLOADS = {workload.__name__: workload for group in GROUPS.values() for workload in group}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join([*GROUPS, *WORKLOADS])}"
    )
    parser.add_argument("--full", action="store_true", help="the sizes that the targets are for; needs 20 GB")
    parser.add_argument("--rounds", type=int, help="13 in full, else 3")
    parser.add_argument("--against", metavar="REVISION", help="also race that commit, turn by turn")
    parser.add_argument("--follow", action="store_true", help=argparse.SUPPRESS)
    parser.add_argument(
        "--new-ext4", action="store_true", help="a new file system for each workload; needs root"
    )
    parser.add_argument("--dir", help="a folder on the file system to measure")
    parser.add_argument("--json", type=Path, default=Path("bench.json"), help="where to save the results")
    parser.add_argument("--chart", type=Path, help="draw small and tree to this image")
    parser.add_argument("--compare", type=Path, metavar="JSON", help="show each ratio beside a saved run's")
    parser.add_argument("--tolerance", type=float, help="fail if a ratio has grown by more, such as 0.25")
    options = parser.parse_args()
    chosen = options.workloads or GROUPS
    options.workloads = [
        member for name in chosen for member in ([each.__name__ for each in GROUPS.get(name, ())] or [name])
    ]
    if unknown := set(options.workloads) - set(WORKLOADS):
        parser.error(f"no workload is named {min(unknown)}")
    if options.tolerance is not None and not options.compare:
        parser.error("--tolerance needs --compare")
    try:
        options.saved = options.compare and json.loads(options.compare.read_text())
        if options.saved and options.saved["full"] != options.full:
            parser.error("a quick run and a full one cannot be compared")
    except (OSError, ValueError, KeyError, TypeError) as error:
        parser.error(f"cannot read {options.compare}: {error}")
    return options


@contextmanager
def scratch(folder: Path, *, new_ext4: bool) -> Iterator[None]:
    """ext4 is slow to create files after many deletions, so one workload would pay for another's."""
    folder.mkdir()
    if new_ext4:
        with (image := folder.with_suffix(".img")).open("wb") as file:
            file.truncate(60 * 2**30)
        execute(["mkfs.ext4", "-q", "-N", "8000000", "-E", "nodiscard,lazy_journal_init", str(image)])
        execute(["mount", "-o", "loop,noinit_itable", str(image), str(folder)])
        image.unlink()
    try:
        yield
    finally:
        if new_ext4:
            execute(["umount", "--lazy", str(folder)])
        temp.remove(str(folder))


def main() -> int:
    options = parse()
    with tempfile.TemporaryDirectory(dir=options.dir) as top:
        for name in [name for name in os.environ if name.startswith(("BUILDCACHE_", "AWS_", "PYTHONDONT"))]:
            del os.environ[name]
        os.environ |= {"XDG_CONFIG_HOME": top, "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
        folder = Path(top).resolve() / "work"
        suite = Suite(folder, options.full, options.rounds or (13 if options.full else 3))
        suite.follower = earlier.Follower() if options.follow else None
        package = options.against and earlier.install(options.against, Path(top, "earlier"))
        for name in options.workloads:
            started = time.monotonic()
            with scratch(folder, new_ext4=options.new_ext4):
                if package:
                    same = [
                        name,
                        "--dir",
                        str(folder),
                        "--rounds",
                        str(suite.rounds),
                        *["--full"] * suite.full,
                    ]
                    suite.earlier = earlier.Earlier(package, same)
                WORKLOADS[name](suite)
                if suite.earlier:
                    suite.earlier.close()
                if suite.follower:
                    suite.follower.wait()
                    return 0
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
            report.save(suite, options.json)  # A run that is cut short keeps what it has finished.
    print(report.markdown(suite))
    if options.chart:
        report.draw(suite, options.chart)
    if not options.saved:
        return 0
    growths = report.growths(suite.figures, [Figure(**figure) for figure in options.saved["figures"]])
    print(
        "\n"
        + report.table(["Ratio", "Change"], ([name, f"{growth:+.0%}"] for name, growth in growths.items()))
    )
    return int(
        options.tolerance is not None and any(growth > options.tolerance for growth in growths.values())
    )


if __name__ == "__main__":
    sys.exit(main())
