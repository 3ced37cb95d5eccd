"""Run the benchmarks. Only ratios within one run mean anything on another machine."""

from __future__ import annotations

import argparse
import json
import math
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import earlier, peers, report
from benchmarks.harness import Figure, Suite, execute
from benchmarks.internals import temp
from benchmarks.workloads import GROUPS, WORKLOADS, named


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument(
        "workloads", nargs="*", metavar="WORKLOAD", help=f"any of {', '.join([*GROUPS, *WORKLOADS])}"
    )
    parser.add_argument("--full", action="store_true", help="the sizes that the targets are for; needs 20 GB")
    parser.add_argument("--rounds", type=int, help="13 in full, else 3")
    parser.add_argument(
        "--seconds",
        type=float,
        default=math.inf,
        help="end each race after this long, once it has three rounds",
    )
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
    try:
        options.workloads = named(options.workloads)
    except ValueError as error:
        parser.error(str(error))
    if options.rounds is not None and options.rounds < 1:
        parser.error("--rounds must be at least 1")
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


def isolate(top: str) -> None:
    """Keep the user's settings and credentials out of every process that a workload starts."""
    for name in [
        name for name in os.environ if name.startswith(("BUILDCACHE_", "AWS_", "CCACHE_", "PYTHONDONT"))
    ]:
        del os.environ[name]
    os.environ.update(XDG_CONFIG_HOME=top, NO_PROXY="127.0.0.1", no_proxy="127.0.0.1")


def main() -> int:
    options = parse()
    with tempfile.TemporaryDirectory(dir=options.dir) as top:
        isolate(top)
        if options.full:
            peers.install()
        folder = Path(top).resolve() / "work"
        suite = Suite(folder, options.full, options.rounds or (13 if options.full else 3), options.seconds)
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
