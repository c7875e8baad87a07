"""Noise and changes of speed, applied as the audio is read."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import lru_cache
from itertools import pairwise
from pathlib import Path

import numpy as np

from adaptkit.data.corpus import Corpus, Utterance
from adaptkit.data.formats.entries import AUDIO_SUFFIXES
from adaptkit.data.sound.audio import Audio, AudioFile, digest, resample, seeded
from adaptkit.errors import InputError

_ACTIVE_RANGE_DB = 30
_BABBLE_SECONDS = 60
_PIECE_SECONDS = 120


def active_power(samples: np.ndarray, sample_rate: int) -> float:
    """The mean power of the 20 ms frames within 30 dB of the loudest, so ignoring pauses."""
    size = min(sample_rate // 50, len(samples))
    if not size:
        return 0.0
    frames = samples[: len(samples) // size * size].reshape(-1, size) - samples.mean()
    powers = np.einsum("fs,fs->f", frames, frames) / size
    active = powers[~(powers < powers.max() * 10 ** (-_ACTIVE_RANGE_DB / 10))]
    return float(active.mean())


class Noise(ABC):
    """A picklable source of noise."""

    @property
    @abstractmethod
    def key(self) -> str:
        """A string that changes whenever the noise does."""

    @abstractmethod
    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        """A random stretch at any level: ``(count,)`` float32."""


class WhiteNoise(Noise):
    """Gaussian noise with a flat spectrum."""

    @property
    def key(self) -> str:
        return "white"

    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        return generator.standard_normal(count, dtype=np.float32)


class Babble(Noise):
    """A minute of equally loud voices talking at once, played as a loop.

    Args:
        corpus: The voices. Leave out the speakers whom the babble will be added to.
        talkers: How many talk at once. Speakers are used again if the corpus has fewer.
    """

    def __init__(self, corpus: Corpus, talkers: int = 12) -> None:
        if talkers < 1 or not corpus:
            raise InputError("Babble needs at least one talker, and a corpus that is not empty.")
        generator = seeded("babble")
        speakers = list(corpus.by_speaker().values())
        order = generator.permutation(len(speakers))
        streams = []
        for talker in range(talkers):
            speech = speakers[order[talker % len(speakers)]]
            shuffled = [speech[int(index)].audio for index in generator.permutation(len(speech))]
            ends = np.cumsum([audio.seconds for audio in shuffled[:500]])
            streams.append(tuple(shuffled[: 1 + int(np.searchsorted(ends, _BABBLE_SECONDS))]))
        key = digest("babble", [[audio.key for audio in stream] for stream in streams])
        self._loop = _Loop(key, tuple(streams), _BABBLE_SECONDS)

    @property
    def key(self) -> str:
        return self._loop.key

    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        return self._loop.draw(count, sample_rate, generator)


class RecordedNoise(Noise):
    """Stretches of a recording, or of the recordings below a folder, each played as a loop."""

    def __init__(self, path: str | Path) -> None:
        path = Path(path)
        files = [path]
        if path.is_dir():
            files = sorted(f for f in path.rglob("[!.]*") if f.suffix.lower() in AUDIO_SUFFIXES)
        if not files:
            raise InputError(f"{path} holds no audio files. Give a recording or a folder of them.")
        self._loops = []
        for file in files:
            # In pieces, so that hours of noise need not be in memory at once.
            seconds = AudioFile(file).seconds
            edges = np.linspace(0, seconds, math.ceil(seconds / _PIECE_SECONDS) + 1).tolist()
            for start, end in pairwise(edges):
                piece = AudioFile(file, start, end)
                self._loops.append(_Loop(piece.key, ((piece,),), end - start))
        self._ends = np.cumsum([loop.seconds for loop in self._loops])
        self._key = digest([loop.key for loop in self._loops])

    @property
    def key(self) -> str:
        return self._key

    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        index = int(np.searchsorted(self._ends, generator.uniform(0, self._ends[-1])))
        return self._loops[index].draw(count, sample_rate, generator)


@dataclass(frozen=True)
class _Loop:
    """Streams of audio that sound together. The mix is made once in a process, and not pickled."""

    key: str
    streams: tuple[tuple[Audio, ...], ...] = field(compare=False)
    seconds: float

    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        samples = _mix(self, sample_rate)
        start = int(generator.integers(len(samples)))
        head = samples[start : start + count]
        return np.concatenate([head, np.resize(samples[: count - len(head)], count - len(head))])


@lru_cache(maxsize=32)
def _mix(loop: _Loop, sample_rate: int) -> np.ndarray:
    total = np.zeros(max(1, round(loop.seconds * sample_rate)), dtype=np.float32)
    for index, stream in enumerate(loop.streams):
        parts = [resample(audio.read(), audio.sample_rate, sample_rate) for audio in stream]
        parts = [(p - p.mean()) / math.sqrt(active_power(p, sample_rate) or 1) for p in parts]
        # Staggered, or every talker would start with the same pause.
        shift = index * len(total) // len(loop.streams)
        total += np.roll(np.resize(np.concatenate(parts), len(total)), shift)
    return total


@dataclass(frozen=True)
class _Noisy(Audio):
    speech: Audio
    noise: Noise
    snr_db: float
    seed: tuple[object, ...]

    def read(self) -> np.ndarray:
        samples = self.speech.read()
        if not len(samples):
            return samples
        generator = seeded("noise", self.seed)
        for _ in range(20):  # A recording may have stretches of digital silence.
            noise = self.noise.draw(len(samples), self.sample_rate, generator)
            if (power := float(noise @ noise) / len(noise)) > 1e-10:
                wanted = active_power(samples, self.sample_rate) * 10 ** (-self.snr_db / 10)
                return samples + math.sqrt(wanted / power) * noise
        raise InputError("the noise is silent, so no level gives the SNR. Use another recording.")

    @property
    def sample_rate(self) -> int:
        return self.speech.sample_rate

    @property
    def seconds(self) -> float:
        return self.speech.seconds

    @property
    def key(self) -> str:
        return digest(self.speech.key, self.noise.key, self.snr_db, self.seed)


def add_noise(
    corpus: Corpus,
    noise: Noise | Sequence[Noise],
    snr_db: float | Sequence[float],
    seed: int = 0,
) -> Corpus:
    """The same utterances, with the same ids, in noise.

    The SNR is the power of the active speech (the 20 ms frames within 30 dB of the loudest) over
    the mean power of the noise, across the whole band. So pauses do not change the noise level.

    Args:
        noise: One noise, or several to draw from for each utterance.
        snr_db: One ratio, or several to draw from. ``inf`` leaves the utterance clean.
        seed: With an utterance's id, fixes its draws, whatever else the corpus holds.
    """
    noises = [noise] if isinstance(noise, Noise) else list(noise)
    ratios = [float(ratio) for ratio in np.atleast_1d(snr_db)]
    if not noises or not ratios or not all(ratio >= -100 for ratio in ratios):
        raise InputError(f"Give at least one noise, and SNRs from -100 dB to inf, not {snr_db}.")
    utterances = []
    for utterance in corpus:
        draw = int(digest("condition", int(seed), utterance.id), 16)
        chosen, ratio = noises[draw % len(noises)], ratios[draw // len(noises) % len(ratios)]
        noisy = _Noisy(utterance.audio, chosen, ratio, (int(seed), utterance.id))
        utterances.append(utterance if ratio == math.inf else replace(utterance, audio=noisy))
    return Corpus(utterances)


def multi_condition(
    corpus: Corpus, noise: Noise | Sequence[Noise], snrs: Sequence[float], seed: int = 0
) -> Corpus:
    """A copy of the corpus at each SNR, with ids that end in ``-12dB`` or ``-clean``."""
    copies: list[Utterance] = []
    for ratio in snrs:
        ending = "clean" if ratio == math.inf else f"{ratio:g}dB"
        renamed = Corpus(replace(u, id=f"{u.id}-{ending}") for u in corpus)
        copies += add_noise(renamed, noise, ratio, seed)
    return Corpus(copies)


@dataclass(frozen=True)
class _Sped(Audio):
    speech: Audio
    factor: Fraction

    def read(self) -> np.ndarray:
        return resample(self.speech.read(), self.factor.numerator, self.factor.denominator)

    @property
    def sample_rate(self) -> int:
        return self.speech.sample_rate

    @property
    def seconds(self) -> float:
        samples = round(self.speech.seconds * self.sample_rate)
        return math.ceil(samples / self.factor) / self.sample_rate

    @property
    def key(self) -> str:
        return digest(self.speech.key, self.factor)


def change_speed(corpus: Corpus, factor: float) -> Corpus:
    """The same utterances, with the same ids, played ``factor`` times as fast.

    As on a tape, pitch and formants move by the same factor.
    """
    if not 0.25 <= factor <= 4:
        raise InputError(f"The speed factor must be from 0.25 to 4, not {factor}.")
    ratio = Fraction(factor).limit_denominator(200)
    return Corpus(replace(u, audio=_Sped(u.audio, ratio)) for u in corpus)
