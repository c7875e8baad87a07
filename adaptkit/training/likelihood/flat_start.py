"""A first model from nothing but transcripts and loudness."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from scipy.ndimage import maximum_filter1d, minimum_filter1d
from torch import Tensor

from adaptkit.features import Batch, FeatureExtractor, FrontEnd
from adaptkit.language import Lexicon
from adaptkit.models import AcousticModel
from adaptkit.models.estimation import update_mixture
from adaptkit.models.statistics import all_reduce
from adaptkit.recognition.decoder import transcripts_of
from adaptkit.training.data import TrainingData, accumulate

# Speech is taken to begin this far up from an utterance's quiet level towards its loud one.
_SPEECH_LEVEL = 0.3
# On the same scale, what stays this long within this range, and under this level, is not speech.
_STEADY_SECONDS, _STEADY_RANGE, _STEADY_LEVEL = 0.75, 0.15, 0.7
_SECONDS_PER_STATE, _FEWEST_STATES, _MOST_STATES = 0.035, 3, 30


def word_lengths(
    front_end: FeatureExtractor, lexicon: Lexicon, data: TrainingData
) -> dict[str, int]:
    """A number of states for each whole word that suits how long it takes to say.

    Each utterance's loud frames are shared among its words in proportion to the estimates so
    far, which start from the spelling.
    """
    numbers = {word: number for number, word in enumerate(lexicon)}
    tokens, owners, totals = list[int](), list[int](), list[float]()
    for batch in data:
        for words, loud in zip(transcripts_of(batch), _loud_frames(front_end, batch), strict=True):
            tokens += [numbers[lexicon.find(word) or word] for word in words]
            owners += [len(totals)] * len(words)
            totals.append(loud.sum() * front_end.hop_seconds)

    def mean_by_word(values: np.ndarray, prior: np.ndarray) -> np.ndarray:
        sums = [np.bincount(tokens, part, len(numbers)) for part in (values, np.ones(len(tokens)))]
        total, count = all_reduce(torch.tensor(np.stack(sums), device=device)).cpu().numpy()
        return (total + 0.5 * prior) / (count + 0.5)

    device = front_end.device
    spelled = seconds = np.array([0.2 + 0.04 * len(word) for word in numbers])
    for _ in range(10):
        expected = np.bincount(owners, seconds[tokens], len(totals))
        seconds = mean_by_word(
            seconds[tokens] * np.take(totals, owners) / expected[owners], spelled
        )
    step = max(_SECONDS_PER_STATE, 2.5 * front_end.hop_seconds)
    lengths = np.clip(np.rint(seconds / step), _FEWEST_STATES, _MOST_STATES).astype(int)
    return dict(zip(numbers, lengths.tolist(), strict=True))


def flat_start(model: AcousticModel, data: TrainingData, floor: Tensor) -> None:
    """Spread each transcript's states evenly over its loud frames, and estimate from that."""
    update_mixture(model.mixture, accumulate(model.mixture, _even_alignments(model, data)), floor)


def _even_alignments(model: AcousticModel, data: TrainingData) -> Iterator[tuple[Tensor, Tensor]]:
    units, recognizer = model.units, data.aligner.recognizer(model)
    for batch in data:
        columns = np.full(batch.features.shape[:2], -1)
        for row, words, loud in zip(
            columns, transcripts_of(batch), _loud_frames(model.front_end, batch), strict=True
        ):
            spellings = (model.lexicon[word][0] for word in recognizer.spell(words))
            states = [column for spelling in spellings for column in units.columns(spelling)]
            if loud.sum() < len(states) or not units.silences:
                loud[:] = True
            if states:
                row[: len(loud)][loud] = _spread(states, loud.sum())
            if units.silences:
                quiet = ~loud if states else np.ones_like(loud)
                silence = [column for columns in units.silence_columns for column in columns]
                row[: len(loud)][quiet] = _spread(silence, quiet.sum())
        features = model.observe(batch.features, batch.lengths)
        yield features, torch.from_numpy(columns).to(model.device)


def _spread(states: Sequence[int], frames: int) -> np.ndarray:
    return np.take(states, np.arange(frames) * len(states) // max(frames, 1))


def _loud_frames(front_end: FeatureExtractor, batch: Batch) -> list[np.ndarray]:
    if front_end.energy_column is not None:
        energies = list(batch.features[..., front_end.energy_column].cpu().numpy())
    elif front_end.spectral:  # It was told to do without the energy.
        return [np.abs(np.linspace(-1, 1, size)) < 0.8 for size in batch.sizes]
    else:
        rate, hop = front_end.sample_rate, front_end.hop_seconds
        meter = FrontEnd(rate, "fbank", max(hop, 0.025), hop, num_filters=1)
        energies = [meter.static(u.load(rate)[None])[0][0, :, -1].numpy() for u in batch.utterances]
    masks = []
    for row, size in zip(energies, batch.sizes, strict=True):
        quiet = np.quantile(row[:size], 0.05)
        above, span = row[:size] - quiet, row[:size].max() - quiet
        loud = row[:size] >= quiet + _SPEECH_LEVEL * span
        # That normalisation levels the energy of speech too.
        if front_end.arguments.get("normalization") != "recursive":
            loud &= ~_steady_background(above, span, front_end.hop_seconds)
        masks.append(loud)
    return masks


def _steady_background(energy: np.ndarray, span: float, hop_seconds: float) -> np.ndarray:
    """Long level stretches well below the peak. Beside digital silence they would pass for loud."""
    width = round(_STEADY_SECONDS / hop_seconds) | 1
    highest = maximum_filter1d(energy, width, mode="constant", cval=np.inf)
    lowest = minimum_filter1d(energy, width)
    level = (highest - lowest < _STEADY_RANGE * span) & (highest < _STEADY_LEVEL * span)
    return maximum_filter1d(level & ((highest + lowest) / 2 > _SPEECH_LEVEL * span), width)
