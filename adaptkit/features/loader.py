"""Batches of features for a corpus of any size."""

import math
import random
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adaptkit.data import Utterance
from adaptkit.errors import InputError
from adaptkit.features.cache import FeatureCache
from adaptkit.features.front_end import FrontEnd
from adaptkit.progress import track

_MEMORY_BYTES = 128 << 20


@dataclass(frozen=True, eq=False)
class Batch:
    """Utterances of similar length. A loader may hand out the same tensors again: never edit them.

    Attributes:
        utterances: One for each row.
        features: ``(B, T, F)``, zero past each length.
        lengths: Frames in each row, ``(B,)`` int64, on the features' device.
        sizes: The same lengths on the host, so that reading them never waits for a GPU.
    """

    utterances: tuple[Utterance, ...]
    features: Tensor
    lengths: Tensor
    sizes: tuple[int, ...]


class FeatureLoader:
    """A re-iterable sequence of batches, from the shortest utterances to the longest.

    Args:
        front_end: Computes the features. It may be fitted after the loader is made.
        utterances: A corpus, or any other utterances.
        max_frames: Most frames in a batch, padding included. A longer utterance goes alone.
        device: Where batches go; by default, where the front end is.
        cache: Whether to keep static features on disk.
        memory_bytes: Features that fit in this much, by default 128 MB, stay in memory. Larger
            ones stream.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        utterances: Iterable[Utterance],
        *,
        max_frames: int = 8000,
        device: torch.device | str | None = None,
        cache: bool = True,
        memory_bytes: int | None = None,
    ) -> None:
        if max_frames < 1:
            raise InputError(f"max_frames must be at least 1, not {max_frames}.")
        self.front_end = front_end
        self.device = front_end.shift.device if device is None else torch.device(device)
        self._cache = FeatureCache(front_end) if cache else None
        self._groups, padded_frames = _plan(front_end, utterances, max_frames)
        self._fits = 4 * padded_frames * front_end.num_features <= (memory_bytes or _MEMORY_BYTES)
        self._static: dict[int, list[Tensor]] = {}
        self._finished: dict[int, Batch] = {}
        self._statistics: Tensor | None = None

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch]:
        return map(self.__getitem__, range(len(self)))

    def __getitem__(self, index: int) -> Batch:
        index = range(len(self))[index]
        self._forget_if_refitted()
        if index in self._finished:
            return self._finished[index]
        # A batch first made for decoding may be used for training later.
        with torch.inference_mode(False), torch.no_grad():
            rows = self._static.pop(index, None) or self._load(index)
            features, lengths = self.front_end.finish(*self._pad(rows))
        batch = Batch(self._groups[index], features, lengths, tuple(map(len, rows)))
        if self._fits:
            self._finished[index] = batch
        return batch

    @property
    def utterances(self) -> list[Utterance]:
        """In the order of the batches."""
        return [utterance for group in self._groups for utterance in group]

    def shuffled(self, seed: int) -> Iterator[Batch]:
        """Iterate over the same batches in an order that depends only on ``seed``."""
        return map(self.__getitem__, random.Random(seed).sample(range(len(self)), len(self)))

    def static_batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield static features and their lengths, as :meth:`FrontEnd.fit` takes them."""
        for index in track(range(len(self)), "Computing features"):
            rows = self._static.get(index) or self._load(index)
            if self._fits:
                self._static[index] = rows
            yield self._pad(rows)

    def _forget_if_refitted(self) -> None:
        if not self._fits or self.front_end.shift.is_meta:
            return
        front_end = self.front_end
        current = torch.cat([front_end.corpus_mean, front_end.shift, front_end.scale]).cpu()
        if self._statistics is None or not torch.equal(current, self._statistics):
            self._finished.clear()
            self._statistics = current

    def _load(self, index: int) -> list[Tensor]:
        return [self._load_one(utterance) for utterance in self._groups[index]]

    @torch.no_grad()
    def _load_one(self, utterance: Utterance) -> Tensor:
        # One at a time, so that not even rounding depends on who shared a batch with whom.
        static = self._cache.read(utterance.audio.key) if self._cache else None
        if static is None:
            waveform = utterance.load(self.front_end.sample_rate).to(self.front_end.shift.device)
            static = self.front_end.static(waveform[None])[0][0].to("cpu", torch.float32)
            if not static.isfinite().all():
                raise InputError(
                    f"Utterance {utterance.id} has samples too large to analyse. Export it again."
                )
            if self._cache:
                self._cache.write(utterance.audio.key, static)
        return static

    def _pad(self, rows: list[Tensor]) -> tuple[Tensor, Tensor]:
        lengths = torch.tensor([len(row) for row in rows], device=self.device)
        return pad_sequence(rows, batch_first=True).to(self.device), lengths


def _plan(
    front_end: FrontEnd, utterances: Iterable[Utterance], max_frames: int
) -> tuple[list[tuple[Utterance, ...]], int]:
    """Group utterances by length without decoding them, and count the padded frames."""
    groups: list[list[Utterance]] = []
    widths: list[int] = []
    for utterance in sorted(utterances, key=lambda utterance: utterance.audio.seconds):
        frames = front_end.count_frames(math.ceil(utterance.audio.seconds * front_end.sample_rate))
        if not groups or (len(groups[-1]) + 1) * frames > max_frames:
            groups.append([])
            widths.append(0)
        groups[-1].append(utterance)
        widths[-1] = frames
    padded_frames = sum(len(group) * width for group, width in zip(groups, widths, strict=True))
    return [tuple(group) for group in groups], padded_frames
