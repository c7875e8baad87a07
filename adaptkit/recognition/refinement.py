"""A second pass that moves each boundary to where the spectrum changes, between the frames.

A model places a boundary where its states say, and those have learnt the transitions in their own
way. So this pass knows no model and no language. It compares short windows with the sound on
either side of that very boundary, and takes the mean of the posterior over the nearby times.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import torch
from numpy.lib.stride_tricks import sliding_window_view

from adaptkit.data import Interval
from adaptkit.data.sound.pieces import Recording
from adaptkit.recognition.hypothesis import Hypothesis

_STEP_SECONDS, _WINDOW_SECONDS, _BANDS, _BAND_HZ, _FLOOR_DB = 0.004, 0.014, 12, (60, 7600), 45
# How far a boundary may move, the stretches that a change is measured between, and the least unit.
_REACH_SECONDS, _CHANGE_SECONDS, _LEAST_SECONDS = 0.12, 0.012, 0.008
# The sound of a side lies between these distances from the boundary: within speech, and at a pause.
_NEAR_SECONDS, _FAR_SECONDS = (0.01, 0.04), (0.0, 0.14)
# A greater distance between the two sides, in log power for each band, is no more telling.
_MOST_CONTRAST = 2.0
_BLOCK_SECONDS, _MARGIN_SECONDS = 30, 1.0
_MOST_STATES = 3  # Of a phone.


class Habit(NamedTuple):
    """How a kind of boundary lies to the model's, and how much each cue counts.

    Attributes:
        shift, spread: The mean and the scale of a Laplace prior, in seconds.
        likeness: For each second of sound that is on the side which it resembles.
        change: For the step from the one side's spectrum towards the other's.
        balance: Moves it into the longer of its units, by this for each unit of their log ratio.
    """

    shift: float
    spread: float
    likeness: float
    change: float
    balance: float


# Within speech, after a pause, and before one. ``python -m experiments.boundaries fit=true`` fits
# them: on two regions of TIMIT, and for the first topology also on half of VoxAngeles's languages.
HABITS = {
    "left_to_right": (
        Habit(-0.011, 0.0085, 180.0, 2.0, 0.02),
        Habit(0.019, 0.017, 130.0, 0.0, 0.0),
        Habit(-0.048, 0.071, 7.8, 2.7, 0.0),
    ),
    "ctc": (
        Habit(0.0042, 0.029, 100.0, 2.8, 0.0),
        Habit(0.02, 0.012, 650.0, 3.1, 0.0),
        Habit(0.018, 0.046, 610.0, 0.69, 0.0),
    ),
}
WITHIN, ONSET, OFFSET, FIXED = range(4)


def refined(found: Hypothesis, gaps: Sequence[Interval], recording: Recording) -> Hypothesis:
    """With its intervals refined. The ``gaps`` stay as they are, and none reaches into them."""
    hop = recording.hop_seconds
    times, kinds = boundaries(found, gaps, recording.frames * hop)
    habits, moved = HABITS["ctc" if found._units.is_ctc else "left_to_right"], times.copy()
    for _, group in groupby(np.flatnonzero(kinds != FIXED), lambda n: times[n] // _BLOCK_SECONDS):
        places = np.array([*group])
        first = max(round((times[places[0]] - _MARGIN_SECONDS) / hop), 0)
        end = min(round((times[places[-1]] + _MARGIN_SECONDS) / hop), recording.frames)
        audio = recording.part(first, end).audio
        sound = spectra(audio.read(), audio.sample_rate)
        around = times[places + np.array([[-1], [0], [1]])] - first * hop
        moved[places] = first * hop + located(sound, around, kinds[places], habits)
    moved = ordered(moved, times, kinds == FIXED).round(4)
    pairs = zip(times[kinds != FIXED].tolist(), moved[kinds != FIXED].tolist(), strict=True)
    return replace(found, _refined=dict(pairs))


def boundaries(
    found: Hypothesis, gaps: Sequence[Interval], seconds: float
) -> tuple[np.ndarray, np.ndarray]:
    """The times of all edges in order, the recording's included, and the kind of each."""
    words, units = found.word_intervals, found.unit_intervals
    spoken, firsts = [*words, *units], {unit.start_seconds for unit in units}
    starts, ends = {each.start_seconds for each in spoken}, {each.end_seconds for each in spoken}
    # A tag has no sound of its own, and a whole word's unit holds closures that pass for pauses.
    kept = [*gaps, *(word for word in words if word.start_seconds not in firsts)]
    kept += [unit for unit in units if found._units.lengths[unit.label] > _MOST_STATES]
    fixed = {0.0, round(seconds, 6), *(t for k in kept for t in (k.start_seconds, k.end_seconds))}
    times = sorted(starts | ends | fixed)
    kinds = [
        FIXED if t in fixed else OFFSET if t not in starts else WITHIN if t in ends else ONSET
        for t in times
    ]
    return np.array(times), np.array([*kinds[:-1], FIXED])


def spectra(samples: np.ndarray, rate: int) -> np.ndarray:
    """Log mel power ``(steps, bands)``. Row ``n`` is centred between steps ``n`` and ``n + 1``."""
    size, step = round(_WINDOW_SECONDS * rate), _STEP_SECONDS * rate
    firsts = (step * (0.5 + np.arange(max(int(len(samples) / step), 1)))).astype(int)
    padded = np.pad(samples - samples.mean(), (size // 2, size + int(step)))
    frames = sliding_window_view(padded, size)[firsts] * np.hanning(size).astype(np.float32)
    filters = _filters(rate, length := 1 << (size - 1).bit_length())
    parts = torch.view_as_real(torch.fft.rfft(torch.from_numpy(frames), length))
    power = (parts.square_().flatten(1) @ filters).numpy()
    floor = np.quantile(power.mean(1), 0.95) * 10 ** (-_FLOOR_DB / 10) + 1e-20
    return np.log(power + floor)


@lru_cache(maxsize=8)
def _filters(rate: int, length: int) -> torch.Tensor:
    """For the squares of the real and imaginary parts, with pre-emphasis."""
    hertz = np.fft.rfftfreq(length, 1 / rate).repeat(2)
    low, high = np.log1p(np.minimum(_BAND_HZ, 0.475 * rate) / 700)
    places = (np.log1p(hertz / 700) - low) / (high - low) * (_BANDS + 1)
    triangles = (1 - abs(places[:, None] - np.arange(1, _BANDS + 1))).clip(min=0)
    return torch.from_numpy(triangles * (1 + (hertz[:, None] / 80) ** 2)).float()


def located(
    sound: np.ndarray, around: np.ndarray, kinds: np.ndarray, habits: Sequence[Habit]
) -> np.ndarray:
    """Better times for the middle row of ``around (3, N)``, which lie between the other two."""
    shift, spread, likeness, change, balance = np.array(habits)[kinds].T
    sums = np.concatenate([np.zeros((1, sound.shape[1])), sound.cumsum(0, dtype=np.float64)])
    within = kinds == WITHIN
    before, time, after = (around + within * shift) / _STEP_SECONDS

    def mean(first: np.ndarray, end: np.ndarray) -> np.ndarray:
        first = first.round().astype(int).clip(0, len(sound) - 1)
        end = end.round().astype(int).clip(first + 1, len(sound))
        return (sums[end] - sums[first]) / (end - first)[:, None]

    def side(room: np.ndarray, is_speech: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        near, far = np.where(within[:, None], _NEAR_SECONDS, _FAR_SECONDS).T / _STEP_SECONDS
        far = np.minimum(far, room)
        # Beside a pause, a unit's nearest third may well be part of the pause.
        return np.where(is_speech & ~within, far / 3, np.minimum(near, far - 1)), far

    near, far = side(time - before, kinds != ONSET)
    left = mean(time - far, time - near)
    near, far = side(after - time, kinds != OFFSET)
    axis = mean(time + near, time + far) - left
    contrast = np.sqrt(np.square(axis).mean(1, keepdims=True)) + 1e-6

    reach, lag = (round(seconds / _STEP_SECONDS) for seconds in (_REACH_SECONDS, _CHANGE_SECONDS))
    steps = time.round().astype(int)[:, None] + np.arange(-reach - lag, reach + lag)
    heard = sound[steps.clip(0, len(sound) - 1)] - left[:, None]
    # From 0 for the sound of the left side, to 1 for that of the right.
    along = np.einsum("nkb,nb->nk", heard, axis) / (sound.shape[1] * contrast**2)
    totals, wrong = (
        np.pad(values.cumsum(1), ((0, 0), (1, 0))) for values in (along, along.clip(0, 1) - 0.5)
    )
    rise = (totals[:, 2 * lag :] - 2 * totals[:, lag:-lag] + totals[:, : -2 * lag]) / lag
    steps = steps[:, lag : steps.shape[1] - lag + 1]
    lean = within * balance * np.log((after - time + 2) / (time - before + 2))
    expected = around[1] + shift + lean
    scores = (
        change[:, None] * contrast * rise
        - likeness[:, None] * contrast.clip(max=_MOST_CONTRAST) * wrong[:, lag:-lag] * _STEP_SECONDS
        - abs(steps * _STEP_SECONDS - expected[:, None]) / spread[:, None]
    )
    allowed = (steps > before[:, None]) & (steps < after[:, None])
    allowed[:, reach] = True
    posteriors = torch.from_numpy(np.where(allowed, scores, -np.inf)).softmax(1).numpy()
    return (posteriors * steps).sum(1) * _STEP_SECONDS


def ordered(moved: np.ndarray, times: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    """Part the edges that have met or crossed. The ``fixed`` ones keep their ``times``."""
    room = np.concatenate([[0], np.minimum(np.diff(times), _LEAST_SECONDS).cumsum()])
    least = np.maximum.accumulate(np.where(fixed, times - room, -np.inf))
    most = np.minimum.accumulate(np.where(fixed, times - room, np.inf)[::-1])[::-1]
    free = (moved - room).clip(least, most)
    return room + (np.maximum.accumulate(free) + np.minimum.accumulate(free[::-1])[::-1]) / 2
