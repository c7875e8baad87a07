"""Clean recordings as they might have been made: in a room, in noise, over a telephone.

Everything is synthesised or taken from the corpus itself, so no other recordings are needed.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from adaptkit.data.augmentation.noise import Babble, Noise, active_power
from adaptkit.data.corpus import Corpus
from adaptkit.data.sound.audio import Audio, digest, seeded

# The chance of each change.
_ROOM, _NOISE, _BABBLE, _TELEPHONE, _LOW_PASS, _PAUSE, _MUTED = (
    0.5,
    0.75,
    0.25,
    0.15,
    0.1,
    0.2,
    0.03,
)
_SNR_DB, _BABBLE_SNR_DB = (3.0, 30.0), (10.0, 30.0)
_REVERBERATION_SECONDS, _DIRECT_DB = (0.1, 0.8), (-3.0, 15.0)
_LONGEST_PAUSE_SECONDS = 3.0


def degrade(
    corpus: Corpus, seed: int = 0, *, babble: Corpus | None = None, timed: bool = True
) -> Corpus:
    """The same utterances, with the same ids, each as a :class:`Degraded` in its own conditions.

    Args:
        babble: The other voices; by default the corpus's own.
        timed: Some also get pauses around them, or lose their speech.
    """
    voices, utterances = Babble(babble or corpus, talkers=6), []
    for utterance in corpus:
        key = int(seed), utterance.id
        chances, pauses = seeded("timing", key).random((2, 3)) if timed else np.ones((2, 3))
        lead, trail = (_LONGEST_PAUSE_SECONDS * pauses * (chances < _PAUSE))[:2].round(1).tolist()
        audio = Degraded(utterance.audio, voices, key, (lead, trail), bool(chances[2] < _MUTED))
        utterances.append(replace(utterance, audio=audio))
    return Corpus(utterances)


@dataclass(frozen=True)
class Degraded(Audio):
    """The speech keeps its timing, so the clean recording's alignment holds.

    Attributes:
        pauses: Seconds of background before the speech, and after it.
        muted: There is only background.
    """

    speech: Audio
    babble: Noise
    seed: tuple[object, ...]
    pauses: tuple[float, float]
    muted: bool

    def read(self) -> np.ndarray:
        rate, generator = self.sample_rate, seeded("degraded", self.seed)
        samples = np.pad(self.speech.read(), [round(pause * rate) for pause in self.pauses])
        if generator.random() < _ROOM:
            samples = _reverberate(samples, rate, generator)
        power = active_power(samples, rate)
        if self.muted:
            samples = np.zeros_like(samples)
        if generator.random() < _NOISE or self.muted:
            voices = generator.random() < _BABBLE and not self.muted
            noise = (self.babble if voices else SyntheticNoise()).draw(
                len(samples), rate, generator
            )
            snr_db = generator.uniform(*_BABBLE_SNR_DB if voices else _SNR_DB)
            gain = power * 10 ** (-snr_db / 10) / (active_power(noise, rate) or 1)
            samples = samples + math.sqrt(gain) * noise
        return _transmit(samples, rate, generator)

    @property
    def sample_rate(self) -> int:
        return self.speech.sample_rate

    @property
    def seconds(self) -> float:
        return self.speech.seconds + sum(self.pauses)

    @property
    def key(self) -> str:
        return digest("degraded", self.speech.key, self.babble.key, self.seed)


class SyntheticNoise(Noise):
    """A few sources at once. Each hisses or hums, and is steady, throbs or comes in bursts."""

    @property
    def key(self) -> str:
        return "synthetic"

    def draw(self, count: int, sample_rate: int, generator: np.random.Generator) -> np.ndarray:
        total, times = np.zeros(count, np.float32), np.arange(count, dtype=np.float32) / sample_rate
        for number in range(generator.integers(1, 4)):
            source = _carrier(count, sample_rate, generator)
            if number or generator.random() < 0.4:
                source *= _envelope(times, generator)
            level = 10 ** generator.uniform(-0.5, 0.5)
            total += level / math.sqrt(active_power(source, sample_rate) or 1) * source
        return total


def _carrier(count: int, rate: int, generator: np.random.Generator) -> np.ndarray:
    size = fft.next_fast_len(max(count, rate), real=True)
    hertz = fft.rfftfreq(size, 1 / rate)
    spectrum = generator.standard_normal(2 * len(hertz), np.float32).view(np.complex64)
    spectrum *= _color(hertz, generator, 6.0, generator.uniform(-7, 1))
    if generator.random() < 0.25:
        pitch = 50 * 20 ** generator.random()
        spectrum[np.abs((hertz + pitch / 2) % pitch - pitch / 2) > 1] *= 0.01
    return fft.irfft(spectrum, size)[:count]


def _envelope(times: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    if generator.random() < 0.4:
        hertz, depth = 0.2 * 100 ** generator.random(), generator.uniform(0.2, 1.5)
        return np.exp(depth * np.sin(2 * math.pi * hertz * times))
    envelope, decay = np.zeros_like(times), 0.005 * 60 ** generator.random()
    for _ in range(1 + generator.poisson(generator.uniform(0.1, 1.5) * times[-1])):
        start, held = generator.uniform(0, times[-1]), generator.random() ** 6
        first, end = times.searchsorted([start, start + held + 8 * decay])
        fading = (times[first:end] - start - held).clip(min=0) / decay
        envelope[first:end] += generator.uniform(0.2, 1) * np.exp(-fading)
    return envelope


def _color(
    hertz: np.ndarray, generator: np.random.Generator, ripple_db: float, octave_db: float = 0.0
) -> np.ndarray:
    """A smooth frequency response, drawn at each octave."""
    octaves = np.arange(10)
    decibels = ripple_db * generator.standard_normal(len(octaves)) + octave_db * octaves
    return np.interp(hertz, 50 * 2.0**octaves, 10 ** (decibels / 20)).astype(np.float32)


def _reverberate(samples: np.ndarray, rate: int, generator: np.random.Generator) -> np.ndarray:
    """The direct sound, and then decaying noise (Polack, 1993)."""
    count = round(generator.uniform(*_REVERBERATION_SECONDS) * rate)
    response = generator.standard_normal(count) * 10 ** (-3 * np.arange(count) / count)
    response[: round(generator.uniform(0.002, 0.02) * rate)] = 0
    response *= 10 ** (-generator.uniform(*_DIRECT_DB) / 20) / np.linalg.norm(response)
    size = fft.next_fast_len(len(samples) + count, real=True)
    room = fft.rfft(response.astype(np.float32), size)
    room *= _color(fft.rfftfreq(size, 1 / rate), generator, 2.0)
    return fft.irfft(fft.rfft(samples, size) * (1 + room), size)[: len(samples)]


def _transmit(samples: np.ndarray, rate: int, generator: np.random.Generator) -> np.ndarray:
    """Through a microphone, and at times a narrow channel."""
    size = fft.next_fast_len(len(samples) + rate // 10, real=True)
    hertz, choice = fft.rfftfreq(size, 1 / rate), generator.random()
    response = _color(hertz, generator, 3.0)
    if choice < _TELEPHONE + _LOW_PASS:
        low, high = (30, 350), (3300, 4000)
        if choice >= _TELEPHONE:
            low, high = (30, 150), (4000, 7500)
        response *= (hertz / generator.uniform(*low)).clip(max=1) ** 4
        response *= ((generator.uniform(*high) - hertz) / 200 + 0.5).clip(0, 1)
    return fft.irfft(fft.rfft(samples, size) * response, size)[: len(samples)]
