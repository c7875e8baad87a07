"""Aligned speech as a network learns from it: in short excerpts, and never twice the same."""

import math
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit.data import Corpus
from adaptkit.features import FrontEnd
from adaptkit.features.frames import frame_mask
from adaptkit.features.perturbation import perturb
from adaptkit.models import AcousticModel
from adaptkit.training import processes, sizes
from adaptkit.training.copies import Copies
from adaptkit.training.data import Alignments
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
        labels: The states of the ``stretches``, one after another.
        shape: The rows of a batch, and their frames.
        batches: How many make an epoch.
        augment: Perturb the features.
        tempo: Vary it too, which may drop a short visit.
    """

    front_end: FrontEnd
    frames: np.ndarray
    labels: np.ndarray
    stretches: Sequence[Stretch]
    shape: tuple[int, int]
    batches: int
    augment: bool = True
    tempo: bool = True

    def __post_init__(self) -> None:
        self._bounds = torch.tensor([0, *(each.size for each in self.stretches)]).cumsum(0)

    def __len__(self) -> int:
        return self.batches

    def __getitem__(self, index: int) -> Example:
        (rows, width), device = self.shape, self.front_end.scale.device
        middles = torch.randint(len(self.labels), (rows,))
        chosen = torch.searchsorted(self._bounds, middles, right=True) - 1
        starts, ends = self._bounds[chosen], self._bounds[chosen + 1]
        own = [self.stretches[number] for number in chosen.tolist()]
        rates = (_STRETCH * (self.augment and self.tempo) * (2 * torch.rand(rows, 1) - 1)).exp()
        offsets = (rates * torch.arange(width)).long()
        firsts = (middles - offsets[:, -1] // 2).minimum(ends - 1 - offsets[:, -1]).maximum(starts)
        times = firsts[:, None] + offsets
        lengths = (times < ends[:, None]).sum(1).to(device)
        times = times.minimum(ends[:, None] - 1)
        places = times + (torch.tensor([each.start for each in own]) - starts)[:, None]
        features = torch.from_numpy(self.frames[places.numpy()]).to(device, torch.float32)
        columns = torch.from_numpy(self.labels[times.numpy()]).to(device, torch.int64)
        features = perturb(features, self.front_end) if self.augment else features
        real = frame_mask(lengths, width)
        speakers, speeds = [each.speaker for each in own], [each.speed for each in own]
        labeled = features * real[..., None], columns.where(real, -1)
        return Example(*labeled, lengths, speakers, features.new_tensor(speeds))


class Examples(Excerpts):
    """Excerpts of a corpus. An epoch is worth one pass over it.

    Args:
        model: Aligns the speech.
        run: Has its features.
        corpus: Transcribed speech.
        speeds: Further speeds at which to play it.
        augment: Vary the tempo, and perturb the features.
        copies: Take the place of ``speeds``, and may have a front end of their own.
        batch_size: Excerpts in a batch. By default it follows from the amount of speech.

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
    ) -> None:
        copies = copies or Copies(model.front_end, corpus, speeds)
        alignments = Alignments(model, run.data(model.front_end, corpus))
        self.counts, speech = alignments.durations.frames, model.units.num_speech_columns
        pause = speech + int(self.counts[speech:].argmax()) if model.units.silences else -1
        frames = copies.add(u.id for aligned in alignments for u in aligned.batch.utterances)
        stretches = []
        with tempfile.TemporaryFile() as file:
            for batch, columns, *_ in alignments:
                for utterance, row in zip(batch.utterances, columns.cpu().numpy(), strict=True):
                    for copy in copies[utterance.id] if row[0] >= 0 else ():
                        file.write(copy.labels(row[row >= 0], pause).astype(np.int32).tobytes())
                        stretches.append(Stretch(*copy[:2], utterance.speaker, copy.speed))
            file.flush()
            labels = np.memmap(file, np.int32, "r") if stretches else np.zeros(0, np.int32)
        share = float(self.counts.sum()) / processes.count()
        rows, width = sizes.batch_shape(run.corpus.seconds, share)
        rows = batch_size or rows
        batches = max(math.ceil(share / width / rows), _FEWEST_BATCHES) if stretches else 0
        shape = rows, width
        super().__init__(copies.front_end, frames, labels, stretches, shape, batches, augment)
