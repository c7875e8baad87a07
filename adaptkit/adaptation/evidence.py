"""A speaker's aligned speech, from which every method takes its statistics."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from adaptkit.data import Corpus
from adaptkit.features import Batch
from adaptkit.models import (
    AcousticModel,
    DurationStats,
    GaussianStats,
    TransformStats,
)
from adaptkit.models.durations import visit_scores
from adaptkit.recognition import Hypothesis, Recognizer
from adaptkit.recognition.decoder import transcripts_of

_LEAST_TRUST = 0.5


class Labeled(NamedTuple):
    """A batch with the state, the visit's length (as in ``Paths``) and the weight of each frame."""

    batch: Batch
    columns: Tensor
    durations: Tensor
    weights: Tensor


@dataclass(frozen=True, eq=False)
class Evidence:
    """Utterances aligned to their transcripts, or to what the recogniser made of them.

    Attributes:
        recognizer: The one that aligned them, adapted as far as it then was.
        batches: Their features.
        hypotheses: The alignment of each utterance that has one, by id.
        weights: How much each of an utterance's frames counts, ``(T,)`` by id. An utterance that
            has no entry does not count.
        supervised: Whether the words come from transcripts.
        notes: Append to it what the user should know. It ends up in the profile.
        held_out: Transcribed speech that has no weights, and serves to judge the result.
    """

    recognizer: Recognizer
    batches: Iterable[Batch]
    hypotheses: Mapping[str, Hypothesis]
    weights: Mapping[str, np.ndarray]
    supervised: bool
    notes: list[str] = field(default_factory=list)
    held_out: Corpus = field(default_factory=Corpus)

    @classmethod
    def collect(
        cls,
        recognizer: Recognizer,
        batches: Iterable[Batch],
        supervised: bool,
        confidence: bool = False,
    ) -> Self:
        """Align or recognise ``batches``, which must be re-iterable. Every frame counts fully."""
        hypotheses, notes = {}, []
        for batch in batches:
            if supervised:
                found = recognizer.decode(batch, transcripts_of(batch), confidence=confidence)
            else:
                found = recognizer.recognize_batch(batch, confidence=confidence)
            for utterance, size, hypothesis in zip(
                batch.utterances, batch.sizes, found, strict=True
            ):
                if hypothesis.rejected:
                    notes.append(f"left out {utterance.id}: {hypothesis.rejected}")
                elif hypothesis.found:
                    hypotheses[utterance.id] = hypothesis
                elif supervised:
                    why = recognizer.misfit(utterance.words or (), size)
                    notes.append(f"left out {utterance.id}: {why}")
                else:
                    notes.append(f"left out {utterance.id}: no sentence of the grammar fits it")
        weights = {name: np.ones(len(h.columns), np.float32) for name, h in hypotheses.items()}
        return cls(recognizer, batches, hypotheses, weights, supervised, notes)

    def weighted(self, weigh: Callable[[str, Hypothesis], np.ndarray | float]) -> Self:
        """Multiply the weights by ``weigh(id, hypothesis)``: a number, or one for each frame."""
        weights = {
            name: weights * weigh(name, self.hypotheses[name])
            for name, weights in self.weights.items()
        }
        return replace(self, weights={name: w for name, w in weights.items() if w.any()})

    @property
    def frames(self) -> float:
        """The frames' total weight."""
        return float(sum(weights.sum(dtype=np.float64) for weights in self.weights.values()))

    def trusted(self, wholly: bool = True) -> Corpus:
        """The utterances that have words and no doubted part, with their labels as transcripts.

        A word that the lexicon cannot spell, such as a network's ``<unk>``, is a doubted part.
        Unless they must be trusted ``wholly``, their mean weight decides.
        """
        utterances = {u.id: u for batch in self.batches for u in batch.utterances}
        return Corpus(
            replace(utterances[name], words=words)
            for name, weights in sorted(self.weights.items())
            if (words := self.hypotheses[name].words)
            and (weights.min() if wholly else weights.mean()) >= _LEAST_TRUST
            and all(map(self.recognizer.model.lexicon.find, words))
        )

    def __iter__(self) -> Iterator[Labeled]:
        for batch in self.batches:
            rows = {row: u.id for row, u in enumerate(batch.utterances) if u.id in self.weights}
            if not rows:
                continue
            shape = batch.features.shape[:2]
            parts: list[np.ndarray] = [np.full(shape, -1), np.zeros(shape, np.int64)]
            parts.append(np.zeros(shape, np.float32))
            for row, name in rows.items():
                path = self.hypotheses[name].columns, self.hypotheses[name].durations
                for part, values in zip(parts, (*path, self.weights[name]), strict=True):
                    part[row, : len(values)] = values
            device = batch.features.device
            yield Labeled(batch, *(torch.from_numpy(part).to(device) for part in parts))

    def gaussians(self, model: AcousticModel) -> GaussianStats:
        """The statistics of ``model``'s mixtures."""
        return model.mixture.total_statistics(
            (model.observe(batch.features, batch.lengths), weights, columns)
            for batch, columns, _, weights in self
        )[0]

    def transform(self, model: AcousticModel) -> TransformStats:
        """Statistics for a transform of the features, to replace any that ``model`` has."""
        total = TransformStats.zeros(model.mixture.num_features, model.device)
        for batch, columns, _, weights in self:
            inputs = model.project(batch.features, batch.lengths)
            features = model.observe(batch.features, batch.lengths)
            total += model.mixture.transform_statistics(features, weights, columns, inputs)
        return total

    def durations(self) -> DurationStats:
        """The visits to the speech states."""
        model = self.recognizer.model
        total = DurationStats.zeros(model.units.num_columns, model.device)
        for _, columns, durations, weights in self:
            total += DurationStats.from_paths(columns, durations, len(total.frames), weights)
        return total[: model.units.num_speech_columns]

    @torch.no_grad()
    def log_likelihood(self, model: AcousticModel) -> float:
        """The weighted log likelihood of the alignments. Visits that it forbids add nothing."""
        total, timing = 0.0, model.log_durations()
        for batch, columns, durations, weights in self:
            scores = visit_scores(*timing, columns, durations).nan_to_num(neginf=0)
            scores = scores + model.score_paths(batch.features, batch.lengths, columns)
            total += float((scores * weights).where(weights > 0, 0).sum(dtype=torch.float64))
        return total

    @torch.no_grad()
    def gains(self, before: AcousticModel, after: AcousticModel) -> dict[str, float]:
        """By id, the log likelihood that each utterance's states gain from the second model."""
        gains: dict[str, float] = {}
        for batch, columns, _, weights in self:
            old, new = (
                model.score_paths(batch.features, batch.lengths, columns)
                for model in (before, after)
            )
            totals = ((new - old) * weights).where(weights > 0, 0).sum(1).tolist()
            gains.update(zip((u.id for u in batch.utterances), totals, strict=True))
        return gains


def by_word(hypothesis: Hypothesis, weights: Iterable[float], silence: float = 1.0) -> np.ndarray:
    """Spread a weight for each word over the frames, ``(T,)``."""
    frames = np.full(len(hypothesis.columns), silence, np.float32)
    for (first, end), weight in zip(hypothesis.spans, weights, strict=True):
        frames[first:end] = weight
    return frames
