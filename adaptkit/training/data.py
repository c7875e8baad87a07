"""A training corpus as batches, and its alignments."""

import logging
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from adaptkit import processes
from adaptkit.devices import upload
from adaptkit.errors import InputError, TrainingError
from adaptkit.features import Batch, FeatureLoader
from adaptkit.features.loader import read_ahead
from adaptkit.models import AcousticModel, DurationStats, GaussianMixture, GaussianStats
from adaptkit.models.statistics import all_reduce
from adaptkit.progress import track
from adaptkit.recognition import Recognizer
from adaptkit.recognition.decoder import transcripts_of

logger = logging.getLogger(__name__)

_MEMORY_BYTES = 32 << 20


class CompiledTranscripts:
    """What all of a run's data share: compiled transcripts, and who was reported as unusable."""

    def __init__(self) -> None:
        self._recognizer: Recognizer | None = None
        self._reported: set[str] = set()

    def recognizer(self, model: AcousticModel) -> Recognizer:
        """A recogniser for ``model`` that reuses the transcripts' graphs."""
        known = None if self._recognizer is None else self._recognizer.model.units.to_dict()
        if self._recognizer is None or known != model.units.to_dict():
            # Transcripts are compiled once, so they must not depend on what training counts later.
            plain = model.adapted({})
            plain.usage = None
            self._recognizer = Recognizer(plain)
        return self._recognizer.using(model, model.weights)

    def report(self, reasons: Mapping[str, str]) -> None:
        """Name each utterance that is left out, once."""
        if new := [
            f"{name} ({why})" for name, why in reasons.items() if name not in self._reported
        ]:
            logger.warning("Leaving out %d utterance(s): %s.", len(new), "; ".join(new))
            self._reported.update(reasons)


Aligner = CompiledTranscripts  # Its earlier name.


class TrainingData:
    """Batches of transcribed speech. Iterating gives this process's share of them.

    With a ``step``, only one batch in so many is used.

    Attributes:
        speakers: Everyone in the corpus, whichever process holds their speech.
    """

    def __init__(
        self,
        loaders: Sequence[FeatureLoader],
        speakers: Sequence[str],
        aligner: CompiledTranscripts,
        step: int = 1,
    ) -> None:
        self.loaders, self.speakers, self.aligner = list(loaders), tuple(speakers), aligner
        everyone = [(loader, index) for loader in loaders for index in range(len(loader))]
        self._share = everyone[::step][processes.rank() :: processes.count()]

    def __len__(self) -> int:
        return len(self._share)

    def __iter__(self) -> Iterator[Batch]:
        return read_ahead(self.__getitem__, self.prefetch, range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        loader, place = self._share[index]
        return loader[place]

    def prefetch(self, index: int) -> None:
        loader, place = self._share[index]
        if isinstance(loader, FeatureLoader):  # A list of batches will do as a loader.
            loader.prefetch(place)

    def seconds_by_speaker(self) -> dict[str, float]:
        """Over all processes."""
        totals = dict.fromkeys(self.speakers, 0.0)
        for utterance in (u for loader in self.loaders for u in loader.utterances):
            totals[utterance.speaker] += utterance.audio.seconds
        return totals


def observe(model: AcousticModel, batch: Batch) -> Tensor:
    """A batch's features as the emissions see them in training."""
    features = model.observe(batch.features, batch.lengths)
    if (transforms := model.training_transforms) is None:
        return features
    return transforms(features, [utterance.speaker for utterance in batch.utterances])


class Aligned(NamedTuple):
    """A batch and its best paths, each ``(B, T)`` as in ``Paths``."""

    batch: Batch
    columns: Tensor
    durations: Tensor
    states: Tensor


class Alignments:
    """The best path through every transcript, to be read as often as needed.

    Durations count with weight 1, as the likelihood has them. Large corpora spill to disk.

    Attributes:
        durations: Of all columns, over all processes.
        log_likelihood: For each frame, over all processes.
    """

    @torch.no_grad()
    def __init__(self, model: AcousticModel, data: TrainingData) -> None:
        self.data = data
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        self._offsets: list[int] = []
        tally, width = Tally(model, data), model.units.num_columns
        durations = DurationStats.zeros(width, model.device)
        for batch in track(data, "Aligning"):
            wanted = tally.recognizer.columns(transcripts_of(batch))
            emissions = model.emissions.score(observe(model, batch), batch.lengths, wanted)
            paths = tally.recognizer.best_paths(emissions, batch.lengths, transcripts_of(batch))
            tally.add(batch, paths.score)
            self._offsets.append(self._file.tell())
            durations += self._write(paths.columns, paths.durations, paths.states, width)
        self.durations, self.log_likelihood = durations.all_reduce(), tally.finish()

    def __len__(self) -> int:
        return len(self._offsets)

    def __iter__(self) -> Iterator[Aligned]:
        return read_ahead(self.__getitem__, self.prefetch, range(len(self)))

    def __getitem__(self, index: int) -> Aligned:
        batch = self.data[index]
        self._file.seek(self._offsets[index])
        return Aligned(batch, *upload(np.load(self._file), batch.lengths.device).long())

    def prefetch(self, index: int) -> None:
        self.data.prefetch(index)

    def relabel(self, columns: Callable[[Aligned], Tensor], num_columns: int) -> None:
        """Give every frame the column that it has in other units."""
        durations = DurationStats.zeros(num_columns, self.durations.frames.device)
        for aligned, offset in zip(self, self._offsets, strict=True):
            self._file.seek(offset)
            durations += self._write(
                columns(aligned), aligned.durations, aligned.states, num_columns
            )
        self.durations = durations.all_reduce()

    def _write(
        self, columns: Tensor, durations: Tensor, states: Tensor, num_columns: int
    ) -> DurationStats:
        np.save(self._file, torch.stack([columns, durations, states]).int().cpu().numpy())
        return DurationStats.from_paths(columns, durations, num_columns)

    def __del__(self) -> None:
        self._file.close()


@torch.no_grad()
def aligned_frames(model: AcousticModel, alignments: Alignments) -> Iterator[tuple[Tensor, Tensor]]:
    """Each batch's features as the emissions see them, and their columns."""
    for batch, columns, *_ in alignments:
        yield observe(model, batch), columns


def accumulate(mixture: GaussianMixture, frames: Iterable[tuple[Tensor, Tensor]]) -> GaussianStats:
    """The statistics of ``(features, columns)``, over all processes. Padding has the column -1."""
    weighted = ((features, columns >= 0, columns) for features, columns in frames)
    return mixture.total_statistics(weighted)[0].all_reduce()


class Tally:
    """Sums the transcripts' scores over one pass, and accounts for those that have none."""

    def __init__(self, model: AcousticModel, data: TrainingData) -> None:
        recognizer = data.aligner.recognizer(model)
        self.recognizer = recognizer.using(weights=recognizer.weights.replace(duration=1.0))
        self._aligner, self._score, self._frames = data.aligner, 0.0, 0
        self._unusable: dict[str, str] = {}

    def add(self, batch: Batch, scores: Tensor) -> None:
        for utterance, size, score in zip(
            batch.utterances, batch.sizes, scores.tolist(), strict=True
        ):
            if score == -math.inf:
                self._unusable[utterance.id] = self.recognizer.misfit(utterance.words or (), size)
            elif not math.isfinite(score):
                raise TrainingError(
                    f"Utterance {utterance.id} has a log likelihood of {score}, so the emissions "
                    "or durations are no longer finite. Training stopped, and saved no model."
                )
            else:
                self._score, self._frames = self._score + score, self._frames + size

    def finish(self) -> float:
        """The log likelihood for each frame."""
        self._aligner.report(self._unusable)
        sums = torch.tensor([self._score, self._frames], dtype=torch.float64)
        score, frames = all_reduce(sums.to(self.recognizer.model.device)).tolist()
        if not frames:
            raise InputError(
                "No utterance is usable for training. Check that the transcripts go with the audio."
            )
        return score / frames
