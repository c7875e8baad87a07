"""Confidence intervals by resampling utterances or speakers.

After Bisani and Ney, "Bootstrap estimates for confidence intervals in ASR performance evaluation".
"""

import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np

from adaptkit.data.formats.entries import some
from adaptkit.errors import InputError
from adaptkit.evaluation.scoring import Score, UtteranceScore

Unit = Literal["utterance", "speaker"]


@dataclass(frozen=True)
class Estimate:
    """A measured value and its 95% interval. All are NaN where the value is undefined."""

    value: float
    low: float
    high: float

    def __format__(self, spec: str) -> str:
        if math.isnan(self.value):
            return "n/a"
        spec = spec or ".2f"
        return f"{self.value:{spec}} [{self.low:{spec}}, {self.high:{spec}}]"

    def __str__(self) -> str:
        return format(self)

    def to_dict(self) -> dict[str, float | None]:
        """The three numbers, with ``None`` for NaN, which JSON lacks."""
        return {name: None if math.isnan(x) else x for name, x in asdict(self).items()}


@dataclass(frozen=True)
class Comparison:
    """Two systems on the same utterances.

    Attributes:
        wer_difference: The system's rate less the baseline's, in points. Negative is better.
        errors_removed: The share of the baseline's word errors that the system lacks, in percent.
        ser_difference: As ``wer_difference``, for sentences.
        sentence_errors_removed: As ``errors_removed``, for sentences.
    """

    baseline: Score
    system: Score
    wer_difference: Estimate
    errors_removed: Estimate
    ser_difference: Estimate
    sentence_errors_removed: Estimate

    @property
    def significant(self) -> bool:
        """Whether the interval of the WER difference leaves out zero."""
        return self.wer_difference.high < 0 or self.wer_difference.low > 0

    def to_dict(self) -> dict[str, Any]:
        """Both scores and the four estimates, ready for JSON."""
        return {name: part.to_dict() for name, part in vars(self).items()}

    def __str__(self) -> str:
        return (
            f"WER {self.baseline.wer:.2f}% -> {self.system.wer:.2f}%. With 95% intervals:\n"
            f"  change, in points      {self.wer_difference:+.2f}\n"
            f"  errors removed, in %   {self.errors_removed:.1f}"
        )


def confidence_interval(
    score: Score,
    rate: Literal["wer", "ser"] = "wer",
    *,
    unit: Unit = "utterance",
    resamples: int = 5000,
    seed: int = 0,
) -> Estimate:
    """A score's word or sentence error rate, with its interval. See ``compare`` for the rest."""
    if rate not in ("wer", "ser"):
        raise InputError(f"The rate must be 'wer' or 'ser', not {rate!r}.")
    rows = [(u.errors, u.words) if rate == "wer" else (u.errors > 0, 1) for u in score.utterances]
    errors, total = _totals(rows, score, unit, resamples, seed)
    return _estimate(errors, np.maximum(total, 1))


def compare(
    baseline: Score,
    system: Score,
    *,
    unit: Unit = "utterance",
    resamples: int = 5000,
    seed: int = 0,
) -> Comparison:
    """Compare two scores of the same utterances by a paired bootstrap.

    Args:
        unit: What is drawn with replacement. Utterances tell how sure the result is for these
            speakers. Speakers tell how it would carry over to others, but need a dozen or more.
    """
    # Sorting is stable, so ids that pooled scores repeat pair up in order.
    baseline_sorted = Score(tuple(sorted(baseline.utterances, key=lambda u: u.id)))
    first, second = baseline_sorted.utterances, sorted(system.utterances, key=lambda u: u.id)
    if differing := sorted(_census(first) ^ _census(second)):
        raise InputError(
            f"The two scores differ in their references: {some([d[0][0] for d in differing])}. "
            "Score both systems against the same data."
        )
    rows = [
        (old.words, old.errors, new.errors, 1, old.errors > 0, new.errors > 0, new.words)
        for old, new in zip(first, second, strict=True)
    ]
    totals = _totals(rows, baseline_sorted, unit, resamples, seed)
    estimates = []
    # With alternatives in the reference, the two may be scored on readings of other lengths.
    shares = np.maximum(totals[0], 1) / np.maximum(totals[6], 1)
    for size, before, after in ((*totals[:2], totals[2] * shares), totals[3:6]):
        estimates.append(_estimate(after - before, np.maximum(size, 1)))
        estimates.append(_estimate(before - after, before))
    return Comparison(baseline, system, *estimates)


def _census(utterances: Iterable[UtteranceScore]) -> set[tuple[tuple[str, int], int]]:
    return set(Counter((u.id, -1 if u.chosen else u.words) for u in utterances).items())


def _totals(
    rows: Sequence[Sequence[int]], score: Score, unit: Unit, resamples: int, seed: int
) -> np.ndarray:
    """``(columns, 1 + resamples)``: the sums of the rows as they are, then of each resample."""
    if not rows or resamples < 1 or unit not in ("utterance", "speaker"):
        raise InputError(
            "A bootstrap needs utterances, resamples, and 'utterance' or 'speaker' as its unit."
        )
    counts = np.array(rows, dtype=np.int64)
    if unit == "speaker":
        speakers = np.array([utterance.speaker for utterance in score.utterances])
        counts = np.stack([counts[speakers == name].sum(axis=0) for name in np.unique(speakers)])
    # Few rows are distinct, so drawing how often each occurs is far cheaper than drawing rows.
    distinct, occurrences = np.unique(counts, axis=0, return_counts=True)
    draws = np.random.default_rng(seed).multinomial(
        len(counts), occurrences / len(counts), resamples
    )
    return (np.vstack([occurrences, draws]) @ distinct).T


def _estimate(numerator: np.ndarray, denominator: np.ndarray) -> Estimate:
    """A percentage and its interval, over the resamples in which it is defined."""
    defined = denominator > 0
    if not defined[0]:
        return Estimate(math.nan, math.nan, math.nan)
    percent = 100 * numerator[defined] / denominator[defined]
    return Estimate(float(percent[0]), *np.percentile(percent, [2.5, 97.5]).tolist())
