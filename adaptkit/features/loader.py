"""Batches of features for a corpus of any size."""

import math
import os
import random
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from adaptkit.data import Utterance
from adaptkit.devices import CPU_BATCH_FRAMES, upload
from adaptkit.errors import InputError
from adaptkit.features.cache import FeatureCache
from adaptkit.features.extractor import FeatureExtractor
from adaptkit.progress import track

Item = TypeVar("Item")

_MEMORY_BYTES = 128 << 20
# For a GPU, so many threads read the files of so many batches ahead.
_WORKERS, _AHEAD = 4, 2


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
        front_end: FeatureExtractor,
        utterances: Iterable[Utterance],
        *,
        max_frames: int = CPU_BATCH_FRAMES,
        device: torch.device | str | None = None,
        cache: bool = True,
        memory_bytes: int | None = None,
    ) -> None:
        if max_frames < 1:
            raise InputError(f"max_frames must be at least 1, not {max_frames}.")
        self.front_end = front_end
        self.device = front_end.device if device is None else torch.device(device)
        self._cache = FeatureCache(front_end) if cache and front_end.cached else None
        self._groups, padded_frames = _plan(front_end, utterances, max_frames)
        self._fits = 4 * padded_frames * front_end.num_features <= (memory_bytes or _MEMORY_BYTES)
        self._static: dict[int, list[Tensor]] = {}
        self._finished: dict[int, Batch] = {}
        self._coming: dict[int, list[Future[Tensor]]] = {}
        self._fit: list[tuple[Tensor, int]] = []

    def __len__(self) -> int:
        return len(self._groups)

    def __iter__(self) -> Iterator[Batch]:
        return read_ahead(self.__getitem__, self.prefetch, range(len(self)))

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
        order = random.Random(seed).sample(range(len(self)), len(self))
        return read_ahead(self.__getitem__, self.prefetch, order)

    def prefetch(self, index: int) -> None:
        """Start reading a batch's files in the background, unless the CPU has to do the work."""
        known = index in self._finished or index in self._static or index in self._coming
        if self.device.type != "cpu" and not known:
            pool = _pool(os.getpid())
            self._coming[index] = [pool.submit(self._read, u) for u in self._groups[index]]

    def static_batches(self) -> Iterator[tuple[Tensor, Tensor]]:
        """Yield static features and their lengths, as :meth:`FeatureExtractor.fit` takes them."""
        for index in track(range(len(self)), "Computing features"):
            for later in range(len(self))[index : index + 1 + _AHEAD]:
                self.prefetch(later)
            rows = self._static.get(index) or self._load(index)
            if self._fits:
                self._static[index] = rows
            yield self._pad(rows)

    def _forget_if_refitted(self) -> None:
        """Comparing the statistics themselves would make the host wait for a GPU."""
        tensors = map(self.front_end.get_buffer, self.front_end.statistics)
        # A tensor made in inference mode counts no changes, and so may have had any.
        fit = [(tensor, -1 if tensor.is_inference() else tensor._version) for tensor in tensors]
        pairs = zip(fit, self._fit or fit, strict=True)
        if not all(new is old and 0 <= now == then for (new, now), (old, then) in pairs):
            self._finished.clear()
        self._fit = fit

    def _load(self, index: int) -> list[Tensor]:
        group, coming = self._groups[index], self._coming.pop(index, None)
        read = map(self._read, group) if coming is None else map(Future.result, coming)
        return list(map(self._analyzed, group, read))

    def _read(self, utterance: Utterance) -> Tensor:
        """The cached features ``(T, F)``, or else the waveform ``(N,)``."""
        static = self._cache.read(utterance.audio.key) if self._cache else None
        return utterance.load(self.front_end.sample_rate) if static is None else static

    @torch.no_grad()
    def _analyzed(self, utterance: Utterance, read: Tensor) -> Tensor:
        if read.dim() == 2:
            return read
        # One at a time, so that not even rounding depends on who shared a batch with whom.
        waveform = upload(read, self.front_end.device)
        static = self.front_end.static(waveform[None])[0][0].to("cpu", torch.float32)
        if static.shape[1:] != (self.front_end.static_size,):
            raise InputError(
                f"{type(self.front_end).__name__} must give (frames, "
                f"{self.front_end.static_size}), not {tuple(static.shape)}."
            )
        if not static.isfinite().all():
            raise InputError(
                f"Utterance {utterance.id} has samples too large to analyse. Export it again."
            )
        if self._cache:
            self._cache.write(utterance.audio.key, static)
        return static

    def _pad(self, rows: list[Tensor]) -> tuple[Tensor, Tensor]:
        lengths = upload([len(row) for row in rows], self.device)
        return upload(pad_sequence(rows, batch_first=True), self.device), lengths


def read_ahead(
    get: Callable[[int], Item], prefetch: Callable[[int], None], order: Sequence[int]
) -> Iterator[Item]:
    """Get each item in turn, after announcing the next few."""
    for place, index in enumerate(order):
        for later in order[place : place + 1 + _AHEAD]:
            prefetch(later)
        yield get(index)


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool for each process, since threads do not survive a fork."""
    return ThreadPoolExecutor(_WORKERS, thread_name_prefix="adaptkit-loader")


def _plan(
    front_end: FeatureExtractor, utterances: Iterable[Utterance], max_frames: int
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
