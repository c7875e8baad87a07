"""The results as a table and a plot."""

import math
import os
import platform
import re
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import torch
from matplotlib.figure import Figure

from benchmarks.harness import Cost, Result

_UNITS = {
    "faster": "x faster",
    "time": "x the time",
    "memory": "x the memory",
    "seconds": " s",
    "megabytes": " MB more",
}
_COLORS = {True: "tab:green", False: "tab:red", None: "tab:gray"}


def machine(device: torch.device) -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    parts = [named[1] if named else platform.processor(), f"{os.cpu_count()} cores"]
    if device.type == "cuda":
        parts.append(torch.cuda.get_device_name(device))
    return ", ".join([*parts, *(f"{name} {version(name)}" for name in ("torch", "numba"))])


def summary(result: Result) -> str:
    return ", ".join(filter(None, [result.work, _figure(result), _verdict(result)]))


def table(results: Sequence[Result]) -> str:
    """Markdown, padded so that it also reads well in a terminal."""
    lines = [["Work", "Time, memory", "Beside", "Time, memory", "Result", "Target"]]
    for r in results:
        lines.append([r.work, _cost(r.ours), r.beside, _cost(r.theirs), _figure(r), _verdict(r)])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def write(
    folder: Path, results: Sequence[Result], notes: Sequence[str], device: torch.device
) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    text = "\n\n".join([machine(device), table(results), *notes])
    (folder / "results.md").write_text(text + "\n", encoding="utf-8")
    ratios = [r for r in results if r.kind not in ("seconds", "megabytes")]
    _plot(ratios, machine(device)).savefig(folder / "ratios.png")


def _plot(results: Sequence[Result], title: str) -> Figure:
    groups = {
        "Times faster (the mark is the least wanted)": [r for r in results if r.kind == "faster"],
        "Times the cost (the mark is the most wanted)": [r for r in results if r.kind != "faster"],
    }
    figure = Figure((12, 2 + 0.36 * len(results)), layout="constrained")
    figure.suptitle(title)
    heights = [len(group) + 1 for group in groups.values()]
    panels = figure.subplots(2, height_ratios=heights)
    for axes, (label, group) in zip(panels, groups.items(), strict=True):
        figures = [result.figure for result in group]
        axes.barh(range(len(group)), figures, color=[_COLORS[r.met] for r in group])
        marks = [result.target or math.nan for result in group]
        axes.plot(marks, range(len(group)), "k|", markersize=16)
        axes.set_yticks(range(len(group)), [f"{r.work}\nbeside {r.beside}" for r in group], size=8)
        axes.secondary_yaxis("right").set_ticks(range(len(group)), list(map(_number, figures)))
        widest = max([10, *(value for value in figures + marks if value > 0)])
        axes.set(xlim=(0.01, 2 * widest), ylim=(len(group), -1), xscale="log", xlabel=label)
    return figure


def _number(value: float) -> str:
    return f"{value:,.0f}" if value >= 20 else f"{value:.2f}" if value < 2 else f"{value:.1f}"


def _cost(cost: Cost) -> str:
    parts = []
    if not math.isnan(cost.seconds):
        scale, unit = (1, "s") if cost.seconds >= 1 else (1e3, "ms")
        parts.append(f"{cost.seconds * scale:.3g} {unit}")
    if not math.isnan(cost.bytes):
        parts.append(f"{cost.bytes / 1e6:,.0f} MB")
    return ", ".join(parts)


def _figure(result: Result) -> str:
    return "" if math.isnan(result.figure) else _number(result.figure) + _UNITS[result.kind]


def _verdict(result: Result) -> str:
    if result.met is None:
        return ""
    bound = "at least" if result.kind == "faster" else "at most"
    return f"{bound} {result.target:g}: {'met' if result.met else 'MISSED'}"
