"""The suite's results as Markdown tables, JSON and a chart, and compared with an earlier run's."""

from __future__ import annotations

import json
import os
import platform
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from benchmarks.harness import FLOOR, OURS, Figure, Suite

CHARTED = ["Restore, small rules", "Restore, one large tree"]
CHARTED += ["Store, small rules of 4 KiB files", "Store, one large tree"]


def number(value: float) -> str:
    return (
        f"{value:,.0f}"
        if value >= 99.5 or value == int(value)
        else f"{value:.3g}"
        if value >= 1
        else f"{value:.2g}"
    )


def duration(microseconds: float) -> str:
    unit, scale = ("s", 1e6) if microseconds >= 1e6 else ("ms", 1e3) if microseconds >= 1e3 else ("µs", 1)
    return f"{number(microseconds / scale)} {unit}"


def table(header: list[str], rows: Iterable[list[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def verdict(figure: Figure) -> str:
    if figure.at_most is None:
        return ""
    return f"at most {number(figure.at_most)}: {'**missed**' if figure.missed else 'met'}"


def markdown(suite: Suite) -> str:
    figures = {(figure.workload, figure.name): figure for figure in suite.figures}
    rows = []
    for timing in suite.timings:
        lead = [timing.workload, str(timing.rounds), f"{duration(timing.microseconds[OURS])}/{timing.per}"]
        for peer, microseconds in timing.microseconds.items():
            if peer != OURS:
                figure = figures.pop((timing.workload, f"to {peer}"))
                rows.append([*lead, peer, duration(microseconds), number(figure.value), verdict(figure)])
                lead = ["", "", ""]
    others = [
        [each.workload, each.name, f"{number(each.value)} {each.unit}", verdict(each)]
        for each in figures.values()
    ]
    parts = [machine(suite)]
    parts += (
        [table(["Workload", "Rounds", "Ours", "Beside", "Theirs", "Ours / theirs", "Target"], rows)]
        if rows
        else []
    )
    parts += [table(["Workload", "Measure", "Result", "Target"], others)] if others else []
    return "\n\n".join([*parts, *(f"Skipped {what}" for what in suite.skipped)])


def machine(suite: Suite) -> str:
    size = "Full sizes" if suite.full else "Quick sizes, at which the targets do not apply"
    peers = "".join(f", {name} {version}" for name, version in sorted(suite.versions.items()))
    return (
        f"{size}; {os.cpu_count()} {platform.machine()} cores, "
        f"Linux {platform.release().partition('-')[0]}, Python {platform.python_version()}{peers}."
    )


def save(suite: Suite, path: Path) -> None:
    results = {
        "machine": machine(suite),
        "full": suite.full,
        "timings": list(map(asdict, suite.timings)),
        "figures": list(map(asdict, suite.figures)),
    }
    path.write_text(json.dumps(results, indent=1) + "\n")


def growths(figures: list[Figure], saved: list[Figure]) -> dict[str, float]:
    """By how much each ratio that both runs have has grown: 0.1 is a tenth worse."""
    before = {(figure.workload, figure.name): figure.value for figure in saved}
    return {
        f"{figure.workload}, {figure.name}": figure.value / before[figure.workload, figure.name] - 1
        for figure in figures
        if figure.unit == "x" and before.get((figure.workload, figure.name))
    }


def draw(suite: Suite, path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    timings = [timing for name in CHARTED for timing in suite.timings if timing.workload == name]
    canvas = Canvas(figsize=(9, 4.5), layout="constrained")
    canvas.suptitle("Time per file: shorter is faster")
    for position, timing in enumerate(timings, start=1):
        axes, times = canvas.add_subplot(2, 2, position), timing.microseconds
        colours = [{OURS: "#1f6feb", FLOOR: "#24292f"}.get(name, "#afb8c1") for name in times]
        bars = axes.barh(list(times), list(times.values()), color=colours)
        axes.bar_label(bars, [duration(value) for value in times.values()], padding=3)
        axes.set(title=timing.workload, xticks=[], xlim=(0, 1.25 * max(times.values())))
        axes.invert_yaxis()
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    canvas.savefig(path, dpi=100)
