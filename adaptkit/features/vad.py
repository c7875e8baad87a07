"""Voice activity detection (VAD) that needs no model.

A vowel has harmonics that stand out from the background and move slowly. So the test is a cepstral
peak (Noll, 1967) of the spectrum above the background, which leaves out a steady hum.
A creaky or very short vowel has no such peak. So a clip as short as one word also passes if it
has a syllable's rise in level and change of spectrum, which neither a steady noise nor a knock has.
"""

from collections.abc import Iterator

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

_WINDOW_SECONDS, _HOP_SECONDS, _BIN_HZ = 0.045, 0.0125, 15.625
# A higher voice shows at a multiple of its period.
_BAND_HZ, _PITCH_HZ = 1500, (55, 300)
# Sound is judged in stretches. A recording shorter than the least may be speech throughout, and
# so is taken to stand in silence.
_STRETCH_SECONDS, _LEAST_SECONDS = 3.0, 1.5
# The background is this quantile of each frequency. Only what is this many times as strong counts.
_BACKGROUND_SHARE, _CLEAR, _FLOOR_DB = 0.3, 15, 50
# Rain and engines reach a peak of about 0.16, and a word at 0 dB in them about 0.3. Noise that is
# far above the background has peaks higher by the last.
_VOWEL_FRAMES, _VOWEL_PEAK, _LOUD_ALLOWANCE = 5, 0.22, 0.15
# A syllable's least range of level, and the least distance between the shapes of two of its spectra
# that lie within the third of the loudest. All are in dB, and were chosen on FSDD.
_SYLLABLE_RISE, _SYLLABLE_CHANGE, _SYLLABLE_DEPTH = 14, 5.8, 30
_SYLLABLE_BANDS_HZ, _SYLLABLE_FRAMES = np.array([100, 400, 800, 1300, 2000, 2800, 3700]), 4
# In steady sound, no band of any window rises by so many dB over that band's background.
_STEADY_DB, _STEADY_WINDOW_SECONDS = 7.5, 0.064
_STEADY_BANDS_HZ = np.array([150, 500, 1000, 1700, 2600, 3800])


def is_steady(samples: np.ndarray, sample_rate: int, seconds: float) -> bool:
    """Whether the last so many seconds are only the background. It costs next to nothing."""
    size = round(_STEADY_WINDOW_SECONDS * sample_rate)
    if len(samples) < seconds * sample_rate or sample_rate < 2 * _STEADY_BANDS_HZ[-1]:
        return False
    windows = samples[len(samples) % size :].reshape(-1, size) * np.hanning(size).astype(np.float32)
    power = torch.fft.rfft(torch.from_numpy(windows)).abs().square().numpy()
    bands = np.add.reduceat(power, _STEADY_BANDS_HZ * size // sample_rate, axis=1)
    background = np.sort(bands, axis=0)[int(_BACKGROUND_SHARE * len(bands))]
    newest = bands[-round(seconds / _STEADY_WINDOW_SECONDS) :]
    return bool((newest <= 10 ** (_STEADY_DB / 10) * background + 1e-9).all())


def has_voice(
    samples: np.ndarray, sample_rate: int, start_seconds: float, end_seconds: float
) -> bool:
    """Whether there is a vowel between these times. The samples around them give the background."""
    start, end = (round(seconds * sample_rate) for seconds in (start_seconds, end_seconds))
    if any(map(len, _vowels(samples, sample_rate, start, end))):
        return True
    return len(samples) < _LEAST_SECONDS * sample_rate and _is_syllable(
        samples[max(start, 0) : end], sample_rate
    )


def vowel_times(samples: np.ndarray, sample_rate: int) -> np.ndarray:
    """The seconds, in order, at which :func:`has_voice` finds a vowel."""
    found = _vowels(samples, sample_rate, 0, len(samples))
    return np.sort(np.concatenate([[], *found])) / sample_rate


def vowel_seconds(
    samples: np.ndarray, sample_rate: int, start_seconds: float, end_seconds: float
) -> float:
    """How much of the sound between these times is vowels. It is about half of speech."""
    start, end = (round(seconds * sample_rate) for seconds in (start_seconds, end_seconds))
    places = np.concatenate([[], *_vowels(samples, sample_rate, start, end)])
    return len(np.unique(np.round(places / (_HOP_SECONDS * sample_rate)))) * _HOP_SECONDS


def _vowels(samples: np.ndarray, rate: int, start: int, end: int) -> Iterator[np.ndarray]:
    """For each stretch, their places in samples."""
    size = round(_STRETCH_SECONDS * rate)
    for first in range(start, end, 2 * size // 3):
        left = max(min(first - size // 6, len(samples) - size), 0)
        peaks = _pitch_peaks(samples[left : left + size], rate)
        times = left + (np.arange(len(peaks)) + _VOWEL_FRAMES) * _HOP_SECONDS * rate
        yield times[(start <= times) & (times < end) & (peaks >= _VOWEL_PEAK)]


def _is_syllable(samples: np.ndarray, rate: int) -> bool:
    size = round(2 * _HOP_SECONDS * rate)
    if len(samples) < _SYLLABLE_FRAMES * size or rate < 2 * _SYLLABLE_BANDS_HZ[-1]:
        return False
    frames = sliding_window_view(samples - samples.mean(), size)[:: size // 2]
    power = np.square(np.abs(np.fft.rfft(frames * np.hanning(size))))
    bands = np.add.reduceat(power, _SYLLABLE_BANDS_HZ * size // rate, axis=1)[:, :-1]
    bands = sliding_window_view(bands, _SYLLABLE_FRAMES, axis=0).mean(2) + 1e-20
    levels = 10 * np.log10(bands.sum(1))
    shapes = 10 * np.log10(bands[levels >= levels.max() - _SYLLABLE_DEPTH])
    change = (shapes[:, None] - shapes).std(2).max()
    return bool(np.ptp(levels) >= _SYLLABLE_RISE and change >= _SYLLABLE_CHANGE)


def _pitch_peaks(samples: np.ndarray, rate: int) -> np.ndarray:
    """For each frame, the mean peak along the best pitch track that starts there."""
    size, bins = round(_WINDOW_SECONDS * rate), round(min(_BAND_HZ, rate / 2) / _BIN_HZ)
    lacking = max(round(_LEAST_SECONDS * rate) - len(samples), 0)
    samples = np.pad(samples - samples.mean(), (0, lacking))
    frames = sliding_window_view(samples, size)[:: round(_HOP_SECONDS * rate)]
    windowed = torch.from_numpy(frames * np.hanning(size).astype(np.float32))
    spectra = torch.fft.rfft(windowed, round(rate / _BIN_HZ)).numpy()
    power = np.square(np.abs(spectra[:, :bins]))
    rank, floor = int(_BACKGROUND_SHARE * len(power)), power.max() * 10 ** (-_FLOOR_DB / 10) + 1e-20
    excess = np.log1p(power / (_CLEAR * (np.partition(power, rank, axis=0)[rank] + floor)))

    mean = excess.mean(1, keepdims=True)
    longest, shortest = (round(4 * bins * _BIN_HZ / hertz) for hertz in _PITCH_HZ)
    cepstra = (
        2 * torch.fft.irfft(torch.from_numpy(excess - mean), 4 * bins).numpy()[:, shortest:longest]
    )
    track = peaks = cepstra - _LOUD_ALLOWANCE * (mean / 3).clip(max=1)
    for step in range(1, _VOWEL_FRAMES):
        near = np.pad(track[:-1], ((0, 0), (1, 1)), "edge")
        track = peaks[step:] + np.maximum(np.maximum(near[:, :-2], near[:, 2:]), track[:-1])
    return track.max(1) / _VOWEL_FRAMES
