"""The features of the training speech at several speeds and in several conditions."""

import tempfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle
from typing import NamedTuple

import numpy as np

from adaptkit.data import Corpus, change_speed
from adaptkit.data.degradation import Degraded, degrade
from adaptkit.features import FeatureLoader, FrontEnd
from adaptkit.progress import track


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
    """

    def __init__(
        self, front_end: FrontEnd, corpus: Corpus, speeds: Sequence[float], degraded: int = 0
    ) -> None:
        self.front_end = front_end
        self._file, self._frames = tempfile.TemporaryFile(), 0  # noqa: SIM115
        played = [
            (1.0, corpus),
            *((s, change_speed(corpus, s)) for s in dict.fromkeys(speeds) if s != 1),
        ]
        turns = zip(range(degraded), cycle(played))
        self._versions = played + [(s, degrade(own, seed)) for seed, (s, own) in turns]
        self._kept: dict[str, list[Copy]] = {}

    def __getitem__(self, name: str) -> list[Copy]:
        return self._kept[name]

    def __del__(self) -> None:
        self._file.close()

    def add(self, names: Iterable[str]) -> np.ndarray:
        """Make sure of these utterances' copies. Gives all the frames so far, ``(N, F)``."""
        new = {name: list[Copy]() for name in names if name not in self._kept}
        for speed, version in self._versions if new else ():
            for name, copy in self._write(speed, version.filter(lambda u: u.id in new)):
                new[name].append(copy)
        self._kept |= new
        self._file.flush()
        # A process may have no share of a small corpus, and an empty file cannot be mapped.
        frames = np.memmap(self._file, np.float16, "r") if self._frames else np.zeros(0, np.float16)
        self._file.seek(0, 2)
        return frames.reshape(-1, self.front_end.num_features)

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
                self._file.write(row[:size].tobytes())
                yield utterance.id, Copy(self._frames, size, speed, speech)
                self._frames += size
