"""Aligned speech as a network learns from it: in small batches, and never twice the same."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from adaptkit.data import Corpus, Utterance, change_speed
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.features.frames import frame_mask
from adaptkit.models import AcousticModel
from adaptkit.training.data import Aligner, Alignments, TrainingData

# An epoch has about this many batches, as far as these limits on their frames allow.
_BATCHES, _FEWEST_FRAMES, _MOST_FRAMES = 120, 200, 8000
# Longer utterances are cut up, or a few long recordings would make only a few steps.
_LONGEST_FRAMES = 1500
_STRETCH, _BANDS, _BAND_WIDTH, _GAP_FRAMES, _GAP_SHARE = 0.15, 2, 0.25, 6, 0.1


class Example(NamedTuple):
    """Features ``(B, T, F)`` with their lengths, and each frame's state or -1."""

    utterances: tuple[Utterance, ...]
    features: Tensor
    lengths: Tensor
    columns: Tensor
    speed: float


class _Piece(NamedTuple):
    place: float
    speed: float
    index: int
    frames: slice


class _QuietAligner(Aligner):
    """An utterance that no longer fits its transcript when sped up is still used as it was."""

    def report(self, reasons: object) -> None:
        pass


class Examples:
    """Batches worth one pass over the corpus, each at a speed drawn anew whenever it is read.

    Args:
        model: Aligns the speech.
        corpus: Transcribed speech.
        speeds: Further speeds at which to play it.
        aligner: The run's.

    Attributes:
        alignments: Of the speech at its own speed.
    """

    def __init__(
        self, model: AcousticModel, corpus: Corpus, speeds: Sequence[float], aligner: Aligner
    ) -> None:
        frames = corpus.seconds / model.front_end.hop_seconds / _BATCHES
        size = min(max(round(frames), _FEWEST_FRAMES), _MOST_FRAMES)
        self._copies: dict[float, Alignments] = {}
        self._pieces: list[_Piece] = []
        quiet = _QuietAligner()
        for speed in dict.fromkeys([1.0, *speeds]):
            speech = corpus if speed == 1 else change_speed(corpus, speed)
            loader = FeatureLoader(model.front_end, speech, max_frames=round(size / speed))
            data = TrainingData([loader], corpus.speakers, aligner if speed == 1 else quiet)
            self._copies[speed] = Alignments(model, data)
            for index, batch in enumerate(data):
                length = batch.features.shape[1]
                step = math.ceil(length / math.ceil(length / _LONGEST_FRAMES))
                self._pieces += [
                    _Piece(index / len(data), speed, index, slice(first, first + step))
                    for first in range(0, length, step)
                ]
        self._pieces.sort(key=lambda piece: (piece.place, piece.frames.start))
        self.alignments = self._copies[1.0]

    def __len__(self) -> int:
        return math.ceil(len(self._pieces) / len(self._copies))

    def __getitem__(self, index: int) -> Example:
        count = len(self._copies)
        choices = self._pieces[index * count : (index + 1) * count]
        piece = choices[int(torch.randint(len(choices), ()))]
        batch, columns, *_ = self._copies[piece.speed][piece.index]
        features, columns = batch.features[:, piece.frames], columns[:, piece.frames]
        lengths = (batch.lengths - piece.frames.start).clamp(0, features.shape[1])
        return Example(batch.utterances, features, lengths, columns, piece.speed)


def disturbed(example: Example, front_end: FrontEnd) -> Example:
    """Change the tempo, and blank some bands and moments, as SpecAugment does (Park and others)."""
    _, features, lengths, columns, _ = example
    (batch, frames, _), device = features.shape, features.device
    rate, offset = math.exp(_STRETCH * float(2 * torch.rand(()) - 1)), float(torch.rand(()))
    # A random start moves the frames against the network's stride.
    times = torch.arange(min(3 * offset, frames - 1), frames - 0.5, rate).long().to(device)
    features, columns = features[:, times], columns[:, times]
    lengths = (times < lengths[:, None]).sum(1)

    gaps = torch.rand(batch, len(times) // _GAP_FRAMES + 1, device=device) < _GAP_SHARE
    heard = ~gaps.repeat_interleave(_GAP_FRAMES, 1)[:, : len(times)]
    heard &= frame_mask(lengths, len(times))
    features = features @ _band_filters(batch, front_end).to(features) * heard[..., None]
    return example._replace(features=features, lengths=lengths, columns=columns)


def _band_filters(batch: int, front_end: FrontEnd) -> Tensor:
    """``(B, F, F)`` maps that flatten random bands of the spectrum which the cepstra describe."""
    count, scale = front_end.num_cepstra, front_end.scale
    points = (torch.arange(2 * count, device=scale.device) + 0.5) / (2 * count)
    cosines = (math.pi * points[:, None] * torch.arange(1, count + 1).to(points)).cos()
    centers, widths = torch.rand(2, batch, _BANDS, 1, device=scale.device)
    blank = ((points - centers).abs() < widths * _BAND_WIDTH / 2).any(1)
    removed = cosines.T @ (blank[..., None] * cosines) / count
    filters = torch.eye(len(scale), device=scale.device).repeat(batch, 1, 1)
    for first in range(0, len(scale), len(scale) // (front_end.deltas + 1)):
        filters[:, first : first + count, first : first + count] -= removed
    return filters * scale / scale[:, None]
