"""Finding the words that are only noise, and the speech that lies outside the grammar."""

import math
from functools import cache
from itertools import groupby

import numpy as np
from torch import Tensor

from adaptkit.data import Audio
from adaptkit.features.vad import has_voice
from adaptkit.language import Grammar
from adaptkit.models import AcousticModel
from adaptkit.recognition.filler import filler_cost
from adaptkit.recognition.fit import PathFit
from adaptkit.recognition.hypothesis import Hypothesis

NO_VOICE, OUTSIDE = "no voice", "outside the grammar"

# In filler costs a frame. Clear speech gains about 2.5 over one state, and noise about nothing.
_LEAST_GAIN = 0.75
# Beside real words, only those that gain nothing for this long are doubted.
_LONG_SECONDS = 0.5
# Shares of the distance from a frame's best state to its average one. Whole words may fall further
# short if the filler finds none better, by as much as it has others to choose from.
_MOST_SHORTFALL, _UNRIVALLED_SHORTFALL, _UNRIVALLED_COSTS = 0.19, 0.2, 0.2
# One whole word that trails the filler by this much, times the log of the number of the model's
# other words, is one of those. The more there are, the further the best of them leads by chance.
_ONE_WORD_COSTS, _LEAST_OTHERS = 0.25, 5


def noise_words(
    hypothesis: Hypothesis,
    log_emissions: Tensor,
    scored: np.ndarray | None,
    model: AcousticModel,
    audio: Audio,
) -> list[int]:
    """The places of the words that one state explains about as well, and that have no vowel.

    The first test spares a whisper, and the second speech in loud noise. ``log_emissions`` is
    ``(T, P)``. If only some of its states were scored, ``scored (P,)`` marks them.
    """
    emissions, spans, gains = log_emissions.cpu().numpy(), hypothesis.spans, []
    emitted, hop = (
        emissions[np.arange(len(emissions)), hypothesis.columns],
        model.front_end.hop_seconds,
    )
    if model.units.is_ctc:  # Only the blank can be held, and the letters have columns in common.
        scored = np.arange(model.units.num_columns) == model.units.ctc.blank
    for first, end in spans:
        totals = emissions[first:end].sum(0)
        gains.append(
            emitted[first:end].sum() - (totals if scored is None else totals[scored]).max()
        )
    read, frames = cache(audio.read), sum(end - first for first, end in spans)
    weak = sum(gains) < _LEAST_GAIN * filler_cost(model) * frames
    if weak and not has_voice(read(), audio.sample_rate, 0, audio.seconds):
        return list(range(len(spans)))
    noise = []
    for flat, group in groupby(range(len(spans)), lambda place: gains[place] <= 0):
        run = list(group)
        start, stop = hop * spans[run[0]][0], hop * spans[run[-1]][1]
        long = hop * sum(spans[place][1] - spans[place][0] for place in run) >= _LONG_SECONDS
        if flat and long and not has_voice(read(), audio.sample_rate, start, stop):
            noise += run
    return noise


def fits_grammar(fit: PathFit, model: AcousticModel, grammar: Grammar, count: int = 0) -> bool:
    """Whether one utterance's ``count`` words beat the filler."""
    costs, units = float(fit.margin.sum() / fit.speech.sum()), model.units
    if units.is_ctc or any(
        len(spelling) > 1 for spellings in model.lexicon.values() for spelling in spellings
    ):
        return costs <= 1
    others = max(len(units.lengths) - len(grammar.words), _LEAST_OTHERS)
    if costs > 1 or (count == 1 and costs > _ONE_WORD_COSTS * math.log(others)):
        return False
    # A loop of whole words says little that the grammar cannot, so any state may follow any other.
    rivals = max(1 - len(grammar.words) / len(units.lengths), 0) * (costs <= _UNRIVALLED_COSTS)
    most = _MOST_SHORTFALL + rivals * _UNRIVALLED_SHORTFALL
    return bool(fit.shortfall[fit.speech].sum() <= most * fit.spread[fit.spoken].sum())
