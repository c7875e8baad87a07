"""What the models make of each phone of a sentence, before any of it is turned into a score."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.data import Interval, Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.features import Batch
from adaptkit.language.spoken.reading_aloud import Reader, Token
from adaptkit.language.spoken.written import Written
from adaptkit.models.durations import mean_durations
from adaptkit.recognition import Alignment, Recognizer
from adaptkit.recognition.refinement import refined
from adaptkit.recognition.rivals import unit_posteriors
from adaptkit.recognition.tracing import trace

ANY_SOUND = Token("<unk>", (), Written("<unk>", "<unk>", 0, "tag"))
MEASURES, LETTER_MEASURES = 13, 4
DEPTHS = (0.33, 0.58, 0.83)
_LONGEST_PAUSE_SECONDS = 2.0


class Evidence(NamedTuple):
    """A row for each of ``N`` phones, of one sentence or of several.

    Attributes:
        units: Each one's number among the model's.
        words, sentences: The numbers of its word and its sentence, counted from 0.
        posteriors: ``(N, U + 1)``, as :func:`unit_posteriors` gives them.
        measures: ``(N, MEASURES)``, and ``LETTER_MEASURES`` more from a checkpoint.
        hidden: ``(N, H)``, the means of that checkpoint's hidden layers. ``H`` may be 0.
    """

    units: Tensor
    words: Tensor
    sentences: Tensor
    posteriors: Tensor
    measures: Tensor
    hidden: Tensor

    @classmethod
    def joined(cls, parts: Sequence["Evidence"]) -> "Evidence":
        """Of single sentences, each with some phones."""
        moved, words = [], 0
        for number, part in enumerate(parts):
            moved.append(part._replace(words=part.words + words, sentences=part.sentences + number))
            words += int(part.words[-1]) + 1
        return cls(*map(torch.cat, zip(*moved, strict=True)))


@dataclass(frozen=True)
class Measured:
    """A sentence as it was said.

    Attributes:
        evidence: Of the phones of the tokens that have readings.
        places: The token that each of its words is.
        phones: Their names and times.
    """

    evidence: Evidence
    places: list[int]
    phones: list[Interval]


class Heard(NamedTuple):
    """One model's log emissions ``(1, T, P)`` for a sentence, and hidden layers ``(T, H)``."""

    recognizer: Recognizer
    batch: Batch
    emissions: Tensor
    hidden: Tensor


@torch.no_grad()
def hear(recognizer: Recognizer, sentence: Utterance, depths: Sequence[float] = ()) -> Heard:
    model, batch = recognizer.model, recognizer.batches([sentence])[0]
    if depths:
        emissions, hidden = model.emissions.with_layers(batch.features[0], depths)
        return Heard(recognizer, batch, emissions[None].cpu(), hidden.cpu())
    emissions = model(batch.features, batch.lengths).cpu()
    return Heard(recognizer, batch, emissions, emissions[0, :, :0])


@torch.no_grad()
def measure(heard: Heard, tokens: Sequence[Token], witness: Heard | None = None) -> Measured | None:
    """``None`` if the tokens do not fit into the sound. A ``witness`` is a checkpoint."""
    if (aligned := _aligned(heard, tokens)) is None:
        return None
    found, posteriors, owners = aligned
    model, spans = heard.recognizer.model, found.hypothesis._unit_spans()
    numbers = {unit: number for number, unit in enumerate(model.units.lengths)}
    units = torch.tensor([numbers[unit] for unit, _, _ in spans], dtype=torch.int64)
    places, words = np.unique(owners, return_inverse=True)
    measures = _measures(found, heard.recognizer, posteriors, units, words)
    phones, hidden = found.hypothesis.unit_intervals, torch.zeros(len(spans), 0)
    if witness is not None:
        measures = torch.cat([measures, _letter_measures(witness, tokens, owners)], 1)
        hidden = _pooled(witness, phones)
    evidence = Evidence(
        units, torch.from_numpy(words), torch.zeros_like(units), posteriors, measures, hidden
    )
    exact = refined(found.hypothesis, (), found._recording).unit_intervals
    return Measured(evidence, places.tolist(), exact)


def squashed(values: Tensor) -> Tensor:
    """Log likelihoods have long tails."""
    return values.sign() * values.abs().log1p()


def leads(posteriors: Tensor, units: Tensor) -> Tensor:
    """How far each phone's own log posterior is ahead of its best rival's."""
    rivals = posteriors.scatter(1, units[:, None], -torch.inf).amax(1)
    return posteriors.gather(1, units[:, None])[:, 0] - rivals


def _aligned(heard: Heard, tokens: Sequence[Token]) -> tuple[Alignment, Tensor, np.ndarray] | None:
    """With its units' posteriors, and the token of each."""
    recognizer, batch, emissions, _ = heard
    (found,) = trace(recognizer, batch, [tokens], None, emissions=emissions)
    if found is None:
        return None
    recording = Recording(batch.utterances[0], recognizer.model.front_end.hop_seconds)
    alignment = Alignment.of(found, tokens, recording, recognizer)
    path, scale = alignment.hypothesis, recognizer.weights.posterior_scale
    starts = [first for _, first, _ in path._unit_spans()]
    owners = np.searchsorted([first for first, _ in path.spans], starts, "right") - 1
    return alignment, unit_posteriors(path, emissions[0], scale), owners


def _measures(
    found: Alignment, recognizer: Recognizer, posteriors: Tensor, units: Tensor, words: np.ndarray
) -> Tensor:
    model, frames = recognizer.model, found._trace.frames
    first, end = (
        np.array([span[1:] for span in found.hypothesis._unit_spans()], int).reshape(-1, 2).T
    )
    means = mean_durations(*model.log_durations()).cpu().numpy().clip(max=len(frames))

    def total(values: np.ndarray) -> np.ndarray:
        sums = np.concatenate([[0], np.nan_to_num(values).cumsum(dtype=np.float64)])
        return sums[end] - sums[first]

    size, hop, lead = end - first, model.front_end.hop_seconds, leads(posteriors, units).numpy()
    usual = total(means[frames["column"]] * (frames["duration"] > 0)).clip(min=1)
    pauses = ((first[1:] - end[:-1]) * hop).clip(max=_LONGEST_PAUSE_SECONDS) ** 0.5
    fits = [posteriors.gather(1, units[:, None])[:, 0].numpy(), lead, total(frames["margin"])]
    fits = [*fits, *(each / size for each in fits), total(frames["shortfall"]) / size]
    others = [
        np.log(size * hop),
        np.log(size / usual),
        np.append(0, pauses)[: len(size)],
        np.append(pauses, 0)[: len(size)],
        np.diff(words, prepend=-1),
        np.diff(words, append=words[-1:] + 1),
    ]
    return torch.cat(
        [squashed(torch.tensor(np.array(fits))), torch.tensor(np.array(others))]
    ).T.float()


def _letter_measures(witness: Heard, tokens: Sequence[Token], owners: np.ndarray) -> Tensor:
    """Of the letters that lie as far through the word as each phone, and of all the word's."""
    model, measures = witness.recognizer.model, torch.zeros(len(owners), LETTER_MEASURES)
    spelt = [_spelt(token, Reader(model.lexicon)) for token in tokens]
    if (aligned := _aligned(witness, spelt)) is None:
        return measures
    found, posteriors, theirs = aligned
    letters = [model.units.ctc_column(unit) for unit, _, _ in found.hypothesis._unit_spans()]
    every = squashed(leads(posteriors, torch.tensor(letters, dtype=torch.int64)))
    for place in np.intersect1d(owners, theirs):
        own, rows = every[theirs == place], np.flatnonzero(owners == place)
        for number, row in enumerate(rows):
            near = own[number * len(own) // len(rows) : -(-(number + 1) * len(own) // len(rows))]
            measures[row] = torch.stack([near.mean(), near.min(), own.mean(), own.min()])
    return measures


def _spelt(token: Token, reader: Reader) -> Token:
    texts = (" ".join(reading) for reading in token.readings)
    readings = tuple(dict.fromkeys(filter(None, map(reader._spelled, texts))))
    return replace(token, readings=readings) if readings else ANY_SOUND


def _pooled(witness: Heard, phones: Sequence[Interval]) -> Tensor:
    hop, count = witness.recognizer.model.front_end.hop_seconds, len(witness.hidden)
    times = torch.tensor([(each.start_seconds, each.end_seconds) for each in phones]).view(-1, 2)
    first, end = (times / hop).clamp(max=torch.tensor([count - 1, count])).T[..., None]
    frames = torch.arange(count)
    shares = (end.minimum(frames + 1) - first.maximum(frames)).clamp(min=0)
    return (shares / shares.sum(1, keepdim=True).clamp(min=1e-6) @ witness.hidden).half()
