"""Parts of a long recording, which are read without the rest of it."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from adaptkit.data.corpus import Utterance
from adaptkit.data.sound.audio import Audio, AudioArray, AudioFile

_PAUSE_SECONDS = 0.4


class Recording:
    """An utterance to be cut on a grid of frames.

    Attributes:
        frames: How many it has.
    """

    def __init__(self, utterance: Utterance, hop_seconds: float) -> None:
        self.utterance, self.hop_seconds = utterance, hop_seconds
        self.frames = max(math.floor(utterance.audio.seconds / hop_seconds + 1e-6), 1)
        self._samples: np.ndarray | None = None

    def part(self, first: int, end: int, words: tuple[str, ...] | None = None) -> Utterance:
        """These frames as an utterance, whose id also says where it starts."""
        if (first, end) == (0, self.frames):
            return replace(self.utterance, words=words)
        start, stop = (round(frame * self.hop_seconds, 6) for frame in (first, end))
        name = f"{self.utterance.id} at {start:.2f} s"
        return replace(self.utterance, id=name, audio=self._excerpt(start, stop), words=words)

    def spans(
        self, longest_seconds: float, within: Sequence[int] | None = None, share: float = 0.5
    ) -> Iterator[tuple[int, int]]:
        """Cut in the quietest place of each span's last ``share``. Gives first frames and ends."""
        (first, last), longest = (
            within or (0, self.frames),
            round(longest_seconds / self.hop_seconds),
        )
        while last - first > longest:
            middle = first + int(longest * (1 - share))
            cut = middle + self._quietest(middle, min(first + longest, last - longest // 8))
            yield first, cut
            first = cut
        yield first, last

    def _quietest(self, first: int, end: int) -> int:
        samples = self.part(first, end).audio.read()
        edges = np.linspace(0, len(samples), end - first, endpoint=False).astype(int)
        # The difference keeps hum and an offset from hiding the pauses.
        power = np.add.reduceat(np.square(np.diff(samples, prepend=samples[:1])), edges)
        loudness = (power + 1e-12) ** 0.3
        window = np.hanning(2 * round(_PAUSE_SECONDS / self.hop_seconds) + 1)
        return int(np.convolve(loudness, window, "valid").argmin()) + len(window) // 2

    def _excerpt(self, start: float, end: float) -> Audio:
        audio = self.utterance.audio
        if isinstance(audio, AudioFile):
            offset = audio.start or 0.0
            return AudioFile(audio.path, offset + start, offset + end, audio.channel)
        if self._samples is None:
            self._samples = audio.read()
        rate = audio.sample_rate
        return AudioArray(self._samples[round(start * rate) : round(end * rate)], rate)
