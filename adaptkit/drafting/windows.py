"""Finding the speech in recordings, and packing it into Whisper's windows."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from adaptkit.data import Utterance
from adaptkit.data.sound.pieces import Recording
from adaptkit.drafting.whisper import SAMPLE_RATE, Whisper, Word
from adaptkit.features.vad import has_voice, vowel_times
from adaptkit.progress import track

# The sound that is kept around the vowels, and the silence between two pieces of one window.
_MARGIN_SECONDS, _BETWEEN_SECONDS = 1.0, 0.5
_READING_SECONDS = 120
# A window costs as much however full it is, so a cut is sought in this last share of it.
_CUT_SHARE = 0.25
_DETECTING_WINDOWS = 2
# An accent is often taken for its own language.
_EXPECTED_ODDS = 20


class Piece(NamedTuple):
    """Frames of a recording."""

    recording: Recording
    first: int
    end: int

    @property
    def start_seconds(self) -> float:
        return self.first * self.recording.hop_seconds

    @property
    def seconds(self) -> float:
        return (self.end - self.first) * self.recording.hop_seconds

    @property
    def utterance(self) -> Utterance:
        return self.recording.part(self.first, self.end)

    def samples(self) -> np.ndarray:
        return self.utterance.load(SAMPLE_RATE).numpy()

    def within(self, start_seconds: float, end_seconds: float) -> "Piece":
        """Between two times, from its own start."""
        first, end = (round(t / self.recording.hop_seconds) for t in (start_seconds, end_seconds))
        return Piece(self.recording, self.first + max(first, 0), min(self.first + end, self.end))


class Window(tuple[Piece, ...]):
    """Pieces that Whisper hears together."""

    @property
    def cuts(self) -> list[float]:
        """The times at which one piece gives way to the next."""
        ends = accumulate(piece.seconds + _BETWEEN_SECONDS for piece in self[:-1])
        return [end - _BETWEEN_SECONDS / 2 for end in ends]

    def samples(self) -> np.ndarray:
        """All are made equally loud, since Whisper passes over a voice in the background."""
        parts, pause = [], np.zeros(round(_BETWEEN_SECONDS * SAMPLE_RATE), np.float32)
        for samples in map(Piece.samples, self):
            parts += [pause, samples * np.float32(0.3 / (np.quantile(abs(samples), 0.999) + 1e-6))]
        return np.concatenate(parts[1:])


def pieces_of(recording: Recording, longest_seconds: float, vad: bool = True) -> Iterator[Piece]:
    """The stretches that have a voice in them, the long ones cut at pauses."""
    whole = Piece(recording, 0, recording.frames)
    for stretch in _voiced(whole) if vad else [whole]:
        for first, end in recording.spans(longest_seconds, stretch[1:], _CUT_SHARE):
            yield Piece(recording, first, end)


def _voiced(whole: Piece) -> list[Piece]:
    if whole.seconds <= 2 * _MARGIN_SECONDS:
        return [whole] if has_voice(whole.samples(), SAMPLE_RATE, 0, whole.seconds) else []
    parts = (Piece(whole.recording, *span) for span in whole.recording.spans(_READING_SECONDS))
    times = np.concatenate([p.start_seconds + vowel_times(p.samples(), SAMPLE_RATE) for p in parts])
    runs = np.split(times, np.flatnonzero(np.diff(times) > 2 * _MARGIN_SECONDS) + 1)
    return [
        whole.within(run[0] - _MARGIN_SECONDS, run[-1] + _MARGIN_SECONDS)
        for run in runs
        if len(run)
    ]


def packed(pieces: Iterable[Piece], window_seconds: float) -> list[Window]:
    """In their order."""
    windows, room = list[list[Piece]](), 0.0
    for piece in pieces:
        if piece.seconds > room:
            windows.append([])
            room = window_seconds
        windows[-1].append(piece)
        room -= piece.seconds + _BETWEEN_SECONDS
    return list(map(Window, windows))


def language_of(whisper: Whisper, windows: Sequence[Window], expected: str | None = None) -> str:
    """Of the fullest window of each half of the speech."""
    size = -(-len(windows) // _DETECTING_WINDOWS) or 1
    groups = (windows[first : first + size] for first in range(0, len(windows), size))
    fullest = (max(group, key=lambda w: sum(piece.seconds for piece in w)) for group in groups)
    shares = whisper.detect([window.samples() for window in fullest])
    return max(shares, key=lambda code: shares[code] * _EXPECTED_ODDS ** (code == expected))


def written(whisper: Whisper, windows: Sequence[Window], language: str) -> list[list[Word]]:
    """The words of each window."""
    size, results = whisper.batch_size, []
    for first in track(range(0, len(windows), size), "Drafting"):
        results += whisper.write([window.samples() for window in windows[first:][:size]], language)
    return results
