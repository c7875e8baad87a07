"""Aligned speech as a network learns from it: in short excerpts, and never twice the same."""

import math
import tempfile
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.data import Corpus, change_speed
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.features.frames import frame_mask
from adaptkit.models import AcousticModel
from adaptkit.training import processes
from adaptkit.training.data import Aligner, Alignments, TrainingData
from adaptkit.training.run import TrainingRun

# All batches have one shape, since convolutions are compiled anew for each.
_FRAMES = 120
# An epoch has about this many batches, as far as the limits on their rows allow.
_BATCHES, _FEWEST_ROWS, _MOST_ROWS = 100, 4, 64
# However little speech there is, a network needs some hundreds of steps.
_FEWEST_BATCHES = 25
_STRETCH, _BANDS, _BAND_WIDTH, _GAP_FRAMES, _GAP_SHARE = 0.15, 2, 0.2, 6, 0.05


class Example(NamedTuple):
    """Features ``(B, T, F)``, each frame's state or -1, and each row's length and origin."""

    features: Tensor
    columns: Tensor
    lengths: Tensor
    speakers: list[str]
    speeds: Tensor


class _QuietAligner(Aligner):
    """An utterance that no longer fits its transcript when sped up is still used as it was."""

    def report(self, reasons: Mapping[str, str]) -> None:
        pass


class Examples:
    """Batches worth one pass over the corpus, drawn from torch's generator whenever they are read.

    The frames lie in a temporary file, so the corpus need not fit in memory.

    Args:
        model: Aligns the speech.
        run: Has its features.
        corpus: Transcribed speech.
        speeds: Further speeds at which to play it.
        augment: Vary the tempo, and blank bands and moments as SpecAugment does (Park and others).

    Attributes:
        counts: ``(P,)``, the frames of each state over all processes.
    """

    def __init__(
        self,
        model: AcousticModel,
        run: TrainingRun,
        corpus: Corpus,
        speeds: Sequence[float],
        augment: bool,
    ) -> None:
        self._front_end, self._augment = model.front_end, augment
        self._speakers: list[str] = []
        sizes, played = list[int](), list[float]()
        with tempfile.TemporaryFile() as file:
            for speed in dict.fromkeys([1.0, *speeds]):
                alignments = Alignments(model, _data(model.front_end, run, corpus, speed))
                if speed == 1:
                    self.counts = alignments.durations.frames
                for batch, columns, *_ in alignments:
                    rows = torch.cat([batch.features, columns[..., None]], 2).float().cpu().numpy()
                    for utterance, size, row in zip(
                        batch.utterances, batch.sizes, rows, strict=True
                    ):
                        if row[0, -1] >= 0:
                            file.write(row[:size].tobytes())
                            self._speakers.append(utterance.speaker)
                            sizes.append(size)
                            played.append(speed)
            file.flush()
            width = model.front_end.num_features + 1
            # A process may have no share of a small corpus, and an empty file cannot be mapped.
            frames = np.memmap(file, np.float32, "r") if sizes else np.zeros(0, np.float32)
            self._frames = frames.reshape(-1, width)
        self._sizes, self._speeds = torch.tensor(sizes), torch.tensor(played)
        self._ends = self._sizes.cumsum(0)
        excerpts = float(self.counts.sum()) / _FRAMES / processes.count()
        self._rows = min(max(round(excerpts / _BATCHES), _FEWEST_ROWS), _MOST_ROWS)
        self._batches = max(math.ceil(excerpts / self._rows), _FEWEST_BATCHES) if sizes else 0

    def __len__(self) -> int:
        return self._batches

    def __getitem__(self, index: int) -> Example:
        middles = torch.randint(len(self._frames), (self._rows,))
        chosen = torch.searchsorted(self._ends, middles, right=True)
        ends, starts = self._ends[chosen], self._ends[chosen] - self._sizes[chosen]
        rates = (_STRETCH * self._augment * (2 * torch.rand(self._rows, 1) - 1)).exp()
        offsets = (rates * torch.arange(_FRAMES)).long()
        firsts = (middles - offsets[:, -1] // 2).minimum(ends - 1 - offsets[:, -1]).maximum(starts)
        times = firsts[:, None] + offsets
        device = self._front_end.scale.device
        lengths = (times < ends[:, None]).sum(1).to(device)
        rows = torch.from_numpy(self._frames[times.minimum(ends[:, None] - 1).numpy()]).to(device)
        features, heard = rows[..., :-1], frame_mask(lengths, _FRAMES)
        columns = rows[..., -1].long().where(heard, -1)
        if self._augment:
            gaps = torch.rand(self._rows, _FRAMES // _GAP_FRAMES, device=device) < _GAP_SHARE
            heard = heard & ~gaps.repeat_interleave(_GAP_FRAMES, 1)
            features = features @ _band_filters(self._rows, self._front_end)
        speakers = [self._speakers[number] for number in chosen.tolist()]
        speeds = self._speeds[chosen].to(device)
        return Example(features * heard[..., None], columns, lengths, speakers, speeds)


def _data(front_end: FrontEnd, run: TrainingRun, corpus: Corpus, speed: float) -> TrainingData:
    if speed == 1:
        return run.data(front_end, corpus)
    loader = FeatureLoader(front_end, change_speed(corpus, speed))
    return TrainingData([loader], corpus.speakers, _QuietAligner())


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
