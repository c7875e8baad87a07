"""Recognising sound as it arrives."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import torch
from numpy.typing import ArrayLike

from adaptkit.checks import check_number
from adaptkit.data import AudioArray, Interval, Utterance
from adaptkit.data.sound.sample_buffer import SampleBuffer
from adaptkit.errors import InputError
from adaptkit.features import Batch
from adaptkit.features.vad import has_voice, is_steady
from adaptkit.models.emissions import Pace
from adaptkit.recognition.decoder import Decoder
from adaptkit.recognition.filler import free_paths
from adaptkit.recognition.hypothesis import Hypothesis
from adaptkit.recognition.partials import Guess, start_guessing
from adaptkit.recognition.tracing import runs

PAUSE_SECONDS = Pace().pause

# Speech must beat silence by this much a frame. A loop of all units can explain any hum or breath.
_SPEECH_MARGIN = 2.0
# The past that normalises the newest frames, and the silence kept at either end of a sentence.
_RECENT_SECONDS, _MARGIN_SECONDS = 4.0, 0.5
# The newest sound, which is judged to be speech or not, and its edge.
_JUDGED_SECONDS, _EDGE_SECONDS = 0.8, 0.05
# Past the first length half the pause ends a sentence, and at the second its longest pause does.
_LONG_SECONDS, _LONGEST_SECONDS = 15.0, 25.0
# A pause must be this many times as long to end what the grammar says is unfinished.
_UNFINISHED = 4


@dataclass(frozen=True, eq=False)
class Heard:
    """One sentence, or the start of one. Times count from the first sample.

    Attributes:
        words: A partial result's may yet change. A final one with none takes the partial back.
        final: Whether the sentence has ended.
        start_seconds, end_seconds: The stretch that was searched.
        heard_seconds: How much sound had been taken in.
        hypothesis: Of a final result, timed from ``start_seconds``.
        utterance: A final result's sound, to adapt on or to keep.
    """

    words: tuple[str, ...]
    final: bool
    start_seconds: float
    end_seconds: float
    heard_seconds: float
    hypothesis: Hypothesis | None = field(default=None, repr=False)
    utterance: Utterance | None = field(default=None, repr=False)

    @property
    def text(self) -> str:
        return " ".join(self.words)

    @property
    def word_intervals(self) -> list[Interval]:
        """Of a final result."""
        start = self.start_seconds
        return [
            replace(
                word,
                start_seconds=round(start + word.start_seconds, 6),
                end_seconds=round(start + word.end_seconds, 6),
            )
            for word in (self.hypothesis.word_intervals if self.hypothesis else ())
        ]


class Listener:
    """Takes samples in pieces, and gives results. :meth:`Recognizer.listen` makes it.

    The sound alone sets its steps, so the results do not depend on the sizes of the pieces. Each
    step scores the newest frames, extends the partial result and looks for a pause. At a pause,
    the sentence is recognised as a file would be, with the sound before it to set the level.

    Attributes:
        recognizer: Assign an adapted copy at any time.
        step_seconds: No two final results are closer than this.
    """

    def __init__(
        self,
        recognizer: Decoder,
        sample_rate: int | None,
        pause_seconds: float | None,
        speaker: str,
    ) -> None:
        pace = recognizer.model.emissions.pace
        pause_seconds = pace.pause if pause_seconds is None else pause_seconds
        check_number("pause", pause_seconds)
        front_end = recognizer.model.front_end
        self.recognizer, self._speaker, self._rate = recognizer, speaker, front_end.sample_rate
        self._samples = SampleBuffer(self._rate if sample_rate is None else sample_rate, self._rate)
        self._hop, self._hop_seconds, self._frames = (
            front_end.hop,
            front_end.hop_seconds,
            front_end.frames,
        )
        self._least_step, self._most_step, self._unsettled, self._context = map(
            self._frames, pace[:4]
        )
        self.step_seconds = self._least_step * self._hop_seconds
        self._history = self._frames(front_end.context_seconds)
        self._pause = max(self._frames(pause_seconds), 2)
        room = self._frames(_LONGEST_SECONDS) + self._most_step
        self._emissions = torch.empty(room, recognizer.model.units.num_columns)
        self._speech = np.zeros(room, bool)
        self._guess: Guess | None = None
        self._start, self._now, self._step = 0, 0, self._most_step
        self._shown: tuple[str, ...] | None = None
        self._voiced = self._finished = self._resting = False

    @torch.no_grad()
    def prepare(self) -> None:
        """Compile the grammar and load the kernels now, so that no sentence waits for that."""
        noise = np.random.default_rng(0).standard_normal(self._rate, np.float32)
        (batch,) = self.recognizer.batches([Utterance("", AudioArray(noise, self._rate), "")])
        self.recognizer.recognize_batch(batch)
        self.recognizer.model.quicker()

    def feed(self, samples: ArrayLike | bytes | bytearray | memoryview) -> list[Heard]:
        """Take any number of samples, as :class:`AudioArray` does, and give what they lead to.

        Bytes are mono 16-bit little-endian samples, and may end in the middle of one.
        """
        return self._take(self._samples.given(samples), last=False)

    def finish(self) -> list[Heard]:
        """The sound has ended. Gives the last sentence, if one was under way."""
        return self._take(np.zeros(0, np.float32), last=True)

    @torch.no_grad()
    def _take(self, samples: np.ndarray, last: bool) -> list[Heard]:
        if self._finished:
            raise InputError("This listener has finished. Make another with Recognizer.listen.")
        self._samples.add(samples, last)
        self._finished, results = last, []
        while (step := min(self._samples.count // self._hop - self._now, self._step)) > 0:
            if step < self._step and not last:
                break
            self._now += step
            results += self._advance(step)
            self._samples.forget(
                (self._start - max(self._history, self._frames(_RECENT_SECONDS))) * self._hop
            )
        if last and self._speech[: self._now - self._start].any():
            results += self._conclude(self._now - self._start)
        return results

    def _advance(self, step: int) -> list[Heard]:
        """The model rests while there is only background, and then hears the kept margin."""
        size, rested = self._now - self._start, self._resting
        self._resting = self.recognizer.vad and not self._voiced and self._is_steady(step)
        if not self._resting:
            self._score(size if rested else step + self._unsettled)
            return self._decide()
        self._speech[:size], self._step = False, self._most_step
        self._drop(max(size - self._frames(_MARGIN_SECONDS), 0))
        return []

    def _is_steady(self, step: int) -> bool:
        samples = self._sound(self._now - self._frames(_RECENT_SECONDS), self._now)
        seconds = max(step, self._pause) * self._hop_seconds + _MARGIN_SECONDS
        return is_steady(samples, self._rate, seconds)

    def _score(self, frames: int) -> None:
        """Score the newest frames, and tell speech from silence."""
        model, size = self.recognizer.model, self._now - self._start
        features = self._features(self._now - self._frames(_RECENT_SECONDS))
        features, fresh = features[:, -frames - self._context :], min(frames, size)
        lengths = torch.tensor([features.shape[1]], device=model.device)
        self._emissions[size - fresh : size] = model.quicker()(features, lengths)[0, -fresh:]
        first = max(size - max(self._frames(_JUDGED_SECONDS), frames), 0)
        table, tails = (part.cpu() for part in self.recognizer.log_durations())
        recent = self._emissions[None, first:size].clone()
        recent[..., model.units.num_speech_columns :] += _SPEECH_MARGIN
        speech = free_paths(recent, None, model.units, (table, tails), cut=True).speech[0].numpy()
        # A unit that is cut short pays nothing for its length, so any last frames can pass for one.
        edge = speech[-self._frames(_EDGE_SECONDS) :]
        edge &= edge[0]
        self._speech[first:size] = speech

    def _decide(self) -> list[Heard]:
        size, self._step = self._now - self._start, self._most_step
        spoken = np.flatnonzero(self._speech[:size])
        if not len(spoken) and not self._shown:
            self._drop(max(size - self._frames(_MARGIN_SECONDS), 0))
            return []
        if not self._guess and len(spoken) and spoken[0] > 2 * self._frames(_MARGIN_SECONDS):
            self._drop(int(spoken[0]) - self._frames(_MARGIN_SECONDS))  # After a long step.
            return self._decide()
        quiet = size - 1 - spoken.max(initial=-1)
        needed = self._pause // 2 if size >= self._frames(_LONG_SECONDS) else self._pause
        if quiet >= needed and (quiet >= _UNFINISHED * needed or self._is_sentence()):
            spare = max(min(needed // 3, self._unsettled), quiet - self._frames(_MARGIN_SECONDS))
            return self._conclude(size - spare)
        # A step costs much the same whatever its length, so it lasts until the sentence could end.
        self._step = min(max(needed - quiet, self._least_step), self._most_step)
        if size >= self._frames(_LONGEST_SECONDS):
            half = self._speech[size // 2 : size]
            pauses = [(a, b) for a, b in runs(half) if not half[a]] or [(len(half), len(half))]
            first, end = max(pauses, key=lambda pause: pause[1] - pause[0])
            return self._conclude(size // 2 + (first + end) // 2)
        if not self._has_voice():
            return []
        self._guess = self._guess or start_guessing(self.recognizer, self._emissions)
        words = self._guess(size - self._unsettled, size)
        if words == (self._shown or ()):
            return []
        self._shown = words
        return [self._heard(words, False, self._now)]

    def _is_sentence(self) -> bool:
        recognizer = self.recognizer
        if not self._shown or recognizer.first_pass is not None:
            return True
        return recognizer.language_score(self._shown) > -math.inf

    def _has_voice(self) -> bool:
        if self.recognizer.vad and not self._voiced:
            samples = self._sound(self._now - self._frames(_RECENT_SECONDS), self._now)
            seconds = len(samples) / self._rate
            since = (
                min(self._most_step + self._unsettled, self._now - self._start) * self._hop_seconds
            )
            self._voiced = has_voice(samples, self._rate, seconds - since, seconds)
            return self._voiced
        return True

    def _conclude(self, size: int) -> list[Heard]:
        """Recognise the first frames of the sentence, and let the rest begin the next."""
        start, end, recognizer = self._start, self._start + size, self.recognizer
        first = max(start - self._history, 0)
        features = self._features(first)[:, start - first : end - first]
        audio = AudioArray(self._sound(start, end), self._rate)
        name = f"{self._speaker} at {start * self._hop_seconds:.2f} s"
        utterance = Utterance(name, audio, self._speaker)
        lengths = torch.tensor([size], device=features.device)
        (found,) = recognizer.recognize_batch(Batch((utterance,), features, lengths, (size,)))
        if found.words:
            recognizer.check_band([utterance])
        result = replace(self._heard(found.words, True, end), hypothesis=found, utterance=utterance)
        shown = self._shown is not None
        self._drop(size)
        return [result] if shown or found.words else []

    def _drop(self, frames: int) -> None:
        size = self._now - self._start
        self._emissions[: size - frames] = self._emissions[frames:size].clone()
        self._speech[: size - frames] = self._speech[frames:size].copy()
        self._start += frames
        self._guess, self._shown, self._voiced = None, None, False

    def _heard(self, words: tuple[str, ...], final: bool, end: int) -> Heard:
        times = (round(frame * self._hop_seconds, 6) for frame in (self._start, end, self._now))
        return Heard(words, final, next(times), next(times), next(times))

    def _features(self, first: int) -> torch.Tensor:
        model = self.recognizer.model
        samples = torch.from_numpy(self._sound(first, self._now)).to(model.device)
        return model.front_end(samples[None])[0]

    def _sound(self, first: int, end: int) -> np.ndarray:
        return self._samples.between(max(first, 0) * self._hop, end * self._hop)
