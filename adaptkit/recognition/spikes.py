"""Searching and timing CTC's output: a spike for each letter, with blanks between."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from adaptkit.features.frames import frame_mask
from adaptkit.language.units import Units
from adaptkit.models.ctc import UNKNOWN_LETTER
from adaptkit.search.tree.idle_frames import merge_runs

Spans = Sequence[tuple[int, int]]

_SURE = -0.01  # The log posterior of a sure blank.
# The doubt for each letter at which scores stay as they are; how steeply they are scaled from
# there, and how far; and the letters of a usual doubt that steady a short utterance's estimate.
_USUAL_DOUBT, _STEEPNESS, _SCALES, _PRIOR_LETTERS = 0.29, 1.4, (0.55, 2.7), 5
_ADAPTED_SCALES = 1.0, 1.3
# In seconds: how far a boundary lies before the middle of two spikes; how far a word reaches before
# its first spike and after its last, beside a pause; and the shortest gap that is a pause.
# They were fitted on two regions of TIMIT. ``python -m experiments.boundaries`` checks them.
_EARLY, _LEAD, _LAG, _PAUSE = 0.012, 0.02, 0.08, 0.2


def by_sureness(
    log_emissions: Tensor, lengths: Tensor, units: Units, adapted: bool = False
) -> Tensor:
    """Scale each item's scores, so that a language model counts for less the surer the network is.

    A network that doubts its letters, as with a strange accent, is also wrong where it seems sure.
    That is less so once it is ``adapted``.
    """
    ctc, real = units.ctc, frame_mask(lengths, log_emissions.shape[1])
    scores = log_emissions.detach()
    letters = ((scores[..., ctc.any_letter] > scores[..., ctc.blank]) & real).sum(1)
    doubt = (1 - scores.amax(2).where(real, 0).sum(1)) / (letters + _PRIOR_LETTERS)
    least, most = _ADAPTED_SCALES if adapted else _SCALES
    scales = ((_USUAL_DOUBT / doubt) ** _STEEPNESS).clamp(least, most)[:, None]
    scaled = log_emissions * scales[..., None]
    scaled[..., ctc.unknown_letter] += (
        scales - 1
    ) * UNKNOWN_LETTER  # That cost is not the network's.
    return scaled


def without_idle_frames(
    log_emissions: Tensor, sizes: Sequence[int], units: Units
) -> tuple[Tensor, list[np.ndarray]]:
    """Merge each run of sure blanks into a frame of its best scores. Gives the frames' edges."""
    emissions = log_emissions.detach().float().cpu().contiguous().numpy()
    merged, edges = np.empty_like(emissions), np.empty((len(sizes), emissions.shape[1] + 1), "i")
    counts = [
        merge_runs(emissions[row, :size], units.ctc.blank, _SURE, merged[row], edges[row])
        for row, size in enumerate(sizes)
    ]
    return torch.from_numpy(merged), [edges[row, : count + 1] for row, count in enumerate(counts)]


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


def letter_edges(
    columns: np.ndarray, words: Spans, units: Units, hop_seconds: float
) -> tuple[dict[int, float], dict[int, float]]:
    """Where the starts and the ends of :func:`letter_spans` belong, in frames."""
    early, lead, lag, pause = (seconds / hop_seconds for seconds in (_EARLY, _LEAD, _LAG, _PAUSE))
    letters, starts, ends = (
        letter_spans(columns, words, units),
        dict[int, float](),
        dict[int, float](),
    )
    # Letters reach only into pauses, and never into a tag or untranscribed speech.
    taken = np.flatnonzero(np.concatenate([[True], columns < units.num_speech_columns, [True]])) - 1
    for _, first, end in letters:
        starts[first] = max(first - lead, taken[taken.searchsorted(first) - 1] + 1)
        ends[end] = min(end + lag, taken[taken.searchsorted(end)])
    for (_, first, end), (_, following, _) in pairwise(letters):
        spike = first + np.count_nonzero(columns[first:end] == columns[first])
        if end == following or (following - end < pause and columns[end:following].min() >= 0):
            starts[following] = ends[end] = max((spike + following) / 2 - early, first + 0.25)
    return starts, ends
