"""The features of the training speech at several speeds and in several conditions."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import numpy as np

from adaptkit import processes
from adaptkit.data import Corpus, change_speed
from adaptkit.data.augmentation.degradation import Degraded, degrade
from adaptkit.features import FeatureExtractor, FeatureLoader
from adaptkit.progress import track
from adaptkit.training.networks.shared_rows import Shards, SharedRows


class Copy(NamedTuple):
    """One version of an utterance: where its frames are kept, and which of them hold the speech."""

    start: int
    size: int
    speed: float
    speech: range

    def labels(self, columns: np.ndarray, pause: int) -> np.ndarray:
        """Stretch the original's alignment. Every visit keeps a frame, if there are enough."""
        firsts, labels = np.flatnonzero(np.diff(columns, prepend=-1)), np.full(self.size, pause)
        order, count = np.arange(len(firsts)), len(self.speech)
        moved = np.maximum.accumulate(np.round(firsts * count / len(columns)) - order) + order
        visits = moved.searchsorted(np.arange(count), "right") - 1
        labels[self.speech.start : self.speech.stop] = columns[firsts][visits]
        return labels


class Copies:
    """Computes each copy once, into a temporary file, so the corpus need not fit in memory.

    Args:
        front_end: Fitted.
        corpus: All the speech that may be asked for.
        speeds: Further speeds at which to play it.
        degraded: How many more copies get a room, noise and a channel, at each speed in turn.
        folder: One that all the processes can read.
    """

    def __init__(
        self,
        front_end: FeatureExtractor,
        corpus: Corpus,
        speeds: Sequence[float],
        degraded: int = 0,
        folder: Path | None = None,
    ) -> None:
        self.front_end = front_end
        self._rows = SharedRows(folder, np.float16, (front_end.num_features,))
        played = [
            (1.0, corpus),
            *((s, change_speed(corpus, s)) for s in dict.fromkeys(speeds) if s != 1),
        ]
        turns = zip(range(degraded), cycle(played))
        self._versions = played + [(s, degrade(version, seed)) for seed, (s, version) in turns]
        self._kept: dict[str, list[Copy]] = {}

    def __getitem__(self, name: str) -> list[Copy]:
        return self._kept[name]

    def add(self, names: Iterable[str]) -> np.ndarray | Shards:
        """Make sure of this process's share of the copies. Gives all the frames so far."""
        new = {name: list[Copy]() for name in names if name not in self._kept}
        for speed, version in self._versions if new else ():
            for name, copy in self._write(speed, version.filter(lambda u: u.id in new)):
                new[name].append(copy)
        for part in processes.from_all(new):
            self._kept |= part
        return self._rows.publish()

    def _write(self, speed: float, corpus: Corpus) -> Iterator[tuple[str, Copy]]:
        # Nothing else will ask for degraded speech, which would only fill the cache.
        cache = not any(isinstance(utterance.audio, Degraded) for utterance in corpus)
        loader = FeatureLoader(self.front_end, corpus, cache=cache, memory_bytes=1)
        for batch in track(loader, "Computing features"):
            rows = batch.features.half().cpu().numpy()
            for utterance, size, row in zip(batch.utterances, batch.sizes, rows, strict=True):
                speech = range(size)
                if isinstance(audio := utterance.audio, Degraded):
                    lead, trail = (round(s / self.front_end.hop_seconds) for s in audio.pauses)
                    speech = range(0) if audio.muted else speech[lead : size - trail]
                yield utterance.id, Copy(self._rows.append(row[:size]), size, speed, speech)
