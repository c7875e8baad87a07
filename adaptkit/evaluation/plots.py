"""The report's figures, as SVG. Importing this module loads matplotlib."""

import io
import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Real
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from adaptkit.data import Interval, Utterance
from adaptkit.evaluation.scoring import Score

_STYLE: Any = {
    "svg.fonttype": "none",  # The browser draws the text, so that every script shows.
    "svg.hashsalt": "adaptkit",
    "text.parse_math": False,  # A transcript may hold dollar signs.
    "text.usetex": False,
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}
_WIDTH_INCHES, _CHARACTERS_PER_INCH = 9.0, 13
_GREY, _BLUE = "#a3abb5", "#1f6fb2"
_TITLES = {
    "log_likelihood": "Log likelihood per frame",
    "floored": "Gaussians at the variance floor",
    "starved": "Gaussians with too little data",
    "wer": "Word error rate (%)",
}
MAX_SPEAKERS = 40
MAX_SPECTROGRAM_SECONDS = 10.0


@contextmanager
def _figure(height_inches: float) -> Iterator[Figure]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield Figure(figsize=(_WIDTH_INCHES, height_inches), layout="constrained")


def _svg(figure: Figure) -> bytes:
    output = io.BytesIO()
    figure.savefig(output, format="svg", dpi=130, metadata={"Date": None, "Creator": None})
    return output.getvalue()


def _label(text: str, limit: int = 24) -> str:
    """Short enough for a figure, and free of the control characters that XML forbids."""
    text = "".join(character for character in text if character >= " ")
    # Names often differ only at the end.
    return text if len(text) <= limit else f"{text[: limit - 7]}…{text[-6:]}"


def speaker_bars(scores: Mapping[str, Score]) -> bytes:
    """Word error by speaker under each named score, for the speakers with the most at first."""
    rates = [{name: part.wer for name, part in s.by_speaker().items()} for s in scores.values()]
    speakers = sorted(rates[0], key=lambda name: -rates[0][name])[:MAX_SPEAKERS]
    places, width = np.arange(len(speakers)), 0.76 / len(scores)
    labels = [_label(speaker) for speaker in speakers]
    longest = max(map(len, labels))
    upright = (longest + 1) * len(labels) > _CHARACTERS_PER_INCH * (_WIDTH_INCHES - 1)
    with _figure(2.8 + upright * longest / _CHARACTERS_PER_INCH) as figure:
        axes = figure.subplots()
        for index, (name, rate) in enumerate(zip(scores, rates, strict=True)):
            heights = [rate.get(speaker, 0.0) for speaker in speakers]
            color = _BLUE if index == len(scores) - 1 else _GREY
            offset = (index - (len(scores) - 1) / 2) * width
            bars = axes.bar(places + offset, heights, width, label=name, color=color)
            if len(speakers) <= 12:
                axes.bar_label(bars, fmt="%.1f", padding=2, fontsize=8)
        axes.set_xticks(places, labels, rotation=90 if upright else 0)
        spare = max(0, 4 - len(speakers)) / 2
        axes.set_xlim(-0.6 - spare, len(speakers) - 0.4 + spare)
        axes.set_ylim(0, max(1.0, 1.1 * axes.get_ylim()[1]))
        axes.set_ylabel("Word error rate (%)")
        figure.legend(loc="outside upper right", ncols=len(scores))
        return _svg(figure)


def training_curves(rows: Sequence[Mapping[str, Any]]) -> bytes | None:
    """A panel for each metric that changes, with a line for each stage; ``None`` if none does."""
    metrics: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for number, row in enumerate(rows):
        for name, value in row.items():
            if name not in ("stage", "step") and isinstance(value, Real) and math.isfinite(value):
                line = metrics.setdefault(name, {}).setdefault(str(row.get("stage", "")), [])
                line.append((row.get("step", number), float(value)))
    # Two points would fill a panel with one steep line, however small the change.
    metrics = {
        name: lines
        for name, lines in metrics.items()
        if len({value for line in lines.values() for _, value in line}) > 1
        and max(map(len, lines.values())) > 2
    }
    if not metrics:
        return None
    stages = list(dict.fromkeys(stage for lines in metrics.values() for stage in lines))
    columns = len(metrics) if len(metrics) < 4 else 2 if len(metrics) == 4 else 3
    height = math.ceil(len(metrics) / columns)
    with _figure(2.3 * height + 0.4) as figure:
        handles = {}
        for place, (name, lines) in enumerate(metrics.items(), 1):
            axes = figure.add_subplot(height, columns, place)
            for stage, line in lines.items():
                color = f"C{stages.index(stage) % 10}"
                (handles[stage],) = axes.plot(*zip(*line, strict=True), ".-", color=color)
            title = _TITLES.get(name, name.replace("_", " ").capitalize())
            axes.set_title(_label(title, 40), loc="left", size=9)
            axes.set_xlabel("Step")
            axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
        if any(stages):
            labels = [_label(stage) for stage in handles]
            figure.legend(handles.values(), labels, loc="outside lower center", ncols=5)
        return _svg(figure)


def spectrogram(utterance: Utterance, tiers: Mapping[str, Sequence[Interval]]) -> bytes:
    """The start of an utterance's spectrogram, above a strip for each tier of its alignment."""
    from scipy.signal import spectrogram as short_time_power

    rate = min(utterance.audio.sample_rate, 16_000)
    samples = utterance.load(rate).numpy()[: round(MAX_SPECTROGRAM_SECONDS * rate)]
    seconds, window = len(samples) / rate, rate // 100
    emphasized = np.pad(samples[1:] - 0.97 * samples[:-1], window // 2 + 1)
    power = short_time_power(emphasized, rate, "hann", window, window * 3 // 4, 256)[2]
    decibels = 10 * np.log10(power + 1e-20)
    with _figure(2.9 + 0.35 * len(tiers)) as figure:
        ratios = [8] + [1] * len(tiers)
        top, *strips = figure.subplots(
            len(ratios), sharex=True, squeeze=False, height_ratios=ratios
        )[:, 0]
        extent = (0, seconds, 0, rate / 2000)
        floor = decibels.max() - 60
        top.imshow(decibels, "Greys", origin="lower", aspect="auto", extent=extent, vmin=floor)
        top.set_ylabel("Frequency (kHz)")
        for strip, (name, intervals) in zip(strips, tiers.items(), strict=True):
            strip.set_yticks([0.5], [name])
            strip.tick_params(axis="y", length=0)
            for interval in intervals:
                start, end = interval.start_seconds, min(interval.end_seconds, seconds)
                if start >= end:
                    continue
                strip.axvspan(start, end, facecolor="#e3eef8", edgecolor=_BLUE, linewidth=0.6)
                label = _label(interval.label)
                points = (end - start) / seconds * _WIDTH_INCHES * 64
                upright = 90 if points < 5 * len(label) else 0
                size = 6 if upright else 8
                middle = (start + end) / 2
                strip.text(
                    middle,
                    0.5,
                    label,
                    ha="center",
                    va="center",
                    size=size,
                    rotation=upright,
                    clip_on=True,
                )
                if strip is strips[0]:
                    top.vlines([start, end], *extent[2:], color=_BLUE, linewidth=0.6)
        top.set_xlim(0, seconds)
        (top, *strips)[-1].set_xlabel("Time (s)")
        return _svg(figure)
