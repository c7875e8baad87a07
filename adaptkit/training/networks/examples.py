"""Aligned speech as a network learns from it: in short excerpts, and never twice the same."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit import processes
from adaptkit.data import Corpus
from adaptkit.devices import upload
from adaptkit.features import FeatureExtractor
from adaptkit.features.frames import frame_mask
from adaptkit.features.perturbation import perturb
from adaptkit.models import AcousticModel
from adaptkit.training.data import Alignments
from adaptkit.training.networks.copies import Copies
from adaptkit.training.networks.shared_rows import Shards, SharedRows
from adaptkit.training.recipes import sizes
from adaptkit.training.run import TrainingRun

# However little speech there is, a network needs some hundreds of steps.
_FEWEST_BATCHES = 25
_STRETCH = 0.15


class Example(NamedTuple):
    """Features ``(B, T, F)``, each frame's state or -1, and each row's length and origin."""

    features: Tensor
    columns: Tensor
    lengths: Tensor
    speakers: list[str]
    speeds: Tensor


class Stretch(NamedTuple):
    """Labelled frames that belong together: where their features start, and how many they are."""

    start: int
    size: int
    speaker: str
    speed: float = 1.0


@dataclass(eq=False)
class Excerpts:
    """Batches that are drawn from torch's generator whenever they are read.

    They all have one shape, since convolutions are compiled anew for each.

    Attributes:
        frames: ``(N, F)``.
        labels: The states of the ``stretches``: one after another, or from ``label_starts``.
        shape: The rows of a batch, and their frames.
        batches: How many make an epoch.
        augment: Perturb the features.
        tempo: Vary it too, which may drop a short visit.
    """

    front_end: FeatureExtractor
    frames: np.ndarray | Shards
    labels: np.ndarray | Shards
    stretches: Sequence[Stretch]
    shape: tuple[int, int]
    batches: int
    augment: bool = True
    tempo: bool = True
    label_starts: Sequence[int] | None = None

    def __post_init__(self) -> None:
        self._bounds = torch.tensor([0, *(stretch.size for stretch in self.stretches)]).cumsum(0)
        given = self.label_starts
        self._label_starts = self._bounds[:-1] if given is None else torch.tensor(given).long()

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Example:
        (rows, width), device = self.shape, self.front_end.device
        middles = torch.randint(int(self._bounds[-1]), (rows,))
        chosen = torch.searchsorted(self._bounds, middles, right=True) - 1
        starts, ends = self._bounds[chosen], self._bounds[chosen + 1]
        drawn = [self.stretches[number] for number in chosen.tolist()]
        rates = (_STRETCH * (self.augment and self.tempo) * (2 * torch.rand(rows, 1) - 1)).exp()
        offsets = (rates * torch.arange(width)).long()
        firsts = (middles - offsets[:, -1] // 2).minimum(ends - 1 - offsets[:, -1]).maximum(starts)
        times = firsts[:, None] + offsets
        lengths = upload((times < ends[:, None]).sum(1), device)
        times = times.minimum(ends[:, None] - 1) - starts[:, None]
        places = times + torch.tensor([stretch.start for stretch in drawn])[:, None]
        features = upload(self.frames[places.numpy()], device).float()
        columns = upload(self.labels[(times + self._label_starts[chosen, None]).numpy()], device)
        features = perturb(features, self.front_end) if self.augment else features
        real = frame_mask(lengths, width)
        speakers, speeds = [s.speaker for s in drawn], [s.speed for s in drawn]
        labeled = features * real[..., None], columns.long().where(real, -1)
        return Example(*labeled, lengths, speakers, upload(speeds, device, features.dtype))

    def states(self, number: int) -> np.ndarray:
        """The labels of one of the ``stretches``."""
        places = int(self._label_starts[number]) + np.arange(self.stretches[number].size)
        return self.labels[places[None]][0]


class Examples(Excerpts):
    """Excerpts of a corpus. An epoch is worth one pass over it.

    Each process prepares a share of the speech, and draws from all of it as one process would.

    Args:
        model: Aligns the speech.
        run: Has its features.
        corpus: Transcribed speech.
        speeds: Further speeds at which to play it.
        augment: Vary the tempo, and perturb the features.
        copies: Take the place of ``speeds``, and may have a front end of their own.
        batch_size: Excerpts in a batch. By default it follows from the amount of speech.
        accumulate: The batches that each process takes for a step.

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
        copies: Copies | None = None,
        batch_size: int | None = None,
        accumulate: int = 1,
    ) -> None:
        copies = copies or Copies(model.front_end, corpus, speeds, folder=run.folder)
        alignments = Alignments(model, run.data(model.front_end, corpus))
        self.counts, speech = alignments.durations.frames, model.units.num_speech_columns
        pause = speech + int(self.counts[speech:].argmax()) if model.units.silences else -1
        frames = copies.add(u.id for aligned in alignments for u in aligned.batch.utterances)
        labels, placed = SharedRows(run.folder, np.int32), []
        for index, (batch, columns, *_) in enumerate(alignments):
            for utterance, row in zip(batch.utterances, columns.cpu().numpy(), strict=True):
                for copy in copies[utterance.id] if row[0] >= 0 else ():
                    start = labels.append(copy.labels(row[row >= 0], pause))
                    placed.append((index, start, Stretch(*copy[:2], utterance.speaker, copy.speed)))
        # The processes' batches take turns.
        every = sorted(chain(*processes.from_all(placed)), key=lambda entry: entry[0])
        total, ways = float(self.counts.sum()), processes.count() * accumulate
        share = total * model.front_end.hop_seconds / ways
        rows, seconds = sizes.batch_shape(run.corpus.seconds, share)
        rows, width = batch_size or rows, model.front_end.frames(seconds)
        batches = max(math.ceil(total / width / rows), _FEWEST_BATCHES * ways)
        super().__init__(
            copies.front_end,
            frames,
            labels.publish(),
            [stretch for _, _, stretch in every],
            (rows, width),
            len(range(processes.rank(), batches, processes.count())),
            augment,
            label_starts=[start for _, start, _ in every],
        )
        self._file = labels  # Other machines can read it only as long as it is there.
