"""Following a reader word by word, while the sound arrives."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from adaptkit.assessment.results import Assessment
from adaptkit.data import AudioArray, Utterance
from adaptkit.data.sound.sample_buffer import SampleBuffer
from adaptkit.errors import InputError
from adaptkit.recognition.miscues import Reading, ReadingAligner, Status

# How often to look, how long after its end a word is believed, and the sound that is searched.
_STEP_SECONDS, _SETTLED_SECONDS, _KEPT_SECONDS, _MOST_SECONDS = 0.3, 0.15, 2.5, 8.0
_TOKENS_AHEAD = 25


@dataclass(frozen=True)
class Passed:
    """A word that the reader has got past: its place in the text, and its status so far."""

    place: int
    word: str
    status: Status


class Follower:
    """Takes samples in pieces, and tells of each word once. :meth:`Assessor.follow` makes it.

    The sound alone sets its steps, so the results do not depend on the sizes of the pieces.

    Attributes:
        words: The text's, with their punctuation.
        place: That of the word to be read next.
    """

    def __init__(
        self,
        aligner: ReadingAligner,
        text: str,
        sample_rate: int | None,
        score: Callable[[Reading], Assessment],
    ) -> None:
        self._aligner, self._text, self._tokens = aligner, text, aligner.tokens(text)
        if not self._tokens:
            raise InputError("There is no text to read.")
        self._score, self._rate = score, aligner.recognizer.model.front_end.sample_rate
        self._samples = SampleBuffer(self._rate if sample_rate is None else sample_rate, self._rate)
        self.words, self.place = [token.written.text for token in self._tokens], 0
        self._start, self._first, self._now = 0, 0, 0  # The searched sound, and its first token.
        self._finished = False

    def feed(self, samples: ArrayLike | bytes) -> list[Passed]:
        """Take any number of samples, as :meth:`Listener.feed` does."""
        if self._finished:
            raise InputError("This follower has finished. Make another with Assessor.follow.")
        self._samples.add(self._samples.given(samples))
        passed, step = [], round(_STEP_SECONDS * self._rate)
        while self._now + step <= self._samples.count and self.place < len(self._tokens):
            self._now += step
            passed += self._advance()
        return passed

    def finish(self) -> Assessment:
        """The sound has ended. All of it is assessed as a file would be, so a status may change."""
        if not self._finished:
            self._samples.add(np.zeros(0, np.float32), last=True)
        self._finished, said = True, self._sound(0, self._samples.count)
        return self._score(self._aligner.follow([said])[said.id])

    def _sound(self, first: int, end: int) -> Utterance:
        samples = self._samples.between(first, end) if end > first else np.zeros(1, np.float32)
        return Utterance("the stream", AudioArray(samples, self._rate), "reader", self._text)  # type: ignore[arg-type]

    def _advance(self) -> list[Passed]:
        first, offered = self._first, self._tokens[self._first : self.place + _TOKENS_AHEAD]
        reading = self._aligner.follow_start(self._sound(self._start, self._now), offered)
        hop, frames = reading.recording.hop_seconds, reading.recording.frames
        right = [
            a for a in reading.attempts if a.is_right and (frames - a.end) * hop >= _SETTLED_SECONDS
        ]
        heard, passed = {first + attempt.token for attempt in right}, []
        for place in sorted(heard):
            # One word may be found by chance, so it takes two in a row to believe a leap.
            if place == self.place or (place > self.place and place + 1 in heard):
                passed += [
                    Passed(n, self._tokens[n].written.word, reading.status(n - first))
                    for n in range(self.place, place + 1)
                ]
                self.place = place + 1
        old = [a for a in right if first + a.token < self.place]
        old = [a for a in old if (frames - a.first) * hop >= _KEPT_SECONDS]
        if old:
            self._start += round(old[-1].first * hop * self._rate)
            self._first += old[-1].token
        if self._now - self._start > _MOST_SECONDS * self._rate:
            self._start = self._now - round(_MOST_SECONDS / 2 * self._rate)
            self._first = self.place
        return passed
