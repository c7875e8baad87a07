"""A small formant synthesiser of connected digits, for demonstrations and tests.

Each phone has targets for three formants, for voicing and for a band of friction. The targets are
smoothed into tracks, and every 10 ms a pulse train and noise are filtered by the spectrum that
the tracks describe.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from adaptkit.data.corpus import Corpus, Interval, Task, Utterance
from adaptkit.data.sound.audio import Audio, digest, seeded
from adaptkit.errors import InputError

PRONUNCIATIONS: dict[str, tuple[str, ...]] = {
    "zero": ("Z", "IY", "R", "OW"),
    "one": ("W", "AH", "N"),
    "two": ("T", "UW"),
    "three": ("TH", "R", "IY"),
    "four": ("F", "AO", "R"),
    "five": ("F", "AY", "V"),
    "six": ("S", "IH", "K", "S"),
    "seven": ("S", "EH", "V", "AH", "N"),
    "eight": ("EY", "T"),
    "nine": ("N", "AY", "N"),
}
DIGITS = tuple(PRONUNCIATIONS)

_RATE = 8000
_HOP = 80
_VERSION = 1  # Part of every key: raise it when the sound changes, or caches go stale.


class _Phone(NamedTuple):
    frames: int
    formants: tuple[int, int, int]
    glide_to: tuple[int, int, int] | None = None
    voicing: float = 1.0
    friction: float = 0.0
    friction_hertz: int = 3000
    closure: float = 0.0  # The share of a stop that is silent.


_SILENCE = ""
_PHONES = {
    _SILENCE: _Phone(1, (500, 1500, 2500), voicing=0),
    "IY": _Phone(13, (290, 2250, 2950)),
    "IH": _Phone(9, (410, 1950, 2550)),
    "EH": _Phone(10, (540, 1800, 2480)),
    "AH": _Phone(10, (630, 1220, 2450)),
    "AO": _Phone(14, (560, 860, 2420)),
    "UW": _Phone(18, (340, 1300, 2250), (300, 900, 2250)),
    "OW": _Phone(15, (530, 1050, 2350), (400, 820, 2300)),
    "AY": _Phone(19, (720, 1200, 2480), (430, 1900, 2550)),
    "EY": _Phone(18, (500, 1850, 2500), (330, 2200, 2750)),
    "W": _Phone(8, (310, 650, 2200), voicing=0.6),
    "R": _Phone(8, (400, 1150, 1550), voicing=0.7),
    "N": _Phone(8, (260, 1450, 2600), voicing=0.35),
    "V": _Phone(6, (270, 1100, 2200), voicing=0.2, friction=0.04, friction_hertz=2000),
    "Z": _Phone(8, (270, 1500, 2550), voicing=0.2, friction=0.15, friction_hertz=3600),
    "S": _Phone(10, (330, 1500, 2600), voicing=0, friction=0.22, friction_hertz=3600),
    "F": _Phone(9, (350, 1050, 2200), voicing=0, friction=0.06, friction_hertz=2000),
    "TH": _Phone(9, (340, 1350, 2550), voicing=0, friction=0.06, friction_hertz=2800),
    "T": _Phone(9, (350, 1650, 2600), voicing=0, friction=0.2, friction_hertz=3200, closure=0.45),
    "K": _Phone(8, (320, 1950, 2500), voicing=0, friction=0.2, friction_hertz=1900, closure=0.6),
}


@dataclass(frozen=True)
class _Voice:
    formant_scale: float  # The inverse of the vocal tract's relative length.
    pitch_hertz: float
    slowness: float
    tilt: float
    accent_seed: int

    def accent(self, phone: str) -> np.ndarray:
        """The speaker's own factors on a phone's three formants."""
        return np.exp(seeded(self.accent_seed, phone).normal(0, (0.10, 0.10, 0.04)))


@dataclass(frozen=True)
class _Speech(Audio):
    """A planned utterance: each word, or pause, with the frames of each of its phones."""

    voice: _Voice
    plan: tuple[tuple[str, tuple[int, ...]], ...]
    seed: int

    def _phones(self) -> Iterator[tuple[str, int]]:
        for word, frames in self.plan:
            yield from zip(PRONUNCIATIONS.get(word, (_SILENCE,)), frames, strict=True)

    @property
    def word_intervals(self) -> tuple[Interval, ...]:
        """The true boundaries of the words."""
        return _intervals((word, sum(frames)) for word, frames in self.plan)

    @property
    def phone_intervals(self) -> tuple[Interval, ...]:
        """The true boundaries of the phones."""
        return _intervals(self._phones())

    def _tracks(self, generator: np.random.Generator) -> np.ndarray:
        """``(frames + 1, 6)``: three formants, the friction's centre, voicing and friction."""
        pieces = []
        for name, frames in self._phones():
            phone = _PHONES[name]
            formants = np.linspace(phone.formants, phone.glide_to or phone.formants, frames)
            formants *= self.voice.accent(name) * np.exp(generator.normal(0, 0.04, 3))
            sounding = np.arange(frames) >= phone.closure * frames
            levels = np.outer(sounding, (phone.voicing, phone.friction))
            levels *= np.exp(generator.normal(0, 0.2))
            pieces.append(
                np.column_stack([formants, np.full(frames, phone.friction_hertz), levels])
            )
        targets = np.concatenate(pieces)
        # Even windows centre the tracks on frame edges. The tongue is slower than the glottis.
        hertz, levels = _smooth(targets[:, :4], 6), _smooth(targets[:, 4:], 2)
        return np.hstack([hertz * self.voice.formant_scale, levels]).astype(np.float32)

    def read(self) -> np.ndarray:
        generator = np.random.default_rng(self.seed)
        tracks = self._tracks(generator)
        count = (len(tracks) - 1) * _HOP
        hertz = np.fft.rfftfreq(2 * _HOP, 1 / _RATE).astype(np.float32)

        tract = (1 + (hertz / 300) ** 2) ** (-self.voice.tilt / 2) * np.ones_like(tracks[:, :1])
        fourth = np.full_like(tracks[:, :1], 3500 * self.voice.formant_scale)
        for centre, width in zip(
            (*tracks.T[:3, :, None], fourth), (90, 120, 170, 280), strict=True
        ):
            tract *= centre**2 / np.sqrt((centre**2 - hertz**2) ** 2 + (width * hertz) ** 2)
        hiss = 1 / (1 + ((hertz - tracks[:, 3:4]) / 700) ** 2)
        voiced = tracks[:, 4:5] * tract / np.sqrt((tract**2).mean(axis=1, keepdims=True))
        unvoiced = tracks[:, 5:6] * hiss / np.sqrt((hiss**2).mean(axis=1, keepdims=True))

        pitch = self.voice.pitch_hertz * generator.uniform(0.93, 1.07)
        cycles = np.cumsum(np.linspace(1.1 * pitch, 0.9 * pitch, count)) / _RATE
        pulses = np.diff(np.floor(cycles), prepend=0) * np.sqrt(_RATE / pitch)
        breath, floor = generator.standard_normal((2, count), dtype=np.float32)
        spectra = _spectra(pulses - pulses.mean()) * voiced
        spectra += _spectra(breath) * (unvoiced + 0.1 * voiced)

        frames = np.fft.irfft(spectra) * _WINDOW
        samples = (frames[:-1, _HOP:] + frames[1:, :_HOP]).reshape(-1)
        return (0.06 * (samples + 0.02 * floor)).astype(np.float32)

    @property
    def sample_rate(self) -> int:
        return _RATE

    @property
    def seconds(self) -> float:
        return sum(sum(frames) for _, frames in self.plan) * _HOP / _RATE

    @property
    def key(self) -> str:
        return digest(_VERSION, self)


# Applied twice, its overlapping copies sum to one.
_WINDOW = np.sin(np.pi * np.arange(2 * _HOP) / (2 * _HOP)).astype(np.float32)


def _spectra(samples: np.ndarray) -> np.ndarray:
    padded = np.pad(samples.astype(np.float32), _HOP)
    return np.fft.rfft(sliding_window_view(padded, 2 * _HOP)[::_HOP] * _WINDOW)


def _smooth(targets: np.ndarray, width: int) -> np.ndarray:
    padded = np.pad(targets, ((width // 2, width // 2), (0, 0)), mode="edge")
    return sliding_window_view(padded, width, axis=0).mean(axis=-1)


def _intervals(spans: Iterator[tuple[str, int]]) -> tuple[Interval, ...]:
    intervals, end = [], 0
    for label, frames in spans:
        end += frames
        if label != _SILENCE:
            intervals.append(Interval(label, (end - frames) * _HOP / _RATE, end * _HOP / _RATE))
    return tuple(intervals)


def _voice(generator: np.random.Generator) -> _Voice:
    size = generator.uniform(-1, 1)
    return _Voice(
        formant_scale=float(1.05 * np.exp(0.14 * size)),
        pitch_hertz=float(150 * np.exp(0.35 * size + generator.normal(0, 0.1))),
        slowness=float(np.exp(generator.uniform(-0.22, 0.22))),
        tilt=generator.uniform(0.6, 1.4),
        accent_seed=int(generator.integers(1 << 62)),
    )


def _speak(speakers: list[str], part: str, count: int, seed: int) -> Corpus:
    utterances = []
    for speaker in speakers:
        voice, generator = _voice(seeded(seed, speaker)), seeded(seed, speaker, part)
        # Dealt from shuffled packs, so that a few utterances cover every digit.
        deck: list[int] = []
        for number in range(count):
            deck += generator.permutation(10).tolist() if len(deck) < 5 else []
            words = tuple(DIGITS[deck.pop(0)] for _ in range(generator.integers(3, 6)))
            audio = _Speech(voice, _plan(words, voice, generator), int(generator.integers(1 << 62)))
            utterances.append(Utterance(f"{speaker}-{part}-{number:03d}", audio, speaker, words))
    return Corpus(utterances)


def _plan(
    words: tuple[str, ...], voice: _Voice, generator: np.random.Generator
) -> tuple[tuple[str, tuple[int, ...]], ...]:
    plan: list[tuple[str, tuple[int, ...]]] = []
    for index, word in enumerate(words):
        if index == 0 or generator.random() < 0.3:
            plan.append((_SILENCE, (int(generator.integers(*((4, 12) if index else (10, 22)))),)))
        usual = np.array([_PHONES[phone].frames for phone in PRONUNCIATIONS[word]])
        frames = usual * voice.slowness * np.exp(generator.normal(0, 0.15, len(usual)))
        plan.append((word, tuple(max(4, round(length)) for length in frames.tolist())))
    return (*plan, (_SILENCE, (int(generator.integers(10, 22)),)))


def synthetic(
    train_speakers: int = 6, test_speakers: int = 4, utterances: int = 12, seed: int = 0
) -> Task:
    """Synthetic strings of three to five digits at 8 kHz, which need no download.

    Speakers differ in vocal-tract length, pitch, tempo, spectral tilt and accent. The audio of
    each utterance gives the true boundaries as ``word_intervals`` and ``phone_intervals``.

    Args:
        utterances: How many each speaker has for training or adaptation. A test speaker has twice
            as many again for testing.
    """
    if min(train_speakers, utterances) < 1 or test_speakers < 0:
        raise InputError("The synthetic corpus needs at least one speaker and one utterance.")
    known = [f"synth{number:02d}" for number in range(1, train_speakers + 1)]
    unseen = [f"unseen{number:02d}" for number in range(1, test_speakers + 1)]
    return Task(
        "synthetic",
        train=_speak(known, "train", utterances, int(seed)),
        adapt=_speak(unseen, "adapt", utterances, int(seed)),
        test=_speak(unseen, "test", 2 * utterances, int(seed)),
        synthetic=True,
    )
