"""Run the benchmarks. Only ratios within one run mean anything on another machine."""

from __future__ import annotations

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path

from benchmarks import engine, network, report, tools, upkeep
from benchmarks.harness import Figure, Suite
from buildcache.disk import temp

WORKLOADS = {
    workload.__name__: workload
    for workload in (
        *(
            engine.small,
            engine.profile,
            engine.tree,
            engine.large,
            engine.already_right,
            engine.copies,
            engine.two_processes,
        ),
        *(engine.values, engine.needs, tools.run_hit, tools.scons, tools.dune),
        *(network.pull, network.slices, network.huge_file, network.compression, network.serve),
        *(upkeep.trim, upkeep.policies, upkeep.scale),
    )
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("workloads", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join(WORKLOADS)}")
    parser.add_argument("--full", action="store_true", help="the sizes that the targets are for; needs 20 GB")
    parser.add_argument("--rounds", type=int, help="5 in full, else 3")
    parser.add_argument("--dir", help="a folder on the file system to measure")
    parser.add_argument("--json", type=Path, default=Path("bench.json"), help="where to save the results")
    parser.add_argument("--chart", type=Path, help="draw small and tree to this image")
    parser.add_argument("--compare", type=Path, metavar="JSON", help="show each ratio beside a saved run's")
    parser.add_argument("--tolerance", type=float, help="fail if a ratio has grown by more, such as 0.25")
    options = parser.parse_args()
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


def main() -> int:
    options = parse()
    with tempfile.TemporaryDirectory(dir=options.dir) as folder:
        for name in [name for name in os.environ if name.startswith(("BUILDCACHE_", "AWS_"))]:
            del os.environ[name]
        os.environ |= {"XDG_CONFIG_HOME": folder, "NO_PROXY": "127.0.0.1", "no_proxy": "127.0.0.1"}
        suite = Suite(
            Path(folder).resolve() / "work", options.full, options.rounds or (5 if options.full else 3)
        )
        for name in options.workloads or WORKLOADS:
            started = time.monotonic()
            suite.folder.mkdir()
            WORKLOADS[name](suite)
            temp.remove(str(suite.folder))
            print(f"{name}: {time.monotonic() - started:.0f} s", file=sys.stderr)
    print(report.markdown(suite))
    report.save(suite, options.json)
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
