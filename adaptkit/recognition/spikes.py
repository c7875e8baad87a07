"""Times from a CTC path, which marks each letter by a spike somewhere within its sound."""

from collections.abc import Sequence

import numpy as np

from adaptkit.language.units import Units

Spans = Sequence[tuple[int, int]]

_LEAD, _LAG, _PAUSE_SECONDS = 0.03, 0.05, 0.2


def letter_spans(columns: np.ndarray, words: Spans, units: Units) -> list[tuple[str, int, int]]:
    """Each letter of these words, which lasts until the next one's spike."""
    spans: list[tuple[str, int, int]] = []
    for first, end in words:
        inside = columns[first:end]
        letters = (inside >= 0) & (inside < units.ctc.blank) & (np.diff(inside, prepend=-1) != 0)
        starts = (first + np.flatnonzero(letters)).tolist()
        spans += zip(
            (units.names[columns[n]] for n in starts), starts, [*starts[1:], end], strict=False
        )
    return spans


def word_edges(columns, words, units, hop_seconds):
    return {}, {}
